"""A wide table of responses, such as genes or time points, matched to the design's rows."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Collection, Hashable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxanova._design.columns import id_column, is_id_name
from jaxanova._messages import InputError, Note, counted, listing
from jaxanova._tables.cells import read_grid
from jaxanova._tables.containers import to_frame
from jaxanova._tables.history import history_of, rows_in_order
from jaxanova._tables.labels import Labels, are_numerals, count_upwards, fold, spell
from jaxanova._tables.links import find_links, holds_words, keys_of
from jaxanova._tables.matching import Given, Match, index_labels, match_rows
from jaxanova._tables.numerals import decimal_mark, number_in
from jaxanova._tables.tables import SUMMARY
from jaxanova._tables.typed_files import read_typed_file
from jaxanova._tables.wide_numbers import numbers_in
from jaxanova._typing import Array

# What FreeSurfer's aparcstats2table and asegstats2table write above their column of subjects.
_FREESURFER_IDS = re.compile(r"[lr]h\.(aparc|BA)[\w.]*|Measure:\w+")
# The rows in which HTSeq and STAR count the reads that belong to no gene.
_NOT_A_GENE = re.compile(r"__[a-z_A-Z]+|N_(unmapped|multimapping|noFeature|ambiguous)")
_FEWEST_RISING_IDS = 8
_MOST_SPARE_SAMPLES = 1.5  # Times the table's rows.
_SUBJECTS = "subject ID"  # Names labels that are known to be IDs.
_LINE = "\0line"  # Names an index of line numbers.


class Wide(NamedTuple):
    """`values` is (the table's rows, responses), and `names` names the responses."""

    values: Array
    names: list[Hashable]
    notes: list[Note]
    match: Match


class _Reading(NamedTuple):
    """One way to read a frame: `cells` has a row for each of the table's."""

    cells: pd.DataFrame
    match: Match
    notes: list[Note]


def read_wide(
    source: object, table: pd.DataFrame, what: str, shared: bool, known: Collection[object] = ()
) -> Wide:
    """Give one row of values for each row of `table`. `known` names the responses, if they are."""
    frame, mark, notes = _open(source)
    if not frame.size:
        raise InputError(f"The table of {what} is empty.")
    given = Given(what, 0, shared=shared, strict=True)
    reading = _either_way(frame, table, given, known)
    cells, match = reading.cells, reading.match
    if not cells.shape[1]:
        raise InputError(f"The table of {what} has no column of numbers.")
    notes += [*match.notes, *reading.notes, *_summaries(cells.columns, what)]
    if isinstance(source, Path) and not match.notes:
        notes.append(
            Note(f"The {what} were matched to rows by their order, for want of an ID.", False)
        )
    values, coded = numbers_in(cells, mark, what, history_of(table).missing)
    return Wide(values, list(cells.columns), [*notes, *coded], match)


def _either_way(
    frame: pd.DataFrame, table: pd.DataFrame, given: Given, known: Collection[object]
) -> _Reading:
    """Look for the samples' IDs along the rows, then in the header, and then go by order."""
    try:
        reading = _samples_in_rows(frame, table, given, known)
    except InputError:
        with contextlib.suppress(InputError):
            if turned := _samples_in_header(frame, table, given, known):
                return turned
        raise
    if reading is None or not reading.match.links:
        reading = _samples_in_header(frame, table, given, known) or reading
    if reading is None:
        raise _no_match(frame, table, given.what)
    return reading


def _open(source: object) -> tuple[pd.DataFrame, str, list[Note]]:
    if not isinstance(source, Path):
        # A copy joins the columns, which pandas may hold one by one and is then slow over.
        return to_frame(source).copy(), "?", []
    if (frame := read_typed_file(source)) is not None:
        for name, codes in history_of(frame).codes.items():
            if not is_id_name(name):
                frame[name] = frame[name].astype(object).map(codes).astype(float)
        return frame.copy(), "?", []
    grid = read_grid(source)
    cells = np.array(grid.rows, object)
    named = [bool(name) or (i == 0 and cells[:, 0].any()) for i, name in enumerate(grid.header)]
    frame = pd.DataFrame(cells, grid.numbers, pd.Index(grid.header, object), dtype=object)
    frame = frame.loc[:, named].rename_axis(_LINE)
    return frame, decimal_mark(grid.rows, grid.delimiter), list(grid.notes)


def _index_labels(frame: pd.DataFrame) -> tuple[list[Labels], Array | None]:
    return ([], None) if frame.index.name == _LINE else index_labels(frame.index)


def _samples_in_rows(
    frame: pd.DataFrame, table: pd.DataFrame, given: Given, known: Collection[object]
) -> _Reading | None:
    labels, row_numbers = _index_labels(frame)
    leading = _leading_labels(frame, table, known)
    leading += _trailing_labels(frame, known, after=max(leading, default=-1))
    describing = sorted({*leading, *_copies_of_the_table(frame, table, leading, known)})
    for count, position in enumerate(describing):
        name, values = str(frame.columns[position]), spell(frame.iloc[:, position])
        # Whole numbers label rows if they stand at the left, as subject and visit do.
        at_the_left = count == position and are_numerals(values)
        if position in leading or at_the_left or holds_words(values) or is_id_name(name):
            name = _SUBJECTS if _FREESURFER_IDS.fullmatch(name) else name
            labels.append(Labels(name, values, "a column"))
    given = given._replace(size=len(frame), labels=labels, row_numbers=row_numbers)
    match = match_rows(table, given)
    if match is None:
        return None
    cells = frame.iloc[match.rows, np.delete(np.arange(frame.shape[1]), describing)]
    notes = _left_out(frame.iloc[:, describing], table, match, given.what)
    return _Reading(cells, match, notes if labels else _rising_ids(cells, given.what) + notes)


def _left_out(columns: pd.DataFrame, table: pd.DataFrame, match: Match, what: str) -> list[Note]:
    """Name the columns that are neither responses nor IDs. Warn if they hold some numbers."""
    used = {link.labels.name for link in match.links}
    names, doubtful = [], False
    for name, column in columns.items():
        if name not in used and not _called_ids(str(name)):
            names.append(name)
            numbers = any(number_in(cell) is not None for cell in spell(column))
            doubtful |= numbers and name not in table
    text = f"Left out {listing(map(repr, names))} of the {what}, as describing the rows."
    return [Note(text, advice=doubtful)] if names else []


def _called_ids(name: str) -> bool:
    unnamed = name == "" or name.startswith("Unnamed: ")
    return unnamed or is_id_name(name) or bool(_FREESURFER_IDS.fullmatch(name))


def _leading_labels(
    frame: pd.DataFrame, table: pd.DataFrame, known: Collection[object]
) -> list[int]:
    """Find the columns at the left that hold words or IDs, and so are not responses."""
    positions: list[int] = []
    for position, (name, dtype) in enumerate(frame.dtypes.items()):
        if name in table and dtype.kind in "biuf" and not _called_ids(str(name)):
            continue
        column = frame.iloc[:, position]
        values = spell(column)
        if name in known or not (any(values) or _called_ids(str(name))):
            break
        whole = are_numerals(values)
        first_of_several = position == 0 and frame.shape[1] > 1
        ids = _called_ids(str(name)) or (
            whole and first_of_several and _are_the_ids(name, values, table)
        )
        if (ids and whole) or name == "" or _only_words(column, values):
            positions.append(position)
        elif name not in table:
            break
    return positions


def _trailing_labels(frame: pd.DataFrame, known: Collection[object], after: int) -> list[int]:
    """Find the columns at the right that hold IDs, or remarks without any number."""
    positions = []
    for position in range(frame.shape[1] - 1, after, -1):
        name, column = frame.columns[position], frame.iloc[:, position]
        values = spell(column)
        ids = is_id_name(name) and are_numerals(values) and len(set(values)) == len(values)
        words = _only_words(column, values) and all(number_in(cell) is None for cell in values)
        if name in known or not position or not (ids or words):
            break
        positions.append(position)
    return positions


def _only_words(column: pd.Series, values: list[str]) -> bool:
    return column.dtype.kind in "OM" and holds_words(values)


def _are_the_ids(name: str, values: list[str], table: pd.DataFrame) -> bool:
    """Tell whether whole numbers under some other header are the table's IDs."""
    if name in table or len(set(values)) < len(values):
        return False
    keys = keys_of(table)
    if find_links(keys, [Labels("", values, "a column")]):
        return True
    same = [key for key in keys if key.is_id and set(map(fold, key.values)) == set(values)]
    return bool(same) and count_upwards(values)


def _copies_of_the_table(
    frame: pd.DataFrame, table: pd.DataFrame, leading: list[int], known: Collection[object]
) -> list[int]:
    """Find the columns that repeat the table's own."""
    shared = [i for i, name in enumerate(frame.columns) if name in table and name not in known]
    if frame.columns[shared].has_duplicates or table.columns.has_duplicates:
        return []
    if len({*shared, *leading}) < frame.shape[1]:
        return shared
    # With no column of its own, the frame was cut from the table and its numbers are responses.
    names = {position: frame.columns[position] for position in shared}
    kinds = {name: dtype.kind for name, dtype in table.dtypes.items()}
    return [
        position
        for position, name in names.items()
        if (kinds[name] in "OM" and holds_words(spell(table[name])))
        or (is_id_name(name) and are_numerals(spell(table[name])) and len(names) > 1)
    ]


def _rising_ids(cells: pd.DataFrame, what: str) -> list[Note]:
    values = spell(cells.iloc[:, 0]) if cells.shape[1] > 1 else []
    if len(values) < _FEWEST_RISING_IDS or not all(map(str.isdecimal, values)):
        return []
    if (np.diff(np.array(values, float)) <= 0).any() or isinstance(cells.columns, pd.RangeIndex):
        return []
    text = (
        f"The first column of the {what}, {str(cells.columns[0])!r}, rises as IDs do "
        f"({listing(values, 3)}), but matches none in the table, and was taken for values. If it "
        "holds IDs, call it 'id'."
    )
    return [Note(text)]


def _samples_in_header(
    frame: pd.DataFrame, table: pd.DataFrame, given: Given, known: Collection[object]
) -> _Reading | None:
    """Read the frame as gene matrices are written: a row for each response."""
    labels = [] if isinstance(frame.columns, pd.RangeIndex) else _header_labels(frame, table)
    names = _index_labels(frame)[0]
    match = (
        match_rows(table, given._replace(size=frame.shape[1], labels=labels)) if labels else None
    )
    if match is None or not any(link.key.is_id or len(match.links) > 1 for link in match.links):
        # Without the samples' names, those of the responses may still tell the way round.
        if not names or not known or set(names[0].values) != set(spell(known)):
            return None
        match = match or match_rows(table, given._replace(size=frame.shape[1]))
        if match is None:
            return None
    cells = frame if names else frame.set_axis(_response_names(frame, match.rows))
    return _Reading(cells.iloc[:, match.rows].T, match, [])


def _header_labels(frame: pd.DataFrame, table: pd.DataFrame) -> list[Labels]:
    levels = [frame.columns.get_level_values(level) for level in range(frame.columns.nlevels)]
    labels = [Labels(str(level.name or ""), spell(level), "the header") for level in levels]
    numbered = [label for label in map(fold, labels[0].values) if label.isdecimal()]
    if len(labels) > 1 or labels[0].name or not numbered:
        return labels
    # Numbers in a header are often times. They count as IDs where they are as many as the samples,
    # or where the rows cannot be the samples and the numbers are not just a longer count.
    rows_fit = rows_in_order(table, len(frame)) is not None
    if rows_in_order(table, len(numbered)) is not None:
        return labels if rows_fit else [labels[0]._replace(name=_SUBJECTS)]
    if not any(value.isdecimal() for value in labels[0].values):
        return labels
    mere_count = max(map(int, numbered)) <= 2 * len(numbered)
    if rows_fit or (mere_count and len(numbered) > _MOST_SPARE_SAMPLES * len(table)):
        return []
    return labels


def _response_names(frame: pd.DataFrame, samples: Array) -> pd.Index:
    """Take the first column beside the samples that can name the rows; else number them."""
    for position in np.delete(np.arange(frame.shape[1]), samples):
        column = frame.iloc[:, position]
        values = spell(column)
        numbered = position == 0 and are_numerals(values) and len(set(values)) == len(values)
        if numbered or holds_words(values):
            return pd.Index(column.to_numpy(object), object)
    return pd.RangeIndex(len(frame)) if frame.index.name == _LINE else frame.index


def _no_match(frame: pd.DataFrame, table: pd.DataFrame, what: str) -> InputError:
    text = (
        f"The {what} have {counted(len(frame), 'row')}, but the table has {len(table)}, and they "
        "share no column of IDs."
    )
    if (name := id_column(table)) is not None:
        text += (
            f" The table's {name!r} has {listing(map(repr, spell(table[name])), 2)}; their header "
            f"has {listing(map(repr, spell(frame.columns)), 3)}."
        )
    if len(table) in (frame.shape[1], frame.shape[1] - 1):
        text += " If each column is an observation, name it by its ID, or transpose them."
    return InputError(text)


def _summaries(names: pd.Index, what: str) -> list[Note]:
    """Warn of a Total among the responses, or of a program's counts of what it left over."""
    texts = [name for name in names if isinstance(name, str)]
    found = [name for name in texts[-3:] if SUMMARY.fullmatch(name) and len(names) > 3]
    found += [name for name in (*texts[:4], *texts[4:][-6:]) if _NOT_A_GENE.fullmatch(name)]
    text = (
        f"Among the {what}, {listing(map(repr, found))} looks like a summary, but is analysed like "
        "the others. Remove it if it is one."
    )
    return [Note(text)] if found else []
