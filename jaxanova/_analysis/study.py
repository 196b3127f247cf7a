"""A study whose table has been read and whose responses have been found, but not yet read."""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxanova._analysis.coverage import Planner
from jaxanova._analysis.inputs import Inputs, gather, read_table
from jaxanova._design.build import build_plan
from jaxanova._design.formula import parse_formula
from jaxanova._design.options import Options, with_varying
from jaxanova._messages import InputError


class Study(NamedTuple):
    """`weights_name` is the column or file that the weights or variances came from, if any."""

    inputs: Inputs
    planner: Planner
    weights_name: str


def open_study(
    formula: str,
    data: Any,
    responses: Any,
    options: Options,
    *,
    weights: Any = None,
    variances: Any = None,
    covariates: Mapping[str, Any] | None = None,
    participants: Any = None,
) -> Study:
    """The arguments are those of `anova`."""
    parsed = parse_formula(formula)
    if bool(parsed.responses) == (responses is not None):
        raise InputError(
            "Give the responses once: on the formula's left side, as in 'y ~ a', or beside a "
            "formula without one, as in '~ a'."
        )
    if weights is not None and variances is not None:
        raise InputError("Pass weights= or variances=, not both.")
    given = weights if variances is None else variances
    labels = options.factors, options.subject, options.random, options.variance_groups
    table = read_table(parsed, data, participants, given, *labels)
    called = "weights" if variances is None else "variances"
    inputs = gather(parsed, table, responses, given, covariates, called)
    options = with_varying(options, inputs.covariates)
    planner = functools.partial(build_plan, parsed, inputs.table.frame, options, inputs.row_weights)
    weights_name = str(given) if isinstance(given, str | os.PathLike) else ""
    return Study(inputs, planner, weights_name)
