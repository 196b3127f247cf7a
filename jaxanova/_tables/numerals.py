"""Text cells as numbers, where that is certain to be what they are."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from jaxanova._messages import InputError
from jaxanova._typing import Array

# Only among numbers do these mean "missing". Among words they are levels like any other.
_MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "<na>", "null", "."})
_SPECIAL_MISSING = re.compile(r"\.[A-Za-z_]")  # Stata's .a to .z, and SAS's .A to .Z and ._
# Excel's #N/A, #DIV/0! and the like, in any language, and LibreOffice's Err:502.
_SPREADSHEET_ERROR = re.compile(r"#(N/[ABD]|NV|[\u00a1\u00bf]?[^\W\da-z][^\sa-z]+[!?])|Err:5\d\d")
_SPACES = "[ \u00a0\u202f\u2009'\u2019]"
_EXPONENT = r"(?:[eE][-+]?\d+)?"


def is_spreadsheet_error(value: object) -> bool:
    return isinstance(value, str) and bool(_SPREADSHEET_ERROR.fullmatch(value))


def marks_a_gap(text: str) -> bool:
    """Tell whether a cell among numbers stands for a missing one."""
    special = bool(_SPECIAL_MISSING.fullmatch(text))
    return text.lower() in _MISSING or special or is_spreadsheet_error(text)


def number_in(text: str) -> float | None:
    """Read one numeral, with a decimal point if it can be read so; None if it is not one."""
    marks = _marks(text)
    return _value(text, marks[0]) if marks else None


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d{{0,2}}(?:{_SPACES}\d{{3}})+)"
    number = rf"(?:{whole}(?:{mark}\d*)?|{mark}\d+){_EXPONENT}"
    return re.compile(rf"[-+\u2212]?(?:{number}|(?i:inf|infinity))")


_STYLES = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}


def _marks(text: str) -> str:
    """List the decimal marks under which a cell is a number."""
    return "".join(mark for mark, pattern in _STYLES.items() if pattern.fullmatch(text))


def _value(text: str, mark: str) -> float:
    digits = re.sub(_SPACES, "", text).replace("," if mark == "." else ".", "")
    return float(digits.replace(",", ".").replace("\u2212", "-"))


def decimal_mark(rows: list[list[str]], delimiter: str) -> str:
    """Find the file's decimal mark.

    If no cell settles it, give "?" where a point can be presumed, and otherwise an empty text.
    """
    sample = {cell for row in rows[:2000] for cell in row[:200]}
    shown = {_marks(cell) for cell in sample} & {".", ","}
    if len(shown) == 1:
        return shown.pop()
    return "" if shown or delimiter == ";" else "?"


def typed(column: pd.Series, file_mark: str, is_label: bool) -> pd.Series:
    """Give a column of text as numbers if it holds nothing else, and otherwise as text.

    Numerals that would lose something as numbers, such as the ID 007, stay text.
    """
    codes, distinct = pd.factorize(column.to_numpy(object))
    present = [text for text in distinct if not marks_a_gap(text)]
    marks = {text: _marks(text) for text in present}
    gaps = [text for text in distinct if not text or is_spreadsheet_error(text)]
    text_column = column.where(~column.isin(gaps))
    identifier = re.compile(r"0\d+|\d{16,}")
    if not all(marks.values()) or (is_label and not present):
        return text_column
    if any(map(identifier.fullmatch, present)) and all(map(str.isdigit, present)):
        return text_column
    mark = _column_mark(column, marks, file_mark, is_label)
    values = np.array(
        [_value(text, mark) if mark and text in marks else np.nan for text in distinct]
    )
    if is_label and len(np.unique(values[~np.isnan(values)])) < len(present):
        return text_column
    return pd.Series(_whole_if_possible(values[codes]), column.index, name=column.name)


def _whole_if_possible(values: Array) -> Array:
    whole = (np.abs(values) < 2**53).all() and (values % 1 == 0).all()
    return values.astype(np.int64) if whole else values


def _column_mark(column: pd.Series, marks: dict[str, str], file_mark: str, is_label: bool) -> str:
    def cell(text: str) -> str:
        return f"{text!r} in row {column.index[(column == text).to_numpy().argmax()]}"

    sure = {mark: text for text, mark in marks.items() if len(mark) == 1}
    unsure = [text for text, mark in marks.items() if len(mark) == 2 and re.search("[.,]", text)]
    if len(sure) == 1:
        return next(iter(sure))
    if not sure and (not unsure or file_mark in (".", ",")):
        return file_mark if unsure else "."
    if not sure and file_mark == "?" and not any("," in text for text in unsure):
        return "."
    if is_label:
        return ""
    found = (
        f"mixes decimal points and commas: {' and '.join(map(cell, sure.values()))}"
        if sure
        else f"has {cell(unsure[0])}, where the mark could be decimal or one of thousands"
    )
    raise InputError(
        f"Column {column.name!r} {found}. Save the file with commas between cells, decimal "
        "points, and no thousands separators."
    )
