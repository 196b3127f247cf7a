"""Finding a table's columns, and naming its rows in messages."""

from __future__ import annotations

import re

import pandas as pd

from jaxanova._messages import InputError, unknown

_UNITS = "sub|subj|subject|participant|patient|person|sample|specimen|scan|donor|animal|mouse|rat"
_ID_NAME = re.compile(
    rf"(?i:({_UNITS})s?[_ .-]?(id|label|name|code|no|nr|num|number)?"
    r"|(e|i|p|pt|r|s)?id|.+[_ .-]id)|.*[a-z]I[Dd]"
)
_OF_SUBJECTS = re.compile(rf"(?i){_UNITS}|^(e|i|p|pt|r|s)?id$")
# With fewer values, a column such as `patient` or `scan` is a factor.
_FEWEST_IDS = 3


def column_of(table: pd.DataFrame, name: str) -> pd.Series:
    """Fetch a column, with an error that suggests the nearest name."""
    if name not in table.columns:
        raise unknown("column", name, table.columns)
    if list(table.columns).count(name) > 1:
        raise InputError(f"The table has more than one column named {name!r}. Rename one.")
    return table[name]


def is_id_name(name: object) -> bool:
    """Tell whether a name is one that people give to IDs, such as `Subj` or `sample_id`."""
    return bool(_ID_NAME.fullmatch(str(name).strip()))


def names_subjects(name: object) -> bool:
    """Tell IDs of subjects or samples from those of other things, such as `site_id`."""
    return is_id_name(name) and bool(_OF_SUBJECTS.search(str(name).strip()))


def id_column(table: pd.DataFrame) -> str | None:
    """Find the column of IDs that tells most rows apart."""
    names = [name for name in table.columns.drop_duplicates(keep=False) if is_id_name(name)]
    counts = {name: table[name].astype(str).nunique() for name in names}
    counts = {n: count for n, count in counts.items() if names_subjects(n) or count == len(table)}
    best = max(counts, key=counts.__getitem__, default=None)
    return best if best is not None and counts[best] >= min(_FEWEST_IDS, len(table)) else None


def row_ids(table: pd.DataFrame) -> list[str]:
    """Spell each row's ID; empty where it has none, or where its label is that ID."""
    name = id_column(table)
    if name is None:
        return [""] * len(table)
    ids = ["" if pd.isna(value) else _spelled(value) for value in table[name]]
    if ids == list(map(str, table.index)):
        return [""] * len(table)
    # Beside a row's number, a bare numeral would not say which of the two is the ID.
    return [f"{name} {own}" if own[:1].isdecimal() else own for own in ids]


def _spelled(value: object) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def row_titles(table: pd.DataFrame) -> list[str]:
    """Name each row for a message: by its label, and by its ID where the table has one."""
    pairs = zip(table.index, row_ids(table), strict=True)
    return [f"{label} ({own})" if own else str(label) for label, own in pairs]


def row_title(table: pd.DataFrame, position: int) -> str:
    """Name one row, as `row_titles` does."""
    return row_titles(table)[position]
