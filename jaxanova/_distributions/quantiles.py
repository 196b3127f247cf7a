"""Critical values for very many df at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from jaxanova._distributions.curves import NODES
from jaxanova._typing import Array

# Quintics this close together in log df hold a critical value to about eleven digits.
_PIECES_PER_LOG_DF = 12
_TABULATE_FROM = 1000
_MOST_STEPS = 60
_TOLERANCE = 1e-11


def over_df(critical: Callable[[Array], Array], df: Array) -> Array:
    """Evaluate a costly critical value, given as a function of a flat array of df.

    Few distinct df are computed once each. Many are interpolated in log df.
    """
    result = np.full(df.shape, np.nan)
    tabulated = (df >= 1) & np.isfinite(df)
    if np.count_nonzero(tabulated) >= _TABULATE_FROM and np.ptp(df[tabulated]) > 0:
        result[tabulated] = _interpolated(critical, df[tabulated])
    direct = np.isnan(result) & (df > 0)
    if direct.any():
        distinct, place = np.unique(df[direct], return_inverse=True)
        result[direct] = critical(distinct)[place]
    return result


def _interpolated(critical: Callable[[Array], Array], df: Array) -> Array:
    place = np.log(df) * _PIECES_PER_LOG_DF
    piece = place.astype(np.intp)
    used = np.flatnonzero(np.bincount(piece))
    nodes = np.exp((used + NODES[:, None]) / _PIECES_PER_LOG_DF)
    values = critical(nodes.ravel()).reshape(nodes.shape)
    # Critical values grow too fast at few df for a polynomial; their logarithms do not.
    coefficients = np.zeros((len(NODES), used[-1] + 1))
    coefficients[:, used] = np.linalg.solve(np.vander(NODES), np.arcsinh(values))
    place -= piece
    result = np.zeros(len(df))
    for row in coefficients:
        result *= place
        result += row.take(piece)
    return np.asarray(np.sinh(result))


def student_quantile(tail: float, df: Array) -> Array:
    """Give the t that has this upper tail."""
    return over_df(lambda nu: -special.stdtrit(nu, tail), df)


def solve_tail(
    log_p: Callable[[Array], Array],
    alpha: float,
    low: Array,
    high: Array,
    tolerance: float = _TOLERANCE,
) -> Array:
    """Find where a falling `log_p` reaches log(alpha), between bounds, for all elements at once.

    This is false position as amended by Anderson and Bjorck (1973), on the scale of asinh t.
    """

    def excess(x: Array) -> Array:
        return np.asarray(log_p(np.sinh(x)) - np.log(alpha))

    old, new = np.arcsinh(low), np.arcsinh(high)
    at_old, at_new = excess(old), excess(new)
    for _ in range(_MOST_STEPS):
        moving = (np.abs(at_new) > tolerance) & (at_new != at_old) & (new != old)
        if not moving.any():
            break
        with np.errstate(all="ignore"):
            guess = np.where(moving, new - at_new * (new - old) / (at_new - at_old), new)
            at_guess = excess(guess)
            shrink = 1 - at_guess / at_new
        crossed = at_guess * at_new < 0
        old = np.where(crossed, new, old)
        at_old = np.where(crossed, at_new, at_old * np.where(shrink > 0, shrink, 0.5))
        new, at_new = guess, at_guess
    return np.where(np.isnan(at_new), np.nan, np.sinh(new))
