"""Which responses and rows are analysed."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxanova._design.plan import Plan
from jaxanova._engine.blocks import Blocks
from jaxanova._images.layout import Layout
from jaxanova._messages import InputError, Note, choose
from jaxanova._typing import Array

# Builds the plan, leaving out the table rows marked as having no response.
Planner = Callable[[Array], Plan]


@dataclasses.dataclass(frozen=True)
class Coverage:
    """Which responses are analysed, and which of their values count as missing."""

    mask: Any
    min_coverage: float | None
    zero_missing: bool | None

    def __post_init__(self) -> None:
        choose("zero_missing", self.zero_missing, (None, True, False))
        share = self.min_coverage
        if share is not None and not (isinstance(share, numbers.Real) and 0 <= share <= 1):
            raise InputError(f"min_coverage is a share from 0 to 1, such as 0.8, not {share!r}.")


class Selection(NamedTuple):
    """The responses to analyse. `rows`, (units, cells), places the plan's rows in the blocks."""

    plan: Plan
    rows: Array
    zero_missing: bool
    min_coverage: float
    blocks: Blocks
    layout: Layout
    notes: list[Note]
