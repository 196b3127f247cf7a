"""The one place that chooses an error model."""

from __future__ import annotations

from jaxanova._design.plan import Plan
from jaxanova._models.interface import ErrorModel
from jaxanova._models.known_variances import KnownVariances
from jaxanova._models.mean_squares import ExpectedMeanSquares
from jaxanova._models.mixed import Mixed
from jaxanova._models.moderated import Moderated
from jaxanova._models.residual import OneResidual
from jaxanova._models.strata import ErrorStrata
from jaxanova._models.variance_groups import VarianceGroups
from jaxanova._models.variance_groups_repeated import RepeatedGroups


def error_model(plan: Plan) -> type[ErrorModel]:
    """Give the model that a plan's formula and options ask for."""
    options = plan.options
    if plan.formula.random:
        return Mixed
    if options.known_variances:
        return KnownVariances
    if options.variance_groups:
        return RepeatedGroups if options.subject else VarianceGroups
    if options.moderate:
        return Moderated
    if options.subject:
        return ErrorStrata
    if options.random:
        return ExpectedMeanSquares
    return OneResidual
