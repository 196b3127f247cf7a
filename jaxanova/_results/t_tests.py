"""Rows of estimates with their t tests, as flat arrays over the analysed responses."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxanova._design.sample import Sample
from jaxanova._distributions import tails
from jaxanova._distributions.families import ADJUSTMENTS, Family
from jaxanova._engine.limits import available_memory
from jaxanova._engine.threads import within_own_threads
from jaxanova._images.layout import Layout
from jaxanova._messages import InputError, choose, counted
from jaxanova._models.answers import Estimated
from jaxanova._models.interface import ErrorModel
from jaxanova._questions.contrasts import row_names
from jaxanova._questions.margins import holds_at_means
from jaxanova._questions.question import Question
from jaxanova._results.display import beside_numbers
from jaxanova._typing import Array

# Estimates, their variances, t and p are held together, in float64.
_BYTES_PER_ESTIMATE = 32


class Group(NamedTuple):
    """The rows that are adjusted together."""

    rows: Array
    family: Family


@dataclass(frozen=True, eq=False)
class TTests:
    """Arrays of shape (rows, responses); `df` may be (rows, 1)."""

    estimate: Array
    se: Array
    df: Array
    alternative: str
    threads: int | None = None

    def select(self, columns: slice) -> TTests:
        df = self.df[:, columns] if self.df.shape[1] > 1 else self.df
        return TTests(
            self.estimate[:, columns], self.se[:, columns], df, self.alternative, self.threads
        )

    @cached_property
    def t(self) -> Array:
        return np.asarray(self.estimate / self.se)

    @cached_property
    @within_own_threads
    def two_sided_log_p(self) -> Array:
        shared = self.df.shape[1] == 1 and np.ptp(self.df) == 0
        return tails.f_log_p(np.square(self.t), 1, self.df[0, 0] if shared else self.df)

    @cached_property
    @within_own_threads
    def z(self) -> Array:
        return tails.t_z(self.t, self.two_sided_log_p)

    @within_own_threads
    def p(self, groups: list[Group]) -> Array:
        if groups and groups[0].family.method in ("tukey", "scheffe", "dunnett"):
            p = np.full(self.t.shape, np.nan)
        else:
            p = tails.t_p(self.t, self.two_sided_log_p, self.alternative)
        for rows, family in groups:
            if family.method != "none":
                p[rows] = family.adjusted(self.t[rows], p[rows], self.alternative)
        return p

    @within_own_threads
    def interval(self, groups: list[Group], level: float) -> tuple[Array, Array]:
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        reach = np.full(self.se.shape, np.nan)
        for rows, family in groups:
            critical = family.critical(1 - level, self.alternative == "two-sided")
            reach[rows] = self.se[rows] * critical
        lower = self.estimate - (np.inf if self.alternative == "less" else reach)
        return lower, self.estimate + (np.inf if self.alternative == "greater" else reach)


@dataclass(frozen=True, eq=False)
class Rows:
    """A question with its labels, and how its rows are tested within each group of `by`."""

    model: ErrorModel
    layout: Layout
    labels: pd.DataFrame
    question: Question
    description: str
    by: tuple[str, ...] = ()
    adjust: str = "none"
    alternative: str = "two-sided"
    threads: int | None = None

    def __post_init__(self) -> None:
        choose("adjust", self.adjust, ADJUSTMENTS)
        choose("alternative", self.alternative, ("two-sided", "greater", "less"))
        if self.adjust in ("tukey", "scheffe") and self.alternative != "two-sided":
            raise InputError(f"adjust={self.adjust!r} is two-sided. Use 'holm' or 'sidak'.")

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def names(self) -> list[str]:
        return [name or "overall" for name in row_names(self.labels)]

    @property
    def are_means(self) -> bool:
        return self.description.startswith("Marginal means")

    @cached_property
    def _in_design(self) -> tuple[Array, Array]:
        """For each row, whether the whole design can estimate it, and whether it is not just 0."""
        batches = self.question.batches(Sample.complete(self.model.plan))
        marks = np.hstack([(f.estimable[:, 0], f.rows.any(axis=(1, 2))) for f in batches])
        return marks[0], marks[0] & marks[1]

    @property
    def estimable(self) -> Array:
        return self._in_design[0]

    def check_size(self) -> None:
        """Refuse what cannot be held."""
        needed, free = _BYTES_PER_ESTIMATE * len(self) * self.layout.size, available_memory()
        if needed > free:
            raise InputError(
                f"{counted(len(self), 'row')} for {counted(self.layout.size, self.layout.noun)} "
                f"need {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free. Ask for fewer "
                "rows, or use a mask."
            )

    @cached_property
    @within_own_threads
    def _estimated(self) -> Estimated:
        self.check_size()
        return self.model.estimate(self.question)

    @cached_property
    def estimate(self) -> Array:
        try:
            return self._estimated.estimate
        except InputError:  # An estimate can exist where no error for it does.
            self.check_size()
            return self.model.estimate(self.question, with_errors=False).estimate

    @cached_property
    def tests(self) -> TTests:
        estimate, variance, df, _ = self._estimated
        variance[variance <= 0] = np.nan
        return TTests(estimate, np.sqrt(variance, out=variance), df, self.alternative, self.threads)

    @cached_property
    def p(self) -> Array:
        return self.tests.p(self.groups)

    @cached_property
    def cohens_d(self) -> Array:
        sd = self.model.standard_deviation()
        return np.asarray(self.estimate / np.where(sd > 0, sd, np.nan))

    def members(self, by: Iterable[str]) -> list[Array]:
        """Give the rows of each combination of some labels."""
        if not (names := list(by)):
            return [np.arange(len(self))]
        codes = pd.factorize(np.array(row_names(self.labels[names]), object))[0]
        return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])

    @cached_property
    def groups(self) -> list[Group]:
        groups = []
        for members in self.members(self.by):
            if not len(rows := members[self._in_design[1][members]]):
                continue
            size = self._estimated.exists[members].sum(axis=0)
            rank = (
                self.model.rank(self.question.rows(members)) if self.adjust == "scheffe" else size
            )
            correlation = self._correlation(rows) if self.adjust == "dunnett" else None
            counts = (int(count[0]) if len(count) == 1 else count for count in (size, rank))
            family = Family(
                self.adjust, next(counts), next(counts), self.tests.df[rows], correlation
            )
            groups.append(Group(rows, family))
        return groups

    def _correlation(self, rows: Array) -> Array:
        """Use 2 cov(a, b) = var(a) + var(b) - var(a - b), which needs nothing more of a model."""
        variance, (first, second) = np.square(self.tests.se[rows]), np.triu_indices(len(rows), 1)
        correlation = np.empty((len(rows), *variance.shape))
        correlation[np.diag_indices(len(rows))] = variance / variance
        if len(first):
            unit = sparse.eye_array(len(rows), format="csr")
            differences = self.question.rows(rows).combined(unit[first] - unit[second])
            twice = variance[first] + variance[second] - self.model.estimate(differences).variance
            pairs = twice / (2 * np.sqrt(variance[first] * variance[second]))
            correlation[first, second] = correlation[second, first] = pairs
        return correlation

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """Count the responses whose gaps change what is estimated."""
        if not self.model.has_gaps:
            return ()
        noun, notes = self.layout.noun, []
        lost = np.isnan(self.estimate[self.estimable]).any(axis=0) & self.model.fitted
        if lost.any():
            notes.append(
                f"NaN in some rows for {counted(int(lost.sum()), noun)}: not estimable with their "
                "gaps."
            )
        if fewer := self.model.count_lacking_levels():
            notes.append(
                f"In {counted(fewer, noun)} a level has no observation, so averages and joint "
                "tests there are over the remaining levels, and coefficients refer to the last of "
                "those."
            )
        if holds_at_means(self.question, self.model.plan):
            notes.append(f"A {noun} with gaps holds covariates at the means of its own rows.")
        return tuple(notes)

    def frame(self, columns: slice, level: float) -> pd.DataFrame:
        """Tabulate some responses, each with all the rows."""
        tests = self.tests.select(columns)
        groups = [Group(rows, family.select(columns)) for rows, family in self.groups]
        lower, upper = tests.interval(groups, level)
        values = {
            "estimate": tests.estimate,
            "se": tests.se,
            "df": np.broadcast_to(tests.df, tests.se.shape),
            "lower": lower,
            "upper": upper,
            "t": tests.t,
            "p": tests.p(groups),
            "z": tests.z,
        }
        rows = np.tile(np.arange(len(self)), lower.shape[1])
        numbers = pd.DataFrame({name: array.T.ravel() for name, array in values.items()})
        numbers["estimable"] = self.estimable[rows]
        return beside_numbers(self.labels.iloc[rows].reset_index(drop=True), numbers)
