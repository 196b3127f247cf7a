"""One value for each row of the table, such as a weight or a block, from any container."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxanova._messages import InputError, Note
from jaxanova._tables.containers import is_table, is_xarray, plain_column, to_frame
from jaxanova._tables.labels import Labels, spell
from jaxanova._tables.matching import Given, index_labels, match_rows
from jaxanova._typing import Array

if TYPE_CHECKING:
    from xarray import DataArray


def coordinate_labels(array: DataArray, dimension: object) -> list[Labels]:
    """Give the coordinates that run along one dimension of an xarray, its own first."""
    along = [name for name, values in array.coords.items() if values.dims == (dimension,)]
    if isinstance(array.indexes.get(dimension), pd.MultiIndex):
        along.remove(dimension)
    along.sort(key=lambda name: name != dimension)
    return [
        Labels(str(name), spell(np.asarray(array.coords[name])), f"the coordinate {name!r}")
        for name in along
    ]


def _is_column(value: object) -> bool:
    return bool(pd.api.types.is_list_like(value)) and not hasattr(value, "get_filename")


def is_flat_mapping(given: object) -> bool:
    """Tell a mapping of labels to values from one of names to columns."""
    return isinstance(given, Mapping) and not any(map(_is_column, given.values()))


def per_row(table: pd.DataFrame, given: object, what: str) -> tuple[Array, list[Note]]:
    """Put a list, array, Series, mapping or labelled column in the order of the table's rows."""
    values, labels, row_numbers = _taken_apart(table, given, what)
    found = None
    if values.ndim == 1:
        found = match_rows(table, Given(what, len(values), labels, row_numbers, shared=True))
    if found is None:
        raise InputError(
            f"{what} has shape {values.shape}, but the table has {len(table)} rows. Give a "
            f"column's name, or {len(table)} values."
        )
    return values[found.rows], found.notes


def _taken_apart(
    table: pd.DataFrame, given: object, what: str
) -> tuple[Array, list[Labels], Array | None]:
    if is_flat_mapping(given):
        given = pd.Series(given)
    if isinstance(given, pd.Series):
        return _values(given), *index_labels(given.index)
    if is_table(given):
        return _last_column(table, to_frame(given), what)
    if is_xarray(given):
        labels = coordinate_labels(given, given.dims[0]) if given.dims else []
        return np.asarray(given), labels, None
    if isinstance(given, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(given), np.nan, given.data.astype(object)), [], None
    if isinstance(given, list | tuple):
        return np.asarray(given, object), [], None
    return np.asarray(given), [], None


def _values(column: pd.Series) -> Array:
    column = plain_column(column)
    if isinstance(column.dtype, np.dtype):
        return np.asarray(column)
    return np.asarray(column.to_numpy(object, na_value=np.nan))


def _last_column(
    table: pd.DataFrame, frame: pd.DataFrame, what: str
) -> tuple[Array, list[Labels], Array | None]:
    """Take a frame of one column of values, beside any that label it."""
    own = [name for name in frame.columns if name not in table.columns] or list(frame.columns)
    if not own:
        raise InputError(f"The table of {what} is empty.")
    labels, row_numbers = index_labels(frame.index)
    for name, column in frame.drop(columns=own[-1]).items():
        labels.append(Labels(str(name), spell(column), "a column"))
    return _values(frame[own[-1]]), labels, row_numbers
