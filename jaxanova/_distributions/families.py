"""Simultaneous inference on a family of contrasts."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxanova._distributions import dunnett, tails, tukey
from jaxanova._distributions.multiplicity import adjust_p
from jaxanova._distributions.quantiles import over_df, student_quantile
from jaxanova._typing import Array

ADJUSTMENTS = ("none", "tukey", "holm", "bonferroni", "sidak", "scheffe", "dunnett")


class Family(NamedTuple):
    """`size` contrasts of rank `rank`. As in emmeans, those that are not estimable count too.

    `size` and `rank` are numbers, or arrays of shape (responses,). `df` is (rows, 1 or responses),
    with a row for each row of the arrays passed in. Only Dunnett's adjustment needs the estimates'
    `correlation`, (rows, rows, 1 or responses); there a row with NaN on the diagonal is left out.
    """

    method: str
    size: int | Array
    rank: int | Array
    df: Array
    correlation: Array | None = None

    def select(self, columns: slice) -> Family:
        """Give the family of some of the responses."""

        def cut(values: Array) -> Array:
            return values[..., columns] if values.shape[-1] > 1 else values

        size, rank = (cut(np.atleast_1d(count)) for count in (self.size, self.rank))
        correlation = None if self.correlation is None else cut(self.correlation)
        return Family(self.method, size, rank, cut(self.df), correlation)

    def adjusted(self, t: Array, p: Array, alternative: str = "two-sided") -> Array:
        """Adjust `p`, (rows, responses). Tukey's, Scheffe's and Dunnett's use `t` instead."""
        if self.method == "none":
            return p
        if self.method == "tukey":
            return _by_count(
                lambda size, t, df: tukey.tukey_p(t, _means(size), df), self.size, t, self.df
            )
        if self.method == "scheffe":
            rank = np.where(np.asarray(self.rank) > 0, self.rank, np.nan)
            return np.asarray(np.exp(tails.f_log_p(t * t / rank, rank, self.df)))
        if self.method == "dunnett":
            assert self.correlation is not None
            signed = -t if alternative == "less" else t
            return dunnett.dunnett_p(signed, self.df, self.correlation, alternative == "two-sided")
        return adjust_p(p, self.method, self.size)

    def critical(self, alpha: float, two_sided: bool) -> Array:
        """Give how many standard errors a confidence limit lies from the estimate."""
        if self.method == "dunnett":
            assert self.correlation is not None
            return dunnett.dunnett_critical(alpha, self.df, self.correlation, two_sided)

        def for_count(count: int, df: Array) -> Array:
            if self.method == "tukey":
                return over_df(lambda nu: tukey.tukey_critical(alpha, _means(count), nu), df)
            if self.method == "scheffe":
                return over_df(lambda nu: np.sqrt(count * special.fdtri(count, nu, 1 - alpha)), df)
            each = -np.expm1(np.log1p(-alpha) / count) if self.method == "sidak" else alpha / count
            return student_quantile(each / 2 if two_sided else each, df)

        counts = {"none": 1, "scheffe": self.rank}
        return _by_count(for_count, counts.get(self.method, self.size), self.df)


def _means(pairs: int) -> int:
    """Give the number of means that has this many pairs."""
    return round((1 + float(np.sqrt(1 + 8 * pairs))) / 2)


def _by_count(compute: Callable[..., Array], count: int | Array, *arrays: Array) -> Array:
    """Call `compute(count, *columns)` for each set of responses that share a positive count."""
    counts = np.unique(count)
    if len(counts) == 1 and counts[0] > 0:
        return compute(int(counts[0]), *arrays)
    by_response, *full = np.broadcast_arrays(count, *arrays)
    result = np.full(by_response.shape, np.nan)
    for one in counts[counts > 0]:
        columns = by_response[0] == one
        result[:, columns] = compute(int(one), *(array[:, columns] for array in full))
    return result
