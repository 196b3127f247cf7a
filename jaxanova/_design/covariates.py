"""Covariates: their transforms, centres and polynomials."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxanova._design.columns import row_titles
from jaxanova._design.formula import Formula, Symbol
from jaxanova._design.variables import numbers_of
from jaxanova._messages import InputError
from jaxanova._typing import Array

# A polynomial whose norm is below this share of the covariate's range is rounding alone.
_VANISHING = 1e-10


class Step(NamedTuple):
    """One step of p[j+1] = ((x - mean) p[j] - previous norm * p[j-1]) / norm."""

    mean: Array
    norm: Array


@dataclass(frozen=True, eq=False)
class Covariate:
    """A numeric column and the fixed map from its values to columns of the model.

    The map subtracts `before`, transforms, and subtracts `after`. A centre goes into `before` if
    the covariate is `centred_first`. A polynomial's `recurrence` makes it orthonormal on its rows.
    """

    symbol: Symbol
    column: Array
    centred_first: bool
    before: float = 0.0
    after: Array | float = 0.0
    recurrence: tuple[Step, ...] = ()
    center: float | None = None
    on_mean: bool = False

    @property
    def adaptive(self) -> bool:
        """Whether the map depends on which rows are analysed."""
        return self.on_mean or bool(self.recurrence)

    def evaluate(self, x: Array) -> Array:
        """Map m values, which may be complex, to an (m, width) block."""
        if self.recurrence:
            return np.asarray(_polynomials(x, self.recurrence) - self.after)
        return np.asarray(transform(self.symbol, x - self.before)[:, None] - self.after)

    def subset(self, rows: Array, refit: bool) -> Covariate:
        if not (refit and self.adaptive):
            return replace(self, column=self.column[rows])
        name = self.symbol.column
        center = self.on_mean or (self.center is not None and {name: self.center})
        table = pd.DataFrame({name: self.column[rows]})
        return make_covariate(self.symbol, table, center, self.centred_first)

    def evaluate_refitted(self, x: Array, present: Array) -> Array:
        """Evaluate an adaptive map as each of k sets of rows, (n, k), would define it.

        `x` is (m, k) or (m, 1), and the result (m, width, k).
        """
        share, column = present / present.sum(axis=0), self.column[:, None]
        if self.recurrence:
            steps = _stieltjes(column, share, len(self.recurrence))
            values = _polynomials(x + np.zeros(present.shape[1]), steps)
            if self.center is None:
                return values
            return np.asarray(values - _polynomials(np.full_like(share[:1], self.center), steps))
        if self.centred_first:
            return transform(self.symbol, x - (share * column).sum(axis=0))[:, None]
        mean = (share * transform(self.symbol, column)).sum(axis=0)
        return np.asarray(transform(self.symbol, x) - mean)[:, None]


def is_whole_power(symbol: Symbol) -> bool:
    return symbol.transform in ("", "power") and symbol.degree >= 1 and symbol.degree % 1 == 0


def has_lower_powers(formula: Formula, symbol: Symbol) -> bool:
    """Tell whether each term with x**d has its twins with x, ..., x**(d-1).

    Only then does (x - c)**d give the same model as x**d.
    """

    def spans(other: Symbol, degree: int) -> bool:
        if other.transform == "poly":
            return other.column == symbol.column and other.degree >= degree
        return other.column == symbol.column and is_whole_power(other) and other.degree == degree

    def has_twin(rest: set[Symbol], degree: int) -> bool:
        larger = [set(term) - rest for term in formula.terms if rest <= set(term)]
        return any(len(extra) == 1 and spans(extra.pop(), degree) for extra in larger)

    return all(
        has_twin(set(term) - {symbol}, degree)
        for term in formula.terms
        if symbol in term
        for degree in range(1, int(symbol.degree))
    )


def transform(symbol: Symbol, x: Array) -> Array:
    """Apply a symbol's function; values outside its domain become NaN or infinite."""
    with np.errstate(all="ignore"):
        if symbol.transform == "power":
            return np.asarray(x**symbol.degree)
        return np.asarray(getattr(np, symbol.transform)(x)) if symbol.transform else x


def make_covariate(
    symbol: Symbol,
    table: pd.DataFrame,
    center: bool | Mapping[str, float],
    centres_powers: bool = False,
) -> Covariate:
    """Fix a covariate's transform and centre on the rows analysed.

    A transformed covariate is centred after its transform. With `centres_powers`, x**d is
    (x - centre)**d instead.
    """
    centred_first = is_whole_power(symbol) and (centres_powers or symbol.degree == 1)
    x = _checked_values(symbol, table)
    covariate = Covariate(symbol, x, centred_first)
    if symbol.transform == "poly":
        covariate = replace(covariate, recurrence=_recurrence(symbol, x))
    if center is False or (center is not True and symbol.column not in center):
        return covariate
    value = float(x.mean() if center is True else center[symbol.column])
    covariate = replace(covariate, on_mean=center is True)
    if centred_first:
        return replace(covariate, before=value, center=value)
    after = covariate.evaluate(x if center is True else np.array([value])).mean(axis=0)
    if not np.isfinite(after).all():
        raise InputError(f"{symbol.label} is not finite at the centre {value:g}. Choose another.")
    return replace(covariate, after=after, center=None if center is True else value)


def _checked_values(symbol: Symbol, table: pd.DataFrame) -> Array:
    x = numbers_of(table[symbol.column], f"the covariate {symbol.label}", table)
    finite = np.isfinite(x if symbol.transform == "poly" else transform(symbol, x))
    if not finite.all():
        row = int(np.argmin(finite))
        raise InputError(
            f"{symbol.label} is not finite in row {row_titles(table)[row]}, where "
            f"{symbol.column!r} is {x[row]:g}. Correct the value, or empty the cell to drop the "
            "row."
        )
    if np.ptp(x) == 0:
        raise InputError(
            f"Covariate {symbol.column!r} is {x[0]:g} in every row analysed. "
            "Remove it from the formula."
        )
    return x


def _recurrence(symbol: Symbol, x: Array) -> tuple[Step, ...]:
    if (distinct := len(np.unique(x))) <= symbol.degree:
        raise InputError(
            f"{symbol.label} needs more than {symbol.degree:g} distinct values, but "
            f"{symbol.column!r} has {distinct}. Lower the degree."
        )
    return _stieltjes(x, np.full(len(x), 1 / len(x)), int(symbol.degree))


def _polynomials(x: Array, steps: Sequence[Step]) -> Array:
    """Run a three-term recurrence. The degrees, from 1, become axis 1."""
    columns, previous = [np.zeros_like(x), np.ones_like(x)], np.zeros(())
    for mean, norm in steps:
        columns.append(((x - mean) * columns[-1] - previous * columns[-2]) / norm)
        previous = norm
    return np.stack(columns[2:], axis=1)


def _stieltjes(x: Array, share: Array, degree: int) -> tuple[Step, ...]:
    """Find the steps to polynomials of mean 0 and mean square 1 under shares that sum to 1.

    This is Stieltjes's procedure. Where there are too few distinct values, the norm is NaN.
    """
    steps, older, newer, norm = [], np.zeros_like(share), np.ones_like(share), np.zeros(())
    middle = (share * x).sum(axis=0)
    for _ in range(degree):
        mean = middle + (share * (x - middle) * newer**2).sum(axis=0)
        following = (x - mean) * newer - norm * older
        norm = np.sqrt((share * following**2).sum(axis=0))
        norm = np.where(norm > _VANISHING * np.ptp(x), norm, np.nan)
        older, newer = newer, following / norm
        steps.append(Step(mean, norm))
    return tuple(steps)
