"""Tables: from files, mappings and DataFrames, and joined to a participants table."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxanova._messages import InputError, Note, listing, require
from jaxanova._tables.cells import Grid, read_grid
from jaxanova._tables.numerals import decimal_mark, typed

_SUMMARY = re.compile(r"(?i)((grand )?(total|mean)s?|sum|average|median):?")


class Table(NamedTuple):
    """`folder` is what paths in the table are relative to."""

    frame: pd.DataFrame
    folder: Path
    notes: list[Note]


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def existing(path: Any, what: str) -> Path:
    found = Path(path).expanduser()
    if not found.exists():
        raise FileNotFoundError(f"The {what} {found} does not exist. Check the path.")
    if found.is_dir():
        raise InputError(f"The {what} {found} is a folder. Give a file.")
    return found


def read_parquet(path: Path) -> pd.DataFrame | None:
    """Read a Parquet file; None if it is something else."""
    with path.open("rb") as file:
        if file.read(4) != b"PAR1":
            return None
    require("pyarrow", "tables", "Reading Parquet")
    try:
        return pd.read_parquet(path)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path} as Parquet ({error}).") from None


def as_table(data: Any, used: Collection[str], labels: Collection[str]) -> Table:
    """Accept any kind of table. In a file, only the `used` columns are read as numbers.

    `labels` are the columns known to hold levels. A file's rows are named by their line numbers.
    """
    if is_path(data):
        path = existing(data, "table")
        frame, notes = read_parquet(path), list[Note]()
        if frame is None:
            grid = read_grid(path)
            frame, notes = _typed_frame(grid, path, used, labels), grid.notes
        folder = path.absolute().parent
    elif isinstance(data, pd.DataFrame | Mapping):
        try:
            frame, folder, notes = pd.DataFrame(data), Path.cwd(), []
        except ValueError as error:
            raise InputError(f"Cannot make a table of these columns: {error}.") from None
    else:
        raise InputError(
            "The table must be a DataFrame, a mapping of columns or a file's path, not "
            f"{type(data).__name__}."
        )
    frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
    for name in frame.index.names:
        if name in used and name not in frame.columns:
            frame = frame.assign(**{name: frame.index.get_level_values(name)})
    return Table(frame, folder, notes)


def _typed_frame(
    grid: Grid, path: Path, used: Collection[str], labels: Collection[str]
) -> pd.DataFrame:
    frame = pd.DataFrame(grid.rows, grid.numbers, grid.header, dtype=object)
    if "" in grid.header:
        unnamed = (frame.columns == "") & (frame == "").all().to_numpy()
        frame = frame.loc[:, ~unnamed]
    repeated = frame.index[(frame.to_numpy() == frame.columns.to_numpy(object)).all(axis=1)]
    if len(repeated):
        raise InputError(f"Line {repeated[0]} of {path} repeats the header. Remove it.")
    for line, cells in zip(grid.numbers[-3:], grid.rows[-3:], strict=True):
        place = next(i for i, cell in enumerate(cells) if cell)
        word = cells[place]
        if _SUMMARY.fullmatch(word) and sum(row[place] == word for row in grid.rows) == 1:
            raise InputError(
                f"Line {line} of {path} starts with {word!r}, so it looks like a summary "
                "of the others. Remove it, or rename it if it is an observation."
            )
    if path.name.lower().endswith((".tsv", ".tsv.gz")):
        frame = frame.where(frame != "n/a", "")
    mark = decimal_mark(grid.rows, grid.delimiter)
    for position, name in enumerate(frame.columns):
        if name in used:
            frame.isetitem(position, typed(frame.iloc[:, position], mark, name in labels))
    return frame


def _participant(value: object) -> str:
    text = str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
    return text.strip().removeprefix("sub-")


def join_participants(table: Table, people: Table, file_columns: Collection[str]) -> Table:
    """Add each row's participant's columns, by an ID column or the sub-<label> in a file's name."""
    frame, others = table.frame, people.frame
    key = "participant_id" if "participant_id" in others else others.columns[0]
    known = pd.Index(others[key].map(_participant))
    if known.has_duplicates:
        raise InputError(f"The participants table lists {known[known.duplicated()][0]!r} twice.")
    usual = (key.lower(), "participant_id", "participant", "subject", "subject_id", "subj", "sub")
    names = [name for wanted in usual for name in frame.columns if name.lower() == wanted]
    if names:
        ids = frame[names[0]].map(_participant)
    elif files := [name for name in file_columns if name in frame]:
        found = [re.findall(r"(?<![A-Za-z0-9])sub-([A-Za-z0-9]+)", str(v)) for v in frame[files[0]]]
        ids = pd.Series([labels[-1] if labels else "" for labels in found], frame.index)
    if not names and not (files and ids.any()):
        raise InputError(f"To join participants, the table needs a column named {key!r}.")
    if known.str.isdecimal().all() and not known.str.lstrip("0").has_duplicates:
        known, ids = known.str.lstrip("0"), ids.str.lstrip("0")
    rows = known.get_indexer(ids)
    if (rows < 0).any():
        raise InputError(
            f"The participants table lacks {listing(map(repr, dict.fromkeys(ids[rows < 0])))}, "
            f"first needed in row {frame.index[rows.argmin()]}. Add them, or remove their rows."
        )
    added = others.iloc[rows].set_axis(frame.index)
    for name in added.columns.intersection(frame.columns).drop(key, errors="ignore"):
        if not added[name].map(_participant).equals(frame[name].map(_participant)):
            raise InputError(
                f"The table and the participants table disagree on {name!r}. Remove or rename one."
            )
    joined = pd.concat([frame, added.drop(columns=frame.columns, errors="ignore")], axis=1)
    return Table(joined, table.folder, [*table.notes, *people.notes])
