"""NIfTI, Analyze, MGH and MINC images, through nibabel."""

from __future__ import annotations

import html
import math
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import nibabel as nib
import numpy as np

from jaxanova._images.afni import template_code
from jaxanova._images.opened import Brick, Opened, check_proxy, in_memory, on_disk
from jaxanova._images.scaling import near_zero, scale
from jaxanova._images.spaces import ALIGNED, Space, volume_space
from jaxanova._messages import InputError
from jaxanova._typing import Array

# The vertices of a hemisphere of fsaverage4 to fsaverage, and of fs_LR.
_STANDARD_MESHES = (2_562, 10_242, 40_962, 163_842, 32_492)
_FSAVERAGE_AS_A_BOX = (42, 47, 83)
# No scan is a single line of this many voxels, or a slice this many times as long as it is wide.
_LONG = 100
# A slice this many times as long as wide is no scan if it also has a standard mesh's size.
_NARROW = 10
_AFNI_EXTENSION = 4


def open_volume(image: nib.spatialimages.SpatialImage, name: str) -> Opened:
    sizes = tuple(map(int, (*image.shape, 1, 1)))
    shape, count, data = sizes[:3], math.prod(sizes[3:]), image.dataobj
    check_proxy(name, math.prod(shape), data)
    if count != max(sizes[3:], default=1):
        raise InputError(f"{name} has the shape {image.shape}; only one axis may list maps.")
    if isinstance(image, nib.Minc1Image) and len(image.shape) > 3:
        raise InputError(f"{name} is a MINC file of several maps. Convert it with mnc2nii.")
    space, labels = _space(image, shape), _labels(image)
    if type(data) is not nib.arrayproxy.ArrayProxy:
        return in_memory(space, np.asanyarray(data).reshape(*shape, count), labels)
    slope, intercept = float(data.slope), float(data.inter)
    size = math.prod(shape) * data.dtype.itemsize
    bricks = [Brick(data.offset + i * size, data.dtype, slope, intercept) for i in range(count)]
    if isinstance(data.file_like, str | Path):
        return on_disk(space, name, str(data.file_like), bricks, labels)
    stored = in_memory(space, data.get_unscaled().reshape(*shape, count), labels)

    def read(wanted: Sequence[int]) -> Iterator[Array]:
        return (scale(flat, slope, intercept, shape) for flat in stored.read(wanted))

    dtype = np.dtype(float) if bricks[0].scaled else stored.dtype
    return stored._replace(read=read, dtype=dtype, faint=near_zero(data.dtype, slope, intercept))


def _lists_vertices(shape: tuple[int, ...]) -> bool:
    """Tell whether a shape is a row of vertices, or that row as FreeSurfer folds it."""
    size, lengths = math.prod(shape), sorted(shape)
    if lengths[1] == 1:
        return size >= _LONG
    if lengths[0] == 1:
        _, width, length = lengths
        standard = size in _STANDARD_MESHES and length >= _NARROW * width
        return standard or length >= _LONG * max(width, _NARROW)
    return shape == _FSAVERAGE_AS_A_BOX


def _space(image: nib.spatialimages.SpatialImage, shape: tuple[int, ...]) -> Space:
    header = image.header
    affine = np.array(header.get_best_affine() if image.affine is None else image.affine, float)
    if isinstance(image, nib.MGHImage) and shape[1:] == (1, 1):
        packed = str(image.get_filename()).lower().endswith("z")
        return Space("mgh", shape[:1], affine, {"suffix": ".mgz" if packed else ".mgh"})
    details = dict[str, object]()
    if isinstance(header, nib.Nifti1Header):
        sform, qform = int(header["sform_code"]), int(header["qform_code"])
        details = {
            "sform_code": sform if sform or qform else ALIGNED,
            "qform_code": qform,
            "qform": (header.get_qform() if qform else affine).tolist(),
            "unit": int(header["xyzt_units"]) % 8 % 4,
            "nifti2": isinstance(header, nib.Nifti2Header),
        }
    elif isinstance(image, nib.brikhead.AFNIImage):
        details = {"sform_code": template_code(str(header.info.get("TEMPLATE_SPACE", "ORIG")))}
    if _lists_vertices(shape):
        return volume_space(shape, affine, details, "nifti_surface")
    if _orientation_is_guessed(image):
        details["guessed"] = True
    return volume_space(shape, affine, details)


def _orientation_is_guessed(image: nib.spatialimages.SpatialImage) -> bool:
    """Analyze headers do not say which side is left, nor do NIfTI headers with both codes 0."""
    if isinstance(image.header, nib.Nifti1Header):
        return not image.header["sform_code"] and not image.header["qform_code"]
    if not isinstance(image, nib.AnalyzeImage):
        return False
    matrix = getattr(image.file_map.get("mat"), "filename", None)
    if matrix and os.path.exists(matrix) and os.path.getsize(matrix):
        return False
    return image.affine is None or np.allclose(image.affine, image.header.get_best_affine())


def _labels(image: nib.spatialimages.SpatialImage) -> list[str]:
    if isinstance(image, nib.brikhead.AFNIImage):
        return list(image.header.get_volume_labels() or [])
    for extension in getattr(image.header, "extensions", ()):
        if extension.get_code() != _AFNI_EXTENSION:
            continue
        text = extension.content.decode("latin-1")
        if found := re.search(r"atr_name=\"BRICK_LABS\"[^>]*>(.*?)</AFNI_atr>", text, re.DOTALL):
            return html.unescape("".join(re.findall(r'"([^"]*)"', found[1]))).split("~")
    return []
