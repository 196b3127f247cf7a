"""Images, one for each row of the table: from a column, a list, or the maps of one file."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxanova._analysis.array_sources import Role
from jaxanova._design.columns import column_of, row_titles
from jaxanova._design.variables import is_numeric
from jaxanova._images.prepared import Prepared, path_of
from jaxanova._images.references import Reference, map_labels, names_image, refer, single_maps
from jaxanova._messages import InputError, Note, counted, listing
from jaxanova._tables.labels import Labels
from jaxanova._tables.matching import Given, Match, match_rows
from jaxanova._tables.tables import Table
from jaxanova._typing import Array


@dataclasses.dataclass(frozen=True, eq=False)
class ImageSource:
    """One entry for each table row: a path, an image, a reference, or None if it is missing."""

    entries: list[object]
    folder: Path
    frame: pd.DataFrame
    notes: Sequence[Note] = ()
    match: Match | None = None
    in_the_table: bool = False

    @property
    def missing(self) -> Array:
        return np.array([entry is None for entry in self.entries])

    def references(self, rows: Array) -> list[Reference]:
        titles = row_titles(self.frame)
        entries = ((self.entries[row], f"row {titles[row]}") for row in rows)
        return [
            e if isinstance(e, Reference) else refer(e, self.folder, where) for e, where in entries
        ]

    @property
    def files(self) -> list[Path]:
        return [path for entry in self.entries for path in files_behind(entry, self.folder)]

    @property
    def names(self) -> list[object]:
        """Each row's file; or its label, if the image is in memory or one map of many."""
        pairs = zip(self.entries, self.frame.index, strict=True)
        return [(_is_a_file(entry) and file_name(entry)) or label for entry, label in pairs]


def files_behind(entry: object, folder: Path) -> list[Path]:
    """List the files that an image is read from; none if it is not an image, or is absent."""
    try:
        reference = refer(entry, folder, "") if path_of(entry) else None
    except FileNotFoundError:  # Its row has been left out, or it would have been refused.
        return []
    if reference is None:
        return []
    maps = [Path(path) for path in map(path_of, single_maps(reference)) if path]
    return [*maps, *(reference.atlas.files if reference.atlas else ())]


def _is_a_file(entry: object) -> bool:
    if isinstance(entry, Prepared):
        return _is_a_file(entry.images[0])
    return isinstance(entry, str | os.PathLike)


def file_name(entry: object) -> str:
    if isinstance(entry, str | os.PathLike):
        return os.fspath(entry)
    return "" if entry is None else path_of(entry) or ""


def absolute(entry: object, folder: Path) -> object:
    """Make a path independent of its table's folder. Any selector stays at its end."""
    if not isinstance(entry, str | os.PathLike):
        return entry
    path = os.path.expanduser(entry)
    return path if os.path.isabs(path) else str(folder / path)


def entries_of(values: Iterable[object]) -> list[object]:
    """Give None for each empty cell."""
    return [None if _is_empty(value) else value for value in values]


def _is_empty(value: object) -> bool:
    return value is pd.NA or isinstance(value, float) or (isinstance(value, str) and not value)


def holds_images(column: pd.Series, folder: Path) -> bool:
    """Tell whether a column holds images or their paths."""
    if column.dtype.kind != "O" or is_numeric(column):
        return False
    first = [entry for entry in entries_of(column.dropna().tolist()) if entry is not None][:20]
    distinct = {entry if isinstance(entry, str) else id(entry): entry for entry in first}
    return any(names_image(entry, folder) for entry in distinct.values())


def _file_names(entries: list[object]) -> list[Labels]:
    names = list(map(file_name, entries))
    return [Labels("", names, "the files' names", incidental=True)] if len(set(names)) > 1 else []


def from_column(table: Table, name: str) -> ImageSource:
    """Take a column as it stands, but warn if its files are named after other rows."""
    entries = entries_of(column_of(table.frame, name))
    given = Given(f"files of {name!r}", len(entries), _file_names(entries))
    present = np.array([entry is not None for entry in entries])
    notes = _misplaced_files(table.frame.drop(columns=name), given, present)
    match = Match(np.arange(len(entries)), [], labels=given.labels)
    return ImageSource(entries, table.folder, table.frame, notes, match, in_the_table=True)


def _misplaced_files(others: pd.DataFrame, given: Given, present: Array) -> list[Note]:
    labels = [own._replace(values=np.array(own.values)[present].tolist()) for own in given.labels]
    others = others[present]
    try:
        found = match_rows(others, given._replace(size=len(others), labels=labels))
    except InputError as error:
        return [
            Note(f"{str(error).partition('. Put them')[0]}. Check that each row has its own file.")
        ]
    if found is None or not found.moved:
        return []
    row = int((found.rows != np.arange(len(others))).argmax())
    text = (
        f"The {given.what} are named after other rows than their own: row "
        f"{row_titles(others)[row]} has {labels[0].values[row]}, though there is a "
        f"{labels[0].values[found.rows[row]]}. They were used as listed. Check the table."
    )
    return [Note(text)]


def from_list(
    frame: pd.DataFrame,
    images: Iterable[object],
    role: Role,
    labels: Sequence[Labels] = (),
    row_numbers: Array | None = None,
) -> ImageSource:
    """Match images by any `labels` that they come with, and by their files' and maps' names."""
    entries = entries_of(images)
    if len(set(names := map_labels(entries))) > 1:
        labels = [*labels, Labels("", names, "the maps' labels", incidental=True)]
    given = role.given(len(entries), [*labels, *_file_names(entries)])
    match = match_rows(frame, given._replace(row_numbers=row_numbers))
    if match is None:
        raise InputError(
            f"There are {counted(len(entries), 'image')} of {role.what}, but the table has "
            f"{len(frame)} rows."
        )
    return ImageSource([entries[row] for row in match.rows], Path.cwd(), frame, match.notes, match)


def listed_twice(source: ImageSource, rows: Array) -> list[Note]:
    """Warn if one image is the response of several rows."""
    rows = np.sort(rows.ravel())
    references, sharing = source.references(rows), dict[object, list[int]]()
    for place, reference in enumerate(references):
        image = reference.source
        # Not resolve(): git-annex links files of equal content to one, as they may be by right.
        identity = os.path.abspath(image) if isinstance(image, Path) else id(image)
        sharing.setdefault((identity, reference.selector or "0"), []).append(place)
    repeated = [places for places in sharing.values() if len(places) > 1]
    if not repeated:
        return []
    titles, first = row_titles(source.frame), repeated[0]
    name = file_name(source.entries[rows[first[0]]]) or "One image"
    more = f" So are {counted(len(repeated) - 1, 'other image')}." if len(repeated) > 1 else ""
    text = (
        f"{name} is listed for the rows {listing(titles[rows[place]] for place in first)}, and "
        f"counts as a separate observation in each.{more} Check the table."
    )
    return [Note(text)]
