"""Changes to a table, each with its note: missing codes, rows left out, the order of levels."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from jaxanova._design.columns import column_of, id_column, is_id_name
from jaxanova._messages import InputError, Note, counted, listing, unknown
from jaxanova._tables.history import history_of, with_history
from jaxanova._tables.labels import compare, spell
from jaxanova._tables.numerals import number_in
from jaxanova._tables.tables import Table, is_text
from jaxanova._typing import Array

Value = str | int | float
Values = Value | Iterable[Value]
# In a mapping, the key None stands for every column.
Missing = Values | Mapping[str, Values] | Mapping[str | None, Values]


def as_texts(values: object) -> list[str]:
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return [_exactly(value) for value in (values if several else [values])]  # type: ignore[attr-defined]


def _exactly(value: object) -> str:
    fractional = isinstance(value, float | np.floating) and not float(value).is_integer()
    return str(value) if fractional and pd.notna(value) else spell([value])[0]


def by_column(option: str, given: object, example: str) -> dict[str, list[str]]:
    if not isinstance(given, Mapping):
        raise InputError(f"{option}= maps columns to values, as in {option}={example}.")
    return {str(name): as_texts(values) for name, values in given.items()}


def equals_any(column: pd.Series, values: list[str]) -> Array:
    """Mark the cells that are one of some values, as text or as numbers."""
    numbers = {number_in(value) for value in values} - {None}
    cells = as_texts(column)
    same = {cell for cell in set(cells) if cell in values or number_in(cell) in numbers}
    return np.array([cell in same for cell in cells], bool)


def mark_missing(table: Table, missing: Missing | None) -> Table:
    """Turn codes into gaps. Codes for every column spare the IDs, where 99 is someone."""
    if missing is None:
        return table
    codes = missing.items() if isinstance(missing, Mapping) else [(None, missing)]
    named = {name: as_texts(values) for name, values in codes}
    everywhere = named.pop(None, [])
    frame, unread, found = table.frame.copy(), dict(history_of(table.frame).unread), []
    for name in named:
        column_of(frame, str(name))
    for position, name in enumerate(frame.columns):
        column = table.frame.iloc[:, position]
        wanted = [*named.get(name, []), *([] if is_id_name(name) else everywhere)]
        labelled = history_of(frame).codes.get(name, {})
        wanted += [label for label in labelled if labelled[label] in map(number_in, wanted)]
        if not wanted or not (marked := equals_any(column, wanted) & column.notna()).any():
            continue
        found.append(f"{marked.sum():,} in {name!r}")
        column = column.mask(marked)
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.cat.remove_unused_categories()
        elif name not in unread and is_text(column):
            unread[name] = "?"  # Without the codes, it may be numbers.
        frame.isetitem(position, column)
    every = dict.fromkeys([*everywhere, *(code for own in named.values() for code in own)])
    where = listing(found) if found else "none in the table"
    note = Note(f"Read {listing(map(repr, every))} as missing: {where}.", advice=False)
    return table.changed(with_history(frame, unread=unread, missing=everywhere), note)


def columns_of(name: str, frame: pd.DataFrame) -> list[str]:
    """Split a name such as subject:run, unless a column has it."""
    return [name] if name in frame else name.split(":")


def exclude_rows(table: Table, exclude: Mapping[str, list[str]]) -> tuple[Table, Array]:
    """Leave out the rows that have any of these values, and mark those kept."""
    frame = table.frame
    dropped, notes = np.zeros(len(frame), bool), []
    for name, values in exclude.items():
        names, marked = columns_of(name, frame), np.zeros(len(frame), bool)
        for value in values:
            marked |= _rows_with(frame, names, value.split(":") if len(names) > 1 else [value])
        text = f"Excluded {counted(int(marked.sum()), 'row')} with {name} {', '.join(values)}"
        if (key := id_column(frame)) not in (None, *names):
            text += f" ({key} {listing(dict.fromkeys(spell(frame[key][marked])))})"
        notes.append(Note(f"{text}.", advice=False))
        dropped |= marked
    if dropped.all() and exclude:
        raise InputError("exclude= leaves no rows.")
    return table.changed(frame[~dropped], *notes), ~dropped


def _rows_with(frame: pd.DataFrame, names: list[str], values: list[str]) -> Array:
    if len(values) != len(names):
        raise InputError(
            f"To exclude by {':'.join(names)}, give {len(names)} values joined by colons, not "
            f"{':'.join(values)!r}."
        )
    marked = np.ones(len(frame), bool)
    for name, value in zip(names, values, strict=True):
        marked &= _cells_named(column_of(frame, name), value)
    if not marked.any():
        raise InputError(f"There is no row with {':'.join(names)} {':'.join(values)} to exclude.")
    return marked


def _cells_named(column: pd.Series, value: str) -> Array:
    """Find a value as written, or else as the same number, or else as 7 finds the ID sub-07."""
    cells = as_texts(column)
    marked = np.array([cell == value for cell in cells], bool)
    if not marked.any():
        marked = equals_any(column, [value])
    if not marked.any() and is_id_name(column.name):
        own, (wanted,), _ = compare(cells, [value])
        marked = np.array([cell == wanted for cell in own], bool)
    if not marked.any():
        raise unknown(f"{column.name} to exclude named", value, dict.fromkeys(cells))
    return marked


def order_levels(table: Table, levels: Mapping[str, list[str]]) -> Table:
    """Make each of these columns a factor whose levels have the order given."""
    frame, notes = table.frame.copy(deep=False), []
    for name, order in levels.items():
        cells = as_texts(column_of(frame, name))
        occurring = dict.fromkeys(cell for cell in cells if cell)
        order = [_as_in(occurring, level) for level in order]
        if len(set(order)) < len(order):
            raise InputError(f"levels= lists a level of {name!r} twice: {listing(order, 20)}.")
        absent = [level for level in order if level not in occurring]
        if others := [level for level in occurring if level not in order]:
            but = f", and lists {listing(map(repr, absent))}, which no row has" if absent else ""
            raise InputError(
                f"levels= leaves out {listing(map(repr, others))} of {name!r}{but}. List every "
                "level, or leave its rows out with exclude=."
            )
        present = [level for level in order if level in occurring]
        frame[name] = pd.Categorical([cell or None for cell in cells], present)
        unused = f"; no row has {listing(absent)}" if absent else ""
        notes.append(Note(f"The levels of {name} are ordered {', '.join(present)}{unused}.", False))
    return table.changed(frame, *notes)


def _as_in(occurring: Mapping[str, None], level: str) -> str:
    """Spell a number as the column does: 0.50 may be 0.5 there."""
    number = number_in(level)
    if level in occurring or number is None:
        return level
    return next((own for own in occurring if number_in(own) == number), level)
