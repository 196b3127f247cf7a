"""Each atlas region's mean in each image, as named responses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxanova._engine.machine import Machine
from jaxanova._images.atlases import Atlas
from jaxanova._images.images import Reading, Study, Tally, read_rows
from jaxanova._images.maps import Gaps
from jaxanova._images.masks import place
from jaxanova._images.references import Reference
from jaxanova._messages import InputError, Note, counted, listing
from jaxanova._typing import Array

# A mean over less than this share of a region, in the average image, hardly stands for it.
_THIN = 0.5


class Means(NamedTuple):
    """`values` is (images, regions), and NaN where an image has no value in a region."""

    values: Array
    names: Array
    tally: Tally
    notes: list[Note]


def atlas_of(references: Sequence[Reference]) -> Atlas | None:
    """Give the atlas that all the images are reduced to, if there is one."""
    first = references[0]
    for other in references:
        if other.atlas is not first.atlas and not _alike(other.atlas, first.atlas):
            raise InputError(
                f"{other.name} and {first.name} are not reduced to the same regions. Give all "
                "the images to one call of regions()."
            )
    return first.atlas


def _alike(one: Atlas | None, other: Atlas | None) -> bool:
    if one is None or other is None or one.regions != other.regions:
        return False
    same_place = np.array_equal(one.stencil.space.affine, other.stencil.space.affine)
    return same_place and np.array_equal(one.stencil.values, other.stencil.values)


def read_regions(study: Study, atlas: Atlas, machine: Machine, zero_missing: bool) -> Means:
    """Average each region over those of its voxels that are in the mask and have a value."""
    space, mask = study.headers.space, None if study.mask is None else study.mask.values
    placed = place(atlas.stencil, space)
    voxels = np.flatnonzero(placed.values if mask is None else (placed.values != 0) & mask)
    if not len(voxels):
        raise InputError(f"No region of {placed.name} lies in the images and their mask.")
    numbers, regions = np.unique(placed.values[voxels], return_inverse=True)
    reading = Reading(space, voxels, np.float64, Gaps(mask, zero_missing), regions)
    rows = read_rows(reading, study.headers, machine)
    names = np.array([atlas.regions[int(number)] for number in numbers], object)
    notes = [*atlas.notes, *placed.checked(rows.tally.seen)]
    if absent := [name for name in atlas.regions.values() if name not in set(names)]:
        text = f"{counted(len(absent), 'region')} of the atlas had no voxel in the images' grid"
        if mask is not None:
            text += " and mask"
        notes.append(Note(f"{text}: {listing(absent)}.", advice=False))
    share = np.bincount(regions, rows.tally.coverage) / np.bincount(regions) / len(study.references)
    if len(thin := names[(share > 0) & (share < _THIN)]):
        text = f"On average the images cover less than half of {counted(len(thin), 'region')}"
        notes.append(Note(f"{text}: {listing(thin)}.", advice=False))
    return Means(np.asarray(rows.values), names, rows.tally, notes)
