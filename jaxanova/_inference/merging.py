"""Clusters and exact TFCE, from one sweep down a map that merges neighbours (union-find).

Nodes are the map's points from the highest down. Node i stands for the cluster that holds point i
just after it is added; it lasts until its `parent` is added to that cluster.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from jaxanova._typing import Array

Function = TypeVar("Function", bound=Callable[..., Any])


def _compiled(function: Function) -> Function:
    try:
        return cast(Function, numba.njit(nogil=True, cache=True)(function))
    except RuntimeError:  # No writable folder for the cache.
        return cast(Function, numba.njit(nogil=True)(function))


@_compiled
def merge_tree(points: Array, negative: Array, starts: Array, ends: Array) -> tuple[Array, Array]:
    """Give each node's parent (-1 for none) and size. Points of opposite sign never merge.

    `starts` and `ends` are the row pointers and column indices of a symmetric adjacency.
    """
    count = len(points)
    # For each point, twice its node plus its sign; -1 until it is added.
    seen = np.full(len(starts) - 1, -1, np.int32)
    link, top = np.empty(count, np.int32), np.empty(count, np.int32)
    members = np.empty(count, np.int32)
    parent, size = np.full(count, -1, np.int32), np.empty(count, np.int32)
    for node in range(count):
        point, sign = points[node], np.int32(negative[node])
        root = link[node] = node
        members[node] = 1
        for edge in range(starts[point], starts[point + 1]):
            other = seen[ends[edge]]
            if other < 0 or (other & 1) != sign:
                continue
            other >>= 1
            while link[other] != other:
                link[other] = link[link[other]]
                other = link[other]
            if other == root:
                continue
            parent[top[other]] = node
            if members[other] >= members[root]:
                root, other = other, root
            link[other] = root
            members[root] += members[other]
        top[root], size[node] = node, members[root]
        seen[point] = 2 * node + sign
    return parent, size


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
