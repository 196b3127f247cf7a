"""Arrays of numbers from any library, in the order of the table's rows and with their labels."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxanova._design.columns import is_id_name
from jaxanova._engine.arrays import is_dask, plain
from jaxanova._images.layout import Layout
from jaxanova._messages import InputError, Note
from jaxanova._tables.axes import Axis, line_up
from jaxanova._tables.containers import is_xarray
from jaxanova._tables.history import rows_in_order
from jaxanova._tables.labels import Labels, are_numerals
from jaxanova._tables.matching import Given, Match, match_rows
from jaxanova._tables.packing import Unpacked, packing_of
from jaxanova._tables.rows import coordinate_labels
from jaxanova._typing import Array

if TYPE_CHECKING:
    from xarray import DataArray

# A NumPy, JAX, Dask, Zarr or HDF5 array. They have no type in common.
AnyArray = Any


@dataclasses.dataclass(frozen=True, eq=False)
class ArraySource:
    """`values` is (the table's rows, ...). `match` says how its rows were found."""

    values: AnyArray
    layout: Layout
    notes: Sequence[Note] = ()
    match: Match | None = None
    files: Sequence[Path] = ()


class Role(NamedTuple):
    """What an input is called, and the responses' layout if it goes beside them."""

    what: str
    beside: Layout | None = None

    def given(self, size: int, labels: Sequence[Labels] = ()) -> Given:
        return Given(self.what, size, labels, shared=self.beside is not None)


def named(names: Sequence[Hashable]) -> Layout:
    """The layout of responses that are the columns of a table."""
    labels = np.fromiter(names, object, len(names))
    return Layout((len(names),), None, (), {"response": (("response",), labels)})


def axes_of(layout: Layout) -> list[Axis]:
    axes = []
    for axis, size in enumerate(layout.shape):
        labels = layout.labels(axis)
        if labels is not None and not layout.names and labels.tolist() == list(range(size)):
            labels = None  # pandas numbers the columns that have no names.
        axes.append(Axis(layout.names[axis] if layout.names else "", size, labels))
    return axes


def from_array(given: AnyArray, frame: pd.DataFrame, role: Role) -> ArraySource:
    """Take an array without labels, whose rows are in the table's order."""
    values, notes = _numbers(given, given, role.what)
    rows = rows_in_order(frame, values.shape[0])
    if rows is None:
        raise wrong_length(role.what, tuple(values.shape), frame)
    return ArraySource(take_rows(values, rows), Layout(tuple(values.shape[1:])), notes)


def take_rows(values: AnyArray, rows: Array) -> AnyArray:
    if np.array_equal(rows, np.arange(values.shape[0])):
        return values
    if isinstance(values, jax.Array):
        with jax.enable_x64(values.dtype.itemsize == 8):
            return values[rows]
    return values[rows]


def wrong_length(what: str, shape: tuple[int, ...], frame: pd.DataFrame) -> InputError:
    turn = " Observations belong on axis 0: transpose the array." if len(frame) in shape else ""
    return InputError(
        f"The {what} have the shape {shape}, but the table has {len(frame)} rows.{turn}"
    )


def _numbers(given: AnyArray, described: object, what: str) -> tuple[AnyArray, list[Note]]:
    """Check an array, and apply the attributes of `described`. What is lazy stays so."""
    if hasattr(given, "toarray"):
        raise InputError(f"The {what} are a sparse matrix. Pass their .toarray().")
    stored = hasattr(given, "chunks") and hasattr(given, "dtype")
    lazy = isinstance(given, jax.Array) or is_dask(given) or stored
    try:
        values = given if lazy else plain(given)
        if values.dtype == object and not lazy:
            values = np.where(pd.isna(values), np.nan, values).astype(float)
    except (TypeError, ValueError, AttributeError):
        values = np.array("")
    real = np.dtype(values.dtype).kind in "biuf" or "float" in str(values.dtype)
    if not real or not values.shape:
        raise InputError(
            f"The {what} must be real numbers in an array of shape (observations, ...), a "
            f"DataFrame, images, or a file of those; not {type(given).__name__} of {values.dtype}."
        )
    if not all(size > 0 for size in values.shape):
        raise InputError(
            f"The {what} have the shape {tuple(values.shape)}, which is empty or not yet known."
        )
    packing = packing_of(described)
    if packing is None:
        return values, []
    if is_dask(values):
        chunked: AnyArray = values
        values = chunked.map_blocks(packing.unpack, dtype=packing.dtype(values.dtype))
    else:
        values = Unpacked(values, packing) if stored else packing.unpack(values)
    return values, [packing.note(what)]


def from_xarray(array: DataArray, frame: pd.DataFrame, role: Role) -> ArraySource:
    """Find the dimension of the observations, by its coordinates or its name, and match it."""
    if hasattr(array, "data_vars"):
        raise InputError("Pass one variable of the Dataset, such as dataset['signal'].")
    if not array.dims:
        return from_array(array.data, frame, role)
    array, dimension = _observations(array, frame, role)
    labels = coordinate_labels(array, dimension)
    given = role.given(array.sizes[dimension], labels)
    names_ids = dimension in frame and dimension in array.indexes and frame[dimension].is_unique
    match = match_rows(frame, given._replace(strict=names_ids))
    if match is None:
        raise wrong_length(role.what, array.shape, frame)
    array = array.transpose(dimension, ...)
    if not np.array_equal(match.rows, np.arange(array.shape[0])):
        array = array.isel({dimension: match.rows})
    values, notes = _numbers(array.data, array, role.what)
    layout = layout_of(array, array.dims[1:])
    return ArraySource(values, layout, [*match.notes, *notes], match)


def layout_of(array: DataArray, dimensions: Sequence[Hashable]) -> Layout:
    coordinates = {
        str(name): (tuple(map(str, values.dims)), np.asarray(values))
        for name, values in array.coords.items()
        if set(values.dims) <= set(dimensions)
    }
    shape = tuple(array.sizes[name] for name in dimensions)
    return Layout(shape, None, tuple(map(str, dimensions)), coordinates)


def _observations(array: DataArray, frame: pd.DataFrame, role: Role) -> tuple[DataArray, Hashable]:
    """Choose the dimension that runs over the table's rows. Several are stacked into one."""
    taken = role.beside.names if role.beside else ()
    free = [name for name in array.dims if name not in taken] or list(array.dims)
    if taken and len(free) == 1:
        return array, free[0]
    for name in free:
        if _identifies_rows(array, name, frame, role):
            return array, name
    crossed = [name for name in free if name in frame and name in array.indexes]
    if len(crossed) > 1 and array.sizes[free[0]] != len(frame):
        return array.stack(_observation=crossed), "_observation"
    in_table = [name for name in crossed if frame[name].is_unique]
    return array, (in_table or free)[0]


def _identifies_rows(array: DataArray, name: Hashable, frame: pd.DataFrame, role: Role) -> bool:
    labels = coordinate_labels(array, name)
    if name != array.dims[0] and array.shape[0] == len(frame):
        # To overrule axis 0, numbers need a name: channels and times are numbered too.
        labels = [own for own in labels if _may_overrule(own, frame)]
    try:
        match = match_rows(frame, Given(role.what, array.sizes[name], labels)) if labels else None
    except InputError:
        return bool(array.sizes[name] == len(frame))
    if match is None or not match.links:
        return False
    by_ids = any(link.key.is_id or link.key.unique for link in match.links)
    return by_ids or all(link.complete for link in match.links)


def _may_overrule(labels: Labels, frame: pd.DataFrame) -> bool:
    return labels.name in frame or is_id_name(labels.name) or not are_numerals(labels.values)


class Piece(NamedTuple):
    """One observation's values, with their axes."""

    values: Array
    layout: Layout


def piece_of(value: object) -> Piece:
    """Describe a Series, an xarray or a plain array."""
    if isinstance(value, pd.Series):
        return Piece(value.to_numpy(float, na_value=np.nan), named(list(value.index)))
    if is_xarray(value):
        return Piece(np.asarray(value), layout_of(value, value.dims))
    values = plain(value)
    return Piece(values, Layout(values.shape))


def stack(pieces: Mapping[int, Piece], titles: Sequence[str], what: str) -> ArraySource:
    """Stack pieces, each lined up with the first. A row without a piece is missing."""
    if not pieces:
        raise InputError(f"The {what} are all missing.")
    first_row, first = next(iter(pieces.items()))
    dtype = np.result_type(np.float32, *{piece.values.dtype for piece in pieces.values()})
    values, notes = np.full((len(titles), *first.layout.shape), np.nan, dtype), []
    for row, piece in pieces.items():
        own, other = f"{what} of row {titles[row]}", f"those of row {titles[first_row]}"
        lined, said = line_up(
            piece.values, axes_of(piece.layout), axes_of(first.layout), own, other
        )
        if lined.shape != first.layout.shape or lined.size != math.prod(piece.layout.shape):
            raise InputError(
                f"The {own} have the shape {piece.layout.shape}, but {other} have "
                f"{first.layout.shape}. Cut them all to what they share."
            )
        values[row] = lined
        notes += [note for note in said if note.advice]
    return ArraySource(values, first.layout, notes[:1])
