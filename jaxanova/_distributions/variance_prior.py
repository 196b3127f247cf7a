"""The distribution of true variances over responses, estimated from their sample variances.

Smyth (2004), Stat Appl Genet Mol Biol 3:3, section 6.2: if 1 / sigma^2 ~ chi^2(d0) / (d0 s0^2),
then s^2 ~ s0^2 F(d, d0), and e = log s^2 - digamma(d / 2) + log(d / 2) has

    mean      log s0^2 - digamma(d0 / 2) + log(d0 / 2),
    variance  trigamma(d / 2) + trigamma(d0 / 2).

With a trend, the mean is a spline in each response's average (Law et al. 2014).
"""

from __future__ import annotations

import numpy as np
from scipy import special

from jaxanova._typing import Array

# A variance of zero has no logarithm. As in limma, none counts as less than this of the median.
_SMALLEST_SHARE = 1e-5
# As in limma, the trend gains a parameter at each of these numbers of responses.
_TREND_SIZES = (1, 3, 6, 30)


def posterior_variance(variance: Array, df: Array, prior_df: float, prior: Array) -> Array:
    """Give (d0 s0^2 + d s^2) / (d0 + d). A response without df has the prior's variance."""
    own_share = df / (prior_df + df)
    return np.asarray(own_share * np.where(df > 0, variance, 0) + (1 - own_share) * prior)


def estimate_prior(variance: Array, df: Array, average: Array | None = None) -> tuple[float, Array]:
    """Give d0, and s0^2 for each response, with a trend in `average` if that is given.

    d0 is infinite if the variances differ by chance alone. Responses whose variance is NaN, or
    that have no df, say nothing about the prior. At least two others must have a positive one.
    """
    used = np.isfinite(variance) & (df > 0)
    typical = np.median(variance[used]) or np.median(variance[used & (variance > 0)])
    floored = np.maximum(variance[used], _SMALLEST_SHARE * typical)
    halves, place = np.unique(df[used] / 2, return_inverse=True)
    e = np.log(floored) - (special.digamma(halves) - np.log(halves))[place]
    columns = np.ones((len(variance), 1)) if average is None else _spline_columns(average, used)
    coefficients, _, rank, _ = np.linalg.lstsq(columns[used], e)
    mean = columns @ coefficients
    spread = np.square(e - mean[used]).sum() / (len(e) - rank)
    excess = spread - special.polygamma(1, halves)[place].mean()
    if excess <= 0:
        pooled = np.full(len(variance), floored.mean())
        return np.inf, pooled if columns.shape[1] == 1 else np.exp(mean)
    half = _inverse_trigamma(excess)
    return 2 * half, np.exp(mean + special.digamma(half) - np.log(half))


def _inverse_trigamma(x: float) -> float:
    """Apply Newton's method to 1 / trigamma, which is nearly linear (Smyth 2004, appendix)."""
    y = 0.5 + 1 / x
    for _ in range(100):
        trigamma = special.polygamma(1, y)
        step = trigamma * (1 - trigamma / x) / special.polygamma(2, y)
        y += step
        if abs(step) < 1e-12 * y:
            break
    return float(y)


def _spline_columns(average: Array, used: Array) -> Array:
    """Span the natural cubic splines whose knots are at even quantiles of the averages used."""
    size = sum(int(used.sum()) >= least for least in _TREND_SIZES)
    size = min(size, len(np.unique(average[used])))
    knots = np.unique(np.quantile(average[used], np.linspace(0, 1, size)))
    if len(knots) < 2:
        return np.ones((len(average), 1))
    x, knots = ((values - knots[0]) / np.ptp(knots) for values in (average, knots))
    # Hastie, Tibshirani and Friedman (2009), equations 5.4 and 5.5.
    beyond = np.maximum(x - 1, 0) ** 3
    cubics = [(np.maximum(x - knot, 0) ** 3 - beyond) / (1 - knot) for knot in knots[:-1]]
    return np.column_stack([np.ones(len(x)), x, *(cubic - cubics[-1] for cubic in cubics[:-1])])
