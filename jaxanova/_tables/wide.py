"""A wide table of responses, such as genes or time points, matched to the design's rows."""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxanova._design.columns import check_order
from jaxanova._messages import InputError, Note, counted, listing
from jaxanova._tables.cells import read_grid
from jaxanova._tables.numerals import decimal_mark, typed
from jaxanova._tables.tables import read_parquet
from jaxanova._typing import Array


class Wide(NamedTuple):
    values: Array
    names: list[Any]
    notes: list[Note]


def read_wide(source: Path | pd.DataFrame, table: pd.DataFrame) -> Wide:
    """Give one row of responses for each row of `table`, matched by ID where there is one."""
    frame, notes, mark = source, list[Note](), "?"
    if isinstance(source, Path) and (frame := read_parquet(source)) is None:
        grid = read_grid(source)
        frame = pd.DataFrame(np.array(grid.rows, object), grid.numbers, grid.header, dtype=object)
        frame = frame.loc[:, [bool(name) or i == 0 for i, name in enumerate(grid.header)]]
        notes, mark = list(grid.notes), decimal_mark(grid.rows, grid.delimiter)
    assert isinstance(frame, pd.DataFrame)
    if not frame.size:
        raise InputError("The table of responses is empty.")
    frame, rows, how = _match(frame, table, isinstance(source, Path))
    if how:
        extra = len(frame) - len(rows)
        unused = f"; {counted(extra, 'other row')} had no match" if extra else ""
        notes.append(Note(f"Responses were matched to rows by {how}{unused}.", advice=False))
    return Wide(_numbers(frame, mark)[rows], list(frame.columns), notes)


def _ids(values: Any) -> pd.Index:
    whole = [int(v) if isinstance(v, float) and v.is_integer() else v for v in values]
    return pd.Index([str(value) for value in whole], dtype=object)


def _design_columns(frame: pd.DataFrame, table: pd.DataFrame) -> tuple[list[Any], list[Any]]:
    """Give the columns that repeat the table's, and those of them that could label rows."""
    columns = [name for name in frame.columns if name in table]
    if len(set(columns)) < len(columns) or table.columns.has_duplicates:
        return [], []
    words = [name for name in columns if not _all_numbers(table[name])]
    # With no column of its own, the frame was cut from the table and its numbers are responses.
    design = columns if len(columns) < frame.shape[1] else words
    if len(design) == frame.shape[1]:
        raise InputError("The table of responses has no column of numbers.")
    leading = itertools.takewhile(design.__contains__, frame.columns)
    whole = [name for name in leading if _ids(table[name]).str.isdecimal().all()]
    return design, [name for name in design if name in words or name in whole]


def _key_among(labels: list[Any], table: pd.DataFrame, first: Any) -> list[Any]:
    """Find a column of IDs, or several that identify rows together, such as subject and time."""
    single = [[name] for name in labels if name == first or not _all_numbers(table[name])]
    candidates = [*single, *(labels[:count] for count in range(2, len(labels) + 1))]
    return next((names for names in candidates if _joined(table[names]).is_unique), [])


def _joined(columns: pd.DataFrame) -> pd.Index:
    parts = (_ids(column) for _, column in columns.items())
    return pd.Index([", ".join(key) for key in zip(*parts, strict=True)], dtype=object)


def _match(
    frame: pd.DataFrame, table: pd.DataFrame, is_file: bool
) -> tuple[pd.DataFrame, Array, str]:
    keys = {n: ids for n, column in table.items() if (ids := _ids(column)).is_unique}
    words = {n: ids for n, ids in keys.items() if not _all_numbers(table[n])}
    if table.index.dtype.kind not in "iuf" and table.index.is_unique:
        words["the index"] = _ids(table.index)
    design, labels = _design_columns(frame, table)
    if key := _key_among(labels, table, frame.columns[0]):
        how = " and ".join(map(repr, key))
        if others := [name for name in design if name not in key]:
            how += f", leaving out the table's own {listing(map(repr, others))}"
        rows = _rows(_joined(table[key]), _joined(frame[key]), ", ".join(key))
        return frame.drop(columns=design), rows, how
    frame, labelling = frame.drop(columns=labels), frame[labels]
    first, rest = frame.iloc[:, 0], frame.iloc[:, 1:]
    labelled = not _all_numbers(first)
    if frame.index.name in keys:
        name = frame.index.name
        return frame, _rows(keys[name], frame.index, name), repr(name)
    for name, ids in words.items():
        how = name if name == "the index" else repr(name)
        if ids.isin(_ids(frame.index)).any():
            return frame, _rows(ids, frame.index, name), how
        if labelled and ids.isin(_ids(first)).any():
            return rest, _rows(ids, first, name), how
        if ids.isin(_ids(frame.columns)).any():
            turned = (rest.set_axis(first) if labelled or first.name not in ids else frame).T
            return turned, _rows(ids, turned.index, name), f"{how}, in the header"
    if len(frame) != len(table):
        turn = (
            " Its columns do match: transpose it."
            if len(table) in (frame.shape[1], frame.shape[1] - 1)
            else ""
        )
        raise InputError(
            f"The responses have {counted(len(frame), 'row')}, but the table has {len(table)}, "
            f"and they share no column of IDs.{turn}"
        )
    if labels:
        names = listing(map(repr, labels))
        if (differ := _joined(table[labels]) != _joined(labelling)).any():
            raise InputError(
                f"The responses and the table disagree on {names} in row "
                f"{table.index[differ.argmax()]}. Put them in one order, or give both a column "
                "that identifies each row."
            )
        return frame, np.arange(len(frame)), f"their order, checked by {names}"
    if is_file:
        return (
            rest if first.name == "" else frame,
            np.arange(len(frame)),
            "their order, for want of an ID",
        )
    check_order(frame, table, "responses")
    return frame, np.arange(len(frame)), ""


def _all_numbers(column: pd.Series) -> bool:
    text = column.dropna().astype(str)
    numeral = text.str.fullmatch(r"(?i)[-+]?[\d.,]+(e[-+]?\d+)?|-?inf|na|nan|n/a|true|false|")
    return bool(numeral.mean() > 0.5 and not text.str.fullmatch(r"0\d+").any())


def _rows(wanted: pd.Index, given: Any, name: str) -> Array:
    known = _ids(given)
    if known.has_duplicates:
        raise InputError(f"The responses list {name} {known[known.duplicated()][0]!r} twice.")
    rows: Array = known.get_indexer(wanted)
    if (rows < 0).any():
        raise InputError(
            f"The responses lack {name} {listing(map(repr, wanted[rows < 0]))}. Correct the IDs, "
            "or remove those rows from the table."
        )
    return rows


def _numbers(frame: pd.DataFrame, mark: str) -> Array:
    kinds = {dtype.kind for dtype in set(frame.dtypes)}
    if kinds <= set("biuf"):
        narrow = set(frame.dtypes) == {np.dtype("float32")}
        return np.asarray(frame.to_numpy(np.float32 if narrow else float, na_value=np.nan))
    if mark in (".", "?") and kinds <= set("biufO"):
        try:
            return np.asarray(frame.to_numpy(object).astype(float))
        except (TypeError, ValueError):
            pass
    text = frame.astype(object).where(frame.notna(), "").to_numpy().astype(str).astype(object)
    cells = pd.Series(
        text.ravel(),
        np.repeat(frame.index.to_numpy(), frame.shape[1]),
        name="responses",
        dtype=object,
    )
    values = typed(cells, mark, is_label=False)
    if values.dtype == object:
        where = next((i for i, word in enumerate(cells) if _is_word(word, mark)), 0)
        row, column = divmod(where, frame.shape[1])
        raise InputError(
            f"Response {str(frame.columns[column])!r} has {text[row, column]!r} in row "
            f"{frame.index[row]}. Responses must be numbers; a column of IDs must match one in "
            "the table."
        )
    return np.asarray(values.to_numpy(float).reshape(frame.shape))


def _is_word(text: str, mark: str) -> bool:
    if text.replace(".", "", 1).replace(",", "", 1).lstrip("-").isdigit():
        return False
    return bool(typed(pd.Series([text], dtype=object), mark, False).dtype == object)
