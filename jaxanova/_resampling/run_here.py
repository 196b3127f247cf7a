"""Run a job in this process, uploading each response as seldom as memory allows.

Without maps, a wave meets all the arrangements and is dropped, so each response is uploaded once.
Clusters need an arrangement's whole map. If the responses then take several waves, each wave is
uploaded once for every stretch.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Generator, Iterable
from typing import Any

import numpy as np

from jaxanova._engine.spill import Shelf
from jaxanova._engine.threads import Advance, in_threads
from jaxanova._models.observations import Observations
from jaxanova._resampling.job import Job, Maxima, Partial, Tile, cut, order_of
from jaxanova._resampling.reading import Block
from jaxanova._resampling.tally import Tally
from jaxanova._resampling.waves import Counted, Wave, added, in_waves, run_wave


def run_here(job: Job, observations: Observations, tally: Tally, ran: Advance) -> None:
    with contextlib.closing(prepared_tiles(job, observations, tally)) as tiles:
        if job.sweep:
            _with_maps(job, _kept(job, tiles), tally, ran)
        else:
            _without_maps(job, tiles, tally, ran)


def _without_maps(job: Job, tiles: Iterable[Tile], tally: Tally, ran: Advance) -> None:
    with contextlib.closing(in_waves(job, tiles, lambda tile: tally.align(tile.places))) as waves:
        for wave in waves:
            _finish(wave, range(tally.align(wave.places), tally.count), [], tally, ran)


def prepared_tiles(
    job: Job, observations: Observations, tally: Tally
) -> Generator[Tile, None, None]:
    blocks, threads = observations.blocks, min(job.sizes.threads, job.machine.threads)
    for values, span in zip(blocks, blocks.spans, strict=True):
        block = Block(values, span.start, observations.beside.within(span))
        for tile, observed in job.prepare(block, threads):
            tally.observe(observed)
            yield tile


def _kept(job: Job, tiles: Iterable[Tile]) -> list[Tile]:
    """Keep tiles in memory while they fit, and the rest on disk. A CPU's waves need that memory."""
    shelf, kept, room = Shelf(), list[Tile](), job.sizes.host_bytes

    def shelved(tile: Tile) -> Tile:
        return tile._replace(data=shelf.put(tile.data))

    for tile in tiles:
        if 0 <= room < tile.nbytes and job.machine.kind == "cpu":
            kept = list(map(shelved, kept))
        room -= tile.nbytes
        kept.append(tile if room >= 0 else shelved(tile))
    return kept


def _with_maps(job: Job, tiles: list[Tile], tally: Tally, ran: Advance) -> None:
    job = dataclasses.replace(job, order=order_of([tile.places for tile in tiles]))
    done = tally.align(np.arange(tally.size))
    for stretch in cut(range(done, tally.count), job.sizes.stretch):
        earlier, uploaded = list[tuple[Wave, Counted]](), 0
        with contextlib.closing(in_waves(job, tiles)) as waves:
            for wave in waves:
                uploaded += len(wave.tiles)
                if len(wave.tiles) == len(tiles):  # One wave, which can stay for good.
                    _finish(wave, range(done, tally.count), [], tally, ran)
                    return
                if uploaded == len(tiles):
                    _finish(wave, stretch, earlier, tally, ran)
                else:
                    earlier.append((wave, run_wave(wave, stretch, job.sizes.threads, ran)))


def _finish(
    wave: Wave, span: range, earlier: list[tuple[Wave, Counted]], tally: Tally, ran: Advance
) -> None:
    """Run arrangements on a wave, and join them to the same ones on `earlier` waves.

    While some threads sweep their batches' maps, the next ones have the devices.
    """
    job, checkpoint = wave.job, tally.checkpoint
    places = np.concatenate([*(other.places for other, _ in earlier), wave.places])
    before, size = tally.reached[places], len(wave.places)

    def run(batch: range) -> tuple[Maxima, list[Any]]:
        rows = slice(batch.start - span.start, batch.stop - span.start)
        waiting: list[Partial] = [counted.partial.rows(rows) for _, counted in earlier]
        own = wave.run(batch)
        return job.finish(*waiting, own.partial), own.counts

    def record(done: int, total: list[Any]) -> None:
        # The earlier waves' counts are of the whole span, and cannot be taken apart.
        if total and (done == span.stop or not earlier):
            reached = [*(counted.reached for _, counted in earlier), wave.download(total)]
            tally.record(places, before + np.concatenate(reached), done)

    batches, state = job.batches(span), (span.start, list[Any]())
    finished = in_threads(run, batches, job.sizes.threads, stop=wave.abandoned.set)
    try:
        with contextlib.closing(finished):
            for batch, (maxima, counts) in zip(batches, finished, strict=True):
                tally.raise_maxima(batch, maxima)
                state = batch.stop, added(state[1], counts)
                ran(len(batch) * size)
                if checkpoint.is_due:
                    record(*state)
                    checkpoint.save()
    finally:
        record(*state)
    checkpoint.save()
