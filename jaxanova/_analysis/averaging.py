"""Average the runs or trials of each subject's cell: numbers, arrays and images."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from typing import overload

import numpy as np
import pandas as pd

from jaxanova._analysis import sources
from jaxanova._analysis.array_sources import AnyArray, take_rows
from jaxanova._analysis.image_sources import absolute, entries_of, holds_images, listed_twice
from jaxanova._analysis.mne_sources import evoked_like, is_epochs, is_evoked
from jaxanova._analysis.sources import ArraySource, ImageSource
from jaxanova._design.columns import column_of, is_id_name, row_titles
from jaxanova._design.options import names_of
from jaxanova._design.variables import check_no_stray_words, is_numeric
from jaxanova._engine.arrays import plain
from jaxanova._images.prepared import mean_of
from jaxanova._messages import InputError, Note, counted, listing
from jaxanova._tables.containers import is_xarray
from jaxanova._tables.history import history_of, with_history, with_notes
from jaxanova._tables.labels import spell
from jaxanova._tables.tables import Table, open_table, with_numbers
from jaxanova._typing import Array


@overload
def average(table: object, by: str | Iterable[str]) -> pd.DataFrame: ...
@overload
def average(
    table: object, by: str | Iterable[str], responses: object
) -> tuple[pd.DataFrame, AnyArray]: ...
def average(
    table: object, by: str | Iterable[str], responses: object = None
) -> pd.DataFrame | tuple[pd.DataFrame, AnyArray]:
    """Average the rows that agree on some columns, such as the trials of each subject's cells.

    Missing values do not enter a mean. Images are averaged when `anova` reads them. A column of
    words that differ within a cell is dropped. The fit's notes record what was done.

    Parameters
    ----------
    table : DataFrame, or anything that `read_table` takes
    by : str or list of str
        The columns that make a cell: the subject and the within-subject factors.
    responses : optional
        Responses that are not in the table, in any form that `anova` takes.

    Returns
    -------
    DataFrame
        One row for each cell. With `responses`, a pair: that table, and their means. Those are a
        DataFrame, an xarray, a NumPy array, or a list of images or of MNE's Evoked, as befits them.

    Examples
    --------
    >>> import jaxanova as ja
    >>> trials = {"id": list("aaaabb"), "cue": list("xxyyxy"), "rt": [1, 2, 4, 6, 3, 7]}
    >>> ja.average(trials, ["id", "cue"])
      id cue   rt
    0  a   x  1.5
    1  a   y  5.0
    2  b   x  3.0
    3  b   y  7.0
    """
    names = list(names_of(by))
    means, source = average_cells(with_numbers(open_table(table)), names, responses)
    frame = with_notes(means.frame, means.notes)
    return frame if source is None else (frame, _like(responses, source, frame[names]))


def average_cells(
    table: Table, by: list[str], responses: object
) -> tuple[Table, ArraySource | ImageSource | None]:
    frame = table.frame
    cells, notes = _cells(frame, by)
    columns, averaged, dropped = {}, [], []
    for name in frame.columns:
        column = _column_of_means(table, column_of(frame, name), cells, name in by)
        if column is None:
            dropped.append(name)
            notes += _spoiled_numbers(frame[name], frame)
        else:
            columns[name] = column.values
            averaged += [name] if column.averaged else []
            notes += column.notes
    means = pd.DataFrame(columns)
    means.attrs = frame.attrs
    unread = {n: mark for n, mark in history_of(frame).unread.items() if n in means}
    means = with_history(means, by_line=False, excluded=[], averaged=averaged, unread=unread)
    notes.append(_summary(cells, by, dropped))
    if responses is None:
        return table.changed(means, *notes), None
    source = sources.from_argument(table, responses, "responses")
    notes += source.notes
    if isinstance(source, ImageSource):
        notes += listed_twice(source, np.flatnonzero(~source.missing))
        entries = _mean_images(source, cells)
        return table.changed(means, *notes), ImageSource(entries, source.folder, means)
    values = np.array([_mean(source.values, rows) for rows in cells])
    return table.changed(means, *notes), ArraySource(values, source.layout, files=source.files)


def _cells(frame: pd.DataFrame, by: list[str]) -> tuple[list[Array], list[Note]]:
    """Give the rows of each cell, in the order in which the cells first appear."""
    if not by:
        raise InputError("by names the columns that make a cell, as in by=['subject', 'task'].")
    cells: dict[tuple[str, ...], list[int]] = {}
    for row, key in enumerate(zip(*(spell(column_of(frame, name)) for name in by), strict=True)):
        cells.setdefault(key, []).append(row)
    lost = sorted(row for key, rows in cells.items() if "" in key for row in rows)
    kept = [np.array(rows) for key, rows in cells.items() if "" not in key]
    if not kept:
        raise InputError(f"No row has a value in each of {listing(map(repr, by))}.")
    if not lost:
        return kept, []
    titles = row_titles(frame)
    text = f"Dropped {counted(len(lost), 'row')} with a missing {' or '.join(map(repr, by))}: "
    return kept, [Note(f"{text}{listing(titles[row] for row in lost)}.")]


def _spoiled_numbers(column: pd.Series, frame: pd.DataFrame) -> list[Note]:
    """Warn of a column that is dropped only for a word among its numbers."""
    try:
        check_no_stray_words(column, "", frame)
    except InputError as error:
        return [Note(f"{error} Until then it cannot be averaged, and is left out.")]
    return []


def _summary(cells: list[Array], by: list[str], dropped: list[str]) -> Note:
    fewest, most = min(map(len, cells)), max(map(len, cells))
    each = f"{fewest:,}" if fewest == most else f"{fewest:,} to {most:,}"
    text = (
        f"Averaged {counted(sum(map(len, cells)), 'row')} into {counted(len(cells), 'cell')} of "
        f"{', '.join(by)}, {each} in each"
    )
    if dropped:
        text += f"; left out {listing(map(repr, dropped))}, which differ within cells"
    return Note(f"{text}.", advice=False)


@dataclasses.dataclass(frozen=True)
class _Column:
    values: pd.Series
    averaged: bool
    notes: Sequence[Note] = ()


def _column_of_means(
    table: Table, column: pd.Series, cells: list[Array], is_key: bool
) -> _Column | None:
    """Average a column, or keep it if each cell has one value; None if neither can be done."""
    if sources.holds_arrays(column):
        entries = entries_of(column)
        source = sources.stacked(entries, table.frame, f"values of {column.name!r}")
        values = [_mean(source.values, rows) for rows in cells]
        first = next(entry for entry in entries if entry is not None)
        return _Column(_objects([_piece_like(first, mean) for mean in values]), True, source.notes)
    images = holds_images(column, table.folder)
    codes = pd.factorize(column.map(_identity, na_action="ignore") if images else column)[0]
    if is_key or all(len(set(codes[rows]) - {-1}) < 2 for rows in cells):
        kept = column.iloc[[rows[(codes[rows] >= 0).argmax()] for rows in cells]]
        if images:
            kept = _objects([absolute(entry, table.folder) for entry in entries_of(kept)])
        return _Column(kept.reset_index(drop=True), False)
    if images:
        own = sources.from_column(table, str(column.name))
        twice = listed_twice(own, np.flatnonzero(~own.missing))
        return _Column(_objects(_mean_images(own, cells)), True, [*own.notes, *twice])
    if is_id_name(column.name) or not (is_numeric(column) or column.dtype.kind == "b"):
        return None
    numbers = column.to_numpy(float, na_value=np.nan)
    return _Column(pd.Series([float(_mean(numbers, rows)) for rows in cells]), True)


def _identity(entry: object) -> object:
    return entry if isinstance(entry, str) else id(entry)


def _objects(entries: Sequence[object]) -> pd.Series:
    return pd.Series(np.fromiter(entries, object, len(entries)), dtype=object)


def _mean_images(source: ImageSource, cells: list[Array]) -> list[object]:
    entries = [absolute(entry, source.folder) for entry in source.entries]
    return [mean_of(entries[row] for row in rows) for rows in cells]


def _mean(values: AnyArray, rows: Array) -> Array:
    """The mean of some rows over those that are not NaN, in double precision."""
    chosen = plain(take_rows(values, rows))
    present = ~np.isnan(chosen)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.sum(chosen, 0, float, where=present) / present.sum(axis=0))


def _piece_like(piece: AnyArray, values: Array) -> object:
    if is_evoked(piece):
        return evoked_like(piece, values)
    if is_xarray(piece):
        return piece.copy(data=values).reset_coords(drop=True)
    return pd.Series(values, piece.index) if isinstance(piece, pd.Series) else values


def _like(given: AnyArray, means: ArraySource | ImageSource, cells: pd.DataFrame) -> AnyArray:
    """Put means in a container that has the labels of the responses and of the cells."""
    if isinstance(means, ImageSource):
        return means.entries
    layout = means.layout
    recording = given[0] if isinstance(given, list | tuple) else given
    if is_epochs(recording) or is_evoked(recording):
        return [evoked_like(recording, values) for values in means.values]
    if layout.names:
        import xarray

        free = [name for name in cells if name not in (*layout.coordinates, *layout.names)]
        labels = {name: ("observation", cells[name].to_numpy()) for name in free}
        dimensions = ("observation", *layout.names)
        return xarray.DataArray(means.values, {**layout.coordinates, **labels}, dimensions)
    if layout.coordinates:
        index = cells.set_index(list(cells.columns)).index
        return pd.DataFrame(means.values, index, layout.labels(0))
    return means.values
