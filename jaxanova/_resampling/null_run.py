"""Run all the batches of one permutation test, here or on Dask workers, reducing each at once."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxanova._clusters.clusters import Features, Sweep
from jaxanova._engine.blocks import Blocks, active_client, delayed, gather, opaque
from jaxanova._engine.machine import Machine
from jaxanova._engine.spill import Store
from jaxanova._engine.threads import in_threads, progress_bar
from jaxanova._engine.tiles import device_memory, placement
from jaxanova._resampling.checkpoint import Checkpoint
from jaxanova._resampling.freedman_lane import Batch, Partial, Problem, Tile, tie_tolerance
from jaxanova._typing import Array

# Given a block, its place among the responses and some of its columns, gives their scores.
Scores = Callable[[Any, slice, Array], Array]


class Null(NamedTuple):
    """`maxima`, (4, arrangements), holds the statistic, cluster size, cluster mass and TFCE."""

    observed: Array
    features: Features | None
    reached: Array
    maxima: Array


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs beside the responses."""

    problem: Problem
    batch: Batch
    sweep: Sweep | None
    width: int

    def prepare(
        self, scores: Scores, block: Any, span: slice, columns: Array, threads: int = 1
    ) -> Iterator[tuple[Tile, Array]]:
        def tile(start: int) -> tuple[Tile, Array]:
            part = scores(block, span, columns[start : start + self.width])
            return self.problem.tile(self.batch.machine, part, self.width)

        return in_threads(tile, range(0, len(columns), self.width), threads)

    def partial(self, span: tuple[int, int], tiles: Sequence[Tile]) -> Partial:
        return self.problem.on_tiles(self.batch, *span, tiles)

    def finish(self, *partials: Partial) -> tuple[Array, Array]:
        maxima = np.zeros((4, len(partials[0].largest)))
        maxima[0] = np.max([partial.largest for partial in partials], axis=0)
        for row in range(maxima.shape[1]) if self.sweep else ():
            assert self.sweep
            values = np.concatenate([piece[row] for partial in partials for piece in partial.maps])
            maxima[1:, row] = self.problem.features(self.sweep, values).maxima()
        return maxima, np.concatenate([partial.reached for partial in partials])


def make_job(
    machine: Machine,
    problem: Problem,
    sweep: Sweep | None,
    count: int,
    seed: int | None,
    widths: Sequence[int],
) -> Job:
    """Size tiles and batches so that a tile's products stay in cache and its maps in budget."""
    units, rank = problem.basis.shape
    size = 32
    if rank * problem.scores <= 8 and problem.groups is None:
        size = 512 if count >= 2048 * machine.threads else 128
    # A thread holds a few copies of its batch of rearranged bases.
    while size > 8 and 64 * machine.threads * size * problem.basis.size > machine.memory:
        size //= 2
    if sweep:
        # Ctrl-C waits for the running batches, so those with TFCE are kept short.
        most = min(size, 32 if sweep.exponents else 64)
        size = int(np.clip(machine.memory // (32 * machine.threads * sum(widths)), 1, most))
    on_cpu = (machine.platform or jax.default_backend()) == "cpu"
    width = (1024 if sweep else 4096) if on_cpu else 16_384
    values = units * problem.scores
    products = size * rank * (rank if problem.groups is not None else problem.scores)
    room = min(max(machine.memory // (128 * machine.threads), 1 << 18), 1 << 25)
    widest = min(4 * max(widths) - 1, (1 << 23) // products, room // values)
    while width > max(widest, 16):
        width //= 2
    return Job(problem, Batch(machine, (), size, seed, sweep is not None), sweep, width)


def run_null(
    job: Job,
    blocks: Blocks,
    scores: Scores,
    tested: Array,
    count: int,
    checkpoint: Checkpoint,
    label: str,
) -> Null:
    """Find the null distributions over `count` arrangements, for the responses in `tested`."""
    client = active_client()
    columns = [np.flatnonzero(tested[span]) for span in blocks.spans]
    if client and blocks.remote:
        tiles, witness = _prepare_remotely(client, job, blocks, scores, columns)
    else:
        tiles, witness = _prepare_here(job, blocks, scores, columns, resident=not client)
    observed = witness[0]
    checkpoint.vouch(f"data {label}", witness)
    features = job.problem.features(job.sweep, observed) if job.sweep else None
    top = (np.abs(observed) if job.problem.sides == 2 else observed).max()
    own = np.array([top, *(features.maxima() if features else [0, 0, 0])])

    # Counts and the number done share an array, so that no interruption can part them.
    maxima = checkpoint.arrays.setdefault(f"maxima {label}", np.tile(own[:, None], count))
    tally = checkpoint.arrays.setdefault(f"tally {label}", np.ones(len(observed) + 1, np.int64))
    done, size = int(tally[0]), job.batch.size
    spans = [(start, min(start + size, count)) for start in range(done, count, size)]
    machine = job.batch.machine
    if client:
        results = _run_remotely(client, job, tiles, spans, scattered=blocks.remote)
    else:
        results = in_threads(lambda s: job.finish(job.partial(s, tiles)), spans, machine.threads)
    try:
        with progress_bar(machine.progress, count, label, "permutations", done) as advance:
            for (start, stop), (found, reached) in zip(spans, results, strict=True):
                maxima[:, start:stop] = found
                tally += np.r_[stop - start, reached]
                advance(stop - start)
                checkpoint.save()
    finally:
        checkpoint.save(now=True)
    # An arrangement that ties with the observed one has the same map, but for rounding.
    tied = np.abs(maxima[0] - top) <= 2 * tie_tolerance(machine.dtype) * math.sqrt(abs(top))
    return Null(observed, features, tally[1:], np.where(tied, np.maximum(maxima.T, own).T, maxima))


def _prepare_here(
    job: Job, blocks: Blocks, scores: Scores, columns: list[Array], resident: bool
) -> tuple[list[Any], Array]:
    """Keep tiles on the devices if they fit, or else in memory, or else on disk."""
    machine, problem = job.batch.machine, job.problem
    count = sum(-(-len(part) // job.width) for part in columns)
    shape = (count, len(problem.basis), problem.scores, job.width)
    size = math.prod(shape) * machine.dtype.itemsize
    on_devices = device_memory(machine.devices[:1]) or machine.memory
    resident = resident and size <= on_devices // 2
    store = None if resident else Store(shape, machine.dtype, machine.memory // 2)
    tiles, witnesses = list[Tile](), []
    for block, span, part in zip(blocks, blocks.spans, columns, strict=True):
        for tile, witness in job.prepare(
            scores, block, span, part, 1 if store else machine.threads
        ):
            if store:
                store.write(len(tiles), tile.residuals[None])
                tiles.append(tile._replace(residuals=None))
            else:
                with jax.enable_x64(machine.dtype == np.float64):
                    data = jax.device_put(tile[:2], placement(machine.devices))
                tiles.append(Tile(data[0], data[1], tile.filled))
            witnesses.append(witness)
    if store:
        tiles = [t._replace(residuals=r) for t, r in zip(tiles, store.finish(), strict=True)]
    return tiles, np.hstack(witnesses)


def _prepare_block(job: Job, *arguments: Any) -> tuple[tuple[Tile, ...], Array]:
    tiles, witnesses = zip(*job.prepare(*arguments), strict=True)
    return tiles, np.hstack(witnesses)


def _witness(prepared: tuple[Any, Array]) -> Array:
    return prepared[1]


def _partial(job: Job, span: tuple[int, int], prepared: tuple[Sequence[Tile], Any]) -> Partial:
    return job.partial(span, prepared[0])


def _prepare_remotely(
    client: Any, job: Job, blocks: Blocks, scores: Scores, columns: list[Array]
) -> tuple[list[Any], Array]:
    shared = opaque(job), opaque(scores)
    parts = zip(blocks.parts, blocks.spans, columns, strict=True)
    futures = client.compute([delayed(_prepare_block, *shared, *p) for p in parts if len(p[2])])
    witnesses = [client.submit(_witness, future) for future in futures]
    return futures, np.hstack(list(gather(client, witnesses, len(witnesses))))


def _run_remotely(
    client: Any, job: Job, tiles: list[Any], spans: list[tuple[int, int]], scattered: bool
) -> Iterator[tuple[Array, Array]]:
    """Each batch meets each block where that lies. A lost worker's blocks are made again."""
    if not scattered:
        # As a task, and not scattered, local data survives the loss of a worker.
        local = [tile._replace(residuals=np.asarray(tile.residuals)) for tile in tiles]
        tiles = client.compute([opaque((local, None))])
    shared = client.compute(opaque(job))

    def submit(span: tuple[int, int]) -> Any:
        partials = [client.submit(_partial, shared, span, block, pure=False) for block in tiles]
        return client.submit(Job.finish, shared, *partials)

    return gather(client, map(submit, spans), 2 * max(1, sum(client.nthreads().values())))
