"""Covariates: their transforms, centres and polynomials."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxanova._design.formula import Symbol
from jaxanova._design.variables import numbers_of
from jaxanova._messages import InputError
from jaxanova._typing import Array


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
