"""Finding a table's columns, and naming its rows in messages."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from jaxanova._messages import InputError, unknown

_ID = re.compile(r"(?i)(sub|subj|subject|participant|sample|scan)[_ .]?(id)?|id")


def column_of(table: pd.DataFrame, name: str) -> pd.Series:
    """Fetch a column, with an error that suggests the nearest name."""
    if name not in table.columns:
        raise unknown("column", name, table.columns)
    if list(table.columns).count(name) > 1:
        raise InputError(f"The table has more than one column named {name!r}. Rename one.")
    return table[name]


def check_order(given: Any, table: pd.DataFrame, what: str) -> None:
    """Refuse a Series or DataFrame whose index says that it is not in the table's order."""
    index = given.index if isinstance(given, pd.Series | pd.DataFrame) else table.index
    if not index.equals(table.index) and index.isin(table.index).all():
        raise InputError(
            f"The {what} and the table have the same index in different orders. Select them with "
            ".loc[table.index] to match by index, or use .to_numpy() to match by position."
        )


def row_titles(table: pd.DataFrame) -> list[str]:
    """Name each row for a message: by its label, and by its ID where the table has one."""
    ids = next((column for name, column in table.items() if _ID.fullmatch(str(name))), None)
    if ids is None:
        return [str(label) for label in table.index]
    return [str(label) if pd.isna(v) or v == "" else f"{label} ({v})" for label, v in ids.items()]
