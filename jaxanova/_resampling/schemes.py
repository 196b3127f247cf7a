"""The arrangements of a permutation test: what may move, and the draws for a seed."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxanova._typing import Array

# Draws come in chunks of this size, each from its own stream, so no batching can change them.
_CHUNK = 64


@dataclass(frozen=True, eq=False)
class Scheme:
    """Movers (units, or whole blocks) change sign, or change places inside their pool.

    Movers of one kind have the same rows of the design, so exchanging them changes nothing.
    """

    flip: bool
    mover: Array  # for each unit
    pool: Array  # for each mover
    kind: Array  # for each mover

    @classmethod
    def of(cls, flip: bool, rows: Array, blocks: Array | None, whole: bool) -> Scheme:
        """`rows` numbers the distinct rows of the design, and `blocks` the blocks from 0."""
        if blocks is None or not whole:
            return cls(flip, np.arange(len(rows)), 0 * rows if blocks is None else blocks, rows)
        sizes, kinds = np.bincount(blocks), dict[bytes, int]()
        members = np.split(rows[np.argsort(blocks, kind="stable")], np.cumsum(sizes)[:-1])
        kind = [kinds.setdefault(member.tobytes(), len(kinds)) for member in members]
        return cls(flip, blocks, np.unique(sizes, return_inverse=True)[1], np.array(kind))

    def same_as(self, other: Scheme) -> bool:
        return self.flip == other.flip and (self.flip or np.array_equal(self.kind, other.kind))

    @cached_property
    def _pools(self) -> list[Array]:
        order = np.argsort(self.pool, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.pool))[:-1])

    @cached_property
    def _layout(self) -> tuple[Array, Array, Array]:
        """The units by mover, where each mover starts among them, and each unit's place in it."""
        units = np.argsort(self.mover, kind="stable")
        starts = np.r_[0, np.cumsum(np.bincount(self.mover))[:-1]]
        return units, starts, np.argsort(units) - starts[self.mover]

    @property
    def orbits(self) -> Array:
        """Number the sets of places among which a unit can move."""
        key = self.pool[self.mover] * len(self.mover) + self._layout[2]
        return np.asarray(np.unique(key, return_inverse=True)[1])

    @cached_property
    def count(self) -> float:
        """The number of distinct arrangements; infinite beyond 10**15."""
        if self.flip:
            return 2 ** len(self.kind) if len(self.kind) < 50 else math.inf
        counts = [np.unique(self.kind[pool], return_counts=True)[1] for pool in self._pools]
        size = sum(math.lgamma(c.sum() + 1) - sum(map(math.lgamma, c + 1)) for c in counts)
        return math.prod(map(_multinomial, counts)) if size < math.log(1e15) else math.inf

    def arrangements(self, start: int, stop: int, seed: int | None) -> tuple[Array, Array]:
        """Give each unit's row of the design and its sign, each of shape (stop - start, units).

        Arrangement 0 is the observed one. Without a seed the distinct ones are listed in turn.
        """
        observed = np.ones_like(self.kind) if self.flip else np.arange(len(self.kind))
        if seed is None:
            moves = np.array([self._listed(i) if i else observed for i in range(start, stop)])
        else:
            chunks = range(start // _CHUNK, (stop - 1) // _CHUNK + 1)
            moves = np.vstack([self._drawn(seed, chunk) for chunk in chunks])
            moves = moves[start % _CHUNK :][: stop - start]
            if start == 0:
                moves[0] = observed
        moves = moves[:, self.mover]
        if self.flip:
            return np.broadcast_to(np.arange(len(self.mover)), moves.shape), moves
        units, starts, place = self._layout
        return units[starts[moves] + place], np.ones_like(moves)

    def _drawn(self, seed: int, chunk: int) -> Array:
        keys = np.random.default_rng([seed, chunk]).random((_CHUNK, len(self.kind)))
        if self.flip:
            return np.where(keys < 0.5, 1, -1)
        moves = np.empty(keys.shape, np.intp)
        moves[:, np.concatenate(self._pools)] = np.argsort(self.pool + keys / 2, axis=1)
        return moves

    def _listed(self, index: int) -> Array:
        if self.flip:
            return np.asarray(1 - 2 * (index >> np.arange(len(self.kind)) & 1))
        moves = self._unrank(index)
        # The observed arrangement has taken place 0, so the one from there takes its place.
        return self._unrank(0) if np.array_equal(self.kind[moves], self.kind) else moves

    def _unrank(self, index: int) -> Array:
        moves = np.empty(len(self.kind), np.intp)
        for pool in self._pools:
            left: dict[int, list[int]] = {}
            for mover in pool:
                left.setdefault(self.kind[mover], []).append(mover)
            ways = _multinomial(np.array([len(movers) for movers in left.values()]))
            index, rank = divmod(index, ways)
            for done, mover in enumerate(pool):
                for movers in left.values():
                    share = ways * len(movers) // (len(pool) - done)
                    if rank < share:
                        moves[mover], ways = movers.pop(), share
                        break
                    rank -= share
        return moves


def _multinomial(counts: Array) -> int:
    return math.prod(map(math.comb, np.cumsum(counts).tolist(), counts.tolist()))
