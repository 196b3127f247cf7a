"""Epsilons and Mauchly's test, from error cross-products of shape (d, d, responses)."""

from __future__ import annotations

import numpy as np
from scipy import special

from jaxanova._distributions.tails import Df
from jaxanova._typing import Array


def greenhouse_geisser(error: Array) -> Array:
    """Give (tr E)^2 / (d tr E^2)."""
    with np.errstate(all="ignore"):
        scaled = error / np.trace(error)
        return np.asarray(np.minimum(1 / (len(error) * np.einsum("ijv,ijv->v", scaled, scaled)), 1))


def huynh_feldt(gg: Array, d: int, df: Df) -> Array:
    """Give ((df + 1) d gg - 2) / (d (df - d gg)), Lecoutre's form, capped at 1.

    `df` is the residual df of one score.
    """
    with np.errstate(all="ignore"):
        room = np.maximum(df - d * gg, 0)
        epsilon = np.minimum(((df + 1) * d * gg - 2) / (d * room), 1)
    # With one df the formula is 0 / 0, and the data say nothing beyond the lower bound.
    return np.where((np.asarray(df) > 1) & (d > 1), epsilon, gg)


def mauchly(error: Array, df: Df, cells: int) -> tuple[Array, Array]:
    """Give W and its p by Box's second-order series; NaN if `error` must be singular.

    W = det E / (tr E / d)^d, and -log W is near a scaled chi-squared on d (d + 1) / 2 - 1 df.
    R's series has the number of `cells` in one place where textbooks have d, and so does this.
    """
    d = len(error)
    with np.errstate(all="ignore"):
        scaled = np.moveaxis(error * d / np.trace(error), -1, 0)
        usable = np.isfinite(scaled).all(axis=(1, 2)) & (df >= d)
        sign, log_w = np.linalg.slogdet(np.where(usable[:, None, None], scaled, np.eye(d)))
        log_w = np.where(usable, np.where(sign > 0, np.minimum(log_w, 0), -np.inf), np.nan)
        if d == 1:
            return np.exp(log_w), np.full(len(log_w), np.nan)
        scale = df - (2 * d * d + d + 2) / (6 * d)
        second = (d + 2) * (d - 1) * (d - 2) * (2 * d**3 + 6 * d * d + 3 * cells + 2)
        second = second / (288 * np.square(scale * d))
        tails = [special.chdtrc(d * (d + 1) / 2 - 1 + more, -scale * log_w) for more in (0, 4)]
        return np.exp(log_w), np.clip(tails[0] + second * (tails[1] - tails[0]), 0, 1)
