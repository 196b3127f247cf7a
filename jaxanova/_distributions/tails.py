"""Tail probabilities of F and t, in logarithms, so that z stays finite however large the effect."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from jaxanova._distributions.curves import Curve
from jaxanova._engine.machine import Machine
from jaxanova._engine.threads import in_threads
from jaxanova._typing import Array

_PIECE = 57_344
_TABULATE_FROM = 10_000


def in_pieces(function: Callable[..., Array], *arrays: Any) -> Array:
    """Apply an elementwise function to broadcast arrays, in threads, a cacheful at a time."""
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    flat = [np.broadcast_to(np.asarray(a, float), shape).reshape(-1) for a in arrays]
    out = np.empty(len(flat[0]))

    def fill(start: int) -> None:
        part = slice(start, start + _PIECE)
        out[part] = function(*(array[part] for array in flat))

    threads = Machine().threads if len(out) > _PIECE else 1
    list(in_threads(fill, range(0, len(out), _PIECE), threads))
    return out.reshape(shape)


def _log_tail(ratio: Array, df: Any, df_den: Any) -> Array:
    """Give log p where SS / error SS is `ratio`."""
    ratio, a, b = np.broadcast_arrays(ratio, df_den / 2, df / 2)
    with np.errstate(all="ignore"):
        small = ratio * a < b
        # Whichever tail is the smaller is computed, and from the argument that keeps its digits.
        tail = special.betainc(
            np.where(small, b, a), np.where(small, a, b), np.where(small, ratio, 1) / (1 + ratio)
        )
        result: Array = np.where(small, np.log1p(-tail), np.log(tail))
    if (deep := ~small & (tail < 1e-280) & np.isfinite(ratio)).any():
        result[deep] = _log_deep_tail(ratio[deep], a[deep], b[deep])
    return result


def _log_deep_tail(ratio: Array, a: Array, b: Array) -> Array:
    """Evaluate the incomplete beta function's continued fraction (DLMF 8.17.22) from its end."""
    x, fraction = 1 / (1 + ratio), np.ones_like(ratio)
    for m in range(30, -1, -1):
        fraction = 1 - (a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1)) / fraction
        if m:
            fraction = 1 + m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m)) / fraction
    front = -a * np.log1p(ratio) - b * np.log1p(1 / ratio) - special.betaln(a, b)
    return np.asarray(front - np.log(a * fraction))


def depth(ratio: Array, df_den: Any) -> Array:
    """Map SS / error SS to a scale that is close to |z|, on which tails are very smooth."""
    return np.asarray(np.sqrt(df_den * np.log1p(ratio)))


def ratio_at(depths: Array, df_den: float) -> Array:
    return np.asarray(np.expm1(np.minimum(np.square(depths) / df_den, 709)))


def table_stop(df_den: float) -> int:
    """Give the depth at which tables end: 40, unless the ratio would overflow before."""
    return int(min(40, np.sqrt(700 * df_den)))


@functools.lru_cache(maxsize=64)
def _log_tail_curve(df: float, df_den: float) -> Curve:
    return Curve(lambda v: _log_tail(ratio_at(v, df_den), df, df_den), table_stop(df_den))


def f_log_p(f: Array, df: Any, df_den: Any) -> Array:
    """Give the log of F's upper tail. Many responses that share their df share a table."""
    shared = np.ndim(df) == np.ndim(df_den) == 0 and df % 1 == 0 and min(df, df_den) >= 1
    if not shared or f.size < _TABULATE_FROM:
        return in_pieces(_log_p, f, df, df_den)
    curve = _log_tail_curve(float(df), float(df_den))

    def look_up(part: Array) -> Array:
        return curve(depth(part * (df / df_den), df_den))

    result = in_pieces(look_up, f)
    # Near p = 1 the table's absolute error is too large for z, which needs 1 - p.
    near = result > -1e-3
    result[near] = _log_p(f[near], df, df_den)
    return result


def _log_p(f: Array, df: Any, df_den: Any) -> Array:
    with np.errstate(all="ignore"):
        return _log_tail(f * np.divide(df, df_den), df, df_den)


def z_of(log_p: Array) -> Array:
    """Give the normal deviate with this upper tail. An F of 0 gives -37, not minus infinity."""
    return in_pieces(lambda part: 0 - special.ndtri_exp(np.minimum(part, -1e-300)), log_p)


def t_z(t: Array, two_sided_log_p: Array) -> Array:
    return np.asarray(np.copysign(z_of(two_sided_log_p - np.log(2)), t))


def t_p(t: Array, two_sided_log_p: Array, alternative: str) -> Array:
    p = np.exp(two_sided_log_p)
    if alternative == "two-sided":
        return np.asarray(p)
    return np.where(t > 0 if alternative == "greater" else t < 0, p / 2, 1 - p / 2)


@functools.lru_cache(maxsize=64)
def _z_curve(df: float, df_den: float, signed: bool) -> Curve:
    def exact(v: Array) -> Array:
        return z_of(_log_tail(ratio_at(v, df_den), df, df_den) - np.log(2) * signed)

    return Curve(exact, table_stop(df_den))


def _share_ratio(share: Array) -> Array:
    size = np.minimum(np.abs(share, dtype=float), 1 - 2.0**-53)
    return np.asarray(size / (1 - size))


def share_z(share: Array, df: float, df_den: float, signed: bool) -> Array:
    """Convert SS / (SS + error SS), which if `signed` has a t's sign, to z."""
    log_p = f_log_p(_share_ratio(share) * df_den / df, df, df_den)
    return t_z(share, log_p) if signed else z_of(log_p)


def quick_share_z(share: Array, df: float, df_den: float, signed: bool) -> Array:
    """Give |z| from a table, for a flat array of shares whose z is not negative if it is an F's."""
    return _z_curve(df, df_den, signed)(depth(_share_ratio(share), df_den))


def share_at(z: float, df: float, df_den: float, signed: bool) -> float:
    """Give the share at which |z| reaches a value."""
    return float(special.betainccinv(df / 2, df_den / 2, special.ndtr(-z) * (1 + signed)))
