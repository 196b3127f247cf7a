"""Split the random effects into many small independent blocks, and a dense remainder.

Take one group, usually the subjects. The effects that lie within its levels are independent from
level to level, and cost in proportion to their number. All others, such as sites or items, join
the fixed effects in one dense system, whose cost grows as the cube of its size.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from jaxanova._design.random_effects import Component
from jaxanova._messages import InputError
from jaxanova._typing import Array

MAX_DENSE = 500
# The numbers that one response may need in one array. Several such arrays are alive at a time.
MAX_WORK = 10_000_000
# A larger block costs more than it saves.
_MAX_BLOCK = 64
# Blocks of one or two effects have solvers of their own, which are about so much faster.
_SLOWER = 5


@dataclass(frozen=True, eq=False)
class Layout:
    """Components `inside` the blocks, which are the levels of `blocking`, and `dense` ones."""

    blocking: Component
    inside: tuple[Component, ...]
    dense: tuple[Component, ...]
    rank: int

    @property
    def components(self) -> tuple[Component, ...]:
        return (*self.inside, *self.dense)

    @cached_property
    def _slots(self) -> list[Array]:
        """For each component inside, each row's level numbered from 0 within its block."""
        slots = []
        for component in self.inside:
            keys = self.blocking.levels * component.count + component.levels
            distinct, place = np.unique(keys, return_inverse=True)
            first = np.searchsorted(distinct, self.blocking.levels * component.count)
            slots.append(place - first)
        return slots

    @property
    def _copies(self) -> list[int]:
        return [int(slots.max()) + 1 for slots in self._slots]

    @property
    def block_size(self) -> int:
        return sum(c.width * copies for c, copies in zip(self.inside, self._copies, strict=True))

    @property
    def dense_size(self) -> int:
        return sum(component.width * component.count for component in self.dense)

    @property
    def work(self) -> int:
        """The size of the largest array that one response needs."""
        parameters = sum(len(component.pairs) for component in self.components)
        n, blocks = len(self.blocking.levels), self.blocking.count
        d, a = self.block_size, self.rank + self.dense_size
        return max(n * max(a, d), parameters * max(blocks * d * max(a, d), a * a))

    @property
    def cost(self) -> int:
        """The time of one evaluation, roughly, in multiplications."""
        d, a = self.block_size, self.rank + self.dense_size
        return (self.blocking.count * d * (d + a) ** 2 + a**3) * (_SLOWER if d > 2 else 1)

    def block_columns(self) -> Array:
        """Give each row's entries of Z in the columns of its own block, (n, block size)."""
        parts = []
        for component, slots in zip(self.inside, self._slots, strict=True):
            for slot in range(slots.max() + 1):
                parts.append(component.columns * (slots == slot)[:, None])
        return np.hstack(parts)

    def dense_columns(self) -> Array:
        ones = np.ones(len(self.blocking.levels))
        parts = [component.matrix(ones).toarray() for component in self.dense]
        return np.hstack([np.empty((len(ones), 0)), *parts])

    def block_patterns(self) -> Array:
        return patterns(self.inside, self._copies)

    def dense_patterns(self) -> Array:
        return patterns(self.dense, [component.count for component in self.dense])


def patterns(components: Sequence[Component], copies: Sequence[int]) -> Array:
    """Differentiate by each parameter the Psi that has so many copies of each component's block."""
    pairs = list(zip(components, copies, strict=True))
    matrices = [
        block_diag(*[np.kron(np.eye(count), pattern if c is owner else np.zeros((c.width,) * 2))
                     for c, count in pairs])
        for owner in components
        for pattern in owner.patterns
    ]  # fmt: skip
    return np.array(matrices) if matrices else np.empty((0, 0, 0))


def choose_layout(components: Sequence[Component], rank: int) -> Layout:
    """Find the cheapest split, or refuse a model that is too large for any."""
    layouts = []
    for blocking in components:
        alike = [c for c in components if c.count == blocking.count and c.lies_within(blocking)]
        nested = [c for c in components if c.lies_within(blocking)]
        for inside in (alike, nested):
            dense = tuple(c for c in components if c not in inside)
            layouts.append(Layout(blocking, tuple(inside), dense, rank))
    layouts = [layout for layout in layouts if layout.block_size <= _MAX_BLOCK]
    layouts.sort(key=lambda layout: layout.cost)
    for layout in layouts:
        if layout.dense_size <= MAX_DENSE and layout.work <= MAX_WORK:
            return layout
    raise _too_large(layouts[0])


def _too_large(layout: Layout) -> InputError:
    if layout.dense_size > MAX_DENSE:
        largest = max(layout.dense, key=lambda component: component.count * component.width)
        return InputError(
            f"The model has {layout.dense_size:,} random effects beside those within "
            f"{layout.blocking.group!r}, most of them for {largest.term.label}; the limit is "
            f"{MAX_DENSE}. Drop slopes or a random term, or average over {largest.group!r}."
        )
    return InputError(
        f"Fitting this mixed model takes arrays of {layout.work:,} numbers for each response; the "
        f"limit is {MAX_WORK:,}. Drop fixed terms, slopes or a random term, or average repeated "
        "rows."
    )
