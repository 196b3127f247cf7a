"""Line up the axes of a labelled array, such as weights or a mask, with those of the responses."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxanova._messages import InputError, Note
from jaxanova._tables.labels import Labels, spell
from jaxanova._tables.matching import Given, Side, match_rows
from jaxanova._typing import Array

# Makes the labels of an axis count as IDs.
_LABEL = "label ID"


class Axis(NamedTuple):
    """`name` is empty and `labels` None where the axis has none."""

    name: str
    size: int
    labels: Array | None = None


def line_up(
    values: Array, own: Sequence[Axis], wanted: Sequence[Axis], what: str, other: str
) -> tuple[Array, list[Note]]:
    """Transpose and reorder the last axes of `values`, which `own` describes, to be `wanted`.

    Where that cannot be done they stay as they are, for the caller to refuse by their shape.
    """
    if len(own) != len(wanted):
        return values, []
    leading = values.ndim - len(own)
    order = max(itertools.permutations(range(len(own))), key=lambda o: _agreement(own, wanted, o))
    values = values.transpose(*range(leading), *(leading + axis for axis in order))
    notes = _names_differ([own[axis] for axis in order], wanted, what, other)
    for position, (axis, target) in enumerate(zip(order, wanted, strict=True)):
        places, said = _places(own[axis], target, what, other)
        notes += said
        if places is not None and not np.array_equal(places, np.arange(own[axis].size)):
            values = values.take(places, leading + position)
    return values, notes


def _agreement(
    own: Sequence[Axis], wanted: Sequence[Axis], order: Sequence[int]
) -> tuple[int, int]:
    """Count the axes that an order pairs by name, and then those that it pairs by labels."""
    pairs = [(own[axis], target) for axis, target in zip(order, wanted, strict=True)]
    by_name = sum(bool(a.name) and a.name == b.name for a, b in pairs)
    return by_name, sum(_same_labels(a, b) for a, b in pairs) if len(pairs) > 1 else 0


def _same_labels(first: Axis, second: Axis) -> bool:
    if first.labels is None or second.labels is None:
        return False
    return set(spell(second.labels)) <= set(spell(first.labels))


def _names_differ(own: list[Axis], wanted: Sequence[Axis], what: str, other: str) -> list[Note]:
    unsettled = [
        (a, b)
        for a, b in zip(own, wanted, strict=True)
        if a.name and b.name and a.name != b.name and not _same_labels(a, b)
    ]
    if len(unsettled) < 2:
        return []
    text = (
        f"The dimensions of the {what}, {tuple(axis.name for axis in own)}, were paired by their "
        f"order with those of {other}, {tuple(axis.name for axis in wanted)}. Name them alike."
    )
    return [Note(text)]


def _places(own: Axis, target: Axis, what: str, other: str) -> tuple[Array | None, list[Note]]:
    if own.labels is None or target.labels is None or _equal(own.labels, target.labels):
        return None, []
    name = target.name or "response"
    table = pd.DataFrame({_LABEL: spell(target.labels)}, dtype=object)
    labels = [Labels(_LABEL, spell(own.labels), "a column")]
    try:
        found = match_rows(table, Given(what, own.size, labels, strict=True), Side(other, name))
    except InputError as error:
        raise InputError(_reworded(str(error), name)) from None
    if found is None:
        return None, []
    return found.rows, [note._replace(text=_reworded(note.text, name)) for note in found.notes]


def _reworded(text: str, name: str) -> str:
    return text.replace(repr(_LABEL), "their labels").replace(_LABEL, name)


def _equal(first: Array, second: Array) -> bool:
    if first.shape != second.shape:
        return False
    if first.dtype.kind == second.dtype.kind == "f" and len(second) > 1:
        step = np.abs(np.diff(second)).min()
        return bool(np.allclose(first, second, rtol=0, atol=step / 100))
    return spell(first) == spell(second)
