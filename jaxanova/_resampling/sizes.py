"""How a run is cut up, from a CPU's caches or from an accelerator's memory.

A *tile* of responses meets a *batch* of arrangements in one launch. A *wave* is the tiles that the
devices hold at once. A *stretch* is the arrangements whose maps the host can hold, while they wait
for the last of several waves. Each *portion* of the responses, such as those with gaps, has its own
kernel and tiles. No size changes a result, but for rounding.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxanova._clusters.clusters import Sweep
from jaxanova._engine.machine import Machine
from jaxanova._resampling.scales import Shares
from jaxanova._resampling.statistic import Cost, Problem
from jaxanova._typing import Array

# Arrangements in a batch on a CPU: as a rule, for cheap statistics, and at most in long runs.
_BATCH, _LARGE_BATCH, _LARGEST_BATCH = 32, 128, 1280
# Ctrl-C waits for the running batches, so those that are swept for clusters or TFCE are short.
_SWEPT_BATCH = 64
# Responses in a tile: the fewest, and on a CPU the most, without maps and with them.
_NARROWEST_TILE, _TILE, _SWEPT_TILE = 16, 4096, 1024
# The elements that a tile's products may have, and the range of those that its values may have.
_TILE_PRODUCTS, _TILE_VALUES = 1 << 24, (1 << 18, 1 << 25)
# A CPU's cache holds a chunk of so many responses, up to so many units; or else so many products.
_CHUNK, _CACHED_UNITS, _CHUNK_PRODUCTS = 256, 1024, 1 << 21
# Operands that are several times the responses take no more of the host's memory than this.
_BULKY_BYTES = 300_000_000

_DEVICE_BATCH, _DEVICE_TILE = 1024, 65_536
# An accelerator works on one batch while the next is sent, and the host sweeps the earlier ones.
BATCHES_ON_DEVICE = 2
# The shares of an accelerator's memory for a wave, and for each batch with all that it makes.
_WAVE_SHARE, BATCH_SHARE = 2 / 3, 1 / 8
# A compiled kernel holds up to so many copies of its products, and of its draws and values.
_PRODUCT_COPIES, _INPUT_COPIES = 6, 2
# So many threads keep an accelerator fed, unless there are maps to sweep.
_FEEDING_THREADS = 4


class Shape(NamedTuple):
    """The responses in a portion's tiles, and in the chunks of them that are worked on at once."""

    width: int
    chunk: int


class Sizes(NamedTuple):
    batch: int
    shapes: tuple[Shape, ...]  # for each portion
    threads: int
    wave_bytes: int  # on each accelerator, or on the host's CPU
    host_bytes: int  # for tiles that wait for their wave, and as much again for maps
    stretch: int

    def halved(self) -> Sizes | None:
        """Give the sizes to try after running out of memory, unless these are the smallest."""
        widths = [max(shape.width // 2, _NARROWEST_TILE) for shape in self.shapes]
        shapes = tuple(Shape(w, min(w, s.chunk)) for w, s in zip(widths, self.shapes, strict=True))
        if self.batch == 1 and shapes == self.shapes:
            return None
        batch = max(self.batch // 2, 1)
        return self._replace(batch=batch, shapes=shapes, wave_bytes=self.wave_bytes // 2)


def choose_sizes(
    machine: Machine, problem: Problem, sweep: Sweep | None, count: int, widths: Sequence[int]
) -> Sizes:
    """Size a run of `count` arrangements, on responses that come in blocks of these widths."""
    costs = [portion.statistic.cost for portion in problem.portions]
    device, threads, host_bytes = machine.device_memory, machine.threads, machine.memory // 2
    map_bytes = sum(widths) * machine.dtype.itemsize
    if device:
        threads = max(threads if sweep else min(threads, _FEEDING_THREADS), BATCHES_ON_DEVICE)
        batch = min(_batch_on_device(machine, cost, count, threads, device) for cost in costs)
    else:
        batch = min(_batch_on_cpu(machine, cost, count) for cost in costs)
        if any(cost.bulky for cost in costs):
            host_bytes = min(host_bytes, _BULKY_BYTES)
    if sweep:
        room = machine.memory // (8 * threads)  # Each thread holds the maps of its batch.
        if device:  # Maps take up to a quarter of a batch's share.
            room = min(room, int(device * BATCH_SHARE / 4))
        batch = min(batch, _SWEPT_BATCH, _power_of_two(room // map_bytes))

    shapes = []
    for cost, (_, responses) in zip(costs, problem.portions, strict=True):
        widest = _most_in_a_tile(machine, responses, widths, alone=len(costs) == 1)
        if device:
            width = _width_on_device(machine, cost, batch, device, widest)
            shapes.append(Shape(width, width))
        else:
            width = _width_on_cpu(machine, cost, batch, sweep is not None, widest)
            shapes.append(Shape(width, _chunk(problem, cost, batch, sweep, width)))
    wave_bytes = int(device * _WAVE_SHARE) if device else host_bytes
    stretch = max(host_bytes // map_bytes, batch) if sweep else count
    return Sizes(batch, tuple(shapes), threads, wave_bytes, host_bytes, stretch)


def _most_in_a_tile(machine: Machine, responses: Array, widths: Sequence[int], alone: bool) -> int:
    """Count a portion's responses in the fullest block; fewer, if a device would get no tile."""
    most = max(widths)
    if not alone:
        most = int(np.histogram(responses, np.cumsum([0, *widths]))[0].max())
    if machine.device_count == 1:
        return most
    # A CPU's tiles are rounded up twice as far as an accelerator's.
    parts = machine.device_count * (2 if machine.kind == "cpu" else 1)
    return min(most, math.ceil(len(responses) / parts))


def _power_of_two(most: float, least: int = 1) -> int:
    """Give the largest power of two up to `most`. Few distinct shapes mean few compilations."""
    return max(1 << max(int(most).bit_length() - 1, 0), least)


def _batch_on_host(machine: Machine, elements: int, threads: int) -> int:
    """Each thread holds a few copies of its batch of draws."""
    return _power_of_two(machine.memory // (64 * threads * elements), 8)


def _batch_on_cpu(machine: Machine, cost: Cost, count: int) -> int:
    size, threads = _BATCH, machine.threads
    if cost.large_batches and count > _BATCH * max(threads // 2, 1):
        # Long runs give every thread the same number of equal batches, and at least two.
        rounds = max(math.ceil(count / (_LARGEST_BATCH * threads)), 2)
        even = 8 * math.ceil(count / (8 * rounds * threads))
        size = even if even >= 4 * _LARGE_BATCH else _LARGE_BATCH
    return min(size, _batch_on_host(machine, cost.draw, threads))


def _width_on_cpu(machine: Machine, cost: Cost, batch: int, keep: bool, widest_block: int) -> int:
    values = np.clip(machine.memory // (128 * machine.threads), *_TILE_VALUES)
    limits = (
        _SWEPT_TILE if keep else _TILE,
        4 * widest_block - 1,  # Blocks of similar widths then share one compiled tile.
        _TILE_PRODUCTS // (batch * cost.products),
        values // cost.values,
    )
    return _power_of_two(min(limits), _NARROWEST_TILE)


def _chunk(problem: Problem, cost: Cost, batch: int, sweep: Sweep | None, width: int) -> int:
    if len(problem.scheme.mover) > _CACHED_UNITS:
        return width
    if isinstance(problem.scale, Shares):
        return width if sweep else min(width, _CHUNK if batch <= _LARGE_BATCH else _CHUNK // 2)
    fitting = _power_of_two(_CHUNK_PRODUCTS // (batch * cost.products), 2 * _NARROWEST_TILE)
    return min(width, _CHUNK, fitting)


def _batch_on_device(machine: Machine, cost: Cost, count: int, threads: int, device: int) -> int:
    """Draws take up to a quarter of a batch's share."""
    elements = device * BATCH_SHARE / 4 / machine.dtype.itemsize
    limits = (
        _DEVICE_BATCH,
        2 * count - 1,
        elements // (_INPUT_COPIES * cost.draw),
        _batch_on_host(machine, cost.sent, threads),
    )
    return _power_of_two(min(limits))


def _width_on_device(machine: Machine, cost: Cost, batch: int, device: int, widest: int) -> int:
    """A launch takes up to half of a batch's share. The host prepares a few tiles at once."""
    elements = device * BATCH_SHARE / 2 / machine.dtype.itemsize
    limits = (
        _DEVICE_TILE,
        2 * widest - 1,
        elements // (_PRODUCT_COPIES * batch * cost.products + _INPUT_COPIES * cost.values),
        machine.memory // (128 * _FEEDING_THREADS * cost.values),
    )
    return _power_of_two(min(limits), _NARROWEST_TILE)
