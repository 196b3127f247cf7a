"""What has been done to a table, kept in `DataFrame.attrs` so that it travels with the frame.

It is one text of JSON, because pandas deep-copies `attrs` for every column that is fetched.
"""

from __future__ import annotations

import functools
import json
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxanova._messages import Note, issue
from jaxanova._typing import Array

_KEY = "jaxanova"


class History(NamedTuple):
    """A table's past.

    Attributes
    ----------
    notes : what a fit is to record of the table
    files : the files that it was read from
    by_line : the index holds line numbers of a file, which no other input shares
    unread : columns that are still a file's text, with that file's decimal mark
    codes : for a column of SPSS or Stata value labels, the number behind each label
    non_answers : likewise, those of its labels that seem to mark a missing value
    missing : codes that mean a missing value in any column
    averaged : columns whose values are means of several rows
    excluded : the positions, among the rows as they were read, of those left out
    index_after : a checksum of the index that the exclusion left
    """

    notes: Sequence[str] = ()
    files: Sequence[str] = ()
    by_line: bool = False
    unread: Mapping[str, str] = {}
    codes: Mapping[str, Mapping[str, float]] = {}
    non_answers: Mapping[str, Mapping[str, float]] = {}
    missing: Sequence[str] = ()
    averaged: Sequence[str] = ()
    excluded: Sequence[int] = ()
    index_after: int = 0


def history_of(frame: pd.DataFrame) -> History:
    return _parsed(frame.attrs.get(_KEY, "{}"))


@functools.lru_cache(maxsize=8)
def _parsed(text: str) -> History:
    stored = json.loads(text)
    return History(**{name: stored[name] for name in History._fields if name in stored})


def with_history(frame: pd.DataFrame, **changes: object) -> pd.DataFrame:
    """Give a frame that shares these values, with some fields of its history changed."""
    stored = json.loads(frame.attrs.get(_KEY, "{}")) | changes
    changed = frame.copy(deep=False)
    changed.attrs = {**frame.attrs, _KEY: json.dumps(stored)}
    return changed


def with_notes(frame: pd.DataFrame, notes: Iterable[Note]) -> pd.DataFrame:
    """Hand a frame to the user. Advice is given now, and only recorded from then on."""
    notes = list(notes)
    issue(notes)
    return with_history(frame, notes=[note.text for note in notes])


def index_checksum(frame: pd.DataFrame) -> int:
    return zlib.crc32(",".join(map(str, frame.index)).encode())


def rows_in_order(frame: pd.DataFrame, count: int) -> Array | None:
    """Pair the frame's rows by order with `count` others; None if that cannot be done.

    The others may still include the excluded rows, as long as the frame has not been rearranged.
    """
    if count == len(frame):
        return np.arange(count)
    history = history_of(frame)
    if count == len(frame) + len(history.excluded) and history.index_after == index_checksum(frame):
        return np.delete(np.arange(count), history.excluded)
    return None
