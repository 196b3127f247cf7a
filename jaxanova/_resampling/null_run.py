"""Run all the batches of one job, here or on Dask workers, reducing each at once."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxanova._clusters.clusters import Features
from jaxanova._engine.blocks import active_client, delayed, gather, opaque
from jaxanova._engine.spill import Shelf, Shelved
from jaxanova._engine.threads import in_threads, progress_bar
from jaxanova._engine.tiles import device_memory, placement
from jaxanova._models.observations import Beside, Observations
from jaxanova._resampling.batches import Finished, Job, Maxima, Observed, Partial, Tile
from jaxanova._resampling.checkpoint import Checkpoint
from jaxanova._resampling.reading import Block
from jaxanova._resampling.scales import Seen
from jaxanova._typing import Array

# Operands that are several times the responses take no more of the host's memory than this.
_BULKY_BYTES = 300_000_000


class Null(NamedTuple):
    """The observed map of the tested responses, in rising order, and its null distributions.

    `reached` counts the arrangements at or above each response's statistic. `rounded` says that
    they were run in float32.
    """

    seen: Seen
    features: Features | None
    reached: Array
    maxima: Maxima
    rounded: bool


class _Prepared(NamedTuple):
    """A block's tiles, as a worker keeps them."""

    tiles: Sequence[Tile]
    observed: Observed | None


def run_null(
    job: Job, observations: Observations, count: int, checkpoint: Checkpoint, label: str
) -> Null:
    """Find the null distributions over `count` arrangements, of which the first is observed."""
    client = active_client()
    if client and observations.blocks.remote:
        held, observed = _prepare_remotely(client, job, observations)
    else:
        held, observed = _prepare_here(job, observations, on_devices=not client)
        held = _send(client, held) if client else held
    order = np.argsort(observed.responses)
    seen = Seen(*(values[order] for values in observed.seen))
    if (np.diff(order) < 0).any():
        job = dataclasses.replace(job, order=order)
    checkpoint.vouch(f"data {label}", seen.height, observed.checksum[order])

    scale = job.problem.scale
    features = job.sweep(seen.exact, scale.quick_size) if job.sweep else None
    sizes = np.abs(seen.exact) if scale.sides == 2 else seen.exact
    peak = int(np.argmax(np.nan_to_num(sizes, nan=-np.inf)))
    own = np.array([sizes[peak], *(features.maxima() if features else [0, 0, 0])])[:, None]

    # Counts and the number done share an array, so that no interruption can part them.
    maxima = checkpoint.arrays.setdefault(f"maxima {label}", np.tile(own, count))
    tally = checkpoint.arrays.setdefault(f"tally {label}", np.ones(len(order) + 1, np.int64))
    done = int(tally[0])
    spans = [range(start, min(start + job.batch, count)) for start in range(done, count, job.batch)]
    batches = _run_remotely(client, job, held, spans) if client else _run_here(job, held, spans)
    try:
        with progress_bar(job.machine.progress, count, label, "permutations", done) as advance:
            for span, finished in zip(spans, batches, strict=True):
                maxima[:, span.start : span.stop] = finished.maxima
                tally += np.r_[len(span), finished.reached]
                advance(len(span))
                checkpoint.save()
    finally:
        checkpoint.save(now=True)

    # An arrangement that ties with the observed one has the same map, but for rounding.
    top = abs(seen.height[peak]) if scale.sides == 2 else seen.height[peak]
    tied = np.abs(Maxima(*maxima).statistic - top) <= top - seen.threshold[peak]
    untied = Maxima(*np.where(tied, np.maximum(maxima, own), maxima))
    return Null(seen, features, tally[1:], untied, observed.rounded)


def _prepare_here(
    job: Job, observations: Observations, on_devices: bool
) -> tuple[list[Any], Observed]:
    """Keep tiles on the devices, or for workers in memory, while they fit; then on disk."""
    machine, blocks = job.machine, observations.blocks
    accelerator = device_memory(machine.devices[:1]) if on_devices else None
    room = (accelerator or machine.memory) // 2
    if not accelerator and any(p.statistic.cost.bulky for p in job.problem.portions):
        room = min(room, _BULKY_BYTES)
    shelf, tiles, found = Shelf(), [], []
    for values, span in zip(blocks, blocks.spans, strict=True):
        block = Block(values, span.start, observations.beside.within(span))
        for tile, observed in job.prepare(block, machine.threads):
            room -= sum(leaf.nbytes for leaf in jax.tree.leaves(tile.data))
            if room < 0:
                tile = tile._replace(data=shelf.put(tile.data))
            elif on_devices:
                with jax.enable_x64(machine.dtype == np.float64):
                    tile = tile._replace(data=jax.device_put(tile.data, placement(machine.devices)))
            tiles.append(tile)
            found.append(observed)
    return tiles, Observed.join(found)


def _run_here(job: Job, tiles: list[Tile], spans: list[range]) -> Iterator[Finished]:
    return in_threads(lambda span: job.finish(job.partial(span, tiles)), spans, job.machine.threads)


# On workers


def _send(client: Any, tiles: list[Tile]) -> list[Any]:
    """Send local tiles as a task. Unlike scattered data, that survives the loss of a worker."""
    loaded = [t._replace(data=t.data.load()) if isinstance(t.data, Shelved) else t for t in tiles]
    return [client.compute(opaque(_Prepared(loaded, None)))]


def _prepare_remotely(
    client: Any, job: Job, observations: Observations
) -> tuple[list[Any], Observed]:
    blocks, shared, tasks = observations.blocks, opaque(job), []
    tested = np.concatenate([portion.responses for portion in job.problem.portions])
    for part, span in zip(blocks.parts, blocks.spans, strict=True):
        if ((tested >= span.start) & (tested < span.stop)).any():
            beside = observations.beside.within(span)
            tasks.append(delayed(_prepare_block, shared, part, span.start, beside))
    futures = client.compute(tasks)
    observed = [client.submit(_observed, future) for future in futures]
    return futures, Observed.join(list(gather(client, observed, len(observed))))


def _prepare_block(job: Job, values: Any, start: int, beside: Beside) -> _Prepared:
    tiles, observed = zip(*job.prepare(Block(values, start, beside)), strict=True)
    return _Prepared(tiles, Observed.join(observed))


def _observed(prepared: _Prepared) -> Observed | None:
    return prepared.observed


def _partial(job: Job, span: range, prepared: _Prepared) -> Partial:
    return job.partial(span, prepared.tiles)


def _run_remotely(client: Any, job: Job, held: list[Any], spans: list[range]) -> Iterator[Finished]:
    """Each batch meets each block where that lies. A lost worker's blocks are made again."""
    shared = client.compute(opaque(job))

    def submit(span: range) -> Any:
        partials = [client.submit(_partial, shared, span, block, pure=False) for block in held]
        return client.submit(Job.finish, shared, *partials)

    return gather(client, map(submit, spans), 2 * max(1, sum(client.nthreads().values())))
