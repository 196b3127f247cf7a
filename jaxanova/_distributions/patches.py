"""A smooth, costly function of two variables, interpolated wherever many points fall together.

The plane is cut into unit squares. In each crowded square the function is replaced by the
polynomial, quintic in each variable, that agrees with it at 6 x 6 Chebyshev nodes.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jaxanova._distributions.curves import NODES, in_pieces
from jaxanova._typing import Array

ORDER = len(NODES)
_TO_COEFFICIENTS = np.linalg.inv(np.vander(NODES, increasing=True))
# Interpolation errs most at the edges, so each polynomial is checked at two of its corners.
_CORNERS = np.array([0.0, 1.0])
# A square with fewer points than this is not worth its nodes.
_CROWD = 2 * ORDER**2
# Crowds are found from a sample of up to this many points.
_MOST_COUNTED = 32_000
# Points further out are left to the function, which bounds the size of the table.
_EXTENT = 255
_AT_ONCE = 20_000


def square_nodes(x: Array, y: Array) -> tuple[Array, Array]:
    """Give the nodes, (6, 6, squares), of the squares with these lower corners."""
    across, up = np.broadcast_arrays(x + NODES[:, None, None], y + NODES[:, None])
    return across, up


def coefficients_of(values: Array) -> Array:
    """Turn values at a square's nodes, (6, 6, ...), into the coefficients of x^i y^j."""
    return np.asarray(np.einsum("ia,jb,ab...->ij...", _TO_COEFFICIENTS, _TO_COEFFICIENTS, values))


def _horner(coefficients: Array, square: Array, x: Array, y: Array) -> Array:
    result, in_y, entries = np.zeros((3, len(square)))
    for row in coefficients[::-1]:
        row[-1].take(square, out=in_y, mode="wrap")
        for entry in row[-2::-1]:
            in_y *= y
            in_y += entry.take(square, out=entries, mode="wrap")
        result *= x
        result += in_y
    return result


def _fit_squares(
    function: Callable[[Array, Array], Array], x: Array, y: Array, tolerance: float
) -> Array:
    """Give coefficients, (6, 6, squares); NaN for a square whose polynomial fails its check."""
    with np.errstate(all="ignore"):
        values = in_pieces(function, *square_nodes(x, y))
        # Taking out the level keeps its rounding error from the higher coefficients.
        level = values[0, 0]
        coefficients = coefficients_of(values - level)
        coefficients[0, 0] += level
        for corner in _CORNERS:
            place = np.full(len(x), corner)
            error = _horner(coefficients, np.arange(len(x)), place, place)
            error -= function(x + corner, y + corner)
            coefficients[..., ~(np.abs(error) <= tolerance)] = np.nan
    return coefficients


def interpolate(
    function: Callable[[Array, Array], Array], x: Array, y: Array, tolerance: float
) -> Array:
    """Approximate `function(x, y)` for flat arrays, within an absolute `tolerance`.

    Gives NaN where a point is negative, far out or lonely, or the function is not smooth enough
    there. The caller computes those points directly.
    """
    step = 1 + len(x) // _MOST_COUNTED
    counts = step * np.bincount(_square_of(x[::step], y[::step]))
    crowded = np.flatnonzero(counts[: _EXTENT**2] >= _CROWD)
    if not len(crowded):
        return np.full(len(x), np.nan)
    fitted = _fit_squares(function, *np.divmod(crowded.astype(float), _EXTENT), tolerance)
    coefficients = np.concatenate([fitted, np.full((ORDER, ORDER, 1), np.nan)], axis=2)
    column = np.full(_EXTENT**2 + 1, len(crowded))
    column[crowded] = np.arange(len(crowded))

    def look_up(x: Array, y: Array) -> Array:
        with np.errstate(invalid="ignore"):
            found = column.take(_square_of(x, y))
            return _horner(coefficients, found, x - np.floor(x), y - np.floor(y))

    return in_pieces(look_up, x, y, size=_AT_ONCE)


def _square_of(x: Array, y: Array) -> Array:
    """Number each point's square. All points outside the table get the number after the last."""
    inside = (x >= 0) & (x < _EXTENT) & (y >= 0) & (y < _EXTENT)
    with np.errstate(all="ignore"):
        return np.where(inside, np.floor(x) * _EXTENT + np.floor(y), _EXTENT**2).astype(np.intp)
