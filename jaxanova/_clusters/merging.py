"""Clusters and exact TFCE, from one sweep down a map that merges neighbours (union-find).

Nodes are the map's points from the highest down. Node i stands for the cluster that holds point i
just after it is added; it lasts until its `parent` is added to that cluster.

A point's `key` is twice its node plus its sign. Its `basin` is the peak that the steepest ascent
from it reaches. Points join their basin's cluster, so only basins need merging, and neighbours are
looked at in memory order, which is several times quicker than in order of height. `starts` and
`ends` are the row pointers and column indices of a symmetric adjacency.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from jaxanova._typing import Array

Function = TypeVar("Function", bound=Callable[..., Any])
_SEVERAL = 2**32 - 1


def _compiled(function: Function) -> Function:
    try:
        return cast(Function, numba.njit(nogil=True, cache=True)(function))
    except RuntimeError:  # No writable folder for the cache.
        return cast(Function, numba.njit(nogil=True)(function))


@_compiled
def descending(bits: Array, points: Array) -> Array:
    """Order `points` by a radix sort on the bits of positive float32, which sort as they do."""
    items, spare = np.empty(len(points), np.int64), np.empty(len(points), np.int64)
    for place, point in enumerate(points):
        items[place] = np.int64(0x7FFFFFFF - bits[point]) << 32 | point
    for shift in (32, 43, 54):
        places = np.zeros(2049, np.int64)
        for item in items:
            places[(item >> shift & 2047) + 1] += 1
        places = np.cumsum(places)
        for item in items:
            spare[places[item >> shift & 2047]] = item
            places[item >> shift & 2047] += 1
        items, spare = spare, items
    return items.astype(np.int32)


@_compiled
def _above(other: Any, key: Any) -> Any:
    """Tell, without a branch, whether a key is that of a higher point of the same sign."""
    return (other < key) & ((other ^ key) & 1 == 0)


@_compiled
def _basins(points: Array, keys: Array, starts: Array, ends: Array) -> tuple[Array, int]:
    """Give each point's basin, and their number."""
    uphill = np.empty(len(points), np.uint32)
    for point, key in enumerate(keys):
        if key < 2 * len(points):
            best = key
            for edge in range(starts[point], starts[point + 1]):
                other = keys[ends[edge]]
                best = other if _above(other, best) else best
            uphill[key >> 1] = best >> 1
    basins, peaks = np.zeros(len(keys), np.uint32), 0
    for node, up in enumerate(uphill):
        basins[points[node]] = peaks if up == node else basins[points[up]]
        peaks += up == node
    return basins, peaks


@_compiled
def _bordering(count: int, keys: Array, basins: Array, starts: Array, ends: Array) -> Array:
    """Give each node's other basin among its higher neighbours: its own if there is none."""
    others = np.empty(count, np.uint32)
    for point, key in enumerate(keys):
        if key < 2 * count:
            own = low = high = basins[point]
            several = False
            for edge in range(starts[point], starts[point + 1]):
                other = basins[ends[edge]]
                other = other if _above(keys[ends[edge]], key) else own
                several |= (other != own) & (other != low) & (other != high) & (low != high)
                low, high = min(low, other), max(high, other)
            others[key >> 1] = _SEVERAL if several else low ^ high ^ own
    return others


@_compiled
def _root(link: Array, basin: Any) -> Any:
    while link[basin] != link[link[basin]]:
        link[basin] = link[link[basin]]
        basin = link[basin]
    return link[basin]


@_compiled
def merge_tree(points: Array, negative: Array, starts: Array, ends: Array) -> tuple[Array, Array]:
    """Give each node's parent (-1 for none) and size. Points of opposite sign never merge."""
    count = len(points)
    keys = np.full(len(starts) - 1, 2 * count, np.uint32)
    for node in range(count):
        keys[points[node]] = 2 * node + negative[node]
    basins, peaks = _basins(points, keys, starts, ends)
    others = _bordering(count, keys, basins, starts, ends)
    link, members = np.arange(peaks).astype(np.uint32), np.zeros(peaks, np.int32)
    # Each cluster's latest node. Before it has one, a spare place takes the write.
    top, parent = np.full(peaks, count), np.full(count + 1, -1, np.int32)
    size = np.empty(count, np.int32)

    def join(root: Any, basin: Any, node: int) -> Any:
        other = _root(link, basin)
        if other != root:
            parent[top[other]] = node
            if members[other] > members[root]:
                root, other = other, root
            link[other] = root
            members[root] += members[other]
        return root

    for node, point in enumerate(points):
        root = _root(link, basins[point])
        parent[top[root]] = node
        if others[node] != _SEVERAL:
            root = join(root, others[node], node)
        else:
            for edge in range(starts[point], starts[point + 1]):
                if _above(keys[ends[edge]], keys[point]):
                    root = join(root, basins[ends[edge]], node)
        members[root] += 1
        top[root], size[node] = node, members[root]
    return parent[:count], size


@_compiled
def enhance(parent: Array, support: Array, integrals: Array) -> Array:
    """Sum `support` times the height's integral over each node's life and its ancestors'."""
    total = np.empty(len(parent))
    for node in range(len(parent) - 1, -1, -1):
        up = parent[node]
        if up < 0:
            total[node] = support[node] * integrals[node]
        else:
            total[node] = total[up] + support[node] * (integrals[node] - integrals[up])
    return total


@_compiled
def cut(parent: Array, count: int) -> Array:
    """Number the clusters, from 0, that the first `count` nodes form."""
    labels, found = np.empty(count, np.int32), 0
    for node in range(count - 1, -1, -1):
        if 0 <= parent[node] < count:
            labels[node] = labels[parent[node]]
        else:
            labels[node] = found
            found += 1
    return labels
