"""Give each surface in the data its own mesh, and join its vertices by that mesh's triangles."""

from __future__ import annotations

import math
from typing import NamedTuple

import nibabel as nib
import numpy as np

from jaxanova._clusters.neighbours import Neighbourhood, along_axis, grid_edges, mesh_edges
from jaxanova._images.hemispheres import side_of_structure
from jaxanova._images.layout import Layout
from jaxanova._images.meshes import Mesh
from jaxanova._images.spaces import Space
from jaxanova._messages import InputError, Note, listing


class _Surface(NamedTuple):
    """A surface that the data say they have."""

    structure: str
    vertices: int

    @property
    def side(self) -> str | None:
        return side_of_structure(self.structure)


def on_meshes(layout: Layout, meshes: list[Mesh]) -> Neighbourhood:
    space = layout.space
    if space and space.kind == "cifti":
        return _on_cifti(space, meshes)
    if space and space.meshes:
        surfaces = [_Surface(side, len(points)) for side, (points, _) in space.meshes.items()]
        if len(meshes) == 1 and meshes[0].vertices == space.size and len(surfaces) > 1:
            return _in_a_row(layout, meshes, [])
        return _in_a_row(layout, *_assign(surfaces, meshes))
    if space and space.hemisphere:
        return _in_a_row(layout, *_for_one_hemisphere(space, meshes))
    notes = []
    if [mesh.side for mesh in meshes] == ["right", "left"]:
        text = (
            "The right hemisphere's mesh was given first, so the data's first vertices were taken "
            "for the right. If the data have the left first, as is usual, swap the meshes."
        )
        notes.append(Note(text))
    return _in_a_row(layout, meshes, notes + _twice_notes(meshes))


def _twice_notes(meshes: list[Mesh]) -> list[Note]:
    if len(meshes) == 2 and meshes[0].side and meshes[0].side == meshes[1].side:
        return [Note(f"Both meshes seem to be of the {meshes[0].side} hemisphere.")]
    return []


def _for_one_hemisphere(space: Space, meshes: list[Mesh]) -> tuple[list[Mesh], list[Note]]:
    own = [mesh for mesh in meshes if mesh.side == space.hemisphere]
    if len(own) == 1 and sum(mesh.vertices for mesh in meshes) != space.size:
        meshes = own
    mesh, *others = meshes
    if others or mesh.side in (None, space.hemisphere):
        return meshes, []
    text = f"{mesh.name} is of the {mesh.side} hemisphere, but the images of the {space.hemisphere}"
    if side_of_structure(mesh.structure) and side_of_structure(space.details.get("structure")):
        raise InputError(f"{text}. Give their own mesh.")
    return meshes, [Note(f"{text}, to judge by names and coordinates. Is it their own?")]


def _assign(surfaces: list[_Surface], meshes: list[Mesh]) -> tuple[list[Mesh], list[Note]]:
    """Order meshes as the data's surfaces: by their sides if those tell, and otherwise as given."""
    sides, notes = [mesh.side for mesh in meshes], []
    if sorted(map(str, sides)) in (["None", "left"], ["None", "right"]) and len(surfaces) == 2:
        other = "left" if "right" in sides else "right"
        sides = [side or other for side in sides]
    wanted = [surface.side for surface in surfaces]
    if all(wanted.count(side) == sides.count(side) == 1 for side in wanted):
        meshes = [meshes[sides.index(side)] for side in wanted]
    elif not any(sides) and wanted[:2] == ["right", "left"]:
        text = (
            "The meshes do not say which hemisphere they are, and were taken in the images' own "
            "order, which has the right first."
        )
        notes.append(Note(text))
    if [mesh.vertices for mesh in meshes] != [surface.vertices for surface in surfaces]:
        needs = listing(
            f"{surface.vertices:,} vertices ({surface.structure})" for surface in surfaces
        )
        found = listing(f"{mesh.vertices:,}" for mesh in meshes)
        raise InputError(f"The images need meshes of {needs or 'no surface'}; these have {found}.")
    for side, mesh in zip(wanted, meshes, strict=True):
        if side and mesh.side and side != mesh.side:
            text = f"{mesh.name} is of the {mesh.side} hemisphere, but would serve for the {side}."
            if side_of_structure(mesh.structure):
                raise InputError(f"{text} Give a mesh for each.")
            notes.append(Note(f"{text} Its coordinates are then on the wrong side."))
    return meshes, notes


def _joined(meshes: list[Mesh]) -> Mesh:
    """Make one mesh of several, numbering the vertices of each after those of the one before."""
    starts = np.cumsum([0, *(mesh.vertices for mesh in meshes[:-1])])
    faces = np.vstack([mesh.faces + start for mesh, start in zip(meshes, starts, strict=True)])
    known = [mesh.points for mesh in meshes if mesh.points is not None]
    return Mesh(np.vstack(known) if len(known) == len(meshes) else None, faces, "The mesh")


def _in_a_row(layout: Layout, meshes: list[Mesh], notes: list[Note]) -> Neighbourhood:
    """Join data that hold the vertices of one mesh after those of another."""
    shape, space, size = layout.shape, layout.space, math.prod(layout.shape)
    mesh = _joined(meshes)
    edges = mesh_edges(mesh.faces)
    near = Neighbourhood(edges, "neighbours on the mesh", on_mesh=True, notes=tuple(notes))
    if space and space.is_open_ended and mesh.vertices > size:
        return near._replace(
            edges=edges[:, (edges < size).all(axis=0)],
            points=None if mesh.points is None else mesh.points[:size],
            faces=mesh.faces[(mesh.faces < size).all(axis=1)],
        )
    folded = space is not None and (space.kind == "nifti_surface" or 1 in shape)
    if mesh.vertices == size and (folded or size in shape):
        # In a file the first axis runs fastest, and among our positions the last.
        position = np.arange(size).reshape(shape).ravel("F")
        points = None if mesh.points is None else mesh.points[np.argsort(position)]
        return near._replace(edges=position[edges], points=points, faces=position[mesh.faces])
    if shape.count(mesh.vertices) != 1:
        raise InputError(
            f"The mesh has {mesh.vertices:,} vertices (numbered from 0), but the responses have "
            f"the shape {shape}. Give one mesh for each hemisphere in the data, left first."
        )
    return near._replace(edges=along_axis(edges, shape, shape.index(mesh.vertices)))


def _on_cifti(space: Space, meshes: list[Mesh]) -> Neighbourhood:
    """Join each surface's vertices by its mesh, and each volume structure's voxels by faces."""
    axis = space.axis
    if not isinstance(axis, nib.cifti2.BrainModelAxis):
        raise InputError("Parcels lie on no mesh. Pass neighbours= a matrix of which ones touch.")
    structures = list(axis.iter_structures())
    names = list(dict.fromkeys(str(name) for name, *_ in structures if name in axis.nvertices))
    meshes, notes = _assign([_Surface(name, axis.nvertices[name]) for name in names], meshes)
    points, edges, faces = np.full((len(axis), 3), np.nan), [], [np.zeros((0, 3), np.int64)]
    for name, part, model in structures:
        if name in names:
            mesh = meshes[names.index(name)]
            position, local = np.full(mesh.vertices, -1), mesh_edges(mesh.faces)
            position[model.vertex] = np.arange(len(axis))[part]
            faces.append(position[mesh.faces][(position[mesh.faces] >= 0).all(axis=1)])
            if mesh.points is not None:
                points[part] = mesh.points[model.vertex]
        else:
            position, local = (
                np.full(math.prod(axis.volume_shape), -1),
                grid_edges(axis.volume_shape),
            )
            voxels = np.ravel_multi_index(model.voxel.T, axis.volume_shape)
            position[voxels] = np.arange(len(axis))[part]
            points[part] = nib.affines.apply_affine(axis.affine, model.voxel)
        edges.append(position[local][:, (position[local] >= 0).all(axis=0)])
    described = "neighbours on the meshes, 6 in volumes"
    return Neighbourhood(np.hstack(edges), described, True, points, np.vstack(faces), tuple(notes))
