"""What `permute` tests: terms and contrasts, in any response's design."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxanova._design.plan import Plan
from jaxanova._design.sample import Sample
from jaxanova._design.triangular import multiply, solve_transposed
from jaxanova._messages import InputError
from jaxanova._questions.factoring import factored
from jaxanova._questions.question import Question
from jaxanova._results.estimates import Estimates, rows_of
from jaxanova._results.results import Results
from jaxanova._results.t_tests import Rows
from jaxanova._typing import Array

Item: TypeAlias = str | Estimates | Mapping[str, Estimates]
Terms: TypeAlias = Item | Iterable[Item] | None


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A term, by its `position` in `plan.sources`, or else the one row of a `question`.

    It concerns the model of one stratum, for the combinations `within`, (d, all strata's scores),
    of each unit's scores.
    """

    name: str
    stratum: int
    within: Array
    position: int | None = None
    question: Question | None = None
    in_whole_design: Array | None = None  # the question's functional, which is dear to find
    alternative: str = ""

    @property
    def sides(self) -> int:
        """0 for an F, and 1 or 2 for a t."""
        return {"": 0, "two-sided": 2}.get(self.alternative, 1)

    @property
    def direction(self) -> int:
        """The sign that makes the alternative of a one-sided test the upper tail."""
        return -1 if self.alternative == "less" else 1

    @property
    def scores(self) -> int:
        return len(self.within)

    def df(self, plan: Plan) -> int:
        return 1 if self.position is None else int(plan.df[self.position])

    def contrasts(self, plan: Plan) -> Array:
        """Give the matrix, (cells, d), that makes the tested scores of a unit's observations."""
        return np.asarray(np.hstack([stratum.contrasts for stratum in plan.strata]) @ self.within.T)

    def functionals(self, sample: Sample) -> Array:
        """Give the tested rows, (df, coordinates, k), in a design with a single score."""
        if self.question is None:
            assert self.position is not None
            return sample.hypothesis(self.position)
        if sample.present is None and self.in_whole_design is not None:
            return self.direction * self.in_whole_design
        return self.direction * self.question.functionals(sample).rows

    def tested(self, sample: Sample) -> Array:
        """Give the tested directions, (rank, df, k), in each response's orthonormal basis."""
        if self.question is None:
            rows = self.functionals(sample).swapaxes(0, 1)
            return (
                rows
                if sample.present is None
                else solve_transposed(sample.root(self.stratum), rows)
            )
        (row,) = sample.orthonormal_functionals(self.functionals(sample))
        plan = sample.plan
        between = np.zeros((plan.strata[self.stratum].rank, 1, row.shape[1]))
        for s, (stratum, own) in enumerate(plan.coordinate_parts):
            block = row[own].reshape(stratum.rank, stratum.scores, row.shape[1])
            combined = np.einsum("rsk,ds->rdk", block, self.within[:, plan.score_slices[s]])
            between += multiply(sample.overlap(self.stratum, s), combined)
        return np.asarray(between / np.linalg.norm(between, axis=0))


class Asked(NamedTuple):
    """A hypothesis, the numbers of the responses in which the fit tests it, and its error df."""

    hypothesis: Hypothesis
    responses: Array
    df_den: Array  # (all responses,)

    def check_tested(self) -> None:
        if not len(self.responses):
            name = self.hypothesis.name
            raise InputError(f"No response has a test of {name!r}; the fit's notes say why.")


def hypotheses_of(results: Results, terms: Terms) -> list[Asked]:
    plan = results.plan
    if terms is None:
        terms = [term for term in plan.terms if plan.df[plan.position(term)]] or ["Intercept"]
    items = [terms] if isinstance(terms, str | Estimates | Mapping) else terms
    asked = [one for item in items for one in _of_item(results, item)]
    names = [one.hypothesis.name for one in asked]
    if not names or len(set(names)) < len(names):
        raise InputError("Give each term or contrast once. A mapping gives contrasts other names.")
    return asked


def _of_item(results: Results, item: Item) -> Iterator[Asked]:
    if isinstance(item, str):
        yield _of_term(results, item)
        return
    for prefix, estimates in item.items() if isinstance(item, Mapping) else [("", item)]:
        if not isinstance(estimates, Estimates) or rows_of(estimates).model is not results.model:
            raise InputError("permute() takes this fit's terms, and its means or contrasts.")
        rows = rows_of(estimates)
        for number, name in enumerate(rows.names):
            if prefix:
                name = prefix if len(rows) == 1 else f"{prefix}, {name}"
            yield _of_row(rows, number, name)


def term_hypothesis(plan: Plan, name: str) -> Hypothesis:
    position = plan.position(name)
    source = plan.sources[position]
    if not source.df:
        raise InputError(f"{source.label!r} has no df, so it cannot be tested.")
    within = np.eye(plan.rows.shape[1])[plan.score_slices[source.stratum]]
    return Hypothesis(source.label, source.stratum, within, position)


def _of_term(results: Results, name: str) -> Asked:
    hypothesis = term_hypothesis(results.plan, name)
    numbers = results.numbers(hypothesis.name)
    df_den = np.broadcast_to(numbers.ratio.df_den, results.model.size)
    return Asked(hypothesis, np.flatnonzero(~np.isnan(numbers.f)), df_den)


def _of_row(rows: Rows, number: int, name: str) -> Asked:
    question, sample = rows.question.rows([number]), Sample.complete(rows.model.plan)
    functionals = question.functionals(sample)
    if not (functionals.estimable.all() and functionals.rows.any()):
        raise InputError(f"The contrast {name!r} is not estimable, or is zero whatever the data.")
    unit_row = functionals.rows / np.linalg.norm(functionals.rows)
    stratum, _, within = factored(sample, unit_row, f"The contrast {name!r}")
    return Asked(
        Hypothesis(name, stratum, within, None, question, functionals.rows, rows.alternative),
        np.flatnonzero(np.isfinite(rows.tests.t[number])),
        np.broadcast_to(rows.tests.df[number], rows.model.size),
    )


def tested_first(tested: Array) -> Array:
    """Extend directions, (rank, df, k), to rotations, (k, rank, rank), that start with their span.

    The first column points the way that the first direction does.
    """
    rotation, triangle = np.linalg.qr(np.moveaxis(tested, -1, 0), mode="complete")
    rotation[:, :, 0] *= np.sign(triangle[:, :1, 0])
    return np.asarray(rotation)


def slots(df: int, rank: int, whole_df: int) -> Array:
    """Place a smaller design's tested and other columns among those of the whole design."""
    return np.concatenate([np.arange(df), whole_df + np.arange(rank - df)])
