"""A smooth, costly function of one variable as a table of polynomial pieces."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from jaxanova._engine.pages import empty_values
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
    out = empty_values(len(flat[0]))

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

    def at_shares(self, shares: Array, df_den: float) -> Array:
        from jaxanova._distributions.share_curve import at_shares

        return at_shares(self._coefficients, _PIECES_PER_UNIT, shares, float(df_den))

    def __call__(self, x: Array) -> Array:
        """Evaluate at a flat array of values that are not negative; NaN gives NaN."""
        place = x * float(_PIECES_PER_UNIT)
        beyond, spare = place >= self._pieces, np.fmin(place, self._pieces - 1)
        piece = spare.astype(np.intp)
        place -= piece
        place[beyond] = 0
        # Horner's rule, in place. Clipping is quicker than the check that `take` makes otherwise.
        result: Array = self._coefficients[0].take(piece, mode="clip")
        for row in self._coefficients[1:]:
            result *= place
            result += row.take(piece, out=spare, mode="clip")
        if beyond.any():
            result[beyond] = self._function(x[beyond])
        return result
