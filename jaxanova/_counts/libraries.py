"""Which genes have enough reads, and how large each library effectively is.

Counts are (samples, genes). The constants are the defaults of edgeR.
"""

from __future__ import annotations

import numpy as np

from jaxanova._typing import Array

_FEWEST_READS, _FEWEST_IN_ALL = 10, 15
# Of a group's samples beyond the tenth, only this share need have the reads.
_LARGE_GROUP, _SHARE_BEYOND = 10, 0.7
# The shares trimmed from each end of the log ratios (M), and of the mean log abundances (A).
_RATIO_TRIM, _ABUNDANCE_TRIM = 0.3, 0.05
_ROUNDING = 1e-9


def expressed(counts: Array, leverage: Array) -> Array:
    """Mark the genes worth testing, by the rule of Chen, Lun and Smyth (2016), F1000Res 5:1438.

    A gene needs 10 reads, in a library of the median size, in as many samples as the smallest
    group has. For any design, that number is 1 over the largest leverage.
    """
    sizes = counts.sum(axis=1, keepdims=True)
    needed = 1 / leverage.max()
    if needed > _LARGE_GROUP:
        needed = _LARGE_GROUP + (needed - _LARGE_GROUP) * _SHARE_BEYOND
    enough = np.count_nonzero(counts / sizes >= _FEWEST_READS / np.median(sizes), axis=0)
    return np.asarray((enough >= needed - _ROUNDING) & (counts.sum(axis=0) >= _FEWEST_IN_ALL))


def tmm_factors(counts: Array) -> Array:
    """Give the factors, with product 1, that turn library sizes into effective ones.

    These are the trimmed means of M values of Robinson and Oshlack (2010), Genome Biol 11:R25.
    """
    counts = counts[:, counts.any(axis=0)]
    reference = counts[_reference_sample(counts)]
    logs = np.array([_trimmed_mean_log_ratio(sample, reference) for sample in counts])
    return np.asarray(np.exp2(logs - logs.mean()))


def _reference_sample(counts: Array) -> int:
    """Choose the sample whose upper quartile is most typical; in sparse data, the fullest."""
    quartiles = np.quantile(counts, 0.75, axis=1) / counts.sum(axis=1)
    if np.median(quartiles) == 0:
        return int(np.sqrt(counts).sum(axis=1).argmax())
    return int(np.abs(quartiles - quartiles.mean()).argmin())


def _trimmed_mean_log_ratio(sample: Array, reference: Array) -> float:
    both = (sample > 0) & (reference > 0)
    own, other = sample[both] / sample.sum(), reference[both] / reference.sum()
    ratio, abundance = np.log2(own / other), (np.log2(own) + np.log2(other)) / 2
    # The binomial variance of the log ratio, by the delta method.
    variance = (1 - own) / sample[both] + (1 - other) / reference[both]
    kept = _central(ratio, _RATIO_TRIM) & _central(abundance, _ABUNDANCE_TRIM) & (variance > 0)
    if not kept.any():
        return 0.0
    return float(np.average(ratio[kept], weights=1 / variance[kept]))


def _central(values: Array, trim: float) -> Array:
    """Mark what is left when a share is cut from each end. Ties have their average rank."""
    _, place, ties = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - (ties - 1) / 2)[place]
    cut = int(len(values) * trim)
    return np.asarray((ranks >= cut + 1) & (ranks <= len(values) - cut))
