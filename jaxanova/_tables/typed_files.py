"""Table files whose columns have types of their own: Parquet, Feather, SPSS, Stata and SAS."""

from __future__ import annotations

import datetime
import re
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxanova._messages import InputError, require
from jaxanova._tables.containers import to_frame
from jaxanova._tables.history import with_history
from jaxanova._tables.labels import spell
from jaxanova._tables.value_labels import with_value_labels


class _Format(NamedTuple):
    name: str
    start: bytes
    module: str
    reader: str


_FORMATS = (
    _Format("Parquet", rb"PAR1", "pandas", "read_parquet"),
    _Format("Feather", rb"ARROW1", "pandas", "read_feather"),
    _Format("SPSS data", rb"\$FL[23]", "pyreadstat", "read_sav"),
    _Format("SPSS portable data", rb".{40}ASCII SPSS PORT FILE", "pyreadstat", "read_por"),
    _Format("Stata data", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0", "pyreadstat", "read_dta"),
    _Format("SAS data", rb"\0{12}\xc2\xea\x81\x60", "pyreadstat", "read_sas7bdat"),
    _Format("SAS transport data", rb"HEADER RECORD\*{7}LIB", "pyreadstat", "read_xport"),
)


def read_typed_file(path: Path) -> pd.DataFrame | None:
    """Read a file of one of these formats; None if it is something else."""
    with path.open("rb") as file:
        start = file.read(64)
    found = next((known for known in _FORMATS if re.match(known.start, start, re.DOTALL)), None)
    if found is None:
        return None
    needed = "pyarrow" if found.module == "pandas" else found.module
    library = require(needed, "tables", f"Reading {found.name}")
    try:
        # pyreadstat gives NaN for SPSS's user-missing values, and for Stata's and SAS's .a to .z.
        result = getattr(pd if found.module == "pandas" else library, found.reader)(str(path))
    except Exception as error:  # Each library has kinds of exception of its own.
        raise InputError(
            f"Cannot read {path} as {found.name} ({error}). Copy it again, or export it as .csv."
        ) from None
    if found.module == "pandas":
        return _with_dates_as_text(to_frame(result))
    frame, about = result
    frame = with_history(frame.set_axis(frame.index + 1), by_line=True)  # As these programs count.
    return with_value_labels(
        _with_dates_as_text(frame.mask(frame == "")), about.variable_value_labels
    )


def _with_dates_as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Spell dates as a CSV file would."""
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind in "MO":
            column = frame.iloc[:, position]
            if isinstance(next(iter(column.dropna()), None), datetime.date):
                text = pd.Series(spell(column), frame.index, dtype=object)
                frame.isetitem(position, text.where(column.notna()))
    return frame
