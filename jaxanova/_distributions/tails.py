"""Tail probabilities of F and t, in logarithms, so that z stays finite however large the effect."""

from __future__ import annotations

import functools

import numpy as np
from scipy import special

from jaxanova._distributions.curves import Curve, in_pieces
from jaxanova._distributions.patches import interpolate
from jaxanova._typing import Array

Df = float | Array

_TABULATE_FROM = 10_000
# The error allowed in an interpolated log p, which is the relative error of p.
_TOLERANCE = 1e-10
# Above this log p, a table's absolute error is too large for z, which needs 1 - p.
_NEAR_ONE = -1e-3
# Squares of the table in two variables for each unit of sqrt(depth), and for each unit of log df
# when one df varies and when both do.
_DEPTH_SQUARES, _ONE_DF_SQUARES, _TWO_DF_SQUARES = 32, 4, 12


def _log_tail(ratio: Array, df: Df, df_den: Df) -> Array:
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


def depth(ratio: Array, df_den: Df) -> Array:
    """Map SS / error SS to a scale that is close to |z|, on which tails are very smooth."""
    return np.asarray(np.sqrt(df_den * np.log1p(ratio)))


def ratio_at(depths: Array, df_den: Df) -> Array:
    """Invert `depth`."""
    return np.asarray(np.expm1(np.minimum(np.square(depths) / df_den, 709)))


def table_stop(df_den: float) -> int:
    """Give the depth at which tables end: 40, unless the ratio would overflow before."""
    return int(min(40, np.sqrt(700 * df_den)))


@functools.lru_cache(maxsize=64)
def _log_tail_curve(df: float, df_den: float) -> Curve:
    """Tabulate log p against sqrt(df F), which is |t|, and costs no logarithm."""
    return Curve(lambda t: _log_tail(np.square(t) / df_den, df, df_den))


def f_log_p(f: Array, df: Df, df_den: Df) -> Array:
    """Give the log of F's upper tail. Either df may differ by response, and need not be whole.

    Many responses share a table, which holds p to about ten digits.
    """
    if f.size < _TABULATE_FROM:
        return in_pieces(exact_f_log_p, f, df, df_den)
    df, df_den = shared_if_equal(df), shared_if_equal(df_den)
    if np.ndim(df) == np.ndim(df_den) == 0 and df % 1 == 0 and df >= 1 and df_den >= 1:
        curve = _log_tail_curve(float(df), float(df_den))
        result = in_pieces(lambda part: curve(np.sqrt(part * df)), f)
    elif np.ndim(df) == 0:
        nu = np.broadcast_to(df_den, f.shape).reshape(-1)
        with np.errstate(all="ignore"):
            ratio = f.reshape(-1) * df / nu
        result = _interpolated(ratio, nu, float(df), 0).reshape(f.shape)
    else:
        flat = [np.broadcast_to(x, f.shape).reshape(-1) for x in (f, df, df_den)]
        result = _interpolated_by_kind(*flat).reshape(f.shape)
    direct = ~(result <= _NEAR_ONE) & ~np.isnan(f)
    rest = (np.broadcast_to(x, f.shape)[direct] if np.ndim(x) else x for x in (f, df, df_den))
    result[direct] = in_pieces(exact_f_log_p, *rest)
    return result


def shared_if_equal(df: Df) -> Df:
    """Give one number in place of an array that holds no other."""
    values = np.asarray(df)
    if values.size and (values == values.flat[0]).all():
        return float(values.flat[0])
    return df


def _interpolated_by_kind(f: Array, df: Array, df_den: Array) -> Array:
    """Interpolate log p for the large sets of responses whose two df move together; else NaN.

    Either `df` is fixed (gaps, Satterthwaite's df), or df / df_den is (a sphericity correction).
    """
    result = np.full(len(f), np.nan)
    pending = (df > 0) & (df_den > 0) & (f >= 0)
    with np.errstate(all="ignore"):
        proportion = df / df_den
    while np.count_nonzero(pending) >= _TABULATE_FROM:
        places = np.flatnonzero(pending)
        sample = places[:: len(places) // 100]
        fixed, fixed_count = _commonest(df[sample])
        slope, slope_count = _commonest(proportion[sample])
        if fixed_count >= slope_count:
            slope, chosen = 0.0, pending & (df == fixed)
        else:
            fixed, chosen = 0.0, pending & (np.abs(proportion - slope) <= 1e-15 * slope)
        if np.count_nonzero(chosen) < _TABULATE_FROM // 2:
            break
        result[chosen] = _interpolated(f[chosen] * proportion[chosen], df_den[chosen], fixed, slope)
        pending &= ~chosen
    return result


def _commonest(values: Array) -> tuple[float, int]:
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()]), int(counts.max())


def _interpolated(ratio: Array, df_den: Array, fixed: float, slope: float) -> Array:
    """Interpolate log p where the numerator has `fixed + slope * df_den` df.

    The root of the depth makes the table finest near 0, where fractional df leave p least smooth.
    """
    df_squares = _TWO_DF_SQUARES if slope else _ONE_DF_SQUARES

    def exact(x: Array, y: Array) -> Array:
        nu = np.exp(y / df_squares)
        return _log_tail(ratio_at(np.square(x / _DEPTH_SQUARES), nu), fixed + slope * nu, nu)

    def across(ratio: Array, nu: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(_DEPTH_SQUARES * np.sqrt(depth(ratio, nu)))

    with np.errstate(all="ignore"):
        up = df_squares * np.log(df_den)
    return interpolate(exact, in_pieces(across, ratio, df_den), up, _TOLERANCE)


def exact_f_log_p(f: Array, df: Df, df_den: Df) -> Array:
    """Give the log of F's upper tail from the incomplete beta function, without a table."""
    with np.errstate(all="ignore"):
        return _log_tail(f * np.divide(df, df_den), df, df_den)


def z_of(log_p: Array) -> Array:
    """Give the normal deviate with this upper tail. An F of 0 gives -37, not minus infinity."""
    return in_pieces(lambda part: 0 - special.ndtri_exp(np.minimum(part, -1e-300)), log_p)


def t_z(t: Array, two_sided_log_p: Array) -> Array:
    """Give the normal deviate with t's sign and tail."""
    return np.asarray(np.copysign(z_of(two_sided_log_p - np.log(2)), t))


def t_p(t: Array, two_sided_log_p: Array, alternative: str) -> Array:
    """Give p for "two-sided", "greater" or "less"."""
    p = np.exp(two_sided_log_p)
    if alternative == "two-sided":
        return np.asarray(p)
    return np.where(t > 0 if alternative == "greater" else t < 0, p / 2, 1 - p / 2)


@functools.lru_cache(maxsize=64)
def _z_curve(df: float, df_den: float, signed: bool) -> Curve:
    def exact(t: Array) -> Array:
        return z_of(_log_tail(np.square(t) / df_den, df, df_den) - np.log(2) * signed)

    return Curve(exact)


def _share_ratio(share: Array) -> Array:
    size = np.minimum(np.abs(share, dtype=float), 1 - 2.0**-53)
    return np.asarray(size / (1 - size))


def share_z(share: Array, df: float, df_den: float, signed: bool) -> Array:
    """Convert SS / (SS + error SS), which if `signed` has a t's sign, to z."""
    log_p = f_log_p(_share_ratio(share) * df_den / df, df, df_den)
    return t_z(share, log_p) if signed else z_of(log_p)


def quick_share_z(share: Array, df: float, df_den: float, signed: bool) -> Array:
    """Give |z| from a table, for a flat array of shares whose z is not negative if it is an F's."""
    z = _z_curve(df, df_den, signed).at_shares(share, df_den)
    if (beyond := np.isnan(z)).any():
        z[beyond] = share_z(np.abs(share[beyond]), df, df_den, signed)
    return z


def share_at(z: float, df: float, df_den: float, signed: bool) -> float:
    """Give the share at which |z| reaches a value."""
    return float(special.betainccinv(df / 2, df_den / 2, special.ndtr(-z) * (1 + signed)))
