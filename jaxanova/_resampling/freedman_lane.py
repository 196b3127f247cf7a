"""One hypothesis under Freedman-Lane: its residuals as tiles, and its batches of arrangements."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxanova._clusters.clusters import Features, Sweep
from jaxanova._distributions import tails
from jaxanova._engine.machine import Machine
from jaxanova._engine.tiles import aligned_zeros, placement, put
from jaxanova._kernels.arrangements import VarianceGroups, reduce_tile
from jaxanova._resampling.schemes import Scheme
from jaxanova._typing import Array

tile_program = jax.jit(reduce_tile, static_argnames=("df", "sides", "keep", "chunk"))
_CPU_CHUNK = 256


class Tile(NamedTuple):
    """Scaled residuals, (units, d, width), of which all after `filled` repeat the first."""

    residuals: Any
    thresholds: Any
    filled: int


class Partial(NamedTuple):
    """A batch on some of the responses."""

    largest: Array
    reached: Array
    maps: list[Array]


@dataclass(frozen=True, eq=False)
class Problem:
    """`basis`, (units, rank), is orthonormal with the `df` tested columns first.

    `sides` is 0 for an F, and 1 or 2 for a t. `groups` numbers the variance groups, if any.
    """

    basis: Array
    df: int
    scores: int
    sides: int
    scheme: Scheme
    groups: Array | None

    @property
    def distribution(self) -> tuple[float, float, bool]:
        units, rank = self.basis.shape
        return self.df * self.scores, (units - rank) * self.scores, self.sides > 0

    def z(self, shares: Array) -> Array:
        return tails.share_z(shares, *self.distribution)

    def features(self, sweep: Sweep, shares: Array) -> Features:
        return sweep(shares, lambda values: tails.quick_share_z(values, *self.distribution))

    def thresholds(self, observed: Array, dtype: Any) -> Array:
        """Lower the statistic by what rounding can cost, so that a tie counts as reaching it."""
        heights = np.abs(observed) if self.sides == 2 else observed
        root = np.copysign(np.sqrt(np.abs(heights)), heights) - tie_tolerance(dtype)
        return np.asarray(np.copysign(np.square(root), root))

    @cached_property
    def variance_groups(self) -> VarianceGroups | None:
        if self.groups is None:
            return None
        membership: Any = (np.arange(self.groups.max() + 1)[:, None] == self.groups) * 1.0
        grams = np.einsum("gu,ur,us->grs", membership, self.basis, self.basis)
        return VarianceGroups(membership, grams, membership @ (1 - np.square(self.basis).sum(1)))

    @cached_property
    def _moving(self) -> Array:
        """The columns worth multiplying: permuted residuals stay orthogonal to a constant."""
        nuisance = self.basis[:, self.df :]
        constant = nuisance.mean(axis=0) * np.sqrt(len(nuisance))
        if self.scheme.flip or abs(constant @ constant - 1) > 1e-13:
            return self.basis
        rest = np.linalg.qr(constant[:, None], mode="complete")[0][:, 1:]
        return np.hstack([self.basis[:, : self.df], nuisance @ rest])

    def arranged(self, start: int, stop: int, seed: int | None, batch: int) -> Array:
        rows, signs = self.scheme.arrangements(start, stop, seed)
        arranged = np.zeros((self._moving.shape[1], batch, len(self.basis)))
        arranged[:, : stop - start] = self._moving.T[:, rows] * signs
        return arranged

    def tile(self, machine: Machine, scores: Array, width: int) -> tuple[Tile, Array]:
        """Prepare weighted scores, (units, d, count). Also gives two numbers for each response:

        its observed statistic, and a checksum of its residuals.
        """
        count, nuisance = scores.shape[-1], self.basis[:, self.df :]
        flat = scores.reshape(len(scores), -1)
        flat = flat - nuisance @ (nuisance.T @ flat)
        residuals = flat.reshape(-1, count)
        wide = aligned_zeros((len(residuals), width), np.float64)
        np.divide(residuals, np.sqrt(np.einsum("uw,uw->w", residuals, residuals)), wide[:, :count])
        wide[:, count:] = wide[:, :1]
        checksum = np.sin(np.arange(1.0, len(wide) + 1) ** 2) @ wide[:, :count]
        wide, exact = wide.reshape(*scores.shape[:2], width), machine.in_float64()
        batch = Batch(exact, exact.devices[:1], 1, None, True)
        observed = self.on_tiles(batch, 0, 1, [Tile(wide, np.zeros(width), width)]).maps[0][0]
        narrow = aligned_zeros(wide.shape, machine.dtype)
        narrow[...], thresholds = wide, self.thresholds(observed, machine.dtype)
        witness = np.stack([observed[:count], checksum])
        return Tile(narrow, thresholds.astype(machine.dtype), count), witness

    def on_tiles(self, batch: Batch, start: int, stop: int, tiles: Sequence[Tile]) -> Partial:
        """Run arrangements `start` to `stop`, which are split over the devices."""
        devices, dtype = batch.devices or batch.machine.devices, batch.machine.dtype
        size, everywhere = -(-batch.size // len(devices)) * len(devices), placement(devices)
        cached = devices[0].platform == "cpu" and len(self.basis) <= 1024
        chunk = _CPU_CHUNK if cached else sys.maxsize
        options = {"df": self.df, "sides": self.sides, "keep": batch.keep, "chunk": chunk}
        with jax.enable_x64(dtype == np.float64):
            shared = (
                put(self.arranged(start, stop, batch.seed, size), dtype, placement(devices, 1)),
                put(1.0 * (np.arange(size) < stop - start), dtype, placement(devices, 0)),
                put(self.variance_groups, dtype, everywhere),
            )
            largest, reached, maps = np.full(size, -1.0), [np.zeros(0)], []
            for tile in tiles:
                data = tile[:2]
                if not isinstance(tile.residuals, jax.Array):
                    data = jax.device_put(tuple(map(np.asarray, data)), everywhere)
                most, counts, kept = tile_program(*shared, *data, **options)
                np.maximum(largest, most, out=largest)
                reached.append(np.asarray(counts)[: tile.filled])
                if kept is not None:
                    maps.append(np.asarray(kept)[: stop - start, : tile.filled])
        return Partial(largest[: stop - start], np.concatenate(reached).astype(np.int64), maps)


class Batch(NamedTuple):
    """How batches run. No `devices` means the machine's; no `seed`, listing every arrangement."""

    machine: Machine
    devices: tuple[Any, ...]
    size: int
    seed: int | None
    keep: bool


def tie_tolerance(dtype: Any) -> float:
    """Bound the rounding error of a correlation."""
    return 2e-6 if dtype == np.float32 else 1e-10
