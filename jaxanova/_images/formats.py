"""Every image format behind one interface: a space, and some maps that can be read in turn."""

from __future__ import annotations

import dataclasses
import os
import re
from pathlib import Path

import nibabel as nib

from jaxanova._images import surfaces
from jaxanova._images.afni import AFNI_FILE, open_afni
from jaxanova._images.entries import Prepared
from jaxanova._images.foreign import FREESURFER_MESH, diagnose, first_bytes, is_foreign
from jaxanova._images.hemispheres import side_of_file
from jaxanova._images.opened import Opened, damaged
from jaxanova._images.volumes import open_volume
from jaxanova._messages import InputError, require

_SUFFIX = re.compile(
    r"(\.(nii|img|hdr|mgh|mgz|gii|gii\.dset|head|brik|mnc)(\.(gz|bz2|zst))?"
    r"|\+(orig|acpc|tlrc)\.?)$",
    re.IGNORECASE,
)
_MORPHOMETRY = b"\xff\xff\xff"
_HDF5 = b"\x89HDF"


def is_image(value: object) -> bool:
    """Tell whether a value is an image in memory, or one that is prepared when it is read."""
    loaded = isinstance(value, nib.filebasedimages.FileBasedImage | Prepared)
    return loaded or type(value).__name__ == "SurfaceImage"


def is_image_file(path: Path) -> bool:
    """Tell whether a path names an image, though perhaps in a format that we only name."""
    return bool(_SUFFIX.search(path.name)) or is_foreign(path) or _is_morphometry(path)


def _is_morphometry(path: Path) -> bool:
    return _starts_with(path, _MORPHOMETRY)


def _starts_with(path: Path, magic: bytes) -> bool:
    return os.path.isfile(path) and first_bytes(path).startswith(magic)


def open_image(source: object, name: str) -> Opened:
    """Read the header of a file, or look at an image in memory. Errors call it `name`."""
    if isinstance(source, Path) and source.suffix == ".mnc" and _starts_with(source, _HDF5):
        require("h5py", "arrays", "Reading MINC 2")
    try:
        opened = (
            _open_file(source, name) if isinstance(source, Path) else _open_loaded(source, name)
        )
    except InputError:
        raise
    except Exception as error:  # nibabel reports a bad header with many kinds of exception.
        raise _explained(error, source, name) from None
    path = source if isinstance(source, Path) else getattr(source, "get_filename", str)()
    if path and opened.space.is_one_surface and (side := side_of_file(path)):
        details = {**opened.space.details, "hemisphere": side}
        return opened._replace(space=dataclasses.replace(opened.space, details=details))
    return opened


def _explained(error: Exception, source: object, name: str) -> Exception:
    """Call a file damaged only if it is named as a format that we read, and is no other."""
    if isinstance(source, Path) and (reason := diagnose(source, name)):
        return reason
    if isinstance(error, FileNotFoundError):
        return FileNotFoundError(f"{name} is incomplete: {error}")
    if isinstance(source, Path) and not _SUFFIX.search(source.name):
        return InputError(
            f"Cannot read {name} as NIfTI, Analyze, AFNI, MINC, GIFTI, CIFTI or one of "
            f"FreeSurfer's formats ({error}). If it is an image, convert it to one of those."
        )
    return damaged(name, error)


def _open_file(path: Path, name: str) -> Opened:
    if AFNI_FILE.search(path.name):
        return open_afni(path, name)
    if path.suffix == ".annot":
        return surfaces.open_annotation(path, name)
    if path.suffix == ".label":
        return surfaces.open_label(path, name)
    if path.name.lower().endswith(".gii.dset"):
        return surfaces.open_gifti(nib.GiftiImage.from_bytes(path.read_bytes()), name)
    if not _SUFFIX.search(path.name):
        if _is_morphometry(path):
            return surfaces.open_morphometry(path, name)
        if _starts_with(path, FREESURFER_MESH):
            raise InputError(f"{name} holds a mesh and no values. A mesh goes to neighbours=.")
    return _open_loaded(nib.load(path), name)


def _open_loaded(image: object, name: str) -> Opened:
    if isinstance(image, nib.GiftiImage):
        return surfaces.open_gifti(image, name)
    if isinstance(image, nib.Cifti2Image):
        return surfaces.open_cifti(image, name)
    if isinstance(image, nib.spatialimages.SpatialImage):
        return open_volume(image, name)
    return surfaces.open_surface_image(image)
