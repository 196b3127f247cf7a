"""Columns of a table as factors and numbers."""

from __future__ import annotations

import numbers
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxanova._messages import InputError, Note, listing
from jaxanova._typing import Array


@dataclass(frozen=True, eq=False)
class Factor:
    """A categorical variable: `codes` index `levels`, all of which occur."""

    levels: tuple[str, ...]
    codes: Array

    def subset(self, rows: Array) -> Factor:
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return Factor(tuple(self.levels[i] for i in used), codes)


def level_label(value: object) -> str:
    """Spell a level, so that 1, 1.0 and '1' name the same one."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def is_numeric(column: pd.Series) -> bool:
    """Tell whether a column holds numbers, whatever its dtype."""
    if column.dtype == object:
        values = column.dropna()
        return all(isinstance(v, numbers.Real) and not isinstance(v, bool) for v in values)
    return column.dtype.kind in "iuf"


def check_no_stray_words(column: pd.Series, remedy: str) -> None:
    """Refuse a text column that is evidently numbers with a few words among them."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return
    values = column.dropna().astype(str)
    distinct = pd.Series(values.unique())
    if not any(map(str.isdigit, "".join(distinct))):
        return
    numerals = distinct[pd.to_numeric(distinct.str.replace(",", "."), errors="coerce").notna()]
    words = values[~values.isin(numerals)]
    with_unit = distinct.str.fullmatch(
        r"\(?[-+]?[$\u20ac\u00a3]? ?[-+]?\d[\d.,]*( ?[%\u20ac]| [^\W\d]+)?\)?"
    )
    if len(distinct) > 12 and with_unit.all() and len(words):
        raise InputError(
            f"Column {column.name!r} holds numbers with units or signs, such as "
            f"{words.iloc[0]!r} in "
            f"row {words.index[0]}. Keep only the numbers{remedy}."
        )
    if 0 < len(words) <= len(values) * (0.5 if len(numerals) > 5 else 0.25):
        raise InputError(
            f"Column {column.name!r} holds numbers, but row {words.index[0]} has "
            f"{words.iloc[0]!r}. Correct that cell, or empty it if the value is missing{remedy}."
        )


def numbers_of(column: pd.Series, purpose: str) -> Array:
    """Read a column that has to be numeric, with NaN where a value is missing."""
    if not is_numeric(column) and column.dtype.kind != "b":
        check_no_stray_words(column, "")
        first = column.dropna()
        raise InputError(
            f"Column {column.name!r} must hold numbers to serve as {purpose}, but row "
            f"{first.index[0]} has the text {first.iloc[0]!r}."
        )
    return np.asarray(column.to_numpy(dtype=float, na_value=np.nan))


def make_factor(column: pd.Series) -> Factor:
    """Settle levels: a Categorical's own order, or else sorted."""
    if column.dtype == object and not is_numeric(column):
        column = column.map(level_label)
    codes, levels = pd.factorize(column, sort=True)
    return Factor(tuple(level_label(level) for level in levels), np.asarray(codes))


def check_factor(column: pd.Series, factor: Factor, declared: bool) -> list[Note]:
    """Refuse a factor that cannot be meant, and report levels that look like slips."""
    name, levels = column.name, factor.levels
    if not declared and column.dtype.kind in "mMc":
        raise InputError(
            f"Column {name!r} has type {column.dtype}. Convert it to a number, such as days since "
            f"the start, or pass factors={name!r}."
        )
    if not declared:
        check_no_stray_words(column, f"; if these are levels, pass factors={name!r}")
    if len(levels) < 2:
        raise InputError(
            f"Factor {name!r} has only one level, {levels[0]!r}, in the rows analysed. "
            "Remove it from the formula, or add rows with another level."
        )
    notes = []
    spellings: dict[str, list[str]] = {}
    for level in levels:
        plain = unicodedata.normalize("NFKC", level).casefold().rstrip(".,;: ")
        spellings.setdefault(" ".join(plain.split()), []).append(level)
    for alike in spellings.values():
        if len(alike) > 1:
            notes.append(
                f"Levels {listing(map(repr, alike))} of {name!r} differ only in letter case, "
                "spacing or the like, and are analysed as different levels. Respell them if they "
                "are one."
            )
    if not declared and not isinstance(column.dtype, pd.CategoricalDtype):
        if marks := [level for level in levels if level.lower() in ("na", "n/a", "nan", "", ".")]:
            notes.append(
                f"{listing(map(repr, marks))} is analysed as a level of {name!r}. If it marks "
                f"missing values, empty those cells; factors={name!r} confirms it as a level."
            )
        if pd.to_numeric(pd.Series(levels).str.replace(",", "."), errors="coerce").notna().all():
            notes.append(
                f"Column {name!r} holds numerals as text ({listing(map(repr, levels), 3)}) and is "
                f"analysed as a factor with {len(levels)} levels. For a covariate, store plain "
                f"numbers; factors={name!r} confirms it as a factor."
            )
    return [Note(text) for text in notes]
