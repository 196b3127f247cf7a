"""The cells of a wide table as one array of numbers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxanova._messages import InputError, Note, counted, listing
from jaxanova._tables.numerals import marks_a_gap, number_in, typed
from jaxanova._typing import Array


def numbers_in(
    cells: pd.DataFrame, mark: str, what: str, missing: Sequence[str]
) -> tuple[Array, list[Note]]:
    """Read cells whose decimal mark is `mark`, with NaN for gaps and for the `missing` codes."""
    words = [code for code in missing if number_in(code) is None]
    numbers = [number for code in missing if (number := number_in(code)) is not None]
    coded = cells.isin(words).to_numpy() if words else np.zeros(cells.shape, bool)
    values = _numbers(cells.mask(coded) if coded.any() else cells, mark, what)
    by_number = np.isin(values, numbers)
    if not (coded := coded | by_number).any():
        return values, []
    # A code such as 999 can also be a true count.
    doubtful = bool((values[by_number] >= 0).any())
    text = (
        f"Read {listing(map(repr, missing))} as missing in {counted(coded.sum(), 'cell')} of the "
    )
    text += f"{what}. If those are values, name the code's columns." if doubtful else f"{what}."
    return np.where(coded, np.nan, values), [Note(text, advice=doubtful)]


def _numbers(cells: pd.DataFrame, mark: str, what: str) -> Array:
    dtypes = set(cells.dtypes)
    if all(dtype.kind in "biuf" for dtype in dtypes):
        narrow = dtypes == {np.dtype("float32")}
        return np.asarray(cells.to_numpy(np.float32 if narrow else float, na_value=np.nan))
    objects = cells.to_numpy(object)
    if mark in (".", "?"):
        try:
            return np.asarray(objects.astype(float))
        except (TypeError, ValueError):
            pass
    text = np.array(
        [str(cell).strip() for cell in np.where(pd.isna(objects), "", objects).flat], object
    )
    rows = np.repeat(np.array(list(map(str, cells.index)), object), cells.shape[1])
    values = typed(pd.Series(text, rows, object, what), mark, is_label=False)
    if values.dtype.kind != "O":
        return np.asarray(values.to_numpy(float).reshape(cells.shape))
    words = (i for i, cell in enumerate(text) if not marks_a_gap(cell) and number_in(cell) is None)
    if (place := next(words, None)) is None:  # Whole numbers, some of them padded with zeros.
        return np.array([number_in(cell) for cell in text], float).reshape(cells.shape)
    row, column = divmod(place, cells.shape[1])
    label = cells.index[row]
    where = f"in row {label}" if cells.index.dtype.kind in "iu" else f"for {label!r}"
    name = repr(str(cells.columns[column])) if cells.columns[column] != "" else "one without a name"
    raise InputError(
        f"Among the {what}, {name} has {text[place]!r} {where}. Give a plain number, or an empty "
        "cell if it is missing."
    )
