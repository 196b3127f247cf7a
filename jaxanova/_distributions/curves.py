"""A smooth, costly function of one variable as a table of polynomial pieces."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jaxanova._typing import Array

_NODES = (1 - np.cos(np.pi * (np.arange(6) + 0.5) / 6)) / 2
_PIECES_PER_UNIT = 16


class Curve:
    """Interpolates `function` on [0, `stop`) by quintics, and calls it beyond."""

    def __init__(self, function: Callable[[Array], Array], stop: int = 40) -> None:
        self._function, self._pieces = function, stop * _PIECES_PER_UNIT
        points = (np.arange(self._pieces) + _NODES[:, None]) / _PIECES_PER_UNIT
        values = function(points.ravel()).reshape(points.shape)
        self._coefficients = np.linalg.solve(np.vander(_NODES), values)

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
