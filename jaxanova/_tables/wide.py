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
from jaxanova._tables.labels import Labels, are_numerals, fold, spell
from jaxanova._tables.links import holds_words
from jaxanova._tables.matching import Given, Match, index_labels, match_rows
from jaxanova._tables.numerals import decimal_mark
from jaxanova._tables.tables import SUMMARY
from jaxanova._tables.typed_files import read_typed_file
from jaxanova._tables.wide_labels import SUBJECTS, describing_columns, left_out, rising_ids
from jaxanova._tables.wide_numbers import numbers_in
from jaxanova._typing import Array

# The rows in which HTSeq and STAR count the reads that belong to no gene.
_NOT_A_GENE = re.compile(r"__[a-z_A-Z]+|N_(unmapped|multimapping|noFeature|ambiguous)")
_MOST_SPARE_SAMPLES = 1.5  # Times the table's rows.
_GENES_SEARCHED = 20
_GENE_COLUMN = re.compile(r"(?i)^$|gene|entrez|probe|feature|id_ref|name")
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
        return (frame.rename_axis(_LINE) if history_of(frame).by_line else frame).copy(), "?", []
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
    describing, in_columns = describing_columns(frame, table, known)
    labels += in_columns
    given = given._replace(size=len(frame), labels=labels, row_numbers=row_numbers)
    match = match_rows(table, given)
    if match is None:
        return None
    cells = frame.iloc[match.rows, np.delete(np.arange(frame.shape[1]), describing)]
    notes = left_out(frame.iloc[:, describing], table, match, given.what)
    return _Reading(cells, match, notes if labels else rising_ids(cells, given.what) + notes)


def _samples_in_header(
    frame: pd.DataFrame, table: pd.DataFrame, given: Given, known: Collection[object]
) -> _Reading | None:
    """Read the frame as gene matrices are written: a row for each response."""
    labels = [] if isinstance(frame.columns, pd.RangeIndex) else _header_labels(frame, table)
    names = _index_labels(frame)[0]
    given = given._replace(annotation=_annotation(frame, bool(names)))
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


def _annotation(frame: pd.DataFrame, named_by_index: bool) -> list[int]:
    """Find the columns that could not be samples, judging by the first few genes."""
    top = frame.iloc[:_GENES_SEARCHED, :_GENES_SEARCHED]
    found = [i for i in range(top.shape[1]) if holds_words(spell(top.iloc[:, i]))]
    return (
        found if named_by_index or not _GENE_COLUMN.search(str(frame.columns[0])) else [0, *found]
    )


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
        return labels if rows_fit else [labels[0]._replace(name=SUBJECTS)]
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
