"""Columns of a table as factors and covariates."""

from __future__ import annotations

import numbers
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxanova._design.formula import Symbol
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


@dataclass(frozen=True, eq=False)
class Covariate:
    """A numeric column and the fixed map from its values to columns of the model.

    The map subtracts `before`, transforms, and subtracts `after`. A polynomial's `recurrence`
    holds the three-term coefficients that make it orthonormal on the original rows.
    """

    symbol: Symbol
    column: Array
    before: float = 0.0
    after: Array | float = 0.0
    recurrence: tuple[tuple[float, float], ...] = ()
    center: float | None = None
    on_mean: bool = False

    @property
    def adaptive(self) -> bool:
        """Whether the map depends on which rows are analysed."""
        return self.on_mean or bool(self.recurrence)

    def evaluate(self, x: Array) -> Array:
        """Map m values, which may be complex, to an (m, width) block."""
        if self.recurrence:
            columns, previous = [np.zeros_like(x), np.ones_like(x)], 0.0
            for mean, norm in self.recurrence:
                columns.append(((x - mean) * columns[-1] - previous * columns[-2]) / norm)
                previous = norm
            return np.asarray(np.stack(columns[2:], axis=1) - self.after)
        return np.asarray(transform(self.symbol, x - self.before)[:, None] - self.after)

    def subset(self, rows: Array, refit: bool) -> Covariate:
        if not (refit and self.adaptive):
            return replace(self, column=self.column[rows])
        name = self.symbol.column
        center = self.on_mean or (self.center is not None and {name: self.center})
        return make_covariate(self.symbol, pd.Series(self.column[rows], name=name), center)

    def refitted(self, present: Array) -> Array:
        """Give an adaptive covariate's values, (n, width, k), for k sets of rows, (n, k)."""
        share, x = present / present.sum(axis=0), self.column[:, None]
        if self.recurrence:
            # The centre rides along as a last row that has no weight.
            x = np.vstack([x, [[self.center or 0.0]]])
            columns = _stieltjes(x, np.vstack([share, 0 * share[:1]]), len(self.recurrence))[0]
            return np.asarray(columns[:-1] - columns[-1] * (self.center is not None))
        if _centred_first(self.symbol):
            return transform(self.symbol, x - (share * x).sum(axis=0))[:, None]
        values = transform(self.symbol, x)
        return np.asarray(values - (share * values).sum(axis=0))[:, None]


def _centred_first(symbol: Symbol) -> bool:
    return symbol.transform in ("", "power") and symbol.degree >= 1 and symbol.degree % 1 == 0


def transform(symbol: Symbol, x: Array) -> Array:
    """Apply a symbol's function; values outside its domain become NaN or infinite."""
    with np.errstate(all="ignore"):
        if symbol.transform == "power":
            return np.asarray(x**symbol.degree)
        return np.asarray(getattr(np, symbol.transform)(x)) if symbol.transform else x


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


def make_covariate(
    symbol: Symbol, column: pd.Series, center: bool | Mapping[str, float]
) -> Covariate:
    """Fix a covariate's transform and centre on the rows analysed."""
    x = numbers_of(column, f"the covariate {symbol.label}")
    finite = np.isfinite(x if symbol.transform == "poly" else transform(symbol, x))
    if not finite.all():
        row = int(np.argmin(finite))
        raise InputError(
            f"{symbol.label} is not finite in row {column.index[row]}, where {symbol.column!r} is "
            f"{x[row]:g}. Correct the value, or empty the cell to drop the row."
        )
    if np.ptp(x) == 0:
        raise InputError(
            f"Covariate {symbol.column!r} is {x[0]:g} in every row analysed. "
            "Remove it from the formula."
        )
    covariate = Covariate(symbol, x)
    if symbol.transform == "poly":
        covariate = replace(covariate, recurrence=_recurrence(symbol, x))
    if center is False or (center is not True and symbol.column not in center):
        return covariate
    value = float(x.mean() if center is True else center[symbol.column])
    covariate = replace(covariate, on_mean=center is True)
    if _centred_first(symbol):
        return replace(covariate, before=value, center=value)
    after = covariate.evaluate(x if center is True else np.array([value])).mean(axis=0)
    if not np.isfinite(after).all():
        raise InputError(f"{symbol.label} is not finite at the centre {value:g}. Choose another.")
    return replace(covariate, after=after, center=None if center is True else value)


def _recurrence(symbol: Symbol, x: Array) -> tuple[tuple[float, float], ...]:
    if (distinct := len(np.unique(x))) <= symbol.degree:
        raise InputError(
            f"{symbol.label} needs more than {symbol.degree:g} distinct values, but "
            f"{symbol.column!r} has {distinct}. Lower the degree."
        )
    steps = _stieltjes(x[:, None], np.full((len(x), 1), 1 / len(x)), int(symbol.degree))[1]
    return tuple((mean.item(), norm.item()) for mean, norm in steps)


def _stieltjes(x: Array, share: Array, degree: int) -> tuple[Array, list[tuple[Array, Array]]]:
    """Find polynomials of mean 0 and mean square 1 under each column of shares, and their steps."""
    steps, columns, norm = [], [np.zeros_like(share), np.ones_like(share)], np.zeros(1)
    middle = (share * x).sum(axis=0)
    for _ in range(degree):
        mean = middle + (share * (x - middle) * columns[-1] ** 2).sum(axis=0)
        following = (x - mean) * columns[-1] - norm * columns[-2]
        norm = np.sqrt((share * following**2).sum(axis=0))
        columns.append(following / np.where(norm > 1e-10 * np.ptp(x), norm, np.inf))
        steps.append((mean, norm))
    return np.stack(columns[2:], axis=1), steps
