"""The one place that chooses an error model."""

from __future__ import annotations

from jaxanova._design.plan import Plan
from jaxanova._messages import InputError
from jaxanova._models.interface import ErrorModel
from jaxanova._models.mean_squares import ExpectedMeanSquares
from jaxanova._models.residual import OneResidual
from jaxanova._models.strata import ErrorStrata


def error_model(plan: Plan) -> type[ErrorModel]:
    """Give the model that a plan's formula and options ask for."""
    options = plan.options
    if (
        plan.formula.random
        or options.known_variances
        or options.variance_groups
        or options.moderate
    ):
        raise InputError("This error model is not available.")
    if options.subject:
        return ErrorStrata
    if options.random:
        return ExpectedMeanSquares
    return OneResidual
