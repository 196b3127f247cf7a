"""Read fitted responses again, here or on a worker, each with the design it was fitted with."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxanova._design.plan import Plan
from jaxanova._design.sample import Sample
from jaxanova._models.cases import Cases, Fingerprint, read_cases
from jaxanova._models.interface import ErrorModel
from jaxanova._models.observations import Beside, Observations, Task, read_columns
from jaxanova._typing import Array

COMPLETE = -1


class Block(NamedTuple):
    """Consecutive responses as they were read, from the one numbered `start`."""

    values: Any
    start: int
    beside: Beside


class Design(NamedTuple):
    """Some of the whole plan's units, with its sources' df and its strata's ranks on those."""

    units: Array
    df: Array
    ranks: list[int]


class Cohort(NamedTuple):
    """The places, among some cases, of those that one design serves, with its `units`."""

    members: Array
    units: Array
    sample: Sample


@dataclass(frozen=True, eq=False)
class Reader:
    """`design` numbers each response's entry in `designs`, and `count` counts its units.

    A response with the plan's own units, weights and covariates has the design COMPLETE, which
    is the last entry.
    """

    task: Task
    fingerprint: Fingerprint
    designs: tuple[Design, ...]
    design: Array
    count: Array
    has_beside: bool  # whether responses have weights or covariates of their own

    @classmethod
    def of(cls, model: ErrorModel, observations: Observations) -> Reader:
        assert model.fingerprint
        plan, design = model.plan, np.full(model.size, COMPLETE, np.int32)
        numbers, designs = dict[bytes, int](), list[Design]()
        for part in model.parts(1):
            if part.sample.present is None:
                continue
            if (key := part.units.tobytes()) not in numbers:
                numbers[key] = len(designs)
                designs.append(_design(part.sample.plan, part.units))
            design[part.columns] = numbers[key]
        designs.append(_design(plan, np.arange(len(plan.rows))))
        count, has_beside = model.n // plan.rows.shape[1], observations.beside.arrays > 0
        return cls(observations.task, model.fingerprint, tuple(designs), design, count, has_beside)

    @property
    def plan(self) -> Plan:
        return self.task.plan

    def df(self, position: int | None) -> Array:
        """Give the df that one of `plan.sources`, or else a contrast, has in each response."""
        df = [1 if position is None else design.df[position] for design in self.designs]
        return np.asarray(np.array(df)[self.design])

    def df_residual(self, stratum: int) -> Array:
        """Give each response's residual df in one of a stratum's scores."""
        ranks = np.array([design.ranks[stratum] for design in self.designs])
        return np.asarray(self.count - ranks[self.design])

    def alike_together(self, responses: Array) -> Array:
        """Order responses by their design, and then by their number of gaps."""
        return responses[np.lexsort([self.count[responses], self.design[responses]])]

    def complete(self, block: Block, responses: Array) -> Array:
        """Give complete responses, (units, cells, k). They must not be written to."""
        y = read_columns(block.values, self.task.rows, responses - block.start)
        self.fingerprint.check(y, responses)
        return y

    def cases(self, block: Block, responses: Array) -> Cases:
        cases = read_cases(self.task, block.values, block.beside, responses - block.start)
        self.fingerprint.check(cases.y, responses)
        return cases

    def cohorts(self, cases: Cases, responses: Array) -> Iterator[Cohort]:
        whole, numbers = self.plan, self.design[responses]
        for number in np.unique(numbers):
            members, units = np.flatnonzero(numbers == number), self.designs[number].units
            if number == COMPLETE:
                yield Cohort(members, units, Sample.complete(whole))
                continue
            plan = whole if len(units) == len(whole.rows) else whole.subset(units)
            _, weights, covariates = cases.take(members).of_units(units)
            yield Cohort(members, units, Sample(whole, plan, weights > 0, weights, covariates))


def _design(plan: Plan, units: Array) -> Design:
    return Design(units, plan.df, [stratum.rank for stratum in plan.strata])
