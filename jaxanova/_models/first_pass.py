"""One pass over the responses, with a second look at the few that need it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxanova._design.plan import Plan
from jaxanova._engine.blocks import Blocks, map_blocks
from jaxanova._engine.machine import Machine
from jaxanova._engine.threads import Advance, ignore, progress_bar
from jaxanova._engine.tiles import map_responses
from jaxanova._kernels.projection import project, project_quickly
from jaxanova._messages import InputError
from jaxanova._models.evidence import Status
from jaxanova._models.observations import pieces, take
from jaxanova._models.operands import projection
from jaxanova._models.own_systems import Cases, solve_cases
from jaxanova._typing import Array

_WEIGHTS = ""


class Task(NamedTuple):
    """`rows`, (units, cells), says where the plan's observations lie in a block."""

    plan: Plan
    rows: Array
    zero_missing: bool
    min_coverage: float
    advance: Advance = ignore


def first_pass(
    machine: Machine,
    task: Task,
    blocks: Blocks,
    weights: Array | None,
    covariates: Mapping[str, Array],
) -> dict[str, Array]:
    """Give the arrays of an `Evidence`. Weights and covariates are (observations, responses)."""
    beside = {**covariates, **({} if weights is None else {_WEIGHTS: weights})}
    extras = [{name: values[:, span] for name, values in beside.items()} for span in blocks.spans]
    arrays: dict[str, Array] = {}
    own: dict[str, list[Array]] = {}
    with progress_bar(machine.progress, blocks.size, "Fitting", "responses") as advance:
        remote = blocks.client is not None
        task = task if remote else task._replace(advance=advance)
        for span, part in zip(
            blocks.spans, map_blocks(machine, _fit_block, task, blocks, extras), strict=True
        ):
            for name, values in part.items():
                if name.startswith("own_"):
                    own.setdefault(name, []).append(
                        values + span.start if name == "own_index" else values
                    )
                elif len(blocks.parts) == 1:
                    arrays[name] = values
                else:
                    if name not in arrays:
                        arrays[name] = np.empty((*values.shape[:-1], blocks.size), values.dtype)
                    arrays[name][..., span] = values
            advance((span.stop - span.start) * remote)
    return arrays | {name: np.concatenate(parts, axis=-1) for name, parts in own.items()}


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


def _project(machine: Machine, task: Task, block: Any) -> dict[str, Array]:
    plan = task.plan
    operands = projection(plan, task.rows, len(block))
    arrays, offset = [block], None
    if (
        machine.dtype == np.float32
        and plan.absorbs_shift
        and not np.can_cast(block.dtype, np.float32)
    ):
        offset = np.asarray(block[int(task.rows[0, 0])], float)
        arrays = [_Shifted(block, offset), offset]
    plain = task.rows.shape[1] == 1 and plan.absorbs_shift and plan.strata[0].df_residual > 0
    kernel = project_quickly if plain and machine.dtype == np.float64 else project
    out = map_responses(machine, kernel, operands, *arrays, work=_work(plan), advance=task.advance)
    if offset is not None:
        with np.errstate(invalid="ignore"):
            out["shift"] += offset
    return out


def _work(plan: Plan) -> int:
    return max(plan.rows.shape[1] ** 2, int(plan.df.sum() - plan.df[plan.errors].sum()))


def _fit_block(
    machine: Machine, task: Task, block: Any, beside: Mapping[str, Array]
) -> dict[str, Array]:
    plan, (units, cells), width = task.plan, task.rows.shape, block.shape[1]
    if beside:
        heights = {"ss": len(plan.sources), "coordinates": len(plan.constant)}
        heights |= {"cross_products": cells * (cells + 1) // 2} if cells > 1 else {}
        out = {name: np.empty((height, width)) for name, height in heights.items()}
        out["shift"], doubtful = np.empty(width), np.ones(width, bool)
    else:
        out = _project(machine, task, block)
        doubtful = out.pop("doubtful")
        for part in pieces(width, len(block), machine) if task.zero_missing else ():
            doubtful[part] |= np.asarray((block[:, part] == 0).any(axis=0))
    out["ss"][[error for error in plan.errors if not plan.df[error]]] = 0
    suspects = np.flatnonzero(doubtful)
    for values in out.values():
        values[..., suspects] = np.nan
    out["status"], out["n"] = np.zeros(width, np.int8), np.full(width, units * cells, np.int32)
    own: dict[str, list[Array]] = {}
    for part in pieces(len(suspects), task.rows.size * (1 + len(beside)), machine):
        columns = suspects[part]
        for name, values in _second_look(machine.in_float64(), task, block, beside, columns, out):
            own.setdefault(name, []).append(values)
        task.advance(len(columns) * bool(beside))
    return out | {name: np.concatenate(parts, axis=-1) for name, parts in own.items()}


def _per_unit(name: str, values: Array) -> Array:
    """Reduce (units, cells, k) to (units, k); NaN if any cell is missing."""
    low, high = values.min(axis=1), values.max(axis=1)
    if name == _WEIGHTS and ((values < 0) | np.isinf(values)).any():
        raise InputError("Some weights are negative or infinite. Use 0 or NaN to drop a value.")
    if ((low < high) & ((low > 0) | (name != _WEIGHTS))).any():
        raise InputError(
            f"{f'The covariate {name!r} varies' if name else 'The weights vary'} within subjects. "
            "With subject=, give each subject one value per response."
        )
    return np.asarray(low, float)


def _second_look(
    machine: Machine,
    task: Task,
    block: Any,
    beside: Mapping[str, Array],
    columns: Array,
    out: dict[str, Array],
) -> list[tuple[str, Array]]:
    """Find why some responses are doubtful, and fill in `out` for those that can be fitted."""
    plan, y = task.plan, take(block, task.rows, columns)
    present: Any = ~((np.isnan(y) | (y == 0)) if task.zero_missing else np.isnan(y)).any(axis=1)
    covariates = {
        name: _per_unit(name, values[:, columns].reshape(y.shape))
        for name, values in beside.items()
    }
    weights = covariates.pop(_WEIGHTS, None)
    for usable in [
        *map(np.isfinite, covariates.values()),
        *([] if weights is None else [weights > 0]),
    ]:
        present &= usable
    count = present.sum(axis=0)
    low, high = (
        f(y, axis=(0, 1), where=present[:, None], initial=x)
        for f, x in ((np.min, np.inf), (np.max, -np.inf))
    )
    gaps = count < len(y)
    with np.errstate(all="ignore"):
        spread = high.astype(float) - low
        causes = {
            Status.EMPTY: count == 0,
            Status.SPARSE: count < task.min_coverage * len(y) - 1e-9,
            Status.INFINITE: np.isinf(low) | np.isinf(high),
            Status.CONSTANT: low == high,
            Status.EXTREME: (spread < 1e-135) | (np.maximum(high, -low).astype(float) > 1e145),
            Status.UNBALANCED: gaps & plan.options.restricted,
        }
    status = np.select(list(causes.values()), list(map(int, causes)), 0)
    alone = (status == 0) & (gaps | bool(beside))

    if len(again := np.flatnonzero((status == 0) & ~alone)):
        operands = projection(
            plan, np.arange(task.rows.size).reshape(task.rows.shape), task.rows.size
        )
        found = map_responses(
            machine, project, operands, y[..., again].reshape(-1, len(again)), work=_work(plan)
        )
        found["ss"][[error for error in plan.errors if not plan.df[error]]] = 0
        for name in found.keys() - {"doubtful"}:
            out[name][..., columns[again]] = found[name]

    own = []
    if len(chosen := np.flatnonzero(alone)):
        unit_weights = np.square(plan.root_weights)[:, None] if weights is None else weights
        cases = Cases(
            np.where(present[:, None], y, 0),
            np.where(present, unit_weights, 0),
            {name: np.where(present, x, 0) for name, x in covariates.items()},
        )
        status[chosen] = Status.SINGULAR
        for solved, found in solve_cases(
            machine, plan, cases if alone.all() else cases.take(chosen)
        ):
            status[chosen[solved]], places = Status.FITTED, columns[chosen[solved]]
            for name in found.keys() & out.keys():
                out[name][..., places] = found.pop(name)
            own += [("own_index", places), *found.items()]
    out["status"][columns], out["n"][columns] = status, count * y.shape[1]
    return own
