"""The responses as they were read, and the way back to them for what a fit cannot keep."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxanova._design.plan import Plan
from jaxanova._engine.blocks import Blocks, map_blocks
from jaxanova._engine.machine import Machine
from jaxanova._engine.threads import Advance, ignore, progress_bar
from jaxanova._typing import Array

Result = TypeVar("Result")


class Beside(NamedTuple):
    """Weights and covariates that differ by response, each (observations, responses)."""

    weights: Array | None = None
    covariates: Mapping[str, Array] = {}

    @property
    def arrays(self) -> int:
        return len(self.covariates) + (self.weights is not None)

    def within(self, span: slice) -> Beside:
        weights = None if self.weights is None else self.weights[:, span]
        return Beside(weights, {name: x[:, span] for name, x in self.covariates.items()})


class Task(NamedTuple):
    """How to read a block. `rows`, (units, cells), says where the plan's observations lie in it."""

    plan: Plan
    rows: Array
    zero_missing: bool
    min_coverage: float
    advance: Advance = ignore


def pieces(count: int, height: int, machine: Machine, most: int = 2_000_000) -> Iterator[slice]:
    """Cut columns of this height into runs that are cheap to hold several copies of."""
    step = max(1, min(most, machine.memory // 128) // height)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def read_columns(block: Any, rows: Array, columns: Array) -> Array:
    """Give some columns of a block on the host, as floats of shape (*rows.shape, columns).

    The result may be a view of the block, and must not be written to.
    """
    in_a_run = len(columns) and (np.diff(columns) == 1).all()
    if in_a_run or isinstance(block, jax.Array):
        key = slice(columns[0], columns[-1] + 1) if in_a_run else columns
        with jax.enable_x64(block.dtype.itemsize == 8):
            values = np.asarray(block[:, key])
    else:
        values = np.take(block, columns, axis=1) if block.flags.c_contiguous else block[:, columns]
    in_order = np.array_equal(rows.ravel(), np.arange(len(values)))
    values = values.reshape(*rows.shape, len(columns)) if in_order else values[rows]
    return np.asarray(values, np.float32 if np.can_cast(values.dtype, np.float32) else float)


@dataclass(frozen=True, eq=False)
class Observations:
    """`names` has a name for each row of the table, such as its file."""

    task: Task
    blocks: Blocks
    machine: Machine
    names: Sequence[object]
    beside: Beside = field(default_factory=Beside)

    def sample(self, columns: Array) -> Array:
        """Give the plan's observations, (n, columns), of some responses in rising order."""
        parts, rows = [], self.task.rows.ravel()
        for index, span in enumerate(self.blocks.spans):
            if len(inside := columns[(columns >= span.start) & (columns < span.stop)]):
                parts.append(read_columns(self.blocks.read(index), rows, inside - span.start))
        values = np.hstack(parts)
        return np.where(values == 0, np.nan, values) if self.task.zero_missing else values

    def fit_blocks(
        self, fit: Callable[[Machine, Task, Any, Beside], Result]
    ) -> Iterator[tuple[slice, Result]]:
        """Yield each block's place among the responses and its fit, made here or on workers."""
        blocks, remote = self.blocks, self.blocks.client is not None
        besides = [self.beside.within(span) for span in blocks.spans]
        with progress_bar(self.machine.progress, blocks.size, "Fitting", "responses") as advance:
            task = self.task if remote else self.task._replace(advance=advance)
            fits = map_blocks(self.machine, fit, task, blocks, besides)
            for span, result in zip(blocks.spans, fits, strict=True):
                yield span, result
                if remote:
                    advance(span.stop - span.start)
