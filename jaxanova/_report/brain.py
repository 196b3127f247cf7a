"""A study's grid and the anatomy under it, sampled in millimetres with x, y and z upright."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from jaxanova._findings.anatomy import Volume
from jaxanova._images.layout import Layout
from jaxanova._report import templates
from jaxanova._typing import Array

_TEMPLATE_BOUNDS = np.array([[-76.0, -110, -74], [76, 78, 86]])
_FEWEST_STEPS, _MOST_STEPS = 85, 240  # Along the longest side of the upright grid.
_MASK_GREY = 0.85


class Brain:
    """What all pictures of one study's volumes share."""

    def __init__(self, layout: Layout, background: Volume | None = None) -> None:
        assert layout.space
        affine = layout.space.affine_mm
        self.layout = layout
        # Each voxel's column, counted from 1, so that 0 is outside the mask.
        self._numbers = Volume(layout.expand(np.arange(1, layout.size + 1), 0), affine, "the mask")
        self.voxel = layout.space.voxel_mm
        self.standard = templates.in_standard_space(layout)
        self.underlay = background or (templates.mni152() if self.standard else None)

    @property
    def underlay_name(self) -> str:
        return self.underlay.name if self.underlay else "the mask"

    @cached_property
    def bounds(self) -> Array:
        """The lower and upper corners of what is drawn."""
        centres = self.layout.millimetres(slice(None))
        assert centres is not None
        low, high = np.array([[part.min(), part.max()] for part in centres.T]).T
        low, high = low - self.voxel.max(), high + self.voxel.max()
        if self.standard:
            return np.array([np.fmin(low, _TEMPLATE_BOUNDS[0]), np.fmax(high, _TEMPLATE_BOUNDS[1])])
        if self.underlay:
            around = self.underlay.bounds()
            return np.array([np.fmin(low, around[0]), np.fmax(high, around[1])])
        return np.array([low, high])

    @cached_property
    def step(self) -> float:
        """The upright grid's spacing: a whole fraction of a voxel, so that none falls through."""
        longest, voxel = np.ptp(self.bounds, axis=0).max(), self.voxel.min()
        return float(max(voxel / math.ceil(voxel * _FEWEST_STEPS / longest), longest / _MOST_STEPS))

    @cached_property
    def grid(self) -> list[Array]:
        """The upright grid's x, y and z. It passes through the centres of voxels."""
        origin = self._numbers.affine[:3, 3]
        first, last = np.round((self.bounds - origin) / self.step)
        return [
            o + self.step * np.arange(a, b + 1) for o, a, b in zip(origin, first, last, strict=True)
        ]

    @cached_property
    def _grid_numbers(self) -> Array:
        return self._numbers.nearest(*np.ix_(*self.grid))

    def upright(self, values: Array, outside: float = np.nan) -> Array:
        """Give a map on the upright grid."""
        return np.asarray(np.insert(values, 0, outside)[self._grid_numbers])

    def cut(self, values: Array, points: tuple[Array, ...]) -> Array:
        """Give a map at points (x, y, z), from the nearest voxel."""
        return np.asarray(np.insert(values, 0, np.nan)[self._numbers.nearest(*points)])

    @cached_property
    def _window(self) -> tuple[float, float]:
        assert self.underlay
        sample = self.underlay.values[::3, ::3, ::3].astype(float)
        sample = sample[np.isfinite(sample) & (sample != 0)]
        if not len(sample):
            return 0.0, 1.0
        low, high = np.percentile(sample, [0.5, 99.5])
        return (float(low), float(high)) if low < high else (0.0, float(high))

    def brightness(self, points: tuple[Array, ...]) -> Array:
        """Give the anatomy at points (x, y, z), from 0 to 1, and NaN where there is none."""
        if self.underlay is None:
            return np.where(self._numbers.nearest(*points) > 0, _MASK_GREY, np.nan)
        values, (low, high) = self.underlay.nearest(*points).astype(np.float32), self._window
        share = np.clip((values - low) / (high - low), 0, 1)
        return np.where(values != 0, 0.2 + 0.76 * share, np.nan)
