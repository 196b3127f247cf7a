"""Every way to give responses, brought to one of two forms: an array, or a list of images."""

from __future__ import annotations

import dataclasses
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxanova._analysis import image_sources, mne_sources
from jaxanova._analysis.array_sources import (
    AnyArray,
    Role,
    from_array,
    from_xarray,
    named,
    piece_of,
    stack,
)
from jaxanova._analysis.array_sources import ArraySource as ArraySource
from jaxanova._analysis.image_sources import ImageSource as ImageSource
from jaxanova._analysis.image_sources import entries_of
from jaxanova._analysis.image_sources import from_column as from_column
from jaxanova._analysis.image_sources import holds_images as holds_images
from jaxanova._design.columns import column_of, row_title, row_titles
from jaxanova._design.covariates import transform
from jaxanova._design.formula import Symbol
from jaxanova._design.variables import is_numeric, numbers_of
from jaxanova._images.formats import is_image
from jaxanova._images.layout import Layout
from jaxanova._images.references import Reference, all_maps, names_image
from jaxanova._messages import InputError, counted, require
from jaxanova._tables.containers import is_table, is_xarray, library_of, to_frame
from jaxanova._tables.labels import Labels, spell
from jaxanova._tables.matching import index_labels, match_rows
from jaxanova._tables.patterns import FILE, is_pattern, read_pattern
from jaxanova._tables.rows import is_flat_mapping, per_row
from jaxanova._tables.tables import Table, existing, is_path
from jaxanova._tables.wide import read_wide
from jaxanova._typing import Array

Source = ArraySource | ImageSource

_PATH_LIKE = re.compile(r"[/\\]\w{2}")


def holds_arrays(column: pd.Series) -> bool:
    """Tell whether each cell of a column is a whole array, or one of MNE's Evoked."""
    first = next(iter(column.dropna()), None) if column.dtype == object else None
    return _is_labelled_piece(first) or isinstance(first, np.ndarray)


def _is_labelled_piece(value: object) -> bool:
    return mne_sources.is_evoked(value) or is_xarray(value) or isinstance(value, pd.Series)


def from_formula(table: Table, symbols: tuple[Symbol, ...]) -> Source:
    """Take the responses that the formula's left side names."""
    frame = table.frame
    columns = [column_of(frame, symbol.column) for symbol in symbols]
    if any(holds_arrays(column) or holds_images(column, table.folder) for column in columns):
        if len(symbols) > 1 or symbols[0].transform:
            raise InputError("The left side may name one column of images, without a transform.")
        if holds_arrays(columns[0]):
            return stacked(entries_of(columns[0]), frame, "responses")
        return from_column(table, symbols[0].column)
    values = []
    for symbol, column in zip(symbols, columns, strict=True):
        if not is_numeric(column) and all(_PATH_LIKE.search(str(cell)) for cell in column):
            return from_column(table, symbol.column)  # To be refused, or read, by their content.
        values.append(_response(symbol, column, frame))
    if len(values) == 1:
        return ArraySource(values[0], Layout(()))
    return ArraySource(np.column_stack(values), named([symbol.label for symbol in symbols]))


def _response(symbol: Symbol, column: pd.Series, frame: pd.DataFrame) -> Array:
    if symbol.transform == "poly":
        raise InputError(f"{symbol.label} cannot be a response.")
    raw = numbers_of(column, "a response", frame)
    values = transform(symbol, raw)
    if (bad := np.isfinite(raw) & ~np.isfinite(values)).any():
        raise InputError(
            f"{symbol.label} is not finite in row {row_title(frame, int(bad.argmax()))}, where "
            f"{symbol.column!r} is {raw[bad.argmax()]:g}. Correct it, or use another transform."
        )
    return values


def from_argument(table: Table, given: object, what: str, beside: Layout | None = None) -> Source:
    """Take responses that are given apart from the table; or what goes `beside` them."""
    frame, role = table.frame, Role(what, beside)
    if isinstance(given, ArraySource | ImageSource):
        return given
    if isinstance(given, str | os.PathLike) and is_pattern(given):
        files, notes = read_pattern(given)
        source = _from_image_table(frame, files, FILE, role)
        return dataclasses.replace(source, notes=[*notes, *source.notes])
    if names_image(given, Path.cwd()):
        return image_sources.from_list(frame, all_maps(given, Path.cwd(), what), role)
    if isinstance(given, str | os.PathLike):
        opened = _open(given, what)
        found = (
            _from_table(frame, opened, role)
            if isinstance(opened, Path)
            else _from_object(frame, opened, role)
        )
        if isinstance(found, ImageSource):
            return found
        return dataclasses.replace(found, files=[Path(given).expanduser()])
    return _from_object(frame, given, role)


def _from_object(frame: pd.DataFrame, given: object, role: Role) -> Source:
    if is_flat_mapping(given):
        given = pd.Series(given)
    if is_table(given):
        return _from_table(frame, given, role)
    if is_xarray(given):
        return from_xarray(given, frame, role)
    if mne_sources.is_epochs(given):
        return mne_sources.from_epochs(given, frame, role)
    return _from_sequence(frame, given, role)


def _open(path: str | os.PathLike[str], what: str) -> AnyArray:
    """Open a file that holds an array. Any other is taken to be a wide table."""
    path = Path(path).expanduser()
    if path.suffix == ".zarr" and path.exists():
        stored = require("zarr", "arrays", "Reading Zarr").open(path, mode="r")
        if hasattr(stored, "dtype"):
            return stored
        dataset = require("xarray", "arrays", "Reading Zarr").open_zarr(path, consolidated=False)
        return next(iter(dataset.values())) if len(dataset) == 1 else dataset
    if path.suffix != ".npy":
        return existing(path, f"file of {what}")
    try:
        return np.load(existing(path, "array"), mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"Cannot read {path} as a NumPy array of numbers ({error}).") from None


def _from_table(frame: pd.DataFrame, given: object, role: Role) -> Source:
    if not isinstance(given, Path):
        given = own = to_frame(given)
        last = own.iloc[:, -1] if own.size else None
        if last is not None and holds_images(last, Path.cwd()):
            return _from_image_table(frame, given, last.name, role)
    beside = role.beside
    known = beside.labels(0) if beside and len(beside.shape) == 1 else None
    wide = read_wide(
        given, frame, role.what, beside is not None, () if known is None else list(known)
    )
    return ArraySource(wide.values, named(wide.names), wide.notes, wide.match)


def _from_image_table(
    frame: pd.DataFrame, files: pd.DataFrame, column: str, role: Role
) -> ImageSource:
    labels, row_numbers = index_labels(files.index)
    for name, values in files.drop(columns=column).items():
        labels.append(Labels(str(name), spell(values), "a column"))
    return image_sources.from_list(frame, files[column], role, labels, row_numbers)


def _from_sequence(frame: pd.DataFrame, given: AnyArray, role: Role) -> Source:
    """Take a list, a Series or an array: of images, of labelled arrays, or of numbers."""
    if library_of(given) in ("polars", "pyarrow"):
        given = given.to_list() if hasattr(given, "to_list") else given.to_pylist()
    labels, row_numbers = index_labels(given.index) if isinstance(given, pd.Series) else ([], None)
    listed = isinstance(
        given, list | tuple | pd.Series | pd.Index | pd.api.extensions.ExtensionArray
    )
    if listed or (isinstance(given, np.ndarray) and given.dtype.kind in "OUT" and given.ndim == 1):
        if any(isinstance(v, Reference) or is_path(v) or is_image(v) for v in given):
            return image_sources.from_list(frame, given, role, labels, row_numbers)
        if any(map(_is_labelled_piece, given)):
            return _from_pieces(frame, entries_of(given), role, labels, row_numbers)
    if not isinstance(given, pd.Series):
        return from_array(given, frame, role)
    if role.beside is None:
        wide = read_wide(given.to_frame("the values"), frame, role.what, shared=False)
        return ArraySource(wide.values[:, 0], Layout(()), wide.notes, wide.match)
    values, notes = per_row(frame, given, role.what)
    return dataclasses.replace(from_array(values, frame, role), notes=notes)


def _from_pieces(
    frame: pd.DataFrame,
    entries: list[object],
    role: Role,
    labels: Sequence[Labels],
    row_numbers: Array | None,
) -> ArraySource:
    given = role.given(len(entries), [*labels, *_labels_of_pieces(entries)])
    match = match_rows(frame, given._replace(row_numbers=row_numbers))
    if match is None:
        raise InputError(
            f"The list of {role.what} has {counted(len(entries), 'item')}, but the table has "
            f"{len(frame)} rows."
        )
    source = stacked([entries[row] for row in match.rows], frame, role.what)
    return dataclasses.replace(source, notes=[*match.notes, *source.notes], match=match)


def _labels_of_pieces(entries: list[object]) -> list[Labels]:
    """An Evoked has a comment and a file, a Series a name, and an xarray scalar coordinates."""
    labels = []
    for attribute in ("comment", "filename", "name"):
        values = spell(getattr(entry, attribute, None) for entry in entries)
        if len(set(values)) > 1:
            labels.append(Labels("", values, f"each one's {attribute}", incidental=True))
    scalars = [
        {name: values.values[()] for name, values in entry.coords.items() if not values.dims}
        if is_xarray(entry)
        else {}
        for entry in entries
    ]
    for name in scalars[0]:
        values = spell(own.get(name) for own in scalars)
        labels.append(Labels(str(name), values, f"the coordinate {name!r}"))
    return labels


def stacked(entries: list[object], frame: pd.DataFrame, what: str) -> ArraySource:
    """Make one array of the table's arrays or Evoked, one for each row."""
    evoked = {row: entry for row, entry in enumerate(entries) if mne_sources.is_evoked(entry)}
    pieces = {
        row: mne_sources.evoked_piece(entry, what) if row in evoked else piece_of(entry)
        for row, entry in enumerate(entries)
        if entry is not None
    }
    source = stack(pieces, row_titles(frame), what)
    notes = [*source.notes, *mne_sources.bad_channels(evoked.values())]
    return dataclasses.replace(source, notes=notes)
