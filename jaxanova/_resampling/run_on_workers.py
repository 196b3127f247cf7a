"""Run a job on a Dask cluster. Arrangements meet each block of responses where that lies."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxanova._engine.blocks import delayed, gather, opaque
from jaxanova._engine.threads import Advance, ignore
from jaxanova._models.observations import Beside, Observations
from jaxanova._resampling.job import Job, Maxima, Observed, Tile, cut, order_of
from jaxanova._resampling.reading import Block
from jaxanova._resampling.run_here import prepared_tiles
from jaxanova._resampling.tally import Tally
from jaxanova._resampling.waves import Counted, in_waves, run_wave
from jaxanova._typing import Array


class _Prepared(NamedTuple):
    """A block's tiles, as a worker keeps them."""

    tiles: Sequence[Tile]
    observed: Sequence[Observed]


def run_on_workers(
    client: Any, job: Job, observations: Observations, tally: Tally, ran: Advance
) -> None:
    """A lost worker's blocks are made again."""
    prepare = _prepare_there if observations.blocks.remote else _prepare_here
    held, by_tile = prepare(client, job, observations, tally)
    job, places = dataclasses.replace(job, order=order_of(by_tile)), np.concatenate(by_tile)
    shared, threads = client.compute(opaque(job)), max(1, sum(client.nthreads().values()))

    def submit(span: range) -> Any:
        parts = [client.submit(_run_block, shared, span, block, pure=False) for block in held]
        return client.submit(_finish, shared, *parts)

    rest = range(tally.align(places), tally.count)
    spans = cut(rest, _task_length(job, len(rest), len(held), threads))
    finished = gather(client, map(submit, spans), 2 * threads)
    for span, (maxima, reached) in zip(spans, finished, strict=True):
        tally.raise_maxima(span, maxima)
        tally.record(places, tally.reached[places] + reached, span.stop)
        ran(len(span) * tally.size)
        tally.checkpoint.save()


def _task_length(job: Job, count: int, blocks: int, threads: int) -> int:
    """A task uploads its block, so on accelerators it is as long as leaves no worker idle."""
    sizes = job.sizes
    if job.machine.kind == "cpu":
        return sizes.batch
    if job.sweep:  # Every task in flight holds its maps, and one thread sweeps them.
        return max(min(sizes.stretch, count) // (2 * threads), sizes.batch)
    return max(min(sizes.stretch, -(-count // -(-threads // blocks))), sizes.batch)


def _prepare_here(
    client: Any, job: Job, observations: Observations, tally: Tally
) -> tuple[list[Any], list[Array]]:
    """Send local tiles as a task. Unlike scattered data, that survives the loss of a worker."""
    tiles = list(prepared_tiles(job, observations, tally))
    return [client.compute(opaque(_Prepared(tiles, ())))], [tile.places for tile in tiles]


def _prepare_there(
    client: Any, job: Job, observations: Observations, tally: Tally
) -> tuple[list[Any], list[Array]]:
    blocks, shared, tasks = observations.blocks, opaque(job), []
    for part, span in zip(blocks.parts, blocks.spans, strict=True):
        if ((job.tested >= span.start) & (job.tested < span.stop)).any():
            beside = observations.beside.within(span)
            tasks.append(delayed(_prepare_block, shared, part, span.start, beside))
    held, by_tile = client.compute(tasks), []
    for block in gather(client, [client.submit(_observed, future) for future in held], len(held)):
        for observed in block:
            tally.observe(observed)
            by_tile.append(observed.places)
    return held, by_tile


def _prepare_block(job: Job, values: Any, start: int, beside: Beside) -> _Prepared:
    return _Prepared(*zip(*job.prepare(Block(values, start, beside)), strict=True))


def _observed(prepared: _Prepared) -> Sequence[Observed]:
    return prepared.observed


def _run_block(job: Job, span: range, prepared: _Prepared) -> list[Counted]:
    return [run_wave(wave, span, 1, ignore) for wave in in_waves(job, prepared.tiles)]


def _finish(job: Job, *blocks: list[Counted]) -> tuple[Maxima, Array]:
    partials, reached = zip(*(wave for block in blocks for wave in block), strict=True)
    return job.finish(*partials), np.concatenate(reached)
