"""Which responses touch. Edges are (2, count) arrays of flat positions."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxanova._messages import Note
from jaxanova._typing import Array


class Neighbourhood(NamedTuple):
    """Where meshes gave them, `points` has coordinates by flat position, and `faces` triangles."""

    edges: Array
    description: str
    on_mesh: bool = False
    points: Array | None = None
    faces: Array | None = None
    notes: tuple[Note, ...] = ()


def grid_edges(shape: Sequence[int], reach: int = 1, axes: Sequence[int] | None = None) -> Array:
    """Join points one step apart along up to `reach` of the axes: 6, 18 or 26 of them in 3-D."""
    positions = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    moves = [(-1, 0, 1) if axes is None or axis in axes else (0,) for axis in range(len(shape))]
    cuts = {-1: slice(None, -1), 0: slice(None), 1: slice(1, None)}
    edges = [np.zeros((2, 0), np.int32)]
    for step in itertools.product(*moves):
        if step > (0,) * len(shape) and np.count_nonzero(step) <= reach:
            ends = [positions[tuple(cuts[way * s] for s in step)].ravel() for way in (1, -1)]
            edges.append(np.stack(ends))
    return np.hstack(edges)


def mesh_edges(faces: Array) -> Array:
    return np.stack([faces.ravel(), np.roll(faces, 1, axis=1).ravel()])


def along_axis(edges: Array, shape: Sequence[int], axis: int) -> Array:
    """Use `edges` along one axis, such as channels, and a grid along the others."""
    positions = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), axis, 0)
    others = [other for other in range(len(shape)) if other != axis]
    return np.hstack([positions[edges].reshape(2, -1), grid_edges(shape, 1, others)])


def adjacency(edges: Array, positions: Array, size: int) -> tuple[Array, Array]:
    """Keep the edges among `positions`, renumbered, as row pointers and column indices."""
    from scipy import sparse

    number = np.full(size, -1, np.int32)
    number[positions] = np.arange(len(positions))
    a, b = number[edges]
    kept = (a >= 0) & (b >= 0) & (a != b)
    ends = np.r_[a[kept], b[kept]], np.r_[b[kept], a[kept]]
    matrix = sparse.csr_array((np.ones(len(ends[0]), bool), ends), shape=(len(positions),) * 2)
    matrix.sort_indices()
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)


def connected_parts(edges: Array, positions: Array, size: int, kinds: Array) -> Array:
    """Number the connected parts of `positions`, from 0. Points of different kinds do not join."""
    from scipy.sparse import csgraph, csr_array

    starts, ends = adjacency(edges, positions, size)
    alike = np.repeat(kinds, np.diff(starts)) == kinds[ends]
    graph = csr_array((alike, ends.astype(np.int32), starts.astype(np.int32)), (len(kinds),) * 2)
    graph.eliminate_zeros()
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])
