"""Simultaneous inference on a family of contrasts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxanova._distributions import tails, tukey
from jaxanova._distributions.multiplicity import adjust_p
from jaxanova._messages import InputError
from jaxanova._typing import Array

ADJUSTMENTS = ("none", "tukey", "holm", "bonferroni", "sidak", "scheffe")


class Family(NamedTuple):
    """`size` contrasts of rank `rank`. As in emmeans, those that are not estimable count too.

    `df`, like the arrays passed in, has a row for each of the others.
    """

    method: str
    size: int
    rank: int
    df: Array

    def _tukey(self) -> tuple[int, Array]:
        """Give the number of means that has this many pairs, and each contrast's df."""
        if (self.df != self.df[:, :1])[~np.isnan(self.df)].any():
            raise InputError(
                "adjust='tukey' needs df that all responses share, and Satterthwaite's differ. "
                "Use 'holm' or 'sidak'."
            )
        groups = round((1 + np.sqrt(1 + 8 * self.size)) / 2)
        return groups, np.where(self.df[:, 0] >= 1, self.df[:, 0], np.nan)

    def adjusted(self, t: Array, p: Array) -> Array:
        if self.method == "tukey":
            groups, dfs = self._tukey()
            rows = zip(t, dfs, strict=True)
            return np.array(
                [tukey.tukey_p(x, groups, df) if df > 0 else x * np.nan for x, df in rows]
            )
        if self.method == "scheffe":
            df = self.df[0, 0] if np.ptp(self.df) == 0 else self.df
            return np.asarray(np.exp(tails.f_log_p(t * t / self.rank, self.rank, df)))
        return adjust_p(np.vstack([p, np.ones((self.size - len(p), p.shape[1]))]), self.method)[
            : len(p)
        ]

    def critical(self, alpha: float, two_sided: bool) -> Array:
        """Give how many standard errors a confidence limit lies from the estimate."""
        if self.method == "tukey":
            groups, dfs = self._tukey()
            return np.array(
                [[tukey.tukey_critical(alpha, groups, df) if df > 0 else df] for df in dfs]
            )
        if self.method == "scheffe":
            return np.asarray(np.sqrt(self.rank * special.fdtri(self.rank, self.df, 1 - alpha)))
        if self.method == "sidak":
            alpha = -np.expm1(np.log1p(-alpha) / self.size)
        elif self.method != "none":
            alpha /= self.size
        return np.asarray(-special.stdtrit(self.df, alpha / (1 + two_sided)))
