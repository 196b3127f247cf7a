"""Least squares in one pass over the responses, with a second look at the few that need it."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxanova._design.plan import Plan
from jaxanova._engine.machine import Machine
from jaxanova._engine.tiles import map_responses
from jaxanova._kernels.projection import project, project_quickly
from jaxanova._models import own_systems
from jaxanova._models.cases import Cases, checksums, read_cases, status_of
from jaxanova._models.cohorts import Fitted, fit_cohorts, keeps_factors
from jaxanova._models.observations import Beside, Observations, Task, pieces
from jaxanova._models.operands import projection
from jaxanova._models.own_systems import Solved
from jaxanova._models.status import Status
from jaxanova._typing import Array


class Squares(NamedTuple):
    """What the pass keeps of every response. A response with a design of its own has NaN
    `coordinates` here, and its own in its cohort.
    """

    ss: Array  # (sources, responses), in the order of `plan.sources`
    coordinates: Array  # of the response less its shift, in the strata's bases
    shift: Array
    cross_products: Array | None  # the upper triangle of all scores' residual cross-products


class FirstPass(NamedTuple):
    squares: Squares
    status: Array
    n: Array
    sums: Array  # the checksums of the responses that have a design of their own
    cohorts: list[Fitted[Solved]]


def first_pass(observations: Observations) -> FirstPass:
    plan, blocks = observations.task.plan, observations.blocks
    if len(blocks.parts) == 1:
        ((_, only),) = observations.fit_blocks(_fit_block)
        return only
    whole = _blank(plan, _empty_squares(plan, blocks.size))
    for span, part in observations.fit_blocks(_fit_block):
        _fill(whole.squares, span, part.squares)
        whole.status[span], whole.n[span], whole.sums[span] = part.status, part.n, part.sums
        whole.cohorts.extend(c.placed(np.arange(span.start, span.stop)) for c in part.cohorts)
    return whole


def _empty_squares(plan: Plan, width: int) -> Squares:
    cells = plan.rows.shape[1]
    products = np.empty((cells * (cells + 1) // 2, width)) if cells > 1 else None
    ss, coordinates = np.empty((len(plan.sources), width)), np.empty((len(plan.constant), width))
    return Squares(ss, coordinates, np.empty(width), products)


def _blank(plan: Plan, squares: Squares) -> FirstPass:
    width = len(squares.shift)
    status, n = np.zeros(width, np.int8), np.full(width, plan.rows.size, np.int32)
    return FirstPass(squares, status, n, np.full(width, np.nan), [])


def _fill(squares: Squares, columns: Array | slice, values: tuple[Any, ...]) -> None:
    for field, value in zip(squares, values, strict=True):
        if field is not None:
            field[..., columns] = value


def _fit_block(machine: Machine, task: Task, block: Any, beside: Beside) -> FirstPass:
    plan, width = task.plan, block.shape[1]
    if beside.arrays:
        squares, doubtful = _empty_squares(plan, width), np.ones(width, bool)
    else:
        squares, doubtful = _project(machine, task, block)
    if task.zero_missing:
        for run in pieces(width, len(block), machine):
            doubtful[run] |= np.asarray((block[:, run] == 0).any(axis=0))
    suspects, found = np.flatnonzero(doubtful), _blank(plan, squares)
    _fill(squares, suspects, (np.nan,) * len(squares))
    for run in pieces(len(suspects), task.rows.size * (1 + beside.arrays), machine):
        cases = read_cases(task, block, beside, suspects[run])
        _second_look(machine.in_float64(), task, beside, cases, suspects[run], found)
        if beside.arrays:
            task.advance(run.stop - run.start)
    return found


@dataclass(frozen=True, eq=False)
class _Shifted:
    """A block less an offset, so that its values survive rounding to float32."""

    block: Any
    offset: Array
    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> Any:
        return self.block.shape

    def __getitem__(self, key: Any) -> Any:
        with np.errstate(invalid="ignore"):
            return self.block[key] - self.offset[key]


def _project(machine: Machine, task: Task, block: Any) -> tuple[Squares, Array]:
    """Fit every response as if it were complete, and mark those whose result is doubtful."""
    plan, operands = task.plan, projection(task.plan, task.rows, len(block))
    arrays, offset = [block], None
    narrowed = machine.dtype == np.float32 and not np.can_cast(block.dtype, np.float32)
    if narrowed and plan.absorbs_shift:
        offset = np.asarray(block[int(task.rows[0, 0])], float)
        arrays = [_Shifted(block, offset), offset]
    plain = task.rows.shape[1] == 1 and plan.absorbs_shift and plan.strata[0].df_residual > 0
    kernel = project_quickly if plain and machine.dtype == np.float64 else project
    out = map_responses(machine, kernel, operands, *arrays, work=_work(plan), advance=task.advance)
    if offset is not None:
        with np.errstate(invalid="ignore"):
            out["shift"] += offset
    return _squares(plan, out), out["doubtful"]


def _squares(plan: Plan, out: dict[str, Array]) -> Squares:
    out["ss"][[error for error in plan.errors if not plan.df[error]]] = 0
    return Squares(out["ss"], out["coordinates"], out["shift"], out.get("cross_products"))


def _work(plan: Plan) -> int:
    return max(plan.rows.shape[1] ** 2, int(plan.df.sum() - plan.df[plan.errors].sum()))


def _second_look(
    machine: Machine, task: Task, beside: Beside, cases: Cases, columns: Array, found: FirstPass
) -> None:
    """Find why some responses are doubtful, and fill in `found` for those that can be fitted."""
    plan, status = task.plan, status_of(task, cases)
    n = np.count_nonzero(cases.weights, axis=0) * task.rows.shape[1]
    found.status[columns], found.n[columns] = status, n
    own_design = (n < task.rows.size) | bool(beside.arrays)
    if (again := (status == Status.FITTED) & ~own_design).any():
        in_order = np.arange(task.rows.size).reshape(task.rows.shape)
        operands, y = projection(plan, in_order, in_order.size), cases.y[..., again]
        out = map_responses(machine, project, operands, y.reshape(-1, y.shape[2]), work=_work(plan))
        _fill(found.squares, columns[again], _squares(plan, out))
    if not (alone := (status == Status.FITTED) & own_design).any():
        return
    cases, columns = cases if alone.all() else cases.take(alone), columns[alone]
    found.status[columns], found.sums[columns] = Status.SINGULAR, checksums(cases.y)
    quick, careful = (functools.partial(own_systems.solve, machine, c) for c in (False, True))
    factors = beside.weights is not None and keeps_factors(plan)
    for cohort in fit_cohorts(plan, cases, (quick, careful), factors):
        fitted = cohort.placed(columns)
        places, solved = fitted.cohort.members.columns, fitted.record
        found.status[places] = Status.FITTED
        _fill(found.squares, places, (solved.ss, np.nan, solved.shift, solved.cross_products))
        found.cohorts.append(fitted)
