"""What a user says of the units' structure: `blocks` and `variance_groups`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxanova._design.columns import column_of, row_titles
from jaxanova._design.plan import Plan
from jaxanova._design.variables import make_factor
from jaxanova._messages import InputError, Note
from jaxanova._tables.rows import per_row
from jaxanova._typing import Array


class Labels(NamedTuple):
    """A level for each unit, numbered from 0, and the `column` that gave them, if one did."""

    codes: Array | None = None
    column: str = ""
    notes: tuple[Note, ...] = ()


class Structure(NamedTuple):
    """Units move within their blocks, or with `whole` the blocks move."""

    blocks: Labels
    whole: bool
    groups: Labels

    @property
    def within_blocks(self) -> bool:
        return self.blocks.codes is not None and not self.whole

    def movers(self, units: str) -> str:
        """Say what moves, given the words for the units."""
        if self.blocks.codes is None:
            return units
        named = f"blocks of {self.blocks.column}" if self.blocks.column else "blocks"
        return f"whole {named}" if self.whole else f"{units} within {named}"


def structure_of(plan: Plan, blocks: object, whole: bool, variance_groups: object) -> Structure:
    if whole and blocks is None:
        raise InputError("whole_blocks=True needs blocks=.")
    groups = _labels(plan, variance_groups, "variance_groups")
    return Structure(_labels(plan, blocks, "blocks"), whole, groups)


def _labels(plan: Plan, given: object, option: str) -> Labels:
    """Number the levels of a column, or of one value for each row of the table."""
    if given is None:
        return Labels()
    notes: list[Note] = []
    if isinstance(given, str):
        column = column_of(plan.table, given)
    else:
        values, notes = per_row(plan.table, given, option)
        column = pd.Series(values)
    column = column.iloc[plan.rows.ravel()]
    if (missing := (column.isna() | (column == "")).to_numpy()).any():
        row = row_titles(plan.table)[plan.rows.ravel()[missing.argmax()]]
        raise InputError(f"{option} has no value in row {row}. Fill it in.")
    codes = make_factor(column).codes.reshape(plan.rows.shape)
    if (codes != codes[:, :1]).any():
        raise InputError(f"{option} varies within subjects, but only whole subjects are moved.")
    return Labels(np.asarray(codes[:, 0]), given if isinstance(given, str) else "", tuple(notes))
