"""The result of a multivariate test."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxanova._distributions import tails
from jaxanova._distributions.multivariate import STATISTICS, approximate, characteristic_roots
from jaxanova._images.layout import Layout
from jaxanova._messages import counted
from jaxanova._models.answers import PerResponse
from jaxanova._results.display import Shown, View
from jaxanova._typing import Array, Floats, Index

ROY_IS_A_BOUND = (
    "Roy's F is an upper bound, so its p is a lower bound and rejects too often. Report Pillai's."
)


@dataclass(frozen=True)
class Approximation:
    """A multivariate statistic, and its test by an F approximation."""

    value: Floats
    F: Floats
    df: Floats
    df_den: Floats
    p: Floats
    z: Floats


class Statistic(NamedTuple):
    """An `Approximation` as flat arrays."""

    value: Array
    f: Array
    df: PerResponse
    df_den: PerResponse
    p: Array
    z: Array


@dataclass(frozen=True, eq=False)
class MultivariateTests:
    """The cross-products, (d, d, responses), of a hypothesis and its error, with their df."""

    label: str
    layout: Layout
    hypothesis: Array
    error: Array
    df: PerResponse
    df_error: PerResponse

    @cached_property
    def roots(self) -> Array:
        return characteristic_roots(self.hypothesis, self.error, self.df_error)

    def statistic(self, name: str) -> Statistic:
        value, f, df, df_den = approximate(name, self.roots, self.df, self.df_error)
        log_p = tails.f_log_p(f, df, df_den)
        return Statistic(value, f, df, df_den, np.exp(log_p), tails.z_of(log_p))

    @property
    def roy_is_a_bound(self) -> bool:
        """With one root the four tests agree and are exact."""
        return len(self.error) > 1 and bool(np.any(np.greater(self.df, 1)))


@dataclass(frozen=True, eq=False, repr=False)
class Multivariate(Shown):
    """The four multivariate tests of one hypothesis, from `Test.multivariate` or `Fit.manova`.

    Each has `value`, `F`, `df`, `df_den`, `p` and `z`. Roy's F is an upper bound, so its p is a
    lower bound, unless the hypothesis has one df.
    """

    _tests: MultivariateTests

    @property
    def hypothesis(self) -> Floats:
        """The hypothesis's cross-product matrix, of shape (d, d, ...)."""
        return np.asarray(self._tests.layout.expand(self._tests.hypothesis))

    @property
    def error(self) -> Floats:
        """The error's cross-product matrix, of shape (d, d, ...)."""
        return np.asarray(self._tests.layout.expand(self._tests.error))

    def _statistic(self, name: str) -> Approximation:
        return Approximation(*map(self._tests.layout.expand_shared, self._tests.statistic(name)))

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
        tests = self._tests
        lost = np.isnan(tests.roots[0]) & np.isfinite(tests.error[0, 0])
        if not lost.any():
            return ()
        d = len(tests.error)
        few = np.all(np.less(tests.df_error, d))
        cause = f"has fewer df than the {d} variables" if few else "matrix is singular"
        return (f"NaN for {counted(int(lost.sum()), tests.layout.noun)}: the error {cause}.",)

    def table(self, index: Index = None) -> pd.DataFrame:
        """Give the four tests of one response, chosen as in `Fit.table`."""
        column, size = self._tests.layout.column(index), self._tests.layout.size
        statistics = map(self._tests.statistic, STATISTICS)
        rows = [[np.broadcast_to(values, size)[column] for values in s] for s in statistics]
        return pd.DataFrame(rows, STATISTICS, ["value", "F", "df", "df_den", "p", "z"])

    def _view(self) -> View:
        tests = self._tests
        tables = [("", self.table())] if tests.layout.size == 1 else []
        notes = [*self.notes, ROY_IS_A_BOUND] if tests.roy_is_a_bound else self.notes
        return View([f"Multivariate tests of {tests.label}"], tables, notes)
