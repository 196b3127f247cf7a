"""The programs that the workloads would launch on a card, sized by the engine for a whole brain."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from workloads import FEW, Workload, subjects

import jaxanova as ja
from jaxanova._engine import tiles
from jaxanova._engine.machine import Machine
from jaxanova._kernels.arrangements import spell_out
from jaxanova._models import own_systems
from jaxanova._resampling import permuting, waves
from jaxanova._resampling.reading import Block
from jaxanova._resampling.sizes import BATCH_SHARE, choose_sizes
from jaxanova._resampling.statistic import Portion

RESPONSES, PERMUTATIONS = 230_000, 5000


@dataclasses.dataclass(frozen=True)
class Card(Machine):
    """One accelerator with `free` bytes, in a host of 128 GB and 16 cores."""

    budget: int | None = 64 * 10**9
    max_threads: int | None = 16
    free: int = 0
    device_count = 1

    @property
    def device_memory(self) -> int:
        return self.free


class Program(NamedTuple):
    """A jitted function, the shapes of its arguments, and the bytes that the engine allows it."""

    name: str
    dtype: np.dtype
    function: Any
    arguments: Any
    budget: int
    size: str
    static: dict[str, Any] = {}  # noqa: RUF012


def shapes_of(tree: Any, dtype: np.dtype, width: int | None = None) -> Any:
    """Describe arrays, with floats in `dtype`, and if given with another width."""

    def shape(array: np.ndarray) -> jax.ShapeDtypeStruct:
        lengths = array.shape if width is None else (*array.shape[:-1], width)
        return jax.ShapeDtypeStruct(lengths, array.dtype)

    return jax.tree.map(shape, tiles.cast(tree, dtype))


def programs_of(workload: Workload, card: Card) -> Iterator[Program]:
    """Run a workload on the CPU, watching which kernels it calls."""
    runs, start = [], tiles._Run.__init__

    def watched(run: Any, *arguments: Any) -> None:
        runs.append(arguments)
        start(run, *arguments)

    with mock.patch.object(tiles._Run, "__init__", watched):
        fit = workload.fit()
        resampling = [_resampling(fit, options, card) for options in workload.permutations]
    for machine, kernel, shared, arrays, work in runs:
        if card.platform == "gpu" or machine.dtype == np.float32:
            own = dataclasses.replace(card, precision=machine.dtype.name)
            # Only ill-conditioned responses get the careful solver, which takes the same arrays.
            is_solver = kernel in own_systems.KERNELS.values()
            for one in own_systems.KERNELS.values() if is_solver else [kernel]:
                yield _fitting(own, one, shared, arrays, work)
    for programs in resampling:
        yield from programs


def _fitting(card: Card, kernel: Any, shared: Any, arrays: Any, work: int) -> Program:
    inputs = tiles.elements_of(arrays)
    width, chunk = tiles.tile_shape(card, inputs, max(inputs, work), RESPONSES)
    columns = [
        jax.ShapeDtypeStruct((*array.shape[:-1], width), tiles.staged_dtype(array, card.dtype))
        for array in arrays
    ]
    arguments = shapes_of(shared, card.dtype), jax.ShapeDtypeStruct((), np.int32), *columns
    name = kernel.func.__name__ if isinstance(kernel, functools.partial) else kernel.__name__
    program = tiles.tile_program(kernel, chunk, card.kind)
    return Program(name, card.dtype, program, arguments, tiles.tile_budget(card), f"{width:,}")


class _Planned(Exception):
    """Carries a plan out of `permute`, before it is run."""


def _resampling(fit: ja.Fit, options: dict[str, Any], card: Card) -> list[Program]:
    def stop(plan: Any, test: Any) -> None:
        raise _Planned(plan, test)

    try:
        with mock.patch.object(permuting, "_run_test", stop):
            fit.permute(n_permutations=PERMUTATIONS, **options)
    except _Planned as planned:
        plan, test = planned.args
    data, problem = plan.results.observations, test.method.problem
    card = dataclasses.replace(card, precision=data.machine.precision)
    statistic, responses = problem.portions[-1]
    problem = dataclasses.replace(problem, portions=(Portion(statistic, np.arange(RESPONSES)),))
    sweep = permuting._sweep(plan, test, plan.near) if plan.near else None
    sizes = choose_sizes(card, problem, sweep, PERMUTATIONS, [RESPONSES])
    (shape,), dtype, budget = sizes.shapes, card.dtype, int(card.free * BATCH_SHARE)

    block = Block(data.blocks.read(0), 0, data.beside)
    operands, _ = statistic.prepare(data.machine.in_float64(), block, responses)
    sent = shapes_of(statistic.draws(*problem.scheme.arrangements(0, sizes.batch, 0)), dtype)
    with jax.enable_x64(dtype == np.float64):
        draws = jax.eval_shape(spell_out, sent)
    arguments = (
        draws,
        jax.ShapeDtypeStruct((sizes.batch,), bool),
        shapes_of(statistic.constants, dtype),
        *shapes_of((operands, np.ones(FEW)), dtype, shape.width),
    )
    static = {
        "kernel": statistic.kernel,
        "sides": problem.scale.sides,
        "keep": sweep is not None,
        "chunk": shape.chunk,
    }
    # The maps of every tile stay until the batch is done.
    maps = sizes.batch * RESPONSES * dtype.itemsize if sweep else 0
    name = " ".join([type(statistic).__name__, *sorted(set(options) - {"terms", "method"})])
    size = f"{shape.width:,} x {sizes.batch}"
    found = [
        Program(name, dtype, waves.tile_program(card.kind), arguments, budget - maps, size, static)
    ]
    if jax.tree.structure(draws) != jax.tree.structure(sent):
        found.append(Program("spell_out", dtype, waves.spelling_program, (sent,), budget, size))
    return found


def pure_functions(card: Card) -> Iterator[Program]:
    """These are not tiled, so they may have the whole card."""
    dtype, design = np.dtype(np.float32), ja.Design("~ a * b + age", subjects(120))
    for function, height in ((functools.partial(ja.sums_of_squares, design), 120), (ja.yates, 128)):
        y, name = (
            jax.ShapeDtypeStruct((height, RESPONSES), dtype),
            getattr(function, "func", function),
        )
        yield Program(name.__name__, dtype, jax.jit(function), (y,), card.free, f"{RESPONSES:,}")
