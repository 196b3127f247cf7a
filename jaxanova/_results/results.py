"""The record of an analysis that is handed on: to saving, the report and the command line."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from jaxanova._design.options import names_of
from jaxanova._design.plan import Plan
from jaxanova._engine.threads import within_own_threads
from jaxanova._images.layout import Layout
from jaxanova._messages import InputError, Note
from jaxanova._models.interface import ErrorModel
from jaxanova._models.least_squares import SUMMARIES
from jaxanova._models.observations import Observations
from jaxanova._models.outliers import outlier_table
from jaxanova._questions.margins import Asked, marginal_means
from jaxanova._questions.question import Question
from jaxanova._results import tables
from jaxanova._results.display import View
from jaxanova._results.estimates import Estimates, rows_of
from jaxanova._results.numbers import Numbers
from jaxanova._results.permutations import Permutations, model_of
from jaxanova._results.t_tests import Rows
from jaxanova._typing import Names, PathLike

Included: TypeAlias = Mapping[str, Estimates | Permutations]
# Up to this many responses are printed in full, and more by their peaks.
_FULL_TABLES = 3


@dataclass(frozen=True, eq=False)
class Results:
    """A fitted model, where its responses lie, and the follow-ups that go with it.

    Saved results have no `observations`. `record` is plain data that is saved as it is, such as
    the commands that were run. `inputs` are the files that were read, which saving must spare.
    """

    model: ErrorModel
    layout: Layout
    notes: tuple[Note, ...]
    observations: Observations | None = None
    included: Included = field(default_factory=dict)
    record: Mapping[str, Any] = field(default_factory=dict)
    inputs: tuple[PathLike, ...] = ()
    saved_outliers: pd.DataFrame | None = None
    _numbers: dict[str, Numbers] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_numbers": {}}

    @property
    def plan(self) -> Plan:
        return self.model.plan

    @property
    def threads(self) -> int | None:
        """The fit's own limit, which its follow-ups keep."""
        return self.observations.machine.max_threads if self.observations else None

    @within_own_threads
    def numbers(self, name: str) -> Numbers:
        """Give the test of a term, or another row of the table."""
        plan = self.plan
        is_term = name not in (*SUMMARIES, *(stratum.error for stratum in plan.strata))
        if is_term:
            name = plan.term(name).label
        if name not in self._numbers:
            ratio = self.model.term(name)
            self._numbers[name] = Numbers(self.model, self.layout, ratio, is_term, self.threads)
        return self._numbers[name]

    def table_rows(self) -> dict[str, Numbers]:
        return {name: self.numbers(name) for name in self.model.row_labels()}

    @within_own_threads
    def test(self, label: str, question: Question) -> Numbers:
        ratio = self.model.test(label, question)
        return Numbers(self.model, self.layout, ratio, threads=self.threads)

    def ask(self, asked: Asked, by: tuple[str, ...] = (), alternative: str = "two-sided") -> Rows:
        if reason := self.model.why_no_questions():
            raise InputError(reason)
        return Rows(
            self.model, self.layout, *asked, by=by, alternative=alternative, threads=self.threads
        )

    def means(
        self,
        factors: Names = (),
        by: Names = (),
        weights: str = "equal",
        at: Mapping[str, ArrayLike] | None = None,
        slope: str | None = None,
    ) -> Rows:
        names = names_of(factors)
        asked = marginal_means(self.plan, names_of([*names, *names_of(by)]), weights, at, slope)
        return self.ask(asked, tuple(name for name in asked.labels.columns if name not in names))

    def data(self, purpose: str) -> Observations:
        if self.observations is None:
            raise InputError(
                f"{purpose} needs the responses, which saved results do not hold. Refit."
            )
        return self.observations

    @cached_property
    def outliers(self) -> pd.DataFrame:
        if self.saved_outliers is not None:
            return self.saved_outliers
        return outlier_table(self.model, self.data("outliers()"))

    def including(self, include: object) -> Results:
        """Give the same results with these follow-ups, which must be their own."""
        if not isinstance(include, Mapping):
            raise InputError("include must map names to results, like {'pairs': contrasts}.")
        for name, item in include.items():
            if _model_of(item) is not self.model:
                raise InputError(
                    f"include[{name!r}] must be means, contrasts or permutations of this fit."
                )
        return replace(self, included={str(name): item for name, item in include.items()})

    def adopting(self, saved: Included) -> Results:
        """Take over the follow-ups of an earlier fit of the same model to the same data."""
        included: dict[str, Estimates | Permutations] = {}
        for name, item in saved.items():
            if isinstance(item, Estimates):
                included[name] = Estimates(replace(rows_of(item), model=self.model))
            else:
                included[name] = Permutations(self.model, dict(item))
        return replace(self, included=included)

    def view(self) -> View:
        layout, shown = self.layout, []
        hidden = ("z",) if self.model.has_sums_of_squares else ("z", "ss", "ms")
        if layout.size <= _FULL_TABLES:
            for column in range(layout.size):
                table = tables.for_display(tables.one_response(self.table_rows(), column), hidden)
                title = layout.describe(column) if layout.shape else ""
                shown.append((f"i, j, k = {title}" if layout.noun == "voxel" else title, table))
        else:
            labels = [term.label for term in self.plan.model.terms]
            peaks = pd.DataFrame([self.numbers(label).peak() for label in labels], labels)
            title = f"The strongest of {layout.size:,} {layout.noun}s for each term, uncorrected"
            shown.append((title, tables.for_display(peaks)))
        for title, table in self.model.tables().items():
            shown.append((title, table.drop(columns="error", errors="ignore")))
        heading = [*tables.heading(self.plan), *self.model.heading()]
        return View(heading, shown, [note.text for note in self.notes])


def _model_of(item: object) -> ErrorModel | None:
    if isinstance(item, Estimates):
        return rows_of(item).model
    return model_of(item) if isinstance(item, Permutations) else None
