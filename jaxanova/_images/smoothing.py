"""Gaussian smoothing that takes nothing from outside a mask or from a gap."""

from __future__ import annotations

import math

import numpy as np

from jaxanova._images.spaces import Space
from jaxanova._messages import InputError
from jaxanova._typing import Array

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
# The kernel ends this many SDs from its centre, as SciPy's and nilearn's do.
_REACH = 4.0


def check_smoothable(space: Space, name: str) -> None:
    if space.kind != "volume":
        raise InputError(
            f"Only volumes can be smoothed, and {name} holds surface data. Smooth it along its "
            "mesh first, with FreeSurfer's mri_surf2surf or Workbench's -metric-smoothing or "
            "-cifti-smoothing."
        )
    if not space.voxel_mm3 > 0:
        raise InputError(f"{name} cannot be smoothed: its header gives its voxels no size.")


def smoothed(volume: Array, present: Array, voxel_mm: Array, fwhm: float) -> Array:
    """Smooth the voxels that are `present`, and leave the others as they are.

    This is normalised convolution. With a Gaussian G, and m being 1 where a value is present,

        G * (m y) / G * m

    is at each voxel a weighted mean of present values alone. A constant stays that constant up to
    the edge, where plain smoothing would draw it towards 0.
    """
    from scipy import ndimage

    result = volume.astype(np.float64)
    if not present.any():
        return result
    (box,) = ndimage.find_objects(present.astype(np.int8))  # Beyond it, m is 0.
    inside, values = present[box], result[box]
    sigmas = fwhm / FWHM_PER_SIGMA / voxel_mm
    radii = np.minimum(_REACH * sigmas + 0.5, inside.shape).astype(int).tolist()

    def blur(array: Array) -> Array:
        return np.asarray(ndimage.gaussian_filter(array, sigmas, mode="constant", radius=radii))

    sums, weights = blur(np.where(inside, values, 0.0)), blur(inside.astype(np.float64))
    np.divide(sums, weights, out=values, where=inside)
    return result
