"""Group what survives into clusters, and find each cluster's peaks."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxanova._clusters.neighbours import connected_parts
from jaxanova._findings.anatomy import Surface
from jaxanova._findings.finding import Finding
from jaxanova._images.layout import Layout
from jaxanova._results.extents import channel_axis, is_volume, time_axis
from jaxanova._results.permutations import arrays_of
from jaxanova._typing import Array

# SPM's convention for further peaks: local maxima, at least 8 mm from each stronger one.
MOST_SUB_PEAKS = 3
PEAKS_APART_MM = 8.0
_PEAKS_APART_VOXELS = 8  # In place of that, where voxels are smaller than 1 mm.


class Clusters(NamedTuple):
    """`numbers` counts from 1, the most massive first, and is 0 for what does not survive.

    `how` says what a cluster is. It is empty where each response stands alone.
    """

    numbers: Array
    how: str


def clusters_of(layout: Layout, finding: Finding, surface: Surface | None) -> Clusters:
    kept, arrays = finding.survives, arrays_of(finding.test) if finding.test else {}
    negative = (finding.z < 0) & bool(finding.directions)
    untested = "their sizes are not tested."
    how = f"Clusters are the connected parts of what survives; {untested}"
    if finding.correction == "p_cluster_mass":
        parts = arrays["cluster"][kept]
        how = "Each cluster was tested as a whole, which does not test its peaks or its edges."
    elif "tfce_region" in arrays:
        parts = 2 * arrays["tfce_region"][kept] + negative[kept]
    elif surface is not None:
        size = math.prod(layout.shape)
        parts = connected_parts(surface.edges, layout.positions[kept], size, negative[kept])
    elif _is_grid(layout):
        parts = _parts_on_grid(layout, kept, negative)
        if channel_axis(layout) is not None:
            how = f"A cluster lasts while any channel survives, in one direction; {untested}"
    else:
        parts, how = np.arange(kept.sum()), ""
    part = np.unique(parts, return_inverse=True)[1]
    rank = np.argsort(np.argsort(-np.bincount(part, finding.strength[kept]), kind="stable"))
    numbers = np.zeros(layout.size, np.int32)
    numbers[kept] = rank[part] + 1
    return Clusters(numbers, how)


def _is_grid(layout: Layout) -> bool:
    """Whether neighbours in the array are neighbours in the world, as genes are not."""
    if layout.space:
        return is_volume(layout)
    named = [
        layout.labels(axis) for axis in range(len(layout.shape)) if axis != channel_axis(layout)
    ]
    if any(labels is not None and labels.dtype.kind in "OUST" for labels in named):
        return False
    return len(layout.shape) > 1 or time_axis(layout) is not None


def _parts_on_grid(layout: Layout, kept: Array, negative: Array) -> Array:
    """Join by faces, each sign apart. Channels have no order, so all count as one place."""
    parts, channel = np.zeros(layout.size, int), channel_axis(layout)
    for sign, chosen in enumerate((kept & ~negative, kept & negative)):
        if not chosen.any():
            continue
        from scipy import ndimage

        grid = layout.expand(chosen, False)
        if channel is not None:
            grid = grid.any(axis=channel, keepdims=True)
        labels = layout.flatten(np.broadcast_to(ndimage.label(grid)[0], layout.shape))
        parts[chosen] = 2 * labels[chosen] + sign
    return np.asarray(parts[kept])


def peak_spacing(layout: Layout) -> float:
    if layout.space and is_volume(layout):
        return float(min(PEAKS_APART_MM, _PEAKS_APART_VOXELS * layout.space.voxel_mm.max()))
    return PEAKS_APART_MM


def peaks_of(layout: Layout, numbers: Array, strength: Array, surface: Surface | None) -> Array:
    """Give the columns of the peaks: by cluster, and in each the strongest first."""
    members = np.flatnonzero(numbers)
    if is_volume(layout):
        members = members[_is_summit_in_volume(layout, members, numbers, strength)]
    elif surface is not None:
        members = members[_is_summit_on_mesh(layout, surface, numbers, strength)[members]]
    members = members[np.lexsort([-strength[members], numbers[members]])]
    starts = np.unique(numbers[members], return_index=True)[1]
    places = coordinates(layout, members, surface)
    if places is None or not len(members):
        return members[starts]
    spacing, ends = peak_spacing(layout), [*starts[1:], len(members)]
    chosen = [
        a + i for a, b in zip(starts, ends, strict=True) for i in _apart(places[a:b], spacing)
    ]
    return members[chosen]


def coordinates(layout: Layout, columns: Array, surface: Surface | None) -> Array | None:
    """Give responses' places in mm, (count, 3), where they are known."""
    if surface is not None:
        return np.asarray(surface.points[layout.positions[columns]])
    return layout.millimetres(columns)


def _apart(places: Array, spacing: float) -> list[int]:
    """Take the first place, and then each that is far enough from all that were taken."""
    chosen, free = [0], np.ones(len(places), bool)
    while len(chosen) < min(1 + MOST_SUB_PEAKS, len(places)):
        free &= np.linalg.norm(places - places[chosen[-1]], axis=1) >= spacing * (1 - 1e-6)
        if not free.any():
            break
        chosen.append(int(free.argmax()))
    return chosen


def _is_summit_in_volume(layout: Layout, members: Array, numbers: Array, strength: Array) -> Array:
    """Whether none of a voxel's 26 neighbours in its cluster is stronger."""
    padded = np.array(layout.shape) + 2
    strides = np.array([padded[1] * padded[2], padded[2], 1])
    at = strides @ (np.array(np.unravel_index(layout.positions[members], layout.shape)) + 1)
    cluster, height = np.zeros(padded.prod(), np.int32), np.zeros(padded.prod())
    cluster[at], height[at] = numbers[members], strength[members]
    summits = at
    for step in itertools.product((-1, 0, 1), repeat=3):
        beside = summits + strides @ step
        beaten = (cluster[beside] == cluster[summits]) & (height[beside] > height[summits])
        summits = summits[~beaten]
    return np.isin(at, summits)


def _is_summit_on_mesh(layout: Layout, surface: Surface, numbers: Array, strength: Array) -> Array:
    cluster, height = layout.expand(numbers, 0).ravel(), layout.expand(strength).ravel()
    summit = np.ones(len(cluster), bool)
    for here, there in (surface.edges, surface.edges[::-1]):
        summit[here[(cluster[here] == cluster[there]) & (height[there] > height[here])]] = False
    return np.asarray(summit[layout.positions])
