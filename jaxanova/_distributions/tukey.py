"""The studentized range, by one quadrature per table and not one per response."""

from __future__ import annotations

import functools

import numpy as np
from scipy import special

from jaxanova._distributions.curves import Curve, in_pieces
from jaxanova._distributions.patches import interpolate
from jaxanova._distributions.quantiles import solve_tail, student_quantile
from jaxanova._distributions.tails import Df, depth, ratio_at, shared_if_equal, table_stop
from jaxanova._typing import Array

_WIDEST_RANGE = 64
# The error allowed in an interpolated log p, and the table's squares for each unit of depth and
# of log df.
_TOLERANCE = 1e-8
_DEPTH_SQUARES, _DF_SQUARES = 6, 3
# Fewer values than a table has nodes are integrated one by one.
_TABULATE_FROM = 4000
_AT_ONCE = 256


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


def _integrate(groups: int, depths: Array, df: Array) -> Array:
    """Average the range's tail over u = log(estimated SD / true SD), by the trapezoid rule."""
    depths, df = depths[:, None], df[:, None]
    spread = 1 / np.sqrt(2 * df)
    first, last = -30 / df - 9 * spread, 9 * spread + 2 / df
    # A step must resolve both the density of u and the range, which narrows as groups are added.
    step = np.minimum(spread / 3, 0.14 / np.log(groups + 8))
    offsets = first + (last - first) * np.linspace(0, 1, int(((last - first) / step).max()) + 2)

    def log_density(u: Array) -> Array:
        return np.asarray(df * (u - np.expm1(2 * u) / 2))

    # The integrand peaks near where it would for two groups.
    u = offsets - np.square(depths) / (2 * df)
    w = np.sqrt(2 * df) * np.sqrt(ratio_at(depths, df)) * np.exp(u)
    tail = _log_range_tail(groups)(np.minimum(w, _WIDEST_RANGE - 1e-6).ravel()).reshape(w.shape)
    terms = tail + log_density(u)
    peak = terms.max(axis=1, keepdims=True)
    total = np.exp(terms - peak).sum(axis=1) / np.exp(log_density(offsets)).sum(axis=1)
    return np.asarray(peak[:, 0] + np.log(total))


def _log_tail(groups: int, depths: Array, df: Array) -> Array:
    """Integrate for flat arrays, in batches of similar df, which need a similar number of steps."""
    result, order = np.empty(len(df)), np.argsort(df)
    for start in range(0, len(df), _AT_ONCE):
        batch = order[start : start + _AT_ONCE]
        result[batch] = _integrate(groups, depths[batch], df[batch])
    return result


@functools.lru_cache(maxsize=16)
def _log_tail_curve(groups: int, df: float) -> Curve:
    return Curve(lambda v: _log_tail(groups, v, np.full(len(v), df)), table_stop(df))


def _depth(t: Array, df: Df) -> Array:
    """Give |t| on the tables' scale. Where they end, p is zero for any purpose."""
    with np.errstate(over="ignore"):
        end = np.floor(np.minimum(40, np.sqrt(700 * df))) - 1e-6
        return np.asarray(np.minimum(depth(np.square(t) / df, df), end))


def _log_p_by_df(groups: int, t: Array, df: Array) -> Array:
    def exact(x: Array, y: Array) -> Array:
        return _log_tail(groups, x / _DEPTH_SQUARES, np.exp(y / _DF_SQUARES))

    df = np.where((df >= 1) & np.isfinite(df), df, np.nan)
    depths = _depth(t, df)
    log_p = interpolate(exact, depths * _DEPTH_SQUARES, np.log(df) * _DF_SQUARES, _TOLERANCE)
    direct = np.isnan(log_p) & ~np.isnan(depths)
    log_p[direct] = _log_tail(groups, depths[direct], df[direct])
    return log_p


def tukey_p(t: Array, groups: int, df: Df) -> Array:
    """Give the chance that some pair of `groups` means has a larger |t|; NaN below one df.

    With Welch's t and df for each pair, this is Games and Howell's (1976) procedure.
    """
    df = shared_if_equal(df)
    if np.ndim(df) == 0 and df >= 1 and t.size >= _TABULATE_FROM:
        curve = _log_tail_curve(groups, float(df))
        return in_pieces(lambda part: np.exp(np.minimum(curve(_depth(part, df)), 0)), t)
    log_p = _log_p_by_df(groups, t.ravel(), np.broadcast_to(df, t.shape).ravel())
    return np.asarray(np.exp(np.minimum(log_p, 0)).reshape(t.shape))


def tukey_critical(alpha: float, groups: int, df: Df) -> Array:
    """Give the |t| at which `tukey_p` is `alpha`. It lies between Student's and Bonferroni's."""
    nu = np.ravel(np.where(np.asarray(df) >= 1, df, np.nan))
    pairs = groups * (groups - 1) / 2
    low, high = student_quantile(alpha / 2, nu), student_quantile(alpha / (2 * pairs), nu)
    root = solve_tail(lambda t: _log_p_by_df(groups, t, nu), alpha, low, high)
    return root.reshape(np.shape(df))
