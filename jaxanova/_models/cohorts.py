"""Cohorts: groups of responses in which one design keeps its rank.

Nearly all responses with gaps keep the whole design's rank, and form one cohort. The rest have lost
a cell. They are grouped by the cells lost, and only those still short of rank by their exact gaps.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeAlias

import numpy as np

from jaxanova._design.plan import Plan
from jaxanova._design.sample import Sample
from jaxanova._engine.machine import Machine
from jaxanova._engine.spill import Store
from jaxanova._messages import InputError
from jaxanova._models import records
from jaxanova._models.cases import Cases
from jaxanova._models.observations import Beside, pieces
from jaxanova._models.records import Columns, Record
from jaxanova._typing import Array

# The elements that a part's largest arrays hold: few enough to stay near a CPU's cache.
_PART = 1_000_000
# Cohorts that are smaller than this are joined. Joining larger ones would only copy them.
_SMALL_COHORT = 4096
_CACHED_PLANS = 256


class Members(NamedTuple):
    """A cohort's responses. `present`, in bits, is None if they have the plan's design exactly."""

    columns: Array
    present: Array | None
    factors: Array | None


@dataclass(frozen=True, eq=False)
class Cohort:
    """`units` are those that its plan keeps, and `bases` those in which it was fitted."""

    units: Array
    bases: tuple[Array, ...]
    members: Members


@dataclass(frozen=True, eq=False)
class Fitted(Generic[Record]):
    """A cohort, and what an error model found for its members."""

    cohort: Cohort
    record: Record

    def placed(self, columns: Array) -> Fitted[Record]:
        """Renumber the members, whose numbers are places in `columns`."""
        members = self.cohort.members._replace(columns=columns[self.cohort.members.columns])
        return Fitted(Cohort(self.cohort.units, self.cohort.bases, members), self.record)


class Part(NamedTuple):
    """Some responses that are worked on together: the `members` of the cohort with that number.

    `units` are those of the whole plan that `sample.plan` keeps.
    """

    columns: Columns
    units: Array
    sample: Sample
    cohort: int = -1
    members: Columns = records.ALL


# Fits cases, given their sample and the units that it keeps. Gives a mask of the responses that
# kept their rank, and a record of those; None if there are none.
Attempt: TypeAlias = Callable[[Sample, Array, Cases], tuple[Array, Record] | None]


def keeps_factors(plan: Plan) -> bool:
    """Tell whether a response's factors take less room than the weights that they come from."""
    return Sample.complete(plan).factor_size <= len(plan.rows)


def fit_cohorts(
    whole: Plan, cases: Cases, attempts: tuple[Attempt[Record], Attempt[Record]], factors: bool
) -> Iterator[Fitted[Record]]:
    """Yield the cohorts of the cases. Those that are in none have no solution.

    The first attempt is made with the whole design, and the second with smaller ones. With
    `factors`, each member keeps the triangular factors of its own weights.
    """
    present, everyone = cases.weights > 0, np.arange(len(whole.rows))
    left = np.arange(present.shape[1])
    for stage in ("whole", "cells", "gaps"):
        groups: Iterable[tuple[Array, Array]] = [(everyone, left)]
        if stage != "whole":
            kept = _intact(whole, present[:, left]) if stage == "cells" else present[:, left]
            groups = [(units, left[members]) for units, members in _equal_columns(kept)]
        solved = []
        for units, columns in groups:
            chosen = cases if stage == "whole" else cases.take(columns)
            if fitted := _fit_cohort(whole, units, chosen, attempts[stage != "whole"], factors):
                fitted = fitted.placed(columns)
                solved.append(fitted.cohort.members.columns)
                yield fitted
        if not len(left := np.setdiff1d(left, np.concatenate([left[:0], *solved]), True)):
            return


def _sample(whole: Plan, plan: Plan, cases: Cases) -> Sample:
    return Sample(whole, plan, cases.weights > 0, cases.weights, cases.covariates)


def _fit_cohort(
    whole: Plan, units: Array, cases: Cases, attempt: Attempt[Record], factors: bool
) -> Fitted[Record] | None:
    try:
        plan = whole if len(units) == len(whole.rows) else whole.subset(units)
    except InputError:  # Too few distinct values are left of a covariate.
        return None
    kept = cases.of_units(units)
    if (found := attempt(_sample(whole, plan, kept), units, cases)) is None:
        return None
    good, record = found
    sample = _sample(whole, plan, kept if good.all() else kept.take(good))
    assert sample.present is not None
    packed = sample.pack_factors() if factors else None
    members = Members(np.flatnonzero(good), np.packbits(sample.present, axis=0), packed)
    bases = () if plan is whole else tuple(stratum.basis for stratum in plan.strata)
    return Fitted(Cohort(units, bases, members), record)


def _equal_columns(marks: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each distinct column's marked rows, with the columns that equal it."""
    members: dict[bytes, list[int]] = {}
    for column, key in enumerate(np.packbits(marks, axis=0).T):
        members.setdefault(key.tobytes(), []).append(column)
    for columns in members.values():
        yield np.flatnonzero(marks[:, columns[0]]), np.array(columns)


def _intact(plan: Plan, present: Array) -> Array:
    """Mark the units none of whose cells, in any term, has been emptied."""
    intact = np.ones(present.shape, bool)
    for stratum in plan.strata:
        for factors in {term.factors for term in stratum.model.terms}:
            cell = stratum.model.cells(factors)[1]
            intact &= (stratum.model.indicators(factors).T @ present > 0)[cell]
    return intact


def merged(found: Sequence[Fitted[Record]]) -> list[Fitted[Record]]:
    """Join the small cohorts, from different blocks, that have one design."""
    groups: dict[object, list[Fitted[Record]]] = {}
    for fitted in found:
        cohort = fitted.cohort
        design = [array.tobytes() for array in (cohort.units, *cohort.bases)]
        small = len(cohort.members.columns) < _SMALL_COHORT
        key = (*design, cohort.members.present is None) if small else fitted
        groups.setdefault(key, []).append(fitted)
    joined = []
    for group in groups.values():
        members = records.join([fitted.cohort.members for fitted in group])
        cohort = Cohort(group[0].cohort.units, group[0].cohort.bases, members)
        joined.append(Fitted(cohort, records.join([fitted.record for fitted in group])))
    return joined


def kept_by_unit(plan: Plan, beside: Beside, machine: Machine) -> Beside:
    """Copy weights and covariates, one row for each unit. What exceeds the budget goes to disk."""

    def copy(values: Array) -> Array:
        by_unit = values[:: plan.rows.shape[1]]
        store = Store(by_unit.shape, by_unit.dtype, machine.memory // 4)
        for run in pieces(len(by_unit), by_unit.shape[1], machine):
            store.write(run.start, by_unit[run])
        return store.finish()

    weights = None if beside.weights is None else copy(beside.weights)
    return Beside(weights, {name: copy(x) for name, x in beside.covariates.items()})


@dataclass(frozen=True, eq=False)
class Cohorts:
    """A fit's cohorts. `own` holds, by unit, what their factors are found from if none are kept."""

    whole: Plan
    groups: tuple[Cohort, ...]
    own: Beside
    _plans: dict[int, Plan] = field(default_factory=dict)

    def plan(self, number: int) -> Plan:
        cohort = self.groups[number]
        if not cohort.bases:
            return self.whole
        if number in self._plans:
            return self._plans[number]
        plan = self.whole.subset(cohort.units).in_bases(cohort.bases)
        if len(self._plans) < _CACHED_PLANS:
            self._plans[number] = plan
        return plan

    def parts(self, work: int, span: slice = records.ALL) -> Iterator[Part]:
        """Yield the responses in `span`, in parts for which `work` elements each are cheap."""
        whole = Sample.complete(self.whole)
        moving = any(c.adaptive for c in self.whole.model.covariates.values()) or self.own.arrays
        height = len(self.whole.rows) * (len(self.whole.constant) if moving else 1)
        for number, cohort in enumerate(self.groups):
            columns = cohort.members.columns
            inside = np.flatnonzero(
                (columns >= (span.start or 0)) & (columns < (span.stop or np.inf))
            )
            own = 0 if cohort.members.present is None else max(height, whole.factor_size)
            step = max(1, _PART // max(work, own, 1))
            for start in range(0, len(inside), step):
                chosen = inside[start : start + step]
                in_a_run = chosen[-1] - chosen[0] == len(chosen) - 1
                yield self._part(number, slice(chosen[0], chosen[-1] + 1) if in_a_run else chosen)

    def _part(self, number: int, chosen: Columns) -> Part:
        cohort, plan = self.groups[number], self.plan(number)
        columns, bits, factors = records.take(cohort.members, chosen)
        if bits is None:
            return Part(columns, cohort.units, Sample(self.whole, plan), number, chosen)
        present = np.unpackbits(bits, axis=0, count=len(cohort.units)).view(bool)

        def own(values: Array) -> Array:
            return np.where(present, values[:, columns][cohort.units].astype(float), 0)

        weights = None if self.own.weights is None else own(self.own.weights)
        covariates = {name: own(x) for name, x in self.own.covariates.items()}
        sample = Sample(self.whole, plan, present, weights, covariates, factors)
        return Part(columns, cohort.units, sample, number, chosen)

    def to_arrays(self) -> dict[str, Array]:
        arrays = {"cohorts": np.array(len(self.groups))}
        for number, cohort in enumerate(self.groups):
            arrays |= records.to_arrays(f"cohort {number}/", cohort.members)
            arrays[f"cohort {number}/units"] = cohort.units
            arrays |= {f"cohort {number}/basis {s}": b for s, b in enumerate(cohort.bases)}
        if self.own.weights is not None:
            arrays["own weights"] = self.own.weights
        for number, name in enumerate(self.whole.options.varying):
            arrays[f"own covariate {number}"] = self.own.covariates[name]
        return arrays

    @classmethod
    def from_arrays(cls, whole: Plan, arrays: Mapping[str, Array]) -> Cohorts:
        groups = []
        for number in range(int(arrays["cohorts"])):
            prefix = f"cohort {number}/"
            names = [f"{prefix}basis {s}" for s in range(len(whole.strata))]
            bases = tuple(arrays[name] for name in names if name in arrays)
            members = records.from_arrays(prefix, Members, arrays)
            groups.append(Cohort(arrays[f"{prefix}units"], bases, members))
        covariates = {
            name: arrays[f"own covariate {i}"] for i, name in enumerate(whole.options.varying)
        }
        return cls(whole, tuple(groups), Beside(arrays.get("own weights"), covariates))
