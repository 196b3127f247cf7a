"""Smooth images, average them, or reduce them to regions. The work is done when they are read."""

from __future__ import annotations

import dataclasses
import math
import numbers
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeAlias

import nibabel as nib
import numpy as np
import pandas as pd

from jaxanova._images.atlases import read_atlas
from jaxanova._images.entries import Prepared as Prepared
from jaxanova._images.entries import path_of as path_of
from jaxanova._images.formats import is_image
from jaxanova._images.label_tables import Labels
from jaxanova._images.references import Reference, all_maps, names_image
from jaxanova._messages import InputError

Image: TypeAlias = "str | os.PathLike[str] | nib.filebasedimages.FileBasedImage"
Images: TypeAlias = "Image | Iterable[Image | Prepared | None]"
Entries: TypeAlias = "pd.Series | list[Prepared | None]"


def smooth(images: Images, fwhm: float) -> Entries:
    """Have volumes smoothed with a Gaussian kernel as `anova` reads them.

    Each voxel becomes a weighted mean of the voxels near it that are in the analysis's mask and
    not missing. So nothing leaks in from outside the mask or from a gap, and a gap stays a gap.

    Parameters
    ----------
    images : column or list of paths or images, or one 4-D image
        Nothing is read or written yet, and empty cells stay empty.
    fwhm : float
        The kernel's full width at half maximum, in millimetres.

    Returns
    -------
    Series or list
        One entry for each image, to use wherever the images would go. A column gives a column.

    Examples
    --------
    >>> import jaxanova as ja
    >>> ja.smooth(["sub-01.nii.gz", "sub-02.nii.gz"], 6)
    [smooth(sub-01.nii.gz, 6), smooth(sub-02.nii.gz, 6)]
    """
    if isinstance(fwhm, bool) or not isinstance(fwhm, numbers.Real) or not 0 <= fwhm < math.inf:
        raise InputError(f"The FWHM is one width in millimetres, such as 6, not {fwhm!r}.")

    def smoothed(entry: Prepared) -> Prepared:
        if entry.fwhm or entry.atlas:
            raise InputError(f"Smooth images once, and before taking regions; not {entry!r}.")
        return dataclasses.replace(entry, fwhm=float(fwhm))

    return _each(images, smoothed)


def regions(images: Images, atlas: Image, labels: Labels | None = None) -> Entries:
    """Have images reduced to the mean of each atlas region as `anova` reads them.

    The regions are then the responses, by name. A mean is over those of the region's voxels that
    are in the analysis's mask and not missing.

    Parameters
    ----------
    images : column or list of paths or images, or one 4-D image
        Volumes or surface data. They are not read yet, and empty cells stay empty.
    atlas : path or image
        A whole number for each region, and 0 elsewhere. A volume on another grid is resampled by
        nearest neighbour.
    labels : path, DataFrame, mapping or list, optional
        The regions' names. By default those in the atlas's file, or in a table named like it.

    Returns
    -------
    Series or list
        One entry for each image, to use wherever the images would go. A column gives a column.

    Examples
    --------
    >>> import jaxanova as ja, nibabel as nib, numpy as np
    >>> def image(*values):
    ...     return nib.Nifti1Image(np.reshape(values, (2, 2, 1)).astype("f4"), np.eye(4))
    >>> scans = [image(y - 1, y + 1, 9, y) for y in (2, 3, 4, 6, 7, 8)]
    >>> means = ja.regions(scans, image(1, 1, 2, 2), {1: "insula", 2: "thalamus"})
    >>> fit = ja.anova("~ dose", {"dose": ["low"] * 3 + ["high"] * 3}, means)
    >>> round(float(fit.table("insula").loc["dose", "F"]), 6)
    24.0
    """
    parcels = read_atlas(atlas, labels)

    def reduced(entry: Prepared) -> Prepared:
        if entry.atlas:
            raise InputError(f"The images are already reduced to regions: {entry!r}.")
        return dataclasses.replace(entry, atlas=parcels)

    return _each(images, reduced)


def mean_of(entries: Iterable[object]) -> object:
    """Give one entry for the mean of several images. Empty cells are passed over.

    The images are averaged first, whether smoothing and regions were asked for before or after.
    """
    given = [entry for entry in entries if not _is_empty(entry)]
    if len(given) < 2:
        return given[0] if given else None
    first, *_ = prepared = [_as_prepared(entry) for entry in given]
    for other in prepared:
        if other.fwhm != first.fwhm or other.atlas is not first.atlas:
            raise InputError(f"Cannot average {first!r} and {other!r}: they are prepared unalike.")
    parts = [e.images[0] if len(e.images) == 1 else Prepared(e.images) for e in prepared]
    return dataclasses.replace(first, images=tuple(parts))


def _is_empty(entry: object) -> bool:
    if isinstance(entry, str):
        return not entry
    return entry is None or entry is pd.NA or (isinstance(entry, float) and math.isnan(entry))


def _as_prepared(entry: object) -> Prepared:
    if isinstance(entry, Prepared):
        return entry
    if not isinstance(entry, str | os.PathLike | Reference) and not is_image(entry):
        found = "an array" if isinstance(entry, np.ndarray) else repr(entry)
        raise InputError(f"Expected images or their paths, which place each voxel; not {found}.")
    return Prepared((entry,))


def _each(images: Images, change: Callable[[Prepared], Prepared]) -> Entries:
    """Change every entry of a column or a list, or every map of one image."""
    entries: Iterable[object]
    if names_image(images, Path.cwd()):
        entries = (
            [images] if isinstance(images, Prepared) else all_maps(images, Path.cwd(), "images")
        )
    elif isinstance(images, Iterable) and not isinstance(images, str | pd.DataFrame | dict):
        entries = images.to_pylist() if hasattr(images, "to_pylist") else images
    else:
        found = repr(images) if isinstance(images, str | os.PathLike) else type(images).__name__
        raise InputError(
            f"Give a column of images, such as table['file'], a list, or a 4-D image; not {found}."
        )
    changed = [None if _is_empty(entry) else change(_as_prepared(entry)) for entry in entries]
    if isinstance(images, pd.Series):
        return pd.Series(changed, images.index, object, images.name)
    return changed
