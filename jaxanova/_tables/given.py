"""What matching takes and gives."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxanova._messages import Note
from jaxanova._tables.labels import Labels
from jaxanova._tables.links import (
    Link,
)
from jaxanova._typing import Array


class Given(NamedTuple):
    """An input as matching sees it.

    Attributes
    ----------
    what : what messages call it, such as "weights"
    size : how many rows it has
    labels : each set of labels that those rows carry
    row_numbers : a pandas index of integers without a name, which may only count the rows
    shared : one row may serve several of the table's, as a subject's weight can
    annotation : those of its rows that are no observations, such as a gene matrix's names
    strict : its labels are there to be matched, so one that is absent is an error
    """

    what: str
    size: int
    labels: Sequence[Labels] = ()
    row_numbers: Array | None = None
    shared: bool = False
    annotation: Collection[int] = ()
    strict: bool = False


class Match(NamedTuple):
    """`rows` has the input's row for each row of the table.

    `links` are the labels that were recognised. `labels` are all that the input has, in the table's
    order, so that further inputs can be matched to them.
    """

    rows: Array
    notes: list[Note]
    links: Sequence[Link] = ()
    labels: Sequence[Labels] = ()

    @property
    def moved(self) -> bool:
        return bool((np.diff(self.rows) < 0).any())


class Side(NamedTuple):
    """What messages call the rows that an input is matched to."""

    name: str = "the table"
    item: str = "row"


def joined(columns: Sequence[Sequence[str]]) -> list[tuple[str, ...]]:
    return list(zip(*columns, strict=True))


def titles(links: Sequence[Link]) -> str:
    return " and ".join(dict.fromkeys(link.key.title for link in links))


def short(label: str) -> str:
    """Keep the end of a long path."""
    return label if len(label) <= 50 else f"...{label[-47:]}"
