"""Cluster size, cluster mass and TFCE of a map."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxanova._typing import Array


class Features(NamedTuple):
    """What a sweep found. `labels` covers the first points, and `tfce` all of them or none."""

    points: Array
    labels: Array
    sizes: Array
    masses: Array
    tfce: Array

    def maxima(self) -> list[float]:
        return [float(values.max(initial=0)) for values in (self.sizes, self.masses, self.tfce)]

    def spread(self, values: Array, size: int, fill: float) -> Array:
        """Lay values, which follow the first points, out over the whole map."""
        result = np.full(size, fill, values.dtype)
        result[self.points[: len(values)]] = values
        return result


@dataclass(frozen=True, eq=False)
class Sweep:
    """How to search a map, whose values only need to rise with its heights.

    Values above `floor` take part, and those above `threshold` form clusters. With `both_signs`,
    negative values do so too, apart from the positive ones. `exponents` are TFCE's H and E.
    """

    starts: Array
    ends: Array
    floor: float
    threshold: float
    both_signs: bool = False
    exponents: tuple[float, float] | None = None

    @cached_property
    def _support(self) -> Array:
        """Every possible extent, to the power E."""
        assert self.exponents
        return np.arange(len(self.starts), dtype=float) ** self.exponents[1]

    def __call__(self, values: Array, height: Callable[[Array], Array]) -> Features:
        from jaxanova._clusters import merging

        if values.dtype == np.float32:
            points = merging.descending(np.ascontiguousarray(values), self.floor, self.both_signs)
        else:
            sizes = np.abs(values) if self.both_signs else values
            points = np.flatnonzero(sizes > self.floor)
            points = points[np.argsort(-sizes[points])].astype(np.int32)
        ordered = values.take(points)
        parent, extent = merging.merge_tree(points, ordered < 0, self.starts, self.ends)
        ordered = np.abs(ordered)
        heights = height(ordered)
        count = int(np.count_nonzero(ordered > np.float64(self.threshold)))
        labels, tfce = merging.cut(parent, count), np.zeros(0)
        if self.exponents:
            tfce = merging.enhance(parent, extent, self._support, heights, float(self.exponents[0]))
        masses = np.bincount(labels, heights[:count])
        return Features(points, labels, np.bincount(labels), masses, tfce)
