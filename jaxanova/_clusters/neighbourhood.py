"""From what a user passes as `neighbours` to edges between responses."""

from __future__ import annotations

import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from jaxanova._clusters.neighbours import along_axis, grid_edges, mesh_edges
from jaxanova._images.formats import read_mesh
from jaxanova._images.layout import Layout
from jaxanova._images.spaces import Space
from jaxanova._messages import InputError, choose
from jaxanova._typing import Array


class Neighbourhood(NamedTuple):
    """`points` holds coordinates by flat position, where meshes gave them."""

    edges: Array
    description: str
    on_mesh: bool = False
    points: Array | None = None


def neighbourhood(layout: Layout, neighbours: Any) -> Neighbourhood:
    space, shape = layout.space, layout.shape
    if neighbours is None and space and space.meshes:
        neighbours = list(space.meshes.values())
    if neighbours is None and space and space.kind != "volume":
        raise InputError("Clusters and TFCE on a surface need its mesh: pass neighbours=mesh.")
    if neighbours is None and len(shape) != 3:
        return Neighbourhood(grid_edges(shape), "neighbours on a grid")
    if neighbours is None or isinstance(neighbours, numbers.Integral):
        choose("neighbours", number := 6 if neighbours is None else neighbours, (6, 18, 26))
        if len(shape) != 3:
            raise InputError(f"neighbours={number} is for volumes, not responses of shape {shape}.")
        return Neighbourhood(
            grid_edges(shape, [6, 18, 26].index(int(number)) + 1), f"{number} neighbours"
        )
    if hasattr(neighbours, "tocoo") or getattr(neighbours, "dtype", None) == np.dtype(bool):
        return Neighbourhood(_adjacency_edges(neighbours, shape), "the adjacency given")
    several = isinstance(neighbours, list) and not isinstance(neighbours[0], list)
    meshes = [read_mesh(mesh) for mesh in (neighbours if several else [neighbours])]
    return (
        _on_cifti(space, meshes) if space and space.kind == "cifti" else _on_meshes(shape, meshes)
    )


def _adjacency_edges(matrix: Any, shape: tuple[int, ...]) -> Array:
    edges, size = np.array(matrix.nonzero()), matrix.shape[0]
    if matrix.shape == (math.prod(shape),) * 2:
        return edges
    if matrix.shape != (size, size) or shape.count(size) != 1:
        raise InputError(
            f"An adjacency of shape {matrix.shape} does not fit responses of shape {shape}. It "
            "must cover them all, in C order, or one axis whose length no other has."
        )
    return along_axis(edges, shape, shape.index(size))


def _vertices(mesh: tuple[Array | None, Array]) -> int:
    return int(mesh[1].max()) + 1 if mesh[0] is None else len(mesh[0])


def _on_meshes(shape: tuple[int, ...], meshes: list[tuple[Array | None, Array]]) -> Neighbourhood:
    starts = np.cumsum([0, *map(_vertices, meshes)])
    if shape.count(starts[-1]) != 1:
        raise InputError(
            f"The mesh has {starts[-1]:,} vertices (numbered from 0), but the responses have the "
            f"shape {shape}. Give one mesh for each hemisphere in the data, left first."
        )
    edges = np.hstack(
        [mesh_edges(faces) + start for (_, faces), start in zip(meshes, starts, strict=False)]
    )
    known = [points for points, _ in meshes if points is not None]
    points = np.vstack(known) if len(known) == len(meshes) and len(shape) == 1 else None
    return Neighbourhood(
        along_axis(edges, shape, shape.index(starts[-1])), "neighbours on the mesh", True, points
    )


def _on_cifti(space: Space, meshes: list[tuple[Array | None, Array]]) -> Neighbourhood:
    """Join each surface's vertices by its mesh, and each volume structure's voxels by faces."""
    axis = space.axis
    sizes = list(getattr(axis, "nvertices", {}).values())
    if not hasattr(axis, "iter_structures") or sizes != list(map(_vertices, meshes)):
        raise InputError(
            f"This CIFTI file needs dense data and meshes of {sizes} vertices, in that order."
        )
    points, edges, remaining = np.full((len(axis), 3), np.nan), [], iter(meshes)
    for name, part, model in axis.iter_structures():
        if name in axis.nvertices:
            coordinates, faces = mesh = next(remaining)
            places, size, local = model.vertex, _vertices(mesh), mesh_edges(faces)
            points[part] = np.nan if coordinates is None else coordinates[places]
        else:
            places = np.ravel_multi_index(model.voxel.T, axis.volume_shape)
            size, local = math.prod(axis.volume_shape), grid_edges(axis.volume_shape)
            points[part] = model.voxel @ axis.affine[:3, :3].T + axis.affine[:3, 3]
        number = np.full(size, -1)
        number[places] = np.arange(len(axis))[part]
        edges.append(number[local][:, (number[local] >= 0).all(axis=0)])
    return Neighbourhood(np.hstack(edges), "neighbours on the meshes, 6 in volumes", True, points)
