"""Log counts per million and their precision weights: Law et al. (2014), Genome Biol 15:R29."""

from __future__ import annotations

import numpy as np

from jaxanova._counts.libraries import tmm_factors
from jaxanova._counts.lowess import lowess
from jaxanova._messages import InputError
from jaxanova._typing import Array

_SPAN = 0.5
# A trend in sqrt(SD) below this is rounding: the counts do not vary.
_FLAT = 1e-6


def log_cpm_and_weights(counts: Array, basis: Array) -> tuple[Array, Array]:
    """Transform counts, (samples, genes), for a model with the orthonormal `basis`.

    The root of each gene's residual SD is smoothed against its mean log count. An observation's
    variance is that curve, at its own fitted log count, to the fourth power.
    """
    sizes = counts.sum(axis=1) * tmm_factors(counts)
    log_millions = np.log2((sizes[:, None] + 1) / 1e6)
    log_cpm = np.log2(counts + 0.5) - log_millions
    fitted = basis @ (basis.T @ log_cpm)
    variance = np.square(log_cpm - fitted).sum(axis=0) / (len(basis) - basis.shape[1])
    mean_log_count = log_cpm.mean(axis=0) + log_millions.mean()
    seen = counts.any(axis=0)
    curve = lowess(mean_log_count[seen], variance[seen] ** 0.25, _SPAN)
    root_sd = np.interp(fitted + log_millions, *curve)
    if not (np.abs(root_sd) > _FLAT).all():
        raise InputError(
            "Most genes have the same counts in all replicates, so their variance cannot be "
            "estimated. Check that no sample is a copy of another."
        )
    return log_cpm, 1 / np.square(np.square(root_sd))
