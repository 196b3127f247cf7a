"""The result of a multivariate test."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxanova._distributions import tails
from jaxanova._distributions.multivariate import STATISTICS, approximate, characteristic_roots
from jaxanova._images.layout import Layout
from jaxanova._messages import counted
from jaxanova._results.display import Shown, View
from jaxanova._typing import Array


@dataclass(frozen=True)
class Approximation:
    """A multivariate statistic, and its test by an F approximation."""

    value: Any
    F: Any
    df: Any
    df_den: Any
    p: Any
    z: Any


@dataclass(frozen=True, eq=False, repr=False)
class Multivariate(Shown):
    """The four multivariate tests of one hypothesis, from `Test.multivariate` or `Fit.manova`.

    Each has `value`, `F`, `df`, `df_den`, `p` and `z`. Roy's F is an upper bound, so its p is a
    lower bound, unless the hypothesis has one df.
    """

    _label: str
    _layout: Layout
    _hypothesis: Array
    _error: Array
    _df: Any
    _df_error: Any

    @property
    def hypothesis(self) -> Any:
        """The hypothesis's cross-product matrix, of shape (d, d, ...)."""
        return self._layout.expand(self._hypothesis)

    @property
    def error(self) -> Any:
        """The error's cross-product matrix, of shape (d, d, ...)."""
        return self._layout.expand(self._error)

    @cached_property
    def _roots(self) -> Array:
        return characteristic_roots(self._hypothesis, self._error, self._df_error)

    def _flat(self, name: str) -> list[Any]:
        value, f, df, df_den = approximate(name, self._roots, self._df, self._df_error)
        log_p = tails.f_log_p(f, df, df_den)
        return [value, f, df, df_den, np.exp(log_p), tails.z_of(log_p)]

    def _statistic(self, name: str) -> Approximation:
        return Approximation(*map(self._layout.expand_shared, self._flat(name)))

    @cached_property
    def pillai(self) -> Approximation:
        """Pillai's trace."""
        return self._statistic("pillai")

    @cached_property
    def wilks(self) -> Approximation:
        """Wilks's lambda."""
        return self._statistic("wilks")

    @cached_property
    def hotelling_lawley(self) -> Approximation:
        """The Hotelling-Lawley trace."""
        return self._statistic("hotelling_lawley")

    @cached_property
    def roy(self) -> Approximation:
        """Roy's largest root."""
        return self._statistic("roy")

    @property
    def notes(self) -> tuple[str, ...]:
        """Why any of the statistics are NaN."""
        lost = np.isnan(self._roots[0]) & np.isfinite(self._error[0, 0])
        if not lost.any():
            return ()
        d, few = len(self._error), np.all(self._df_error < len(self._error))
        cause = f"has fewer df than the {d} variables" if few else "matrix is singular"
        return (f"NaN for {counted(int(lost.sum()), self._layout.noun)}: the error {cause}.",)

    def table(self, index: Any = None) -> pd.DataFrame:
        """Give the four tests of one response, chosen as in `Fit.table`."""
        column, size = self._layout.column(index), self._layout.size
        rows = [[np.broadcast_to(v, size)[column] for v in self._flat(name)] for name in STATISTICS]
        return pd.DataFrame(rows, STATISTICS, ["value", "F", "df", "df_den", "p", "z"])

    def _view(self) -> View:
        tables = [("", self.table())] if self._layout.size == 1 else []
        return View([f"Multivariate tests of {self._label}"], tables, self.notes)
