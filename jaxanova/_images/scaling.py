"""From stored integers to values, with a background of zeros given back as zeros.

A value is slope * stored + intercept, and with an intercept no integer may stand for exactly 0.
A background is then stored as the nearest one, and would come back as a value such as 3e-5. But
real values near 0 are stored as that integer too, and to call those missing would punch holes in
the brain. They are told apart by how many there are, and by where they lie.
"""

from __future__ import annotations

import math

import numpy as np

from jaxanova._typing import Array

# The integers this near to the one for 0 show how many real values to expect there.
_NEAR = 5


def near_zero(dtype: np.dtype[np.generic], slope: float, intercept: float) -> float | None:
    """Give the value that a stored 0 comes back as, if that is not 0."""
    if dtype.kind not in "iu" or not intercept:
        return None
    value = round(-intercept / slope) * slope + intercept
    return value if 0 < abs(value) < abs(slope) / 2 else None


def scale(stored: Array, slope: float, intercept: float, shape: tuple[int, ...]) -> Array:
    """Give the values of one map, which is flat with its first axis fastest."""
    if slope == 1 and intercept == 0:
        return stored
    values = np.asarray(stored * np.float64(slope) + intercept)
    if near_zero(stored.dtype, slope, intercept) is not None:
        values[_background(stored, round(-intercept / slope), shape)] = 0
    return values


def _background(stored: Array, zero: int, shape: tuple[int, ...]) -> Array:
    """Mark the voxels stored as `zero`, but for scattered ones that real values account for."""
    marked = np.asarray(stored == zero)
    near = np.count_nonzero((stored >= zero - _NEAR) & (stored <= zero + _NEAR) & ~marked)
    expected = near / (2 * _NEAR)
    by_chance = expected + 4 * math.sqrt(expected) + 2  # Far in the tail of a Poisson count.
    if np.count_nonzero(marked) <= by_chance:
        return np.zeros_like(marked)
    if len(shape) == 3 and min(shape) > 1:
        touching = _marked_neighbours(marked.reshape(shape[::-1])).ravel()
        for most in (1, 0):  # A voxel on a smooth rim touches the background once.
            scattered = marked & (touching <= most)
            if np.count_nonzero(scattered) <= by_chance:
                return np.asarray(marked & ~scattered)
    return marked


def _marked_neighbours(marked: Array) -> Array:
    """Count each voxel's marked neighbours, of six. Beyond the image, all are marked."""
    padded = np.pad(marked, 1, constant_values=True).astype(np.int8)
    shifted = (np.roll(padded, step, axis) for axis in range(3) for step in (1, -1))
    return np.asarray(sum(shifted))[1:-1, 1:-1, 1:-1]
