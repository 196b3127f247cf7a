"""Every way to give responses, brought to one of two forms: an array, or a list of images."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxanova._design.columns import check_order, column_of
from jaxanova._design.covariates import transform
from jaxanova._design.formula import Symbol
from jaxanova._design.variables import is_numeric, numbers_of
from jaxanova._engine.arrays import is_dask, plain
from jaxanova._images.formats import is_image
from jaxanova._images.layout import Layout
from jaxanova._images.references import Reference, all_maps, names_image, refer
from jaxanova._messages import InputError, Note, counted, require
from jaxanova._tables.tables import Table, existing, is_path
from jaxanova._tables.wide import read_wide
from jaxanova._typing import Array


@dataclasses.dataclass(frozen=True, eq=False)
class ArraySource:
    values: Any
    layout: Layout
    notes: Iterable[Note] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class ImageSource:
    """One entry for each table row: a path, an image, a reference, or None if it is missing."""

    entries: list[Any]
    folder: Path
    labels: pd.Index

    @property
    def missing(self) -> Array:
        return np.array([entry is None for entry in self.entries])

    def references(self, rows: Array) -> list[Reference]:
        entries = ((self.entries[row], f"row {self.labels[row]}") for row in rows)
        return [
            e if isinstance(e, Reference) else refer(e, self.folder, where) for e, where in entries
        ]

    @property
    def names(self) -> list[Any]:
        pairs = zip(self.entries, self.labels, strict=True)
        return [os.fspath(entry) if is_path(entry) else label for entry, label in pairs]


Source = ArraySource | ImageSource


def _entries(values: Iterable[Any]) -> list[Any]:
    return [
        None if v is None or v is pd.NA or isinstance(v, float) or v == "" else v for v in values
    ]


def holds_images(column: pd.Series, folder: Path) -> bool:
    """Tell whether a column holds images or their paths."""
    if column.dtype.kind != "O" or is_numeric(column):
        return False
    first = _entries(column.iloc[:20].dropna()) or _entries(column.dropna().iloc[:20])
    distinct = {entry if is_path(entry) else id(entry): entry for entry in first}
    return any(names_image(entry, folder) for entry in distinct.values())


def from_column(table: Table, name: str) -> ImageSource:
    return ImageSource(_entries(column_of(table.frame, name)), table.folder, table.frame.index)


def from_formula(table: Table, symbols: tuple[Symbol, ...]) -> ArraySource | ImageSource:
    """Take the responses that the formula's left side names."""
    columns = [column_of(table.frame, symbol.column) for symbol in symbols]
    if any(holds_images(column, table.folder) for column in columns):
        if len(symbols) > 1 or symbols[0].transform:
            raise InputError("The left side may name one column of images, without a transform.")
        return from_column(table, symbols[0].column)
    values = []
    for symbol, column in zip(symbols, columns, strict=True):
        if symbol.transform == "poly":
            raise InputError(f"{symbol.label} cannot be a response.")
        if not is_numeric(column) and column.astype(str).str.contains(r"[/\\]\w{2}").all():
            return from_column(table, symbol.column)
        raw = numbers_of(column, "a response")
        values.append(transform(symbol, raw))
        if (bad := np.isfinite(raw) & ~np.isfinite(values[-1])).any():
            raise InputError(
                f"{symbol.label} is not finite in row {column.index[bad.argmax()]}, where "
                f"{symbol.column!r} is {raw[bad.argmax()]:g}. Correct it, or use another transform."
            )
    if len(values) == 1:
        return ArraySource(values[0], Layout(()))
    return _named(np.column_stack(values), [symbol.label for symbol in symbols], ())


def _named(values: Array, names: list[Any], notes: Iterable[Note]) -> ArraySource:
    labels = np.fromiter(names, object, len(names))
    return ArraySource(
        values, Layout((len(names),), None, (), {"response": (("response",), labels)}), notes
    )


def from_argument(table: Table, given: Any, what: str) -> ArraySource | ImageSource:
    """Take responses, or weights or covariates of their shape, that are given beside the table."""
    frame, here = table.frame, Path.cwd()
    if names_image(given, here):
        given = list(all_maps(given, here, what))
    elif is_path(given) and Path(given).suffix == ".zarr" and os.path.exists(given):
        given = require("zarr", "arrays", "Reading Zarr").open(given, mode="r")
    elif is_path(given) and Path(given).suffix == ".npy":
        given = _load_npy(existing(given, "array"))
    elif is_path(given) or isinstance(given, pd.DataFrame | Mapping):
        wide = existing(given, f"file of {what}") if is_path(given) else pd.DataFrame(given)
        return _named(*read_wide(wide, frame))
    listed = isinstance(given, list | tuple | pd.Series) or getattr(given, "dtype", None) in (
        object,
    )
    listed |= isinstance(given, np.ndarray) and given.dtype.kind in "UT"
    if listed and any(isinstance(v, Reference) or is_path(v) or is_image(v) for v in given):
        if len(given) != len(frame):
            raise InputError(
                f"There are {counted(len(given), 'image')} of {what}, but the table has "
                f"{len(frame)} rows."
            )
        check_order(given, frame, what)
        return ImageSource(_entries(given), here, frame.index)
    if isinstance(given, pd.Series):
        wide = read_wide(given.to_frame("\0"), frame)
        return ArraySource(wide.values[:, 0], Layout(()), wide.notes)
    return _from_array(given, frame, what)


def _load_npy(path: Path) -> Any:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"Cannot read {path} as a NumPy array of numbers ({error}).") from None


def _from_array(given: Any, frame: pd.DataFrame, what: str) -> ArraySource:
    names, coordinates = tuple[str, ...](), {}
    if hasattr(given, "dims") and hasattr(given, "coords"):
        given = _aligned(given, frame)
        names = tuple(map(str, given.dims[1:]))
        coordinates = {
            str(name): (tuple(map(str, c.dims)), np.asarray(c))
            for name, c in given.coords.items()
            if given.dims[0] not in c.dims
        }
        given = given.data
    if hasattr(given, "toarray"):
        raise InputError(f"The {what} are a sparse matrix. Pass their .toarray().")
    lazy = isinstance(given, jax.Array) or is_dask(given) or hasattr(given, "chunks")
    try:
        values = given if lazy else plain(given)
        if values.dtype == object and not lazy:
            values = values.astype(float)
    except (TypeError, ValueError, AttributeError):
        values = np.array("")
    if (
        not (np.dtype(values.dtype).kind in "biuf" or "float" in str(values.dtype))
        or not values.shape
    ):
        raise InputError(
            f"The {what} must be real numbers in an array of shape (observations, ...), a "
            f"DataFrame, images, or a file of those; not {type(given).__name__} of {values.dtype}."
        )
    shape = tuple(values.shape)
    if shape[0] != len(frame):
        turn = " Observations belong on axis 0: transpose the array." * (len(frame) in shape)
        raise InputError(
            f"The {what} have the shape {shape}, but the table has {len(frame)} rows.{turn}"
        )
    if not all(size > 0 for size in shape):
        raise InputError(f"The {what} have the shape {shape}, which is empty or not yet known.")
    return ArraySource(values, Layout(shape[1:], None, names, coordinates))


def _aligned(array: Any, frame: pd.DataFrame) -> Any:
    """Put an xarray's observations in the table's order, if their coordinate names its IDs."""
    if not hasattr(array, "data"):
        raise InputError("Pass one variable of the Dataset, such as dataset['signal'].")
    for name in array.dims:
        ids = frame[name] if name in frame else frame.index if frame.index.name == name else None
        if (
            ids is not None
            and name in array.indexes
            and pd.Index(ids).is_unique
            and array.indexes[name].is_unique
        ):
            rows = array.indexes[name].get_indexer(ids)
            if (rows < 0).any():
                raise InputError(f"The responses lack {name} {list(ids)[rows.argmin()]!r}.")
            in_order = np.array_equal(rows, np.arange(array.sizes[name]))
            return (array if in_order else array.isel({name: rows})).transpose(name, ...)
    return array
