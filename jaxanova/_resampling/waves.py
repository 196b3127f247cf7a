"""The devices' part of a null distribution: hold a wave of tiles, and run batches on it.

Each tile lies on one device, so their memories add up and they exchange nothing. A batch sends its
draws, launches once for each tile, and waits once, for its maxima and any maps. Counts stay on the
devices until they are asked for.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxanova._engine.spill import Shelved
from jaxanova._engine.threads import in_threads
from jaxanova._engine.tiles import cast, compiled_for
from jaxanova._kernels.arrangements import Reduced, reduce_tile, spell_out
from jaxanova._resampling.job import Job, Partial, Tile
from jaxanova._resampling.sizes import BATCHES_ON_DEVICE
from jaxanova._typing import Array

spelling_program = jax.jit(spell_out)


@functools.cache
def tile_program(platform: str) -> Any:
    return compiled_for(platform, reduce_tile, static_argnames=("kernel", "sides", "keep", "chunk"))


class Batch(NamedTuple):
    """What a batch gave. `counts` has an array on each device, with all its tiles in turn."""

    partial: Partial
    counts: list[Any]


class Counted(NamedTuple):
    """Some arrangements on some tiles, and how many of them reach each of those responses."""

    partial: Partial
    reached: Array


@dataclass
class _Load:
    """What one device holds: tiles by their number in the wave, and constants by portion."""

    device: Any
    tiles: dict[int, Tile] = field(default_factory=dict)
    constants: dict[int, Any] = field(default_factory=dict)
    nbytes: int = 0


class Wave:
    """Tiles on devices. A CPU's arrays are the host's, and NumPy adds them without compiling."""

    def __init__(self, job: Job) -> None:
        self.job, self.tiles = job, list[Tile]()
        self._on_cpu = job.machine.kind == "cpu"
        self._loads = [_Load(device) for device in job.machine.devices]
        self.abandoned = threading.Event()
        self._turns = threading.Semaphore(job.sizes.threads if self._on_cpu else BATCHES_ON_DEVICE)

    @property
    def places(self) -> Array:
        return np.concatenate([tile.places for tile in self.tiles])

    def has_room(self, tile: Tile) -> bool:
        held = [load.nbytes for load in self._loads]
        used = sum(held) if self._on_cpu else min(held)
        return not used or used + tile.nbytes <= self.job.sizes.wave_bytes

    def upload(self, tile: Tile) -> None:
        """Put a tile on the device that holds least."""
        load, dtype = min(self._loads, key=lambda load: load.nbytes), self.job.machine.dtype
        data = tile.data.load() if isinstance(tile.data, Shelved) else tile.data
        with jax.enable_x64(dtype == np.float64):
            if tile.portion not in load.constants:
                constants = self.job.problem.portions[tile.portion].statistic.constants
                load.constants[tile.portion] = jax.device_put(cast(constants, dtype), load.device)
            load.tiles[len(self.tiles)] = tile._replace(data=jax.device_put(data, load.device))
        load.nbytes += tile.nbytes
        self.tiles.append(tile._replace(data=None))

    def release(self) -> None:
        """Free the devices' memory, whoever still refers to this wave."""
        self._loads = []

    def run(self, span: range) -> Batch:
        """Run up to a batch of arrangements on every tile."""
        job, loads = self.job, [load for load in self._loads if load.tiles]
        draws, xp = self._draws(span), np if self._on_cpu else jnp
        with self._turns, jax.enable_x64(job.machine.dtype == np.float64):
            largest, counts, maps = [], [], dict[int, Any]()
            for load in loads:
                reduced = self._launch(load, draws, len(span))
                largest.append(xp.stack([one.largest for one in reduced]).max(axis=0))
                counts.append(xp.concatenate([one.reached for one in reduced]))
                maps |= {number: one.maps for number, one in zip(load.tiles, reduced, strict=True)}
            largest, maps = jax.device_get((largest, maps))
        kept = [maps[n][:, : len(tile.places)] for n, tile in enumerate(self.tiles) if job.sweep]
        return Batch(Partial(np.max(largest, axis=0), kept).rows(slice(len(span))), counts)

    def _draws(self, span: range) -> dict[int, Any]:
        """Give each portion's draws, padded to the one batch that is compiled."""
        job, padding = self.job, ((0, self.job.sizes.batch - len(span)), (0, 0))
        arrangements = job.problem.scheme.arrangements(span.start, span.stop, job.seed)
        places, signs = (np.pad(x, padding, "edge") for x in arrangements)
        draws = {
            number: job.problem.portions[number].statistic.draws(places, signs)
            for number in {tile.portion for tile in self.tiles}
        }
        narrow: dict[int, Any] = cast(draws, job.machine.dtype)
        return spell_out(narrow) if self._on_cpu else narrow

    def _launch(self, load: _Load, draws: dict[int, Any], count: int) -> list[Reduced]:
        job, program, found = self.job, tile_program(self.job.machine.kind), []
        counted = np.arange(job.sizes.batch) < count
        draws, counted = jax.device_put(
            ({n: draws[n] for n in load.constants}, counted), load.device
        )
        if not self._on_cpu:
            draws = spelling_program(draws)
        for portion, data, _, _ in load.tiles.values():
            if self.abandoned.is_set():
                raise CancelledError
            reduced = program(
                draws[portion],
                counted,
                load.constants[portion],
                *data,
                kernel=job.problem.portions[portion].statistic.kernel,
                sides=job.problem.scale.sides,
                keep=job.sweep is not None,
                chunk=job.sizes.shapes[portion].chunk,
            )
            # Waiting keeps a CPU to one launch for each thread.
            found.append(jax.tree.map(np.asarray, reduced) if self._on_cpu else reduced)
        return found

    def download(self, counts: list[Any]) -> Array:
        """Give counts, such as the sum of some batches', in the order of `places`."""
        by_tile, loads = {}, [load for load in self._loads if load.tiles]
        for load, values in zip(loads, jax.device_get(counts), strict=True):
            start = 0
            for number, tile in load.tiles.items():
                by_tile[number] = values[start : start + len(tile.places)]
                start += self.job.sizes.shapes[tile.portion].width
        return np.concatenate([by_tile[number] for number in range(len(self.tiles))])


def added(total: list[Any], counts: list[Any]) -> list[Any]:
    """Add a batch's counts to those so far, if any, on their devices."""
    return [x + y for x, y in zip(total, counts, strict=True)] if total else counts


def in_waves(
    job: Job, tiles: Iterable[Tile], kind: Callable[[Tile], object] = lambda _: None
) -> Generator[Wave, None, None]:
    """Upload tiles as they come, and yield each full wave. Those of a wave are of one `kind`."""
    wave = Wave(job)
    try:
        for tile in tiles:
            if wave.tiles and not (wave.has_room(tile) and kind(tile) == kind(wave.tiles[0])):
                yield wave
                wave.release()
                wave = Wave(job)
            wave.upload(tile)
        yield wave
    finally:
        wave.release()


def run_wave(wave: Wave, span: range, threads: int, ran: Callable[[int], object]) -> Counted:
    """Run any number of arrangements, and keep their maps. `ran` hears of each batch's share."""
    partials, total, size = [], list[Any](), len(wave.places)
    for batch in in_threads(wave.run, wave.job.batches(span), threads, stop=wave.abandoned.set):
        partials.append(batch.partial)
        total = added(total, batch.counts)
        ran(len(batch.partial.largest) * size)
    largest, maps = zip(*partials, strict=True)
    by_tile = [np.concatenate(pieces) for pieces in zip(*maps, strict=True)]
    return Counted(Partial(np.concatenate(largest), by_tile), wave.download(total))
