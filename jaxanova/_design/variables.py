"""Columns of a table as factors and numbers."""

from __future__ import annotations

import numbers
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxanova._design.columns import row_ids
from jaxanova._messages import InputError, Note, listing
from jaxanova._typing import Array

# Patterns go through `re`, never `Series.str`, which may hand them to Arrow's narrower RE2.
_WITH_UNIT = re.compile(r"\(?[-+]?[$\u20ac\u00a3]? ?[-+]?\d[\d.,]*( ?[%\u20ac]| [^\W\d]+)?\)?")
_DATE = re.compile(r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([ T][\d:.+-]+)?")
_MARKS_OF_A_GAP = ("na", "n/a", "nan", "", ".")
_MOST_LEVELS_WITH_UNITS = 12
_MOST_DATES_AS_LEVELS = 6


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


def _are_numerals(texts: Iterable[str]) -> Array:
    with_points = pd.Series([text.replace(",", ".") for text in texts], dtype=object)
    return np.asarray(pd.to_numeric(with_points, errors="coerce").notna())


def _whose(label: object, table: pd.DataFrame | None) -> str:
    """Give the ID of the row with this label, to follow a cell's text in a message."""
    if table is None:
        return ""
    ids = {own for row, own in zip(table.index, row_ids(table), strict=True) if row == label}
    return f" (for {ids.pop()})" if len(ids) == 1 and "" not in ids else ""


def check_no_stray_words(column: pd.Series, remedy: str, table: pd.DataFrame | None = None) -> None:
    """Refuse a text column that is evidently numbers with a few words among them."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return
    if not any(map(str.isdigit, "".join(map(str, column.tolist())))):
        return
    values = column.dropna().astype(str).astype(object)
    distinct = values.unique()
    numerals = distinct[_are_numerals(distinct)]
    words = values[~values.isin(numerals)]
    if not len(words):
        return
    row, word = words.index[0], words.iloc[0]
    if len(distinct) > _MOST_LEVELS_WITH_UNITS and all(map(_WITH_UNIT.fullmatch, distinct)):
        raise InputError(
            f"Column {column.name!r} holds numbers with units or signs, such as {word!r} in "
            f"row {row}{_whose(row, table)}. Keep only the numbers{remedy}."
        )
    # Beside a few numerals, as in the doses 1, 2 and "placebo", a word is likelier to be a level.
    tolerated_share = 0.5 if len(numerals) > 5 else 0.25
    if len(words) <= tolerated_share * len(values):
        raise InputError(
            f"Column {column.name!r} holds numbers, but row {row} has {word!r}"
            f"{_whose(row, table)}. Correct that cell, or empty it if the value is missing"
            f"{remedy}."
        )


def numbers_of(column: pd.Series, purpose: str, table: pd.DataFrame | None = None) -> Array:
    """Read a column that has to be numeric, with NaN where a value is missing."""
    present = column.dropna()
    if not len(present):
        return np.full(len(column), np.nan)
    if not is_numeric(column) and column.dtype.kind != "b":
        check_no_stray_words(column, "", table)
        raise InputError(
            f"Column {column.name!r} must hold numbers to serve as {purpose}, but row "
            f"{present.index[0]} has the text {present.iloc[0]!r}{_whose(present.index[0], table)}."
        )
    return np.asarray(column.to_numpy(dtype=float, na_value=np.nan))


def make_factor(column: pd.Series) -> Factor:
    """Settle levels: a Categorical's own order, or else sorted."""
    if column.dtype == object and not is_numeric(column):
        column = column.map(level_label)
    codes, levels = pd.factorize(column, sort=True)
    return Factor(tuple(level_label(level) for level in levels), np.asarray(codes))


def check_factor(
    column: pd.Series, factor: Factor, declared: bool, table: pd.DataFrame | None = None
) -> list[Note]:
    """Refuse a factor that cannot be meant, and report levels that look like slips."""
    name, levels = column.name, factor.levels
    if not declared and column.dtype.kind in "mMc":
        raise InputError(
            f"Column {name!r} has type {column.dtype}. Convert it to a number, such as days since "
            f"the start, or pass factors={name!r}."
        )
    if not declared:
        check_no_stray_words(column, f"; if these are levels, pass factors={name!r}", table)
    if len(levels) < 2:
        raise InputError(
            f"Factor {name!r} has only one level, {levels[0]!r}, in the rows analysed. "
            "Remove it from the formula, or add rows with another level."
        )
    notes = _levels_alike(name, levels)
    if not declared and not isinstance(column.dtype, pd.CategoricalDtype):
        notes += _levels_that_may_be_values(name, levels)
    return notes


def _levels_alike(name: str, levels: tuple[str, ...]) -> list[Note]:
    spellings: dict[str, list[str]] = {}
    for level in levels:
        plain = unicodedata.normalize("NFKC", level).casefold().rstrip(".,;: ")
        spellings.setdefault(" ".join(plain.split()), []).append(level)
    return [
        Note(
            f"Levels {listing(map(repr, alike))} of {name!r} differ only in letter case, spacing "
            "or the like, and are analysed as different levels. Respell them if they are one."
        )
        for alike in spellings.values()
        if len(alike) > 1
    ]


def _levels_that_may_be_values(name: str, levels: tuple[str, ...]) -> list[Note]:
    notes = []
    if marks := [level for level in levels if level.lower() in _MARKS_OF_A_GAP]:
        notes.append(
            Note(
                f"{listing(map(repr, marks))} is analysed as a level of {name!r}. If it marks "
                f"missing values, empty those cells; factors={name!r} confirms it as a level."
            )
        )
    if _are_numerals(levels).all():
        notes.append(
            Note(
                f"Column {name!r} holds numerals as text ({listing(map(repr, levels), 3)}) and is "
                f"analysed as a factor with {len(levels)} levels. For a covariate, store plain "
                f"numbers; factors={name!r} confirms it as a factor."
            )
        )
    if all(map(_DATE.fullmatch, levels)):
        notes.append(
            Note(
                f"Column {name!r} holds dates ({listing(levels, 3)}) and is analysed as a factor "
                f"with {len(levels)} levels. For a trend, give a number such as days since the "
                f"start; factors={name!r} confirms it as a factor.",
                advice=len(levels) > _MOST_DATES_AS_LEVELS,
            )
        )
    return notes
