"""A smooth, costly function of one variable as a table of polynomial pieces."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from jaxanova._engine.threads import allowed_threads, in_threads
from jaxanova._typing import Array

# The six Chebyshev nodes of [0, 1].
NODES = (1 - np.cos(np.pi * (np.arange(6) + 0.5) / 6)) / 2
_PIECES_PER_UNIT = 16
_CACHEFUL = 57_344


def in_pieces(function: Callable[..., Array], *arrays: ArrayLike, size: int = _CACHEFUL) -> Array:
    """Apply an elementwise function to broadcast arrays, in threads, a cacheful at a time."""
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    flat = [np.broadcast_to(np.asarray(a, float), shape).reshape(-1) for a in arrays]
    out = np.empty(len(flat[0]))

    def fill(start: int) -> None:
        part = slice(start, start + size)
        out[part] = function(*(array[part] for array in flat))

    threads = allowed_threads() if len(out) > _CACHEFUL else 1
    list(in_threads(fill, range(0, len(out), size), threads))
    return out.reshape(shape)


class Curve:
    """Interpolates `function` on [0, `stop`) by quintics, and calls it beyond."""

    def __init__(self, function: Callable[[Array], Array], stop: int = 40) -> None:
        self._function, self._pieces = function, stop * _PIECES_PER_UNIT
        points = (np.arange(self._pieces) + NODES[:, None]) / _PIECES_PER_UNIT
        values = function(points.ravel()).reshape(points.shape)
        self._coefficients = np.linalg.solve(np.vander(NODES), values)

    def __call__(self, x: Array) -> Array:
        """Evaluate at a flat array of values that are not negative; NaN gives NaN."""
        place = x * float(_PIECES_PER_UNIT)
        piece = np.fmin(place, self._pieces - 1).astype(np.intp)
        beyond = place >= self._pieces
        place = np.minimum(place - piece, 1.0)
        result: Array = self._coefficients[0].take(piece)
        for row in self._coefficients[1:]:
            result *= place
            result += row.take(piece)
        if beyond.any():
            result[beyond] = self._function(x[beyond])
        return result
