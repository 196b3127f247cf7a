"""The studentized range, by one quadrature per table and not one per response."""

from __future__ import annotations

import functools

import numpy as np
from scipy import special

from jaxanova._distributions.curves import Curve
from jaxanova._distributions.tails import depth, in_pieces, ratio_at, table_stop
from jaxanova._typing import Array

_WIDEST_RANGE = 64


@functools.lru_cache(maxsize=16)
def _log_range_tail(groups: int) -> Curve:
    """Tabulate log P(range of `groups` standard normals > w), integrating over their maximum."""
    step = 0.1

    def exact(w: Array) -> Array:
        top = np.minimum(w, _WIDEST_RANGE)[:, None] / 2 + np.arange(-9, 9, step)
        below = special.log_ndtr(top)
        far = np.minimum(special.log_ndtr(top - w[:, None]) - below, -1e-16)
        with np.errstate(divide="ignore"):
            some = np.log(-np.expm1((groups - 1) * np.log1p(-np.exp(far))))
        some = np.where(far < -40, far + np.log(groups - 1), some)
        density = -np.square(top) / 2 + (groups - 1) * below + some
        return np.asarray(
            special.logsumexp(density, axis=1) + np.log(groups * step / np.sqrt(2 * np.pi))
        )

    return Curve(exact, _WIDEST_RANGE)


@functools.lru_cache(maxsize=16)
def _log_tail(groups: int, df: float) -> Curve:
    """Average the range's tail over the log of the estimated SD, by the trapezoid rule."""
    inner, spread = _log_range_tail(groups), 1 / np.sqrt(2 * df)
    offsets = np.arange(-30 / df - 9 * spread, 9 * spread + 2 / df, min(0.06, spread / 3))

    def log_density(u: Array) -> Array:
        return np.asarray(df * (u - np.expm1(2 * u) / 2))

    total = special.logsumexp(log_density(offsets))

    def exact(v: Array) -> Array:
        # The integrand peaks near where it would for two groups.
        u = offsets - np.square(v)[:, None] / (2 * df)
        w = np.sqrt(2 * df * ratio_at(v, df))[:, None] * np.exp(u)
        tail = inner(np.minimum(w, _WIDEST_RANGE - 1e-6).ravel()).reshape(w.shape)
        return np.asarray(special.logsumexp(tail + log_density(u), axis=1) - total)

    return Curve(exact, table_stop(df))


def tukey_p(t: Array, groups: int, df: float) -> Array:
    """Give the chance that some pair of `groups` means has a larger |t|."""
    curve, last = _log_tail(groups, float(df)), table_stop(df) - 1e-6

    def look_up(part: Array) -> Array:
        log_p = curve(np.minimum(depth(np.square(part) / df, df), last))
        return np.asarray(np.exp(np.minimum(log_p, 0)))

    return in_pieces(look_up, t)


def tukey_critical(alpha: float, groups: int, df: float) -> float:
    """Give the |t| at which `tukey_p` is `alpha`."""
    from scipy.optimize import brentq

    curve = _log_tail(groups, float(df))
    root = brentq(lambda v: curve(np.array([v]))[0] - np.log(alpha), 0, table_stop(df) - 1e-6)
    return float(np.sqrt(df * ratio_at(np.asarray(root), df)))
