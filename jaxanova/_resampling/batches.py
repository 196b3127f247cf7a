"""A problem cut into tiles of responses and batches of arrangements, and one batch's work."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxanova._clusters.clusters import Sweep
from jaxanova._engine.machine import Machine
from jaxanova._engine.spill import Shelved
from jaxanova._engine.threads import in_threads
from jaxanova._engine.tiles import aligned_zeros, placement, put
from jaxanova._kernels.arrangements import observe_tile, reduce_tile
from jaxanova._resampling.reading import Block
from jaxanova._resampling.scales import Seen, Shares
from jaxanova._resampling.statistic import Cost, Problem, Statistic
from jaxanova._typing import Array

tile_program = jax.jit(reduce_tile, static_argnames=("kernel", "sides", "keep", "chunk"))
observing_program = jax.jit(observe_tile, static_argnames="kernel")

# Arrangements in a batch: as a rule, for statistics that are cheap, and for long runs of those.
_BATCH, _LARGE_BATCH, _LARGEST_BATCH = 32, 128, 512
# Ctrl-C waits for the running batches, so those that are swept for clusters or TFCE are short.
_CLUSTER_BATCH, _TFCE_BATCH = 64, 32
_NARROWEST_TILE = 16
# The elements that a tile's products may have, and the range of those that its values may have.
_TILE_PRODUCTS, _TILE_VALUES = 1 << 23, (1 << 18, 1 << 25)
# A CPU's cache holds a chunk of so many responses, up to so many units; or else so many products.
_CHUNK, _CACHED_UNITS, _CHUNK_PRODUCTS = 256, 1024, 1 << 21


class Tile(NamedTuple):
    """The operands of one portion's statistic, with their thresholds; or those on a shelf.

    All responses after the first `filled` are padding, which repeats the first.
    """

    portion: int
    data: Any
    filled: int


class Observed(NamedTuple):
    """What preparing tells of some responses. `rounded` says that they will be run in float32."""

    responses: Array
    seen: Seen
    checksum: Array
    rounded: bool

    @classmethod
    def join(cls, parts: Sequence[Observed]) -> Observed:
        responses, seen, checksum, rounded = zip(*parts, strict=True)
        joined = Seen(*map(np.concatenate, zip(*seen, strict=True)))
        return cls(np.concatenate(responses), joined, np.concatenate(checksum), any(rounded))


class Partial(NamedTuple):
    """A batch on some tiles."""

    largest: Array
    reached: Array
    maps: list[Array]


class Maxima(NamedTuple):
    """Each arrangement's largest statistic, cluster size, cluster mass and TFCE."""

    statistic: Array
    size: Array
    mass: Array
    tfce: Array


class Finished(NamedTuple):
    """A batch on all responses. `reached` counts its arrangements that reach each threshold."""

    maxima: Maxima
    reached: Array


class Shape(NamedTuple):
    """The responses in a portion's tiles, and in the chunks of them that are worked on at once."""

    width: int
    chunk: int


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs beside the responses. No `seed` means listing every arrangement.

    `order` takes responses from the order of the tiles to their own, if those differ.
    """

    problem: Problem
    machine: Machine
    seed: int | None
    sweep: Sweep | None
    batch: int
    shapes: tuple[Shape, ...]
    order: Array | None = None

    def prepare(self, block: Block, threads: int = 1) -> Iterator[tuple[Tile, Observed]]:
        """Yield the tiles of a block's responses."""
        pieces = []
        stop = block.start + block.values.shape[1]
        for number, (_, responses) in enumerate(self.problem.portions):
            inside, width = (
                responses[(responses >= block.start) & (responses < stop)],
                self.shapes[number].width,
            )
            pieces += [(number, inside[i : i + width]) for i in range(0, len(inside), width)]
        return in_threads(lambda piece: self._tile(block, *piece), pieces, threads)

    def _tile(self, block: Block, portion: int, responses: Array) -> tuple[Tile, Observed]:
        """Prepare some responses, and find their observed statistic in float64."""
        statistic, exact = self.problem.portions[portion].statistic, self.machine.in_float64()
        operands, checksum = statistic.prepare(exact, block, responses)
        width, dtype = self.shapes[portion].width, self.machine.dtype
        wide = _padded(operands, width, np.dtype(np.float64))
        shared = statistic.draws(*self.problem.scheme.arrangements(0, 1, None)), statistic.constants
        with jax.enable_x64(True):
            device = exact.devices[0]
            arguments = *put(shared, np.float64, device), jax.device_put(wide, device)
            found = observing_program(*arguments, kernel=statistic.kernel)
            found = jax.tree.map(lambda x: np.asarray(x)[0, : len(responses)], found)
        seen = self.problem.scale.seen(found, operands, dtype)
        data = wide if dtype == np.float64 else _padded(wide, width, dtype)
        tile = Tile(portion, (data, _padded(seen.threshold, width, dtype)), len(responses))
        return tile, Observed(responses, seen, checksum, dtype == np.float32)

    def partial(self, span: range, tiles: Sequence[Tile]) -> Partial:
        """Run some arrangements, which are split over the devices, on some tiles."""
        devices, dtype = self.machine.devices, self.machine.dtype
        size, everywhere = -(-self.batch // len(devices)) * len(devices), placement(devices)
        arrangements = self.problem.scheme.arrangements(span.start, span.stop, self.seed)
        places, signs = (np.pad(x, ((0, size - len(x)), (0, 0)), "edge") for x in arrangements)
        largest, reached, maps = np.full(size, -np.inf), [np.zeros(0)], []

        def shared(statistic: Statistic) -> tuple[Any, Any, Any]:
            return (
                put(statistic.draws(places, signs), dtype, placement(devices, 1)),
                put(1.0 * (np.arange(size) < len(span)), dtype, placement(devices, 0)),
                put(statistic.constants, dtype, everywhere),
            )

        with jax.enable_x64(dtype == np.float64):
            statistics = {t.portion: self.problem.portions[t.portion].statistic for t in tiles}
            arguments = {number: shared(statistic) for number, statistic in statistics.items()}
            for portion, data, filled in tiles:
                reduced = tile_program(
                    *arguments[portion],
                    *_on_devices(data, everywhere),
                    kernel=statistics[portion].kernel,
                    sides=self.problem.scale.sides,
                    keep=self.sweep is not None,
                    chunk=self.shapes[portion].chunk,
                )
                np.maximum(largest, reduced.largest, out=largest)
                reached.append(np.asarray(reduced.reached)[:filled])
                if reduced.maps is not None:
                    maps.append(np.asarray(reduced.maps)[: len(span), :filled])
        return Partial(largest[: len(span)], np.concatenate(reached).astype(np.int64), maps)

    def finish(self, *partials: Partial) -> Finished:
        """Join a batch's parts, and sweep each arrangement's map."""
        largest = np.max([partial.largest for partial in partials], axis=0)
        spatial = np.zeros((3, len(largest)))
        if self.sweep:
            pieces = [piece for partial in partials for piece in partial.maps]
            for row in range(len(largest)):
                heights = self._in_order(np.concatenate([piece[row] for piece in pieces]))
                spatial[:, row] = self.sweep(heights, self.problem.scale.quick_size).maxima()
        reached = self._in_order(np.concatenate([partial.reached for partial in partials]))
        return Finished(Maxima(largest, *spatial), reached)

    def _in_order(self, values: Array) -> Array:
        return values if self.order is None else values.take(self.order)


def _padded(operands: Any, width: int, dtype: np.dtype[Any]) -> Any:
    """Copy arrays, with their floats in `dtype`, and repeat the first response up to `width`."""

    def pad(values: Array) -> Array:
        wide = aligned_zeros(
            (*values.shape[:-1], width), dtype if values.dtype.kind == "f" else values.dtype
        )
        wide[..., : values.shape[-1]], wide[..., values.shape[-1] :] = values, values[..., :1]
        return wide

    return jax.tree.map(pad, operands)


def _on_devices(data: Any, where: Any) -> Any:
    if isinstance(data, Shelved):
        data = data.load()
    _, thresholds = data
    return data if isinstance(thresholds, jax.Array) else jax.device_put(data, where)


def make_job(
    machine: Machine,
    problem: Problem,
    sweep: Sweep | None,
    count: int,
    seed: int | None,
    widths: Sequence[int],
) -> Job:
    """Size batches and tiles, for `count` arrangements of responses in blocks of these widths."""
    costs = [portion.statistic.cost for portion in problem.portions]
    batch = min(_batch(machine, cost, count) for cost in costs)
    if sweep:
        room = machine.memory // (32 * machine.threads * sum(widths))
        batch = max(1, min(batch, room, _TFCE_BATCH if sweep.exponents else _CLUSTER_BATCH))
    shapes = []
    for cost, (_, responses) in zip(costs, problem.portions, strict=True):
        widest = max(widths)
        if len(costs) > 1:
            widest = int(np.histogram(responses, np.cumsum([0, *widths]))[0].max())
        width = _width(machine, cost, batch, sweep is not None, widest)
        shapes.append(Shape(width, min(width, _chunk(machine, problem, cost, batch, sweep))))
    return Job(problem, machine, seed, sweep, batch, tuple(shapes))


def _batch(machine: Machine, cost: Cost, count: int) -> int:
    size = _BATCH
    if cost.large_batches and count > _BATCH:
        size = _LARGEST_BATCH if count >= 4 * _LARGEST_BATCH * machine.threads else _LARGE_BATCH
    # A thread holds a few copies of its batch of draws.
    while size > 8 and 64 * machine.threads * size * cost.draw > machine.memory:
        size //= 2
    return size


def _width(machine: Machine, cost: Cost, batch: int, keep: bool, widest_block: int) -> int:
    width = (1024 if keep else 4096) if machine.kind == "cpu" else 16_384
    room = int(np.clip(machine.memory // (128 * machine.threads), *_TILE_VALUES))
    widest = min(
        4 * widest_block - 1, _TILE_PRODUCTS // (batch * cost.products), room // cost.values
    )
    while width > max(widest, _NARROWEST_TILE):
        width //= 2
    return width


def _chunk(machine: Machine, problem: Problem, cost: Cost, batch: int, sweep: Sweep | None) -> int:
    if machine.kind != "cpu" or len(problem.scheme.mover) > _CACHED_UNITS:
        return sys.maxsize
    if isinstance(problem.scale, Shares):
        return sys.maxsize if sweep else _CHUNK
    chunk = _CHUNK
    while chunk > 2 * _NARROWEST_TILE and chunk * batch * cost.products > _CHUNK_PRODUCTS:
        chunk //= 2
    return chunk
