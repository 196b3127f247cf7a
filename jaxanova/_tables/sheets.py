"""A sheet with one column for each condition, as a table with one row for each observation."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from jaxanova._design.columns import column_of, is_id_name
from jaxanova._messages import InputError, Note, listing
from jaxanova._tables.history import history_of, with_history
from jaxanova._tables.patterns import Pattern
from jaxanova._tables.steps import by_column
from jaxanova._tables.tables import Table

Repeated = str | Mapping[str, Iterable[str]]
_EXAMPLE = "{'time': ['pre', 'post']}, or a pattern such as 'rt_{task}_{load}'"


def stack_conditions(table: Table, repeated: Repeated, value: str) -> Table:
    """Put the conditions' columns below one another, in a column named `value`."""
    frame, history = table.frame, history_of(table.frame)
    columns, conditions = _conditions(frame, repeated)
    rest = frame.drop(columns=columns)
    if clash := [name for name in (*conditions.columns, value) if name in rest]:
        raise InputError(f"repeated= would make a second column named {clash[0]!r}. Rename one.")
    text = (
        f"The columns {listing(columns)} are repeated measures of {value}, by "
        f"{' and '.join(conditions.columns)}"
    )
    if not _has_ids(rest):
        rest = rest.assign(subject=[str(number) for number in range(1, len(rest) + 1)])
        text += "; `subject` numbers the sheet's rows"
    row = np.repeat(np.arange(len(rest)), len(columns))
    condition = np.tile(np.arange(len(columns)), len(rest))
    long = rest.iloc[row].reset_index(drop=rest.index.name is None or rest.index.name in rest)
    for name, levels in conditions.items():
        long[name] = levels.array[condition]
    numbers = frame[columns].astype(object)
    for name in set(columns).intersection(history.codes):
        numbers[name] = numbers[name].map(history.codes[name])
    long[value] = pd.Series(numbers.to_numpy(object).ravel(), dtype=object).infer_objects()
    long.index = [f"{label}, {column}" for label in frame.index for column in columns]
    unread = {name: mark for name, mark in history.unread.items() if name not in columns}
    if columns[0] in history.unread:
        unread[value] = history.unread[columns[0]]
    long.attrs = frame.attrs
    return table.changed(with_history(long, unread=unread, by_line=True), Note(f"{text}.", False))


def _has_ids(frame: pd.DataFrame) -> bool:
    return any(is_id_name(name) for name in (*frame.columns, frame.index.name))


def _conditions(frame: pd.DataFrame, repeated: Repeated) -> tuple[list[str], pd.DataFrame]:
    """Give the conditions' columns, and for each its level of every factor."""
    if isinstance(repeated, str):
        pattern = Pattern(repeated)
        names = [name for name in frame.columns if not is_id_name(name)]
        columns = [name for name in names if pattern.read(name)]
        if len(columns) < 2:
            raise InputError(
                f"repeated={repeated!r} needs two or more columns to match it, among "
                f"{listing(map(repr, frame.columns), 20)}. Give {_EXAMPLE}."
            )
        conditions = pattern.columns(columns)
    else:
        listed = by_column("repeated", repeated, _EXAMPLE)
        if len(listed) != 1 or len(set(columns := next(iter(listed.values())))) < max(
            2, len(columns)
        ):
            raise InputError(
                f"repeated= takes one factor with different columns, as in {_EXAMPLE}."
            )
        conditions = pd.DataFrame(listed, dtype=object)
    for name in columns:
        column_of(frame, name)
    for name, levels in conditions.items():
        if levels.dtype.kind == "O":  # Levels keep the order of their columns.
            conditions[name] = pd.Categorical(list(levels), list(dict.fromkeys(levels)))
    return columns, conditions
