"""Masks and atlases, brought to the grid of the images."""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxanova._images import grids
from jaxanova._images.formats import is_image, open_image
from jaxanova._images.references import Average, refer, select
from jaxanova._images.spaces import Space
from jaxanova._messages import InputError, Note
from jaxanova._typing import Array

# Overlap is the share of the smaller of the two, the mask or the data, that lies in the other.
# Below the first bound they are not in one space; below the second they may not be.
_HARDLY, _PARTLY = 0.25, 0.7


class Stencil(NamedTuple):
    """A mask or an atlas as its file has it: flat, the first axis fastest, and 0 outside."""

    name: str
    space: Space
    values: Array


class Placed(NamedTuple):
    """A stencil's values on the images' grid, likewise flat.

    If it had to be resampled, `voxels` is its whole volume, in voxels of that grid.
    """

    name: str
    values: Array
    notes: list[Note]
    voxels: float | None = None

    def checked(self, data: Array) -> list[Note]:
        """Give the notes, having checked the overlap with `data`, the voxels that have values."""
        if self.voxels is None or not data.any():
            return self.notes
        overlap = int(np.count_nonzero(self.values[data])) / min(self.voxels, int(data.sum()))
        if overlap < _HARDLY:
            raise _hardly_overlaps(self.name, overlap)
        if overlap < _PARTLY:
            text = f"Only {overlap:.0%} of {self.name} overlaps the data. Is it in the same space?"
            return [*self.notes, Note(text)]
        return self.notes


def _hardly_overlaps(name: str, overlap: float) -> InputError:
    return InputError(
        f"With another affine or grid than the images, {name} hardly overlaps their data "
        f"({overlap:.0%}), so it seems to be in another space. Register it to them, or use one "
        "made for their template."
    )


def read_stencil(image: object, where: str) -> tuple[Stencil, dict[int, str]]:
    """Read one map, and the names that its file gives to its values."""
    reference = refer(image, Path.cwd(), where)
    if reference.fwhm or reference.atlas or isinstance(reference.source, Average):
        raise InputError(f"Give {where} as a plain image or its path, not as {image!r}.")
    name = reference.name if isinstance(reference.source, Path) else f"{where} given"
    opened = open_image(reference.source, name)
    (flat,) = opened.read([index := select(opened, reference)])
    values = np.where(np.isnan(flat), 0, flat.astype(np.float64))
    if opened.faint is not None:
        values[values == opened.faint] = 0
    if not values.any():
        raise InputError(f"There is no non-zero value in {name}: it is empty.")
    names = dict(opened.tables[index]) if opened.tables else {}
    return Stencil(name, opened.space, values), names


def place(stencil: Stencil, target: Space) -> Placed:
    """Bring a stencil to a space: as it is, with its axes turned, or by nearest neighbour."""
    name, own, values = stencil
    difference = grids.mismatch(target, own)
    if not difference:
        conformed = np.nan_to_num(grids.conform(values, own, target))
        return Placed(name, conformed, _side_notes(stencil, target))
    if own.kind == target.kind == "volume":
        return _resampled(stencil, target, difference)
    if own.kind == target.kind == "cifti":
        matched = grids.by_brain_model(values, own, target)
        if matched is not None:
            note = Note(f"Matched {name} to the images by vertex and voxel.", advice=False)
            return Placed(name, matched, [note])
    raise InputError(
        f"Unlike the images, {name} has {difference}. Only volumes are resampled: give one made "
        "for the images' own surface or grid."
    )


def _side_notes(stencil: Stencil, target: Space) -> list[Note]:
    own, theirs = stencil.space.hemisphere, target.hemisphere
    if own and theirs and own != theirs:
        return [Note(f"The images are of the {theirs} hemisphere, {stencil.name} of the {own}.")]
    return []


def _resampled(stencil: Stencil, target: Space, difference: str) -> Placed:
    name, own, values = stencil
    if not (own.voxel_mm3 > 0 and target.voxel_mm3 > 0):
        raise InputError(f"Cannot resample {name}: a header gives its voxels no size.")
    unplaced = _has_no_origin(own) and not _near_origin(target)
    if unplaced and own.shape == target.shape:
        raise InputError(
            f"Though of the images' shape, {name} has another affine, with no origin, as if it had "
            "been saved without its header. Save it with the images' affine."
        )
    resampled = grids.nearest_neighbour(values, own, target)
    if not resampled.any():
        raise _hardly_overlaps(name, 0)
    to_mm = grids.affine_beside(own, target)[:3, :3]
    voxels = np.count_nonzero(values) * abs(np.linalg.det(to_mm)) / target.voxel_mm3
    text = f"Resampled {name} to the images' grid by nearest neighbour: it has {difference}."
    doubt = ""
    if unplaced:
        doubt = " Its affine has no origin, as if its header had been lost: check how it lies."
    elif grids.is_guessed(own) or grids.is_guessed(target):
        doubt = " One of the two gives no orientation, so left and right may be swapped."
    elif own.shape == target.shape:
        doubt = " With the same shape, its header may instead be wrong: check how it lies."
    return Placed(name, resampled, [Note(text + doubt, advice=bool(doubt))], float(voxels))


def _has_no_origin(space: Space) -> bool:
    return not space.affine[:3, 3].any()


def _near_origin(space: Space) -> bool:
    """Tell whether the first voxel lies within a voxel's length of the origin."""
    return bool(np.abs(space.affine_mm[:3, 3]).max() <= space.voxel_mm.max())


def place_mask(mask: object, space: Space) -> Placed:
    """Bring a mask, be it an image, its path or an array, to the images' space."""
    if not _is_image_or_path(mask):
        return Placed("The mask", read_mask(mask, space.shape).ravel("F"), [])
    placed = place(read_stencil(mask, "the mask")[0], space)
    if not placed.values.any():
        raise InputError(f"None of the images' points is in {placed.name}.")
    notes = [*placed.notes, *_probability_notes(placed)]
    return placed._replace(values=placed.values != 0, notes=notes)


def _probability_notes(mask: Placed) -> list[Note]:
    """Notice a map of probabilities, most of which are below one half, used as a mask."""
    inside = mask.values[mask.values != 0]
    unlikely = (inside > 0) & (inside < 0.5)
    if inside.max() > 1 or unlikely.mean() <= 0.5 or np.ptp(inside) == 0:
        return []
    text = (
        f"{unlikely.mean():.0%} of the non-zero values of {mask.name} are below 0.5, and all are "
        "taken as inside. If they are probabilities, threshold the image first."
    )
    return [Note(text)]


def read_mask(mask: object, shape: tuple[int, ...], space: Space | None = None) -> Array:
    """Give a boolean array of the responses' shape: True wherever the mask has a non-zero value."""
    name = "The mask"
    if space is not None:
        return place_mask(mask, space).values.reshape(shape, order="F")
    if _is_image_or_path(mask):
        name, own, flat = read_stencil(mask, "the mask")[0]
        mask = flat.reshape(own.shape, order="F")
    values = np.asarray(mask)
    if values.shape != shape or values.dtype.kind not in "biuf":
        raise InputError(
            f"{name} has the shape {values.shape} and type {values.dtype}, but must be boolean "
            f"with the shape of one observation's responses, {shape}."
        )
    inside = (values != 0) & ~np.isnan(values)
    if not inside.any():
        raise InputError(f"{name} is empty: it has no non-zero value.")
    return np.asarray(inside)


def _is_image_or_path(mask: object) -> bool:
    return isinstance(mask, str | os.PathLike) or is_image(mask)
