"""The four multivariate statistics, with the F approximations that car uses."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxanova._typing import Array

STATISTICS = ("pillai", "wilks", "hotelling_lawley", "roy")


def characteristic_roots(hypothesis: Array, error: Array, df: Any) -> Array:
    """Give the eigenvalues, (d, responses), of E^-1 H; NaN where E is singular."""
    d = len(error)
    with np.errstate(all="ignore"):
        sd = np.sqrt(np.einsum("iiv->vi", error))
        h, e = (np.moveaxis(m, -1, 0) / (sd[:, :, None] * sd[:, None]) for m in (hypothesis, error))
        usable = np.isfinite(h + e).all(axis=(1, 2)) & (df >= d)
    h[~usable] = e[~usable] = np.eye(d)
    values, vectors = np.linalg.eigh(e)
    usable &= values[:, 0] > 1e-12
    whiten = vectors / np.sqrt(np.maximum(values, 1e-12))[:, None, :]
    roots = np.linalg.eigvalsh(np.swapaxes(whiten, 1, 2) @ h @ whiten)
    return np.where(usable, np.maximum(roots, 0).T, np.nan)


def approximate(name: str, roots: Array, q: Any, df: Any) -> tuple[Array, Array, Any, Any]:
    """Give a statistic, its F, and F's df, for `q` hypothesis df and `df` residual df."""
    d = len(roots)
    s, larger = np.minimum(d, q), np.maximum(d, q)
    with np.errstate(all="ignore"):
        if name == "pillai":
            value = (roots / (1 + roots)).sum(axis=0)
            # s - value, summed so that it keeps its digits when the roots are huge.
            gap = np.where(np.arange(d)[:, None] >= d - s, 1 / (1 + roots), 0).sum(axis=0)
            ratio, df1, df2 = value / gap, d * q, s * (df - d + s)
        elif name == "wilks":
            log_inverse = np.log1p(roots).sum(axis=0)
            below = np.asarray(d * d + q * q - 5, float)
            t = np.where(below > 0, np.sqrt((np.square(d * q) - 4) / below), 1)
            value, ratio = np.exp(-log_inverse), np.expm1(log_inverse / t)
            df1, df2 = d * q, (df - (d - q + 1) / 2) * t - (d * q - 2) / 2
        elif name == "hotelling_lawley":
            value = roots.sum(axis=0)
            ratio, df1, df2 = value / s, d * q, s * (df - d - 1) + 2
        else:
            value = ratio = roots[-1]
            df1, df2 = larger, df - larger + q
        df2 = np.where((df2 > 0) & (df >= d) & (np.asarray(q) > 0), df2, np.nan)[()]
        return value, ratio * df2 / df1, df1, df2
