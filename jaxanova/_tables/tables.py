"""Any kind of table as a DataFrame. A file's cells stay text until their use is known."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxanova._design.columns import is_id_name
from jaxanova._design.variables import is_numeric
from jaxanova._messages import InputError, Note
from jaxanova._tables.cells import read_grid
from jaxanova._tables.containers import is_table, to_frame
from jaxanova._tables.header import Grid
from jaxanova._tables.history import history_of, with_history
from jaxanova._tables.numerals import decimal_mark, is_spreadsheet_error, typed
from jaxanova._tables.patterns import is_pattern, read_pattern
from jaxanova._tables.typed_files import read_typed_file
from jaxanova._tables.value_labels import as_codes

SUMMARY = re.compile(r"(?i)((grand )?(total|mean)s?|sum|average|median):?")
# With more values than this, 1.1 and 1.10 are one measurement typed in two ways, not two levels.
_MOST_LEVELS = 12


class Table(NamedTuple):
    """`folder` is what paths in the table are relative to."""

    frame: pd.DataFrame
    folder: Path
    notes: list[Note]

    def changed(self, frame: pd.DataFrame, *notes: Note) -> Table:
        return Table(frame, self.folder, [*self.notes, *notes])


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def existing(path: str | os.PathLike[str], what: str) -> Path:
    found = Path(path).expanduser()
    if not found.exists():
        raise FileNotFoundError(f"The {what} {found} does not exist. Check the path.")
    if found.is_dir():
        raise InputError(
            f"The {what} {found} is a folder. Give a file, or for a folder of images a pattern "
            f"such as '{found}/sub-{{subject}}_{{task}}.nii.gz'."
        )
    return found


def open_table(data: object) -> Table:
    """Accept a table in memory, a file or a pattern. A file's rows are named by their lines."""
    if isinstance(data, Table):
        return data
    if isinstance(data, str | os.PathLike) and is_pattern(data):
        frame, notes = read_pattern(data)
        return Table(frame, Path.cwd(), notes)
    if isinstance(data, str | os.PathLike):
        path = existing(data, "table")
        folder, files = path.absolute().parent, [str(path.absolute())]
        if (frame := read_typed_file(path)) is not None:
            return _from_frame(with_history(frame, files=files), folder)
        grid = read_grid(path)
        return Table(with_history(_text_frame(grid, path), files=files), folder, grid.notes)
    if is_table(data):
        return _from_frame(to_frame(data), Path.cwd())
    raise InputError(
        "The table must be a pandas, polars or Arrow table, a mapping of columns, a file's path or "
        f"a pattern, not {type(data).__name__}."
    )


def _from_frame(frame: pd.DataFrame, folder: Path) -> Table:
    frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
    notes = [Note(text, advice=False) for text in history_of(frame).notes]
    if len(frame) > 1 and frame.shape[1]:
        for column in (frame.index, frame.iloc[:, 0]):
            *others, last = column.tolist()
            summary = isinstance(last, str) and SUMMARY.fullmatch(last)
            if summary and last not in [other for other in others if isinstance(other, str)]:
                text = (
                    f"The table's last row is called {last!r}. If it sums up the others, remove it."
                )
                notes.append(Note(text))
    return Table(with_history(frame, notes=[]), folder, list(dict.fromkeys(notes)))


def _text_frame(grid: Grid, path: Path) -> pd.DataFrame:
    frame = pd.DataFrame(grid.rows, grid.numbers, pd.Index(grid.header), dtype=object)
    if "" in grid.header:
        unnamed = (frame.columns == "") & (frame == "").all().to_numpy()
        frame = frame.loc[:, ~unnamed]
    repeated = frame.index[(frame.to_numpy() == frame.columns.to_numpy(object)).all(axis=1)]
    if len(repeated):
        raise InputError(f"Line {repeated[0]} of {path} repeats the header. Remove it.")
    for line, cells in zip(grid.numbers[-3:], grid.rows[-3:], strict=True):
        place = next(i for i, cell in enumerate(cells) if cell)
        word = cells[place]
        if SUMMARY.fullmatch(word) and sum(row[place] == word for row in grid.rows) == 1:
            raise InputError(
                f"Line {line} of {path} starts with {word!r}, so it looks like a summary "
                "of the others. Remove it, or rename it if it is an observation."
            )
    if path.name.lower().endswith((".tsv", ".tsv.gz")):
        frame = frame.where(frame != "n/a", "")
    mark = decimal_mark(grid.rows, grid.delimiter)
    return with_history(frame, by_line=True, unread=dict.fromkeys(frame.columns, mark))


def as_table(data: object, used: Collection[str], labels: Collection[str]) -> Table:
    """Open a table, and read its `used` columns. `labels` are those known to hold levels."""
    table = open_table(data)
    frame = table.frame
    for name in frame.index.names:
        if name in used and name not in frame.columns:
            frame = frame.assign(**{name: frame.index.get_level_values(name)})
    return table.changed(read_columns(frame, used, labels))


def read_columns(
    frame: pd.DataFrame, used: Collection[str], labels: Collection[str]
) -> pd.DataFrame:
    """Turn a file's text into numbers where it is that, and errors of a spreadsheet into gaps."""
    unread, dtypes = history_of(frame).unread, list(frame.dtypes)
    result = frame.copy(deep=False)
    for position, name in enumerate(frame.columns):
        if name not in used or dtypes[position].kind != "O":
            continue
        column = frame.iloc[:, position]
        if name in unread and is_text(column):
            result.isetitem(position, typed(as_text(column), unread[name], name in labels))
        elif (errors := [is_spreadsheet_error(value) for value in column.tolist()]).count(True):
            cleared = column.mask(errors)
            if is_text(cleared):
                cleared = typed(as_text(cleared), "?", name in labels)
            result.isetitem(position, cleared)
    return with_history(result, unread={name: unread[name] for name in unread if name not in used})


def with_numbers(table: Table) -> Table:
    """Read as numbers every column that is certainly that. The rest wait for their use."""
    unread, columns = dict(history_of(table.frame).unread), table.frame.copy()
    for position, name in enumerate(columns.columns):
        column = table.frame.iloc[:, position]
        if name not in unread or not is_text(column):
            continue
        text = as_text(column)
        column = text.where(text != "")
        if not is_id_name(name) or text.nunique() < 3:
            with contextlib.suppress(InputError):  # It is raised again if the column is used.
                column = typed(text, unread[name], is_label=text.nunique() <= _MOST_LEVELS)
        if is_numeric(column):
            del unread[name]
        columns.isetitem(position, column)
    return table.changed(with_history(columns, unread=unread))


def restore_codes(table: Table, numbers: Collection[str], undeclared: Collection[str]) -> Table:
    """Give back the codes behind value labels in the columns that have to be `numbers`."""
    frame, notes = as_codes(table.frame, numbers, undeclared)
    return table.changed(frame, *notes)


def is_text(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    return all(isinstance(value, str) for value in column.dropna().tolist())


def as_text(column: pd.Series) -> pd.Series:
    """Give a column of text as a file has it, with an empty cell for a gap."""
    return column.astype(object).where(column.notna(), "")
