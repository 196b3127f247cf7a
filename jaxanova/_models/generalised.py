"""What the error models have in common that estimate a covariance for each response.

A subclass fits responses in which the design keeps its rank, and gives Wald tests. Screening,
gaps, lost cells, blocks, workers and saving are here.
"""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, NamedTuple, Self

import numpy as np

from jaxanova._design.plan import Plan
from jaxanova._design.sample import Sample
from jaxanova._engine.machine import Machine
from jaxanova._messages import InputError, Note
from jaxanova._models import records
from jaxanova._models.answers import PerResponse, Ratio, Variances, merge_ratios
from jaxanova._models.cases import (
    Cases,
    Fingerprint,
    checksums,
    read_cases,
    status_by_range,
    status_of,
)
from jaxanova._models.cohorts import (
    Cohort,
    Cohorts,
    Fitted,
    Members,
    Part,
    fit_cohorts,
    keeps_factors,
    kept_by_unit,
    merged,
)
from jaxanova._models.generalised_bases import in_plan_basis as in_plan_basis
from jaxanova._models.generalised_bases import keeps_rank
from jaxanova._models.interface import ErrorModel
from jaxanova._models.least_squares import lost_cell_notes
from jaxanova._models.observations import Beside, Observations, Task, pieces, read_columns
from jaxanova._models.records import ALL, Columns, Record, by_response, contract
from jaxanova._models.status import Status
from jaxanova._questions.terms import TermHypothesis
from jaxanova._typing import Array

# The values that are handed to `solve` at one time.
_COMPLETE_VALUES, _VALUES_WITH_GAPS = 32_000_000, 4_000_000


class Wald(NamedTuple):
    """F on (rows, df_den) degrees of freedom. `scale` is what a table shows as the error's MS."""

    f: Array
    df_den: PerResponse
    scale: PerResponse = 1.0


class _Block(NamedTuple, Generic[Record]):
    status: Array
    n: Array
    sums: Array
    cohorts: list[Fitted[Record]]


@dataclass(frozen=True, eq=False)
class Generalised(ErrorModel, Generic[Record]):
    """`solutions` has a record for each cohort, with the responses on each field's last axis.

    A record has at least `coefficients`, (coordinates, k), in the bases of the plan that `solve`
    was given, and `status`, (k,). Where that is not FITTED, the other fields may hold anything.
    """

    record_type: ClassVar[type[Any]]
    error_name: ClassVar[str]
    # Whether weights by response enter the hypotheses of Types I and II.
    weighted_hypotheses: ClassVar[bool] = False

    cohorts: Cohorts
    solutions: tuple[Record, ...]

    @classmethod
    @abstractmethod
    def solve(cls, machine: Machine, plan: Plan, y: Array, weights: Array | None) -> Record:
        """Fit finite responses, (observations, k), which may be float32 and must not be changed.

        `weights`, (units, k), is 0 in a gap. It is None for complete responses that have the
        table's weights, `plan.weights[plan.rows[:, 0]]`.
        """

    @abstractmethod
    def row_variances(self, part: Part, record: Record, rows: Array) -> Variances:
        """Give the variances and df of functionals of `coefficients`. A row may be all zero."""

    @abstractmethod
    def wald(self, part: Part, record: Record, rows: Array) -> Wald:
        """Test that independent functionals of `coefficients` are all zero."""

    @classmethod
    def solve_cohort(
        cls, machine: Machine, sample: Sample, units: Array, y: Array, weights: Array
    ) -> Record:
        """Fit responses with gaps or weights, whose plan keeps these units of the whole one."""
        return cls.solve(machine, sample.plan, y, weights)

    def term_rows(self, sample: Sample, position: int) -> Array:
        """Give the functionals that one of `plan.sources` tests."""
        return TermHypothesis(position).functionals(sample).rows

    def term_work(self, position: int) -> int:
        """Count the elements that testing one of `plan.sources` takes for each response."""
        return int(self.plan.df[position]) * len(self.plan.constant)

    # Fitting

    @classmethod
    def fit(cls, observations: Observations) -> Self:
        plan, beside = observations.task.plan, observations.beside
        if beside.covariates:
            raise InputError(
                f"Covariates that differ by response cannot be combined with {cls.name}."
            )
        blocks, found = [], []
        for span, block in observations.fit_blocks(cls._fit_block):
            blocks.append(block)
            found += [c.placed(np.arange(span.start, span.stop)) for c in block.cohorts]
        if not cls.weighted_hypotheses or keeps_factors(plan):
            beside = Beside()
        fitted = merged(found)
        kept = kept_by_unit(plan, beside, observations.machine)
        return cls(
            plan,
            np.concatenate([block.status for block in blocks]),
            np.concatenate([block.n for block in blocks]),
            Fingerprint(np.concatenate([block.sums for block in blocks])),
            Cohorts(plan, tuple(f.cohort for f in fitted), kept),
            tuple(f.record for f in fitted),
        )

    @classmethod
    def _fit_block(cls, machine: Machine, task: Task, block: Any, beside: Beside) -> _Block[Record]:
        machine, width = machine.in_float64(), block.shape[1]
        n = np.full(width, task.rows.size, np.int32)
        found = _Block[Record](np.zeros(width, np.int8), n, np.full(width, np.nan), [])
        left = np.arange(width)
        # Known variances are no part of the design, so responses without gaps still share it.
        if beside.weights is None or task.plan.options.known_variances:
            runs = pieces(width, task.rows.size, machine, _COMPLETE_VALUES)
            left = np.concatenate(
                [cls._fit_complete(machine, task, block, beside, left[r], found) for r in runs]
            )
        for run in pieces(len(left), task.rows.size, machine, _VALUES_WITH_GAPS):
            cls._fit_own(machine, task, block, beside, left[run], found)
            task.advance(run.stop - run.start)
        return found

    @classmethod
    def _fit_complete(
        cls,
        machine: Machine,
        task: Task,
        block: Any,
        beside: Beside,
        columns: Array,
        found: _Block[Record],
    ) -> Array:
        """Fit those of the columns that are complete and sound, and give the others."""
        y = read_columns(block, task.rows.ravel(), columns)
        sound = status_by_range(y.min(axis=0), y.max(axis=0)) == Status.FITTED
        if task.zero_missing:
            sound &= y.all(axis=0)
        own = None
        if beside.weights is not None:
            own = read_columns(beside.weights, np.arange(len(y)), columns)
            sound &= (own.min(axis=0) > 0) & (own.max(axis=0) < np.inf)
        if sound.any():
            if not sound.all():
                y = np.compress(sound, y, axis=1)
                own = None if own is None else np.compress(sound, own, axis=1)
            cohort = Cohort(np.arange(len(task.rows)), (), Members(columns[sound], None, None))
            found.sums[columns[sound]] = checksums(y)
            _keep(found, Fitted(cohort, cls.solve(machine, task.plan, y, own)))
            task.advance(y.shape[1])
        return np.asarray(columns[~sound])

    @classmethod
    def _fit_own(
        cls,
        machine: Machine,
        task: Task,
        block: Any,
        beside: Beside,
        columns: Array,
        found: _Block[Record],
    ) -> None:
        cases = read_cases(task, block, beside, columns)
        found.status[columns] = status = status_of(task, cases)
        found.n[columns] = np.count_nonzero(cases.weights, axis=0) * task.rows.shape[1]
        if not (sound := status == Status.FITTED).any():
            return
        cases, columns = cases if sound.all() else cases.take(sound), columns[sound]
        found.status[columns], found.sums[columns] = Status.SINGULAR, checksums(cases.y)
        attempt = functools.partial(cls._attempt, machine)
        factors = (
            cls.weighted_hypotheses and beside.weights is not None and keeps_factors(task.plan)
        )
        for fitted in fit_cohorts(task.plan, cases, (attempt, attempt), factors):
            _keep(found, fitted.placed(columns))

    @classmethod
    def _attempt(
        cls, machine: Machine, sample: Sample, units: Array, cases: Cases
    ) -> tuple[Array, Record] | None:
        if not (good := keeps_rank(replace(sample, weights=None))).any():
            return None
        y, weights, _ = (cases if good.all() else cases.take(good)).of_units(units)
        return good, cls.solve_cohort(machine, sample, units, y.reshape(-1, y.shape[2]), weights)

    def to_arrays(self) -> dict[str, Array]:
        assert self.fingerprint
        arrays = {"status": self.status, "n": self.n, "checksums": self.fingerprint.sums}
        arrays |= self.cohorts.to_arrays()
        for number, record in enumerate(self.solutions):
            arrays |= records.to_arrays(f"solution {number}/", record)
        return arrays

    @classmethod
    def from_arrays(cls, plan: Plan, arrays: Mapping[str, Array]) -> Self:
        cohorts = Cohorts.from_arrays(plan, arrays)
        solutions = tuple(
            records.from_arrays(f"solution {number}/", cls.record_type, arrays)
            for number in range(len(cohorts.groups))
        )
        return cls(
            plan,
            arrays["status"],
            arrays["n"],
            Fingerprint(arrays["checksums"]),
            cohorts,
            solutions,
        )

    # Questions

    def parts(self, work: int, span: slice = ALL) -> Iterator[Part]:
        return self.cohorts.parts(work, span)

    def record(self, part: Part) -> Record:
        return records.take(self.solutions[part.cohort], part.members)

    def each_response(self, get: Callable[[Record], Array], fill: float = np.nan) -> Array:
        """Lay a value of every record out over all responses."""
        pairs = zip(self.cohorts.groups, self.solutions, strict=True)
        found: list[tuple[Columns, Array]] = [(c.members.columns, get(r)) for c, r in pairs]
        return by_response(self.size, found, fill) if found else np.full(self.size, fill)

    def values(self, part: Part, rows: Array) -> Array:
        record: Any = self.record(part)
        return contract(in_plan_basis(part.sample, rows), record.coefficients)

    def variances(self, part: Part, rows: Array) -> Variances:
        return self.row_variances(part, self.record(part), in_plan_basis(part.sample, rows))

    def ratio(self, part: Part, label: str, rows: Array) -> Ratio:
        f, df_den, scale = self.wald(part, self.record(part), in_plan_basis(part.sample, rows))
        return Ratio(label, f * len(rows) * scale, len(rows), scale, df_den, self.error_name)

    def term(self, name: str) -> Ratio:
        if name in ("Residual", "Total") or name in [s.error for s in self.plan.strata]:
            raise InputError(
                f"With {self.name} there are no sums of squares that add up, and so no {name!r}. "
                "See fit.variance_components()."
            )
        labels = [source.label for source in self.plan.sources]
        position = labels.index(name) if name == "Model" else self.plan.position(name)
        label, found, marks = labels[position], [], np.zeros(self.size, bool)
        for part in self.parts(self.term_work(position)):
            source = part.sample.plan.sources[position]
            assert source.hypothesis is not None
            stratum = part.sample.plan.strata[source.stratum]
            marks[part.columns] = stratum.hypotheses[source.hypothesis].nonunique
            ratio = Ratio(label, np.full(1, np.nan), 0, error=self.error_name)
            if source.df:
                ratio = self.ratio(part, label, self.term_rows(part.sample, position))
            found.append((part.columns, ratio))
        if not found:
            return Ratio(label, np.full(self.size, np.nan), self.plan.df[position])
        shared = marks[self.fitted].all() or not marks[self.fitted].any()
        found.sort(key=lambda piece: not np.any(piece[1].df))
        return replace(
            merge_ratios(self.size, found), nonunique=bool(marks.any()) if shared else marks
        )

    def same_responses(self, smaller: ErrorModel, order: Array, extra: Ratio) -> bool:
        assert self.fingerprint and smaller.fingerprint
        both = self.fitted & smaller.fitted[order]
        own, theirs = self.fingerprint.sums[both], smaller.fingerprint.sums[order][both]
        return np.allclose(own, theirs, 1e-4, 1e-4 * np.abs(own).mean() if len(own) else 0)

    def row_labels(self) -> list[str]:
        return [term.label for term in self.plan.model.terms]

    def notes(self, noun: str) -> Iterator[Note]:
        yield from super().notes(noun)
        ranks = [stratum.rank for stratum in self.plan.strata]
        smaller = [c for c in self.cohorts.groups if c.bases]
        lost = [c for c in smaller if [basis.shape[1] for basis in c.bases] != ranks]
        yield from lost_cell_notes(sum(len(c.members.columns) for c in lost), noun)


def padded(values: Array, height: int, axis: int = 0) -> Array:
    """Add zeros up to the whole plan's `height`, so that a smaller cohort compiles nothing new."""
    widths = [(0, 0)] * values.ndim
    widths[axis] = (0, height - values.shape[axis])
    return np.pad(values, widths) if widths[axis][1] else values


def _keep(found: _Block[Record], fitted: Fitted[Record]) -> None:
    """Note each response's status, and keep the records of those that were fitted."""
    cohort, record = fitted.cohort, fitted.record
    status: Array = getattr(record, "status")  # noqa: B009
    found.status[cohort.members.columns] = status
    if (good := status == Status.FITTED).all():
        found.cohorts.append(fitted)
    elif good.any():
        cohort = replace(cohort, members=records.take(cohort.members, good))
        found.cohorts.append(Fitted(cohort, records.take(record, good)))
