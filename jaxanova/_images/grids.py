"""Whether two images hold the same points, and one's values in the order of the other."""

from __future__ import annotations

import dataclasses

import nibabel as nib
import numpy as np

from jaxanova._images.spaces import Space
from jaxanova._typing import Array

# Affines of one study differ in the fifth decimal. In millimetres, or in microns if those are used.
_AFFINE_TOLERANCE = 2e-3


def mismatch(target: Space, other: Space) -> str:
    """Say why `other` does not hold the points of `target`; nothing if it does, in any order."""
    if target.kind == other.kind == "volume":
        return _volume_mismatch(target, other)
    if not _same_count(target, other):
        return f"the shape {other.shape}, not {target.shape}"
    if target.kind == other.kind == "cifti" and target.axis != other.axis:
        return "other brain models"
    own, theirs = target.details.get("structure"), other.details.get("structure")
    return f"the structure {theirs}, not {own}" if own and theirs and own != theirs else ""


def _same_count(target: Space, other: Space) -> bool:
    if "volume" in (target.kind, other.kind):
        return max(target.shape) == target.size == max(other.shape) == other.size
    shorter = min(target, other, key=lambda space: space.size)
    return target.size == other.size or shorter.is_open_ended


def _volume_mismatch(target: Space, other: Space) -> str:
    if _same_grid(target, other) or turning(target, other) is not None:
        return ""
    if other.shape != target.shape:
        return f"the shape {other.shape}, not {target.shape}"
    gap = np.abs(other.affine - target.affine).max()
    if is_guessed(target) or is_guessed(other):
        return f"another affine (by up to {gap:.3g}; one of the two headers gives no orientation)"
    return f"another affine (entries differ by up to {gap:.3g})"


def is_guessed(space: Space) -> bool:
    return bool(space.details.get("guessed"))


def _same_grid(target: Space, other: Space) -> bool:
    """Programs often copy an affine without its unit, so the same numbers are the same grid too."""
    if target.shape != other.shape:
        return False
    tolerance = _AFFINE_TOLERANCE * min(target.millimetres_per_unit, 1)
    if np.abs(target.affine_mm - other.affine_mm).max() <= tolerance:
        return True
    # In metres, the usual tolerance would be a whole voxel.
    tolerance = min(_AFFINE_TOLERANCE, np.abs(target.affine[:3, :3]).max() / 10)
    return bool(np.abs(target.affine - other.affine).max() <= tolerance)


def turning(target: Space, other: Space) -> Array | None:
    """Find the flips and the order of axes that make one grid the other, as nibabel writes them.

    None if none is needed or none will do, or if either orientation is only a guess.
    """
    if not target.kind == other.kind == "volume" or _same_grid(target, other):
        return None
    if is_guessed(target) or is_guessed(other) or not (target.voxel_mm3 and other.voxel_mm3):
        return None
    orientation = nib.io_orientation(np.linalg.solve(target.affine, other.affine))
    affine = other.affine @ nib.orientations.inv_ornt_aff(orientation, other.shape)
    shape = tuple(other.shape[axis] for axis in np.argsort(orientation[:, 0]))
    turned = dataclasses.replace(other, shape=shape, affine=affine)
    return np.asarray(orientation) if _same_grid(target, turned) else None


def conform(flat: Array, own: Space, target: Space) -> Array:
    """Put a map in the order of a space that it matches. Both are flat, the first axis fastest."""
    if (orientation := turning(target, own)) is not None:
        turned = nib.apply_orientation(flat.reshape(own.shape, order="F"), orientation)
        return np.asarray(turned).ravel("F")
    if own.size < target.size:
        return np.concatenate([flat, np.full(target.size - own.size, np.nan, np.float32)])
    return flat[: target.size]


def merged(first: Space, other: Space) -> Space:
    """Give the space of a study, from that of its images so far and one more that matches."""
    space, details = first, dict(first.details)
    if other.size > first.size:
        space, details = other, dict(other.details)
    if first.details.get("hemisphere") != other.details.get("hemisphere"):
        details.pop("hemisphere", None)
    if structure := first.details.get("structure") or other.details.get("structure"):
        details["structure"] = structure
    return dataclasses.replace(space, details=details)


def nearest_neighbour(flat: Array, own: Space, target: Space) -> Array:
    """Give each voxel of `target` the value of the voxel that its centre lies in, or else 0."""
    from scipy import ndimage

    # Rounding settles the same way for all voxels a centre that lies on a boundary.
    to_own = np.linalg.solve(affine_beside(own, target), target.affine_mm).round(9)
    volume = flat.reshape(own.shape, order="F")
    resampled = ndimage.affine_transform(
        volume, to_own, 0, target.shape, order=0, mode="grid-constant"
    )
    return np.asarray(resampled).ravel("F")


def affine_beside(own: Space, target: Space) -> Array:
    """Give an affine in millimetres. Without a unit, it has the target's if that is more likely."""
    if own.details.get("unit"):
        return own.affine_mm
    borrowed = dataclasses.replace(own, details={"unit": target.details.get("unit")})
    nearer = min(own, borrowed, key=lambda space: abs(np.log(space.voxel_mm3 / target.voxel_mm3)))
    return nearer.affine_mm


def by_brain_model(flat: Array, own: Space, target: Space) -> Array | None:
    """Match two dense CIFTI files by structure and vertex, and by voxel; 0 where `own` has none.

    None if they are not of the same meshes and grid.
    """
    ours, theirs = own.axis, target.axis
    if not all(isinstance(axis, nib.cifti2.BrainModelAxis) for axis in (ours, theirs)):
        return None
    if any(theirs.nvertices.get(name, size) != size for name, size in ours.nvertices.items()):
        return None
    if ours.volume_mask.any() and theirs.volume_mask.any():
        grids = [Space("volume", tuple(axis.volume_shape), axis.affine) for axis in (ours, theirs)]
        if not _same_grid(*grids):
            return None
    values = dict(zip(_places(ours), flat.tolist(), strict=True))
    return np.array([values.get(place, 0) for place in _places(theirs)], flat.dtype)


def _places(axis: nib.cifti2.BrainModelAxis) -> list[tuple[object, ...]]:
    points = zip(axis.name.tolist(), axis.vertex.tolist(), axis.voxel.tolist(), strict=True)
    return [(name, vertex) if vertex >= 0 else tuple(voxel) for name, vertex, voxel in points]
