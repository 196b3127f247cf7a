"""The columns of a wide table that describe its rows, and so are not responses."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxanova._design.columns import is_id_name
from jaxanova._messages import Note, listing
from jaxanova._tables.labels import Labels, are_numerals, count_upwards, fold, spell
from jaxanova._tables.links import find_links, holds_words, keys_of
from jaxanova._tables.matching import Match
from jaxanova._tables.numerals import number_in

# What FreeSurfer's aparcstats2table and asegstats2table write above their column of subjects.
_FREESURFER_IDS = re.compile(r"[lr]h\.(aparc|BA)[\w.]*|Measure:\w+")
_FEWEST_RISING_IDS = 8
_MOST_COLUMNS_SEARCHED = 200
SUBJECTS = "subject ID"  # Names labels that are known to be IDs.


def describing_columns(
    frame: pd.DataFrame, table: pd.DataFrame, known: Collection[object]
) -> tuple[list[int], list[Labels]]:
    """Give the positions of these columns, and the labels among them. `known` are responses."""
    labels = []
    leading = _leading_labels(frame, table, known)
    leading += _trailing_labels(frame, known, after=max(leading, default=-1))
    leading += _ids_elsewhere(frame, known)
    describing = sorted({*leading, *_copies_of_the_table(frame, table, leading, known)})
    for count, position in enumerate(describing):
        name, values = str(frame.columns[position]), spell(frame.iloc[:, position])
        # Whole numbers label rows if they stand at the left, as subject and visit do.
        at_the_left = count == position and are_numerals(values)
        if position in leading or at_the_left or holds_words(values) or is_id_name(name):
            name = SUBJECTS if _FREESURFER_IDS.fullmatch(name) else name
            labels.append(Labels(name, values, "a column"))
    return describing, labels


def left_out(columns: pd.DataFrame, table: pd.DataFrame, match: Match, what: str) -> list[Note]:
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
        ids = _holds_ids(name, column)
        words = _only_words(column, values) and all(number_in(cell) is None for cell in values)
        if name in known or not position or not (ids or words):
            break
        positions.append(position)
    return positions


def _ids_elsewhere(frame: pd.DataFrame, known: Collection[object]) -> list[int]:
    """Find IDs among the responses; but not among thousands, where `Sid` is a gene."""
    if not 1 < frame.shape[1] <= _MOST_COLUMNS_SEARCHED:
        return []
    named = [i for i, name in enumerate(frame.columns) if is_id_name(name) and name not in known]
    return [i for i in named if _holds_ids(frame.columns[i], frame.iloc[:, i])]


def _holds_ids(name: object, column: pd.Series) -> bool:
    values = spell(column) if is_id_name(name) else []
    return (
        bool(values)
        and len(set(values)) == len(values)
        and (are_numerals(values) or holds_words(values))
    )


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


def rising_ids(cells: pd.DataFrame, what: str) -> list[Note]:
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
