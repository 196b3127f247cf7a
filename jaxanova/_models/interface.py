"""The interface of an error model, and the work that is the same for all of them.

A model supplies the abstract methods, each for one part of the responses. The methods that put a
question to every part, whatever its gaps, are here.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from jaxanova._design.plan import Plan
from jaxanova._design.sample import Sample
from jaxanova._design.triangular import multiply
from jaxanova._messages import InputError, Note, counted
from jaxanova._models.answers import Estimated, Ratio, Resampling, Variances, merge_ratios
from jaxanova._models.cases import Cases, Fingerprint, read_cases
from jaxanova._models.cohorts import Part
from jaxanova._models.observations import Observations
from jaxanova._models.records import ALL, Columns, by_response, shared_if_equal
from jaxanova._models.status import Status, status_notes
from jaxanova._questions.question import Question, independent_rows
from jaxanova._typing import Array


@dataclass(frozen=True, eq=False)
class ErrorModel(ABC):
    """A design fitted to responses, and what follows for the uncertainty of any question.

    `status` and `n`, the observations used, have an entry for each response. Rows of functionals
    are (rows, coordinates, k) for a part of k responses, or (rows, coordinates, 1) if shared.
    """

    # What messages call it.
    name: ClassVar[str]
    # False if a ratio's `ss` and `ms_den` only carry its F, and are not to be shown.
    has_sums_of_squares: ClassVar[bool] = True

    plan: Plan
    status: Array
    n: Array
    fingerprint: Fingerprint | None

    # What every model supplies

    @classmethod
    @abstractmethod
    def fit(cls, observations: Observations) -> Self:
        """Fit every response."""

    @abstractmethod
    def parts(self, work: int, span: slice = ALL) -> Iterator[Part]:
        """Yield the fitted responses in `span`, in parts that may hold `work` elements each."""

    @abstractmethod
    def values(self, part: Part, rows: Array) -> Array:
        """Give the estimates of functionals, (rows, k)."""

    @abstractmethod
    def variances(self, part: Part, rows: Array) -> Variances:
        """Give the estimated variances of functionals, with their df."""

    @abstractmethod
    def ratio(self, part: Part, label: str, rows: Array) -> Ratio:
        """Test that independent functionals are all zero."""

    @abstractmethod
    def term(self, name: str) -> Ratio:
        """Give a row of the table, or any other sum of squares that has this name."""

    @abstractmethod
    def row_labels(self) -> list[str]:
        """List the rows of the table."""

    @abstractmethod
    def resampling(self) -> Resampling:
        """Say how the responses may be resampled, or raise the reason why they cannot be."""

    @abstractmethod
    def same_responses(self, smaller: ErrorModel, order: Array, extra: Ratio) -> bool:
        """Tell whether a nested model of this kind was fitted to the same values.

        `order` gives its number for each response here, and `extra` is the test between the two.
        """

    @abstractmethod
    def to_arrays(self) -> dict[str, Array]:
        """Give all that `from_arrays` needs, `status` and `n` included."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, plan: Plan, arrays: Mapping[str, Array]) -> Self:
        """Take a saved fit back."""

    # What a model may add

    def extra_columns(self) -> tuple[str, ...]:
        """Name the columns, such as "error", that its tables have beside the usual ones."""
        return ()

    def heading(self) -> Iterator[str]:
        """Give lines that follow the variables' roles in a printed result."""
        yield from ()

    def methods(self) -> Iterator[str]:
        """Give sentences for a paper's methods."""
        yield from ()

    def tables(self) -> dict[str, pd.DataFrame]:
        """Give tables about the design, by title, that are printed and saved."""
        return {}

    def notes(self, noun: str) -> Iterator[Note]:
        """Count what could not be tested. `noun` is the word for a response."""
        yield from status_notes(self.status, noun)
        n, whole = self.n[self.fitted], self.plan.rows.size
        if gaps := int(np.count_nonzero(n < whole)):
            yield Note(
                f"{counted(gaps, noun)} with missing values used as few as {n.min()} of the "
                f"{whole} observations, each with its own df; see fit.n."
            )

    def variance_components(self) -> dict[str, Array]:
        """Give the estimated variances, by name; none if the model has only its errors."""
        return {}

    def diagnostics(self) -> dict[str, Array]:
        """Give further values of each response, such as "singular". Each is saved as a map."""
        return {}

    def effect_size(self, ratio: Ratio, kind: str) -> Array:
        """Give partial eta squared, which follows from F and its df alone."""
        if kind != "partial_eta2":
            raise InputError(
                f"This model has no sums of squares that add up, and so no {kind}. "
                "Use partial_eta2."
            )
        with np.errstate(all="ignore"):
            return np.asarray(ratio.ss / (ratio.ss + ratio.ms_den * ratio.df_den))

    def standard_deviation(self) -> Array:
        """Give the SD of one observation of weight 1, by which Cohen's d divides."""
        raise InputError(f"With {self.name}, no SD of an observation exists, and so no Cohen's d.")

    def why_no_questions(self) -> str:
        """Say why these results answer only what their table holds, if that is so."""
        return ""

    def check_comparable(self) -> None:
        """Refuse if nested models cannot be compared."""
        return None

    def predictions(self, part: Part, cases: Cases | None) -> Array:
        """Give fitted values, (the part's units, cells, k). `cases` is None in saved results."""
        plan = part.sample.plan
        coordinates = self.values(part, np.eye(len(plan.constant))[:, :, None])
        total = np.zeros((*plan.rows.shape, coordinates.shape[1]))
        for s, (stratum, own) in enumerate(plan.coordinate_parts):
            block = coordinates[own].reshape(stratum.rank, stratum.scores, coordinates.shape[1])
            total += stratum.contrasts @ multiply(part.sample.basis(s), block)
        return total

    # Questions, put to every part

    @property
    def size(self) -> int:
        return len(self.status)

    @cached_property
    def fitted(self) -> Array:
        return np.asarray(self.status == Status.FITTED)

    @cached_property
    def has_gaps(self) -> bool:
        return bool((self.n[self.fitted] < self.plan.rows.size).any())

    def count_lacking_levels(self) -> int:
        """Count the responses in which some level of a factor has no observation."""

        def levels(plan: Plan) -> int:
            return sum(len(factor.levels) for factor in plan.model.factors.values())

        lacking = [p for p in self.parts(1) if levels(p.sample.plan) < levels(self.plan)]
        return sum(len(self.status[part.columns]) for part in lacking)

    def work_of(self, question: Question) -> int:
        """Count the elements that a question needs for each response."""
        plan = self.plan
        width = len(plan.constant) + sum(map(plan.model.size, plan.model.terms))
        return width * int(question.weights.shape[1])

    def parts_for(self, question: Question) -> Iterator[Part]:
        """Yield the parts to put a question to. A later one replaces an earlier one."""
        return self.parts(self.work_of(question))

    def estimate(self, question: Question, with_errors: bool = True) -> Estimated:
        """Estimate a question's rows. What a response cannot estimate is NaN there."""
        count = len(question)
        nothing = np.full((count, 1), np.nan)
        unknown = Estimated(nothing, nothing, nothing, np.ones((count, 1), bool))
        found: list[tuple[Columns, Estimated]] = []
        for part in self.parts_for(question):
            try:
                found.append((part.columns, self._estimate(part, question, with_errors)))
            except InputError:
                if part.sample.plan is self.plan:
                    raise
                found.append((part.columns, unknown))
        found = found or [(ALL, unknown)]
        return Estimated(
            by_response(self.size, [(columns, e.estimate) for columns, e in found]),
            by_response(self.size, [(columns, e.variance) for columns, e in found]),
            shared_if_equal(self.size, [(columns, e.df) for columns, e in found]),
            shared_if_equal(self.size, [(columns, e.exists) for columns, e in found]),
        )

    def _estimate(self, part: Part, question: Question, with_errors: bool) -> Estimated:
        batches = []
        for functionals in question.batches(part.sample):
            estimable, rows = functionals.estimable, functionals.rows
            if not estimable.all():
                rows = rows * estimable[:, None]
            estimate, nothing = self.values(part, rows), np.full((len(rows), 1), np.nan)
            if not estimable.all():
                estimate = np.where(estimable, estimate, np.nan)
            variance, df = self.variances(part, rows) if with_errors else (nothing, nothing)
            df = np.where(rows.any(axis=1), df, np.nan)
            batches.append(Estimated(estimate, variance, df, functionals.exists[:, None]))
        if len(batches) == 1:
            return batches[0]
        return Estimated(*(_stacked(field) for field in zip(*batches, strict=True)))

    def test(self, label: str, question: Question, remaining_levels: bool = False) -> Ratio:
        """Test that all of a question's rows are zero. Redundant rows count once.

        With `remaining_levels`, a response that lacks a level is tested among the others.
        """
        if reason := self.why_no_questions():
            raise InputError(reason)
        question, tested, lost = question.condensed(), [], []
        for part in self.parts_for(question):
            try:
                reduced = remaining_levels and part.sample.plan is not self.plan
                own = question.among_existing(part.sample) if reduced else question
                ratio, estimable = self._test(part, label, own)
            except InputError:
                if part.sample.plan is self.plan:
                    raise
                lost.append(part.columns)
                continue
            tested.append((part.columns, ratio))
            if not estimable.all():
                lost.append(np.arange(self.size)[part.columns][~estimable])
        if not tested:
            return Ratio(label, np.full(self.size, np.nan), 0, not_estimable=int(self.fitted.sum()))
        blank = tested[0][1].untested()
        ratio = merge_ratios(self.size, [*tested, *((columns, blank) for columns in lost)])
        return replace(ratio, not_estimable=sum(len(self.status[columns]) for columns in lost))

    def _test(self, part: Part, label: str, question: Question) -> tuple[Ratio, Array]:
        functionals = question.functionals(part.sample)
        estimable, rows = functionals.estimable.all(axis=0), functionals.rows
        if not estimable.any():
            raise InputError(f"{label} is not estimable, so there is no test.")
        chosen = independent_rows(rows[:, :, estimable.argmax()])
        if not len(chosen):
            raise InputError(f"{label} is zero whatever the data, so there is nothing to test.")
        return self.ratio(part, label, rows[chosen]), np.asarray(estimable)

    def rank(self, question: Question) -> Array:
        """Give the rank of the rows that each response has, whether or not they are estimable."""

        def rank_in(sample: Sample) -> Array:
            existing = np.concatenate([f.exists for f in question.batches(sample)])
            if not existing.any():
                return np.zeros(1, int)
            found = question.rows(np.flatnonzero(existing)).condensed().functionals(sample)
            rows = np.hstack([found.rows[:, :, 0], found.leftover[:, :, 0]])
            return np.array([len(independent_rows(rows))])

        whole = rank_in(Sample.complete(self.plan))
        reduced = [part for part in self.parts(1) if part.sample.plan is not self.plan]
        pieces: list[tuple[Columns, Array]] = [(p.columns, rank_in(p.sample)) for p in reduced]
        return shared_if_equal(self.size, [(ALL, whole), *pieces])

    # The observations

    def fitted_values(self, observations: Observations | None) -> Array:
        """Give the predictions, (table rows, responses); NaN for what was not analysed."""
        out = np.full((len(self.plan.table), self.size), np.nan)
        for part in self.parts(self.plan.rows.size):
            _place(out, part, self.predictions(part, None))
        return out

    def residuals(self, observations: Observations) -> Array:
        """Give the responses less their predictions, in the shape of `fitted_values`."""
        out = np.full((len(self.plan.table), self.size), np.nan)
        for part, cases in self.observed_parts(observations):
            _place(out, part, cases.y - self.predictions(part, cases))
        return out

    def observed_parts(self, observations: Observations) -> Iterator[tuple[Part, Cases]]:
        """Read the fitted responses again, on each part's own units."""
        assert self.fingerprint
        blocks = observations.blocks
        for block, span in zip(blocks, blocks.spans, strict=True):
            beside = observations.beside.within(span)
            for part in self.parts(self.plan.rows.size, span):
                assert not isinstance(part.columns, slice)
                cases = read_cases(observations.task, block, beside, part.columns - span.start)
                self.fingerprint.check(cases.y, part.columns)
                yield part, cases.of_units(part.units)


def _stacked(batches: tuple[Array, ...]) -> Array:
    width = max(batch.shape[1] for batch in batches)
    return np.vstack([np.broadcast_to(batch, (len(batch), width)) for batch in batches])


def _place(out: Array, part: Part, values: Array) -> None:
    if (present := part.sample.present) is not None:
        values = np.where(present[:, None], values, np.nan)
    out[part.sample.plan.rows[..., None], part.columns] = values
