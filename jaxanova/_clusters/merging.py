"""Clusters and exact TFCE, from one sweep down a map that merges neighbours.

Nodes are the map's points from the highest down. Node i stands for the cluster that holds point i
just after it is added; it lasts until its `parent` is added to that cluster.

A point's `basin` is the peak that the steepest ascent from it reaches. Points join their basin's
cluster, so only basins need merging, and they merge at the saddles of a spanning forest. Neighbours
are looked at in memory order and without branches, which is several times quicker than in order of
height. `starts` and `ends` are the row pointers and sorted columns of a symmetric adjacency.

A point's `key` is its node, with its sign in the highest bit. So `neighbour's key ^ own sign` is
the neighbour's node if the signs agree, and otherwise beyond every node, as an absent point's is.
"""

from __future__ import annotations

import numpy as np
from numpy import uint32, uint64

from jaxanova._engine.compiled import compiled
from jaxanova._typing import Array

# The bit for a negative point, and the key of one that takes no part.
_NEGATIVE, _ABSENT = uint32(1 << 31), uint32((1 << 31) - 1)
_NO_SADDLE = uint64(2**64 - 1)


@compiled
def descending(values: Array, floor: float, both_signs: bool) -> Array:
    """Order the points above `floor`, which is not negative, by a radix sort on float32's bits.

    Without their sign, those bits sort as the sizes do. An item has them, inverted, in its upper
    half, and its point in the lower. Each of three passes sorts by 11 of them.
    """
    bits, items, count = values.view(uint32), np.empty(len(values), np.int64), 0
    for point, value in enumerate(values):
        items[count] = np.int64(_ABSENT - (bits[point] & _ABSENT)) << 32 | point
        count += (abs(value) if both_signs else value) > floor
    items, spare = items[:count], np.empty(count, np.int64)
    places = np.zeros((3, 2049), uint32)
    for item in items:
        for digit in range(3):
            places[digit, uint32((item >> 32 + 11 * digit & 2047) + 1)] += 1
    for digit in range(3):
        place = np.cumsum(places[digit]).astype(uint32)
        for item in items:
            bucket = uint32(item >> 32 + 11 * digit & 2047)
            spare[place[bucket]] = item
            place[bucket] += 1
        items, spare = spare, items
    return items.astype(np.int32)  # The lower halves.


@compiled
def _basins(keys: Array, count: int, starts: Array, ends: Array) -> tuple[Array, int]:
    """Give each node's basin, and their number."""
    uphill = np.empty(count, uint32)
    for point in range(len(keys)):
        if keys[point] != _ABSENT:
            sign, node = uint32(keys[point] & _NEGATIVE), uint32(keys[point] & _ABSENT)
            highest, edge = node, starts[point]
            while edge < starts[point + 1]:
                highest = min(highest, uint32(keys[ends[edge]] ^ sign))
                edge = uint32(edge + 1)
            uphill[node] = highest
    basins, peaks = uphill, 0
    for node_number in range(count):
        up = uphill[node_number]
        basins[node_number] = peaks if up == node_number else basins[up]
        peaks += up == node_number
    return basins, peaks


@compiled
def _borders(keys: Array, basins: Array, starts: Array, ends: Array) -> Array:
    """List the edges between basins of one sign: the lower end's node, and the two basins.

    Every edge is written down, and the count moves on only if it is such a border.
    """
    borders, count = np.empty((len(ends) // 2 + 1, 3), uint32), uint32(0)
    basin_of = np.zeros(len(keys), uint32)
    for point in range(len(keys)):
        if keys[point] != _ABSENT:
            sign, node = uint32(keys[point] & _NEGATIVE), uint32(keys[point] & _ABSENT)
            basin_of[point] = own = basins[node]
            edge = starts[point]
            while edge < starts[point + 1] and ends[edge] < point:
                lower, other = max(node, uint32(keys[ends[edge]] ^ sign)), basin_of[ends[edge]]
                borders[count, 0], borders[count, 1], borders[count, 2] = lower, own, other
                count = uint32(count + ((lower < _ABSENT) & (other != own)))
                edge = uint32(edge + 1)
    return borders[:count]


@compiled
def _root(link: Array, basin: int) -> int:
    while link[basin] != basin:
        link[basin] = link[link[basin]]
        basin = link[basin]
    return basin


@compiled
def _saddles(borders: Array, peaks: int) -> Array:
    """Give the borders at which clusters merge, highest first, by Boruvka's algorithm.

    In each round, every group of basins merges over its highest border, and borders that then lie
    inside a group are dropped.
    """
    group, saddles, found = np.arange(peaks).astype(uint32), np.empty((peaks, 3), uint32), 0
    while len(borders):
        highest, kept = np.full(peaks, _NO_SADDLE), uint32(0)
        for border in range(len(borders)):
            node, one, other = borders[border, 0], borders[border, 1], borders[border, 2]
            borders[kept, 0], borders[kept, 1], borders[kept, 2] = node, one, other
            between = group[one] != group[other]
            rank = (uint64(node) << uint64(32) | uint64(kept)) if between else _NO_SADDLE
            highest[group[one]] = min(highest[group[one]], rank)
            highest[group[other]] = min(highest[group[other]], rank)
            kept = uint32(kept + between)
        borders = borders[:kept]
        for rank in highest:
            if rank != _NO_SADDLE:
                node, one, other = borders[uint32(rank)]
                first, second = _root(group, one), _root(group, other)
                if first != second:
                    group[first] = second
                    saddles[found, 0], saddles[found, 1], saddles[found, 2] = node, one, other
                    found += 1
        for basin in range(peaks):
            group[basin] = _root(group, basin)
    return saddles[:found]


def merge_tree(points: Array, negative: Array, starts: Array, ends: Array) -> tuple[Array, Array]:
    """Give each node's parent (-1 for none) and size. Points of opposite sign never merge."""
    keys = _keys(points, negative, len(starts) - 1)
    basins, peaks = _basins(keys, len(points), starts, ends)
    saddles = _saddles(_borders(keys, basins, starts, ends), peaks)
    return _grow(basins, peaks, saddles[np.argsort(saddles[:, 0])])


@compiled
def _keys(points: Array, negative: Array, size: int) -> Array:
    keys = np.full(size, _ABSENT)
    for node in range(len(points)):
        keys[uint32(points[node])] = node + _NEGATIVE * negative[node]
    return keys


@compiled
def _grow(basins: Array, peaks: int, saddles: Array) -> tuple[Array, Array]:
    """Add the nodes in turn. A cluster's basins form a ring, and the smaller one is renamed."""
    count, passed = len(basins), 0
    cluster, ring = np.arange(peaks).astype(uint32), np.arange(peaks).astype(uint32)
    members, size = np.zeros(peaks, uint32), np.empty(count, uint32)
    # Each cluster's latest node. Before it has one, a spare place takes the write.
    top, parent = np.full(peaks, uint32(count)), np.full(count + 1, -1, np.int32)
    for node in range(count):
        while passed < len(saddles) and saddles[passed, 0] == node:
            large, small = cluster[saddles[passed, 1]], cluster[saddles[passed, 2]]
            if members[small] > members[large]:
                large, small = small, large
            parent[top[small]] = node
            members[large] += members[small]
            basin = small
            while cluster[basin] == small:
                cluster[basin], basin = large, ring[basin]
            ring[large], ring[small] = ring[small], ring[large]
            passed += 1
        own = cluster[basins[node]]
        parent[top[own]] = node
        members[own] += 1
        top[own], size[node] = node, members[own]
    return parent[:count], size


@compiled
def enhance(parent: Array, size: Array, support: Array, heights: Array, h: float) -> Array:
    """Sum support[size] times the integral of height^h over each node's life and its ancestors'."""
    integrals, total = np.empty(len(parent)), np.empty(len(parent))
    for node in range(len(parent)):
        height = max(heights[node], 0.0)
        integrals[node] = (height * height if h == 2 else height**h) * height / (h + 1)
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] < 0:
            total[node] = support[size[node]] * integrals[node]
        else:
            up = uint32(parent[node])
            total[node] = total[up] + support[size[node]] * (integrals[node] - integrals[up])
    return total


@compiled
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
