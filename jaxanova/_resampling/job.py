"""The host's part of one null distribution: prepare tiles and draws, and sweep the maps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxanova._clusters.clusters import Sweep
from jaxanova._engine.machine import Machine
from jaxanova._engine.pages import aligned_empty
from jaxanova._engine.threads import in_threads
from jaxanova._engine.tiles import is_aligned, put
from jaxanova._kernels.arrangements import observe_tile, spell_out
from jaxanova._resampling.reading import Block
from jaxanova._resampling.scales import Seen
from jaxanova._resampling.sizes import Sizes
from jaxanova._resampling.statistic import Problem
from jaxanova._typing import Array

observing_program = jax.jit(observe_tile, static_argnames="kernel")


class Tile(NamedTuple):
    """The operands of one portion's statistic, with their thresholds; or those on a shelf.

    `places` number its responses among the tested ones. Padding follows, which repeats the first.
    """

    portion: int
    data: Any
    places: Array
    nbytes: int


class Observed(NamedTuple):
    """What preparing tells of a tile's responses. `rounded` says that they are run in float32."""

    places: Array
    seen: Seen
    checksum: Array
    rounded: bool


class Partial(NamedTuple):
    """Some arrangements on some tiles. Each tile's maps are (arrangements, responses)."""

    largest: Array
    maps: list[Array]

    def rows(self, rows: slice) -> Partial:
        return Partial(self.largest[rows], [piece[rows] for piece in self.maps])


class Maxima(NamedTuple):
    """Each arrangement's largest statistic, cluster size, cluster mass and TFCE."""

    statistic: Array
    size: Array
    mass: Array
    tfce: Array


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs beside the responses. No `seed` means listing every arrangement.

    `order` takes responses from the order of the tiles to their own, if those differ.
    """

    problem: Problem
    machine: Machine
    seed: int | None
    sweep: Sweep | None
    sizes: Sizes
    order: Array | None = None

    @cached_property
    def tested(self) -> Array:
        """The numbers of the tested responses, rising."""
        return np.sort(np.concatenate([portion.responses for portion in self.problem.portions]))

    def batches(self, span: range) -> list[range]:
        return cut(span, self.sizes.batch)

    def prepare(self, block: Block, threads: int = 1) -> Iterator[tuple[Tile, Observed]]:
        """Yield the tiles of a block's responses."""
        pieces, stop = [], block.start + block.values.shape[1]
        for number, (_, responses) in enumerate(self.problem.portions):
            inside = responses[(responses >= block.start) & (responses < stop)]
            width = self.sizes.shapes[number].width
            pieces += [(number, inside[i : i + width]) for i in range(0, len(inside), width)]
        return in_threads(lambda piece: self._tile(block, *piece), pieces, threads)

    def _tile(self, block: Block, portion: int, responses: Array) -> tuple[Tile, Observed]:
        """Prepare some responses, and find their observed statistic on the host, in float64."""
        statistic = self.problem.portions[portion].statistic
        operands, checksum = statistic.prepare(self.machine.in_float64(), block, responses)
        width, dtype = self.sizes.shapes[portion].width, self.machine.dtype
        wide = _padded(operands, width, np.dtype(np.float64))
        unmoved = spell_out(statistic.draws(*self.problem.scheme.arrangements(0, 1, None)))
        with jax.enable_x64(True):
            host = self.machine.host().devices[0]
            shared = put((unmoved, statistic.constants), np.float64, host)
            found = observing_program(*shared, jax.device_put(wide, host), kernel=statistic.kernel)
            found = jax.tree.map(lambda x: np.asarray(x)[0, : len(responses)], found)
        seen = self.problem.scale.seen(found, operands, dtype)
        narrow = wide if dtype == np.float64 else _padded(wide, width, dtype)
        data = narrow, _padded(seen.threshold, width, dtype)
        places = np.searchsorted(self.tested, responses)
        tile = Tile(portion, data, places, sum(leaf.nbytes for leaf in jax.tree.leaves(data)))
        return tile, Observed(places, seen, checksum, dtype == np.float32)

    def finish(self, *partials: Partial) -> Maxima:
        """Join the parts of the same arrangements, and sweep each one's map."""
        largest = np.max([partial.largest for partial in partials], axis=0)
        spatial = np.zeros((3, len(largest)))
        if self.sweep:
            pieces = [piece for partial in partials for piece in partial.maps]
            for row in range(len(largest)):
                heights = np.concatenate([piece[row] for piece in pieces])
                heights = heights if self.order is None else heights.take(self.order)
                spatial[:, row] = self.sweep(heights, self.problem.scale.quick_size).maxima()
        return Maxima(largest, *spatial)


def cut(span: range, size: int) -> list[range]:
    return [range(start, min(start + size, span.stop)) for start in span[::size]]


def order_of(places: Sequence[Array]) -> Array | None:
    """Give `Job.order`, from the places of each tile's responses."""
    order = np.argsort(np.concatenate(places))
    return order if (np.diff(order) < 0).any() else None


def _padded(operands: Any, width: int, dtype: np.dtype[Any]) -> Any:
    """Give arrays, with their floats in `dtype`, and repeat the first response up to `width`."""

    def pad(values: Array) -> Array:
        kind = dtype if values.dtype.kind == "f" else values.dtype
        if values.shape[-1] == width and values.dtype == kind and is_aligned(values):
            return values
        wide = aligned_empty((*values.shape[:-1], width), kind)
        wide[..., : values.shape[-1]], wide[..., values.shape[-1] :] = values, values[..., :1]
        return wide

    return jax.tree.map(pad, operands)
