"""What is known of where the responses lie: a background image, a mesh, and an atlas's names."""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxanova._clusters.neighbourhood import neighbourhood
from jaxanova._images.atlases import read_atlas
from jaxanova._images.layout import Layout
from jaxanova._images.masks import read_stencil
from jaxanova._messages import InputError, Note, issue
from jaxanova._results.extents import is_volume
from jaxanova._typing import Array

# A background must reach this share of the analysed voxels, or it is in another space.
_LEAST_COVERED = 0.25


class Volume(NamedTuple):
    """Values on a grid, whose `affine` gives millimetres. `name` is for captions."""

    values: Array
    affine: Array
    name: str

    def voxels(self, x: Array, y: Array, z: Array) -> list[Array]:
        """Give the nearest voxel's index along each axis. The coordinates broadcast."""
        indices = []
        for *weights, shift in np.linalg.inv(self.affine)[:3]:
            # Leaving out zeros keeps the indices of an upright grid one-dimensional.
            place = sum(w * part for w, part in zip(weights, (x, y, z), strict=True) if w)
            indices.append(np.floor(place + shift + 0.500001).astype(np.int32))
        return indices

    def covers(self, indices: list[Array]) -> Array:
        i, j, k = (
            (n >= 0) & (n < size) for n, size in zip(indices, self.values.shape, strict=True)
        )
        return np.asarray(i & j & k)

    def nearest(self, *points: Array) -> Array:
        """Give the nearest voxel's value at points (x, y, z), and 0 outside the grid."""
        indices = self.voxels(*points)
        kept = (np.clip(n, 0, size - 1) for n, size in zip(indices, self.values.shape, strict=True))
        return np.where(self.covers(indices), self.values[tuple(kept)], 0)

    def bounds(self) -> Array:
        """Give the lower and upper corners, in mm, of what is not zero."""
        filled = self.values != 0
        others = ((1, 2), (0, 2), (0, 1))
        ends = [np.flatnonzero(filled.any(axis=axes))[[0, -1]] for axes in others]
        corners = np.array(np.meshgrid(*ends)).reshape(3, -1).T
        corners = corners @ self.affine[:3, :3].T + self.affine[:3, 3]
        return np.array([corners.min(axis=0), corners.max(axis=0)])


class Surface(NamedTuple):
    """`points` are in mm, by flat position in the responses, and `faces` join positions."""

    points: Array
    faces: Array
    edges: Array


class Regions(NamedTuple):
    """An atlas's name for each analysed response; "" outside its regions."""

    names: Array
    atlas: str


class Anatomy(NamedTuple):
    background: Volume | None = None
    surface: Surface | None = None
    regions: Regions | None = None
    notes: tuple[Note, ...] = ()


def read_anatomy(layout: Layout, background: object = None, atlas: object = None) -> Anatomy:
    """Read and check a background (a volume, or the meshes of surface data) and an atlas."""
    anatomy = Anatomy()
    if background is not None and is_volume(layout):
        anatomy = Anatomy(background=_read_volume(layout, background))
    elif background is not None:
        anatomy = _read_surface(layout, background)
    if atlas is not None:
        found = read_atlas(atlas)
        names, notes = found.labels_at(layout)
        anatomy = anatomy._replace(
            regions=Regions(names, found.name), notes=(*anatomy.notes, *notes)
        )
    issue(anatomy.notes)
    return anatomy


def _read_volume(layout: Layout, given: object) -> Volume:
    if isinstance(given, list | tuple):
        if len(given) != 1:
            raise InputError(f"Volumes take one image as their background, not {len(given)}.")
        (given,) = given
    name, space, flat = read_stencil(given, "the background")[0]
    if space.kind != "volume":
        raise InputError(f"{name} is a surface, but the images are volumes. Give a volume.")
    values = np.nan_to_num(flat.astype(np.float32), posinf=0, neginf=0)
    caption = Path(given).name if isinstance(given, str | os.PathLike) else "the background given"
    volume = Volume(values.reshape(space.shape, order="F"), space.affine_mm, caption)
    places = layout.millimetres(slice(None))
    assert places is not None
    covered = volume.covers(volume.voxels(*places.T)).mean() if space.voxel_mm3 > 0 else 0
    if covered < _LEAST_COVERED:
        raise InputError(
            f"{name} reaches only {covered:.0%} of the analysed voxels, so it seems to be in "
            "another space. Give a background that is registered to the images."
        )
    return volume


def _read_surface(layout: Layout, given: object) -> Anatomy:
    if layout.space is None and len(layout.shape) != 1:
        raise InputError(
            "A background is for volumes, or is the mesh of surface data. These responses are an "
            f"array of shape {layout.shape}."
        )
    near = neighbourhood(layout, given)
    if near.points is None or near.faces is None:
        raise InputError("The background of surface data is its mesh, with points and faces.")
    return Anatomy(surface=Surface(near.points, near.faces, near.edges), notes=near.notes)
