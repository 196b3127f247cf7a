"""Adjust p for a family of tests, which lies along axis 0. NaN is not a test."""

from __future__ import annotations

import numpy as np
from scipy import special

from jaxanova._typing import Array

OVER_RESPONSES = ("fdr", "fdr_by", "holm", "bonferroni")


def adjust_p(p: Array, method: str, size: int | Array | None = None) -> Array:
    """Apply Benjamini-Hochberg ("fdr"), Benjamini-Yekutieli, Holm, Bonferroni or Sidak.

    `size` is the number of tests, if the family has more than those that have a p.
    """
    count = np.count_nonzero(~np.isnan(p), axis=0) if size is None else size
    if method == "bonferroni":
        return np.asarray(np.minimum(p * count, 1))
    if method == "sidak":
        with np.errstate(divide="ignore"):
            return np.asarray(-np.expm1(count * np.log1p(-p)))
    order = np.argsort(p, axis=0)
    ranked = np.take_along_axis(p, order, axis=0)
    rank = np.arange(1, len(p) + 1).reshape(-1, *[1] * (p.ndim - 1))
    if method == "holm":
        ranked = np.maximum.accumulate(ranked * (count + 1 - rank), axis=0)
    else:
        harmonic = special.digamma(count + 1) + np.euler_gamma if method == "fdr_by" else 1
        ranked = np.fmin.accumulate((ranked * count * harmonic / rank)[::-1], axis=0)[::-1]
    adjusted = np.empty_like(p)
    np.put_along_axis(adjusted, order, np.minimum(ranked, 1), axis=0)
    return adjusted
