"""The four multivariate statistics, with the F approximations that car uses."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxanova._distributions.tails import Df
from jaxanova._typing import Array

STATISTICS = ("pillai", "wilks", "hotelling_lawley", "roy")
# Correlations with an eigenvalue below this are singular, but for rounding.
_SINGULAR = 1e-12


def characteristic_roots(hypothesis: Array, error: Array, df: Df) -> Array:
    """Give the eigenvalues, (d, responses), of E^-1 H; NaN where E is singular."""
    d = len(error)
    with np.errstate(all="ignore"):
        sd = np.sqrt(np.einsum("iiv->vi", error))
        h, e = (np.moveaxis(m, -1, 0) / (sd[:, :, None] * sd[:, None]) for m in (hypothesis, error))
        usable = np.isfinite(h + e).all(axis=(1, 2)) & (df >= d)
    h[~usable] = e[~usable] = np.eye(d)
    values, vectors = np.linalg.eigh(e)
    usable &= values[:, 0] > _SINGULAR
    whiten = vectors / np.sqrt(np.maximum(values, _SINGULAR))[:, None, :]
    roots = np.linalg.eigvalsh(np.swapaxes(whiten, 1, 2) @ h @ whiten)
    return np.where(usable, np.maximum(roots, 0).T, np.nan)


class _Statistic(NamedTuple):
    """F is `ratio` times df_den / df."""

    value: Array
    ratio: Array
    df: Df
    df_den: Df


def _pillai(roots: Array, q: Df, df: Df) -> _Statistic:
    """V = sum root / (1 + root), and the ratio is V / (s - V), for s = min(d, q)."""
    d = len(roots)
    s = np.minimum(d, q)
    value = (roots / (1 + roots)).sum(axis=0)
    # s - V, summed so that it keeps its digits when the roots are huge.
    gap = np.where(np.arange(d)[:, None] >= d - s, 1 / (1 + roots), 0).sum(axis=0)
    return _Statistic(value, value / gap, d * q, s * (df - d + s))


def _wilks(roots: Array, q: Df, df: Df) -> _Statistic:
    """Lambda = prod 1 / (1 + root), with Rao's approximation: the ratio is Lambda^(-1/t) - 1."""
    d, log_inverse = len(roots), np.log1p(roots).sum(axis=0)
    below = np.asarray(d * d + q * q - 5, float)
    t = np.where(below > 0, np.sqrt((np.square(d * q) - 4) / below), 1)
    df_den = (df - (d - q + 1) / 2) * t - (d * q - 2) / 2
    return _Statistic(np.exp(-log_inverse), np.expm1(log_inverse / t), d * q, df_den)


def _hotelling_lawley(roots: Array, q: Df, df: Df) -> _Statistic:
    """The sum of the roots."""
    d, value = len(roots), roots.sum(axis=0)
    s = np.minimum(d, q)
    return _Statistic(value, value / s, d * q, s * (df - d - 1) + 2)


def _roy(roots: Array, q: Df, df: Df) -> _Statistic:
    """The largest root. Its F is an upper bound."""
    larger = np.maximum(len(roots), q)
    return _Statistic(roots[-1], roots[-1], larger, df - larger + q)


_FUNCTIONS = dict(zip(STATISTICS, (_pillai, _wilks, _hotelling_lawley, _roy), strict=True))


def approximate(name: str, roots: Array, q: Df, df: Df) -> tuple[Array, Array, Df, Df]:
    """Give a statistic, its F, and F's df, for `q` hypothesis df and `df` residual df."""
    with np.errstate(all="ignore"):
        found = _FUNCTIONS[name](roots, q, df)
        usable = (found.df_den > 0) & (df >= len(roots)) & (np.asarray(q) > 0)
        df_den = np.where(usable, found.df_den, np.nan)[()]
        return found.value, found.ratio * df_den / found.df, found.df, df_den
