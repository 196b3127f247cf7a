"""From null distributions to corrected p (Nichols and Holmes, 2002).

A statistic's corrected p is the share of arrangements whose largest statistic reaches it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxanova._resampling.job import Maxima
from jaxanova._resampling.null_run import Null
from jaxanova._resampling.scales import Scale
from jaxanova._resampling.settings import Settings
from jaxanova._typing import Array

# Sums over a map tie if they agree to this share, in float64 and in float32.
_SUM_ROUNDING, _ROUNDED_SUM_ROUNDING = 1e-9, 1e-5


def in_z(null: Null, scale: Scale) -> Maxima:
    """Give the maxima on the scale that all tests share."""
    return null.maxima._replace(statistic=scale.z(null.maxima.statistic))


def over_tests(maxima: Sequence[Maxima]) -> Maxima:
    """Give each arrangement's maxima over several tests."""
    return Maxima(*np.max(maxima, axis=0))


def with_second(first: Maxima, second: Maxima) -> Maxima:
    """Give clusters and TFCE the null whose p is, at every value, the larger of two nulls' p.

    That is the larger of their k-th smallest values, for each k. The observed one stays first.
    """
    if first is second:
        return first

    def larger(own: Array, other: Array) -> Array:
        order, result = 1 + np.argsort(own[1:], kind="stable"), own.copy()
        result[order] = np.maximum(own[order], np.sort(other[1:]))
        return result

    return Maxima(first.statistic, *map(larger, first[1:], second[1:]))


def share_reaching(null: Array, values: Array) -> Array:
    """Give the share of the null at or above each value. The observed arrangement always counts."""
    return np.asarray(np.maximum(len(null) - np.searchsorted(np.sort(null), values), 1) / len(null))


def corrected_maps(
    settings: Settings, scale: Scale, null: Null, maxima: Maxima
) -> dict[str, Array]:
    """Give the tested responses' maps, by their public names. `maxima` are in z."""
    seen, features, size = null.seen, null.features, len(null.reached)
    exact = np.abs(seen.exact) if scale.sides == 2 else seen.exact
    maps = {
        "z": scale.z(seen.exact),
        "p": null.reached / len(maxima.statistic),
        "p_fwe": share_reaching(maxima.statistic, scale.z(np.minimum(seen.threshold, exact))),
    }
    tie = 1 - (_ROUNDED_SUM_ROUNDING if null.rounded else _SUM_ROUNDING)
    if features and settings.cluster_threshold:
        by_mass = np.argsort(np.argsort(-features.masses, kind="stable")) + 1
        p_size = share_reaching(maxima.size, features.sizes)
        p_mass = share_reaching(maxima.mass, features.masses * tie)
        maps["cluster"] = features.spread(by_mass[features.labels], size, 0)
        maps["p_cluster_size"] = features.spread(p_size[features.labels], size, 1)
        maps["p_cluster_mass"] = features.spread(p_mass[features.labels], size, 1)
    if features and settings.tfce:
        enhanced = features.spread(features.tfce, size, 0)
        maps["tfce"] = np.copysign(enhanced, seen.exact)
        maps["p_tfce"] = share_reaching(maxima.tfce, enhanced * tie)
    return maps


def null_columns(settings: Settings, maxima: Maxima) -> dict[str, Array]:
    """Give the null distributions that were asked for, by the names under which they are kept."""
    columns = {"null_z": maxima.statistic}
    if settings.cluster_threshold:
        columns |= {"null_size": maxima.size, "null_mass": maxima.mass}
    if settings.tfce:
        columns["null_tfce"] = maxima.tfce
    return columns
