"""Gather what a call names: the table, the responses, and what goes beside them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxanova._analysis import sources
from jaxanova._analysis.sources import Source
from jaxanova._design.formula import Formula
from jaxanova._design.options import names_of
from jaxanova._design.variables import check_no_stray_words, is_numeric
from jaxanova._images.references import names_image
from jaxanova._messages import InputError
from jaxanova._tables.tables import Table, as_table, join_participants


class Inputs(NamedTuple):
    """Everything is in the order of the table's rows.

    Weights are either `row_weights`, a column's name or one for each row, or differ by response.
    """

    table: Table
    responses: Source
    row_weights: Any
    weights: Source | None
    covariates: Mapping[str, Source]


def read_table(formula: Formula, data: Any, participants: Any, weights: Any, *labels: Any) -> Table:
    """Read the table. Each of `labels` is an option that names columns of levels."""
    levels = {
        *formula.factors,
        *(
            part
            for option in labels
            for name in names_of(option)
            for part in (name, *name.split(":"))
        ),
    }
    responses = [symbol.column for symbol in formula.responses]
    used = {*formula.columns, *responses, *levels, *([weights] if isinstance(weights, str) else [])}
    table = as_table(data, used, levels)
    if participants is None:
        return table
    people = as_table(participants, used, levels)
    # A word in a row that the join leaves out would otherwise turn numbers into levels.
    for name, column in people.frame.items():
        if name in used - levels and not is_numeric(column):
            check_no_stray_words(column, ", in the participants table")
    return join_participants(table, people, responses)


def _weights_by_response(table: Table, weights: Any) -> Source | None:
    if isinstance(weights, str) and weights in table.frame:
        column = table.frame[weights]
        images = isinstance(column, pd.Series) and sources.holds_images(column, table.folder)
        return sources.from_column(table, weights) if images else None
    first = next(iter(weights), None) if isinstance(weights, list | tuple | pd.Series) else weights
    if names_image(first, table.folder) or (not isinstance(weights, str) and np.ndim(weights) > 1):
        return sources.from_argument(table, weights, "weights")
    return None


def gather(
    formula: Formula,
    table: Table,
    responses: Any,
    weights: Any,
    covariates: Mapping[str, Any] | None,
) -> Inputs:
    """Find the responses, the weights and the covariates that differ by response."""
    if not isinstance(covariates, Mapping | None):
        raise InputError("covariates must map names in the formula to values by response.")
    varying: dict[str, Source] = {
        name: sources.from_column(table, name)
        for name, column in table.frame.items()
        if name in formula.columns and sources.holds_images(column, table.folder)
    }
    for name, values in (covariates or {}).items():
        varying[name] = sources.from_argument(table, values, f"values of {name!r}")
    if responses is None:
        source = sources.from_formula(table, formula.responses)
    else:
        source = sources.from_argument(table, responses, "responses")
    own_weights = _weights_by_response(table, weights)
    return Inputs(table, source, None if own_weights else weights, own_weights, varying)
