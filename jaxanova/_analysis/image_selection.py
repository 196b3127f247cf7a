"""Read the images of a study, and settle which voxels are analysed."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from jaxanova._analysis.coverage import Coverage, Planner, Selection
from jaxanova._analysis.sources import ImageSource
from jaxanova._engine.arrays import as_blocks
from jaxanova._engine.machine import Machine
from jaxanova._images.images import Stack, read_images
from jaxanova._images.layout import Layout
from jaxanova._messages import InputError, Note, counted, listing


def select_images(
    planner: Planner, source: ImageSource, coverage: Coverage, machine: Machine
) -> Selection:
    masked, share = coverage.mask is not None, coverage.min_coverage
    zero_missing = (
        (not masked or share is not None)
        if coverage.zero_missing is None
        else coverage.zero_missing
    )
    share = (0 if masked else 1) if share is None else share
    absent = source.missing
    while True:
        plan = planner(absent)
        used = np.sort(plan.rows.ravel())
        references = source.references(used)
        stack = read_images(references, machine, coverage.mask, zero_missing, complete=share == 1)
        if not stack.blank or len(stack.blank) == len(used):
            break
        # An image of NaN alone is a missing row. Without it, other rows and voxels may qualify.
        absent[used[stack.blank]] = True
    if stack.zero and share == 1 and zero_missing:
        raise InputError(
            f"{references[stack.zero[0]].name} has only zeros, so no voxel has a value in every "
            "image. Correct it, or remove its row."
        )
    kept = stack.coverage >= max(math.ceil(share * len(used) - 1e-9), 0 if masked else 1)
    if not kept.any():
        raise InputError(
            "No voxel has a value in enough of the images. Check that they overlap and lie in "
            "the mask, or lower min_coverage."
        )
    blocks, index = as_blocks(stack.values, None if kept.all() else kept, machine)
    if client := blocks.client:
        blocks = dataclasses.replace(blocks, parts=tuple(client.persist(list(blocks.parts))))
    layout = Layout(
        stack.space.shape,
        stack.positions[slice(None) if index is None else index],
        space=stack.space,
    )
    notes = _coverage_notes(stack, layout, masked, share, zero_missing)
    if stack.zero:
        notes.append(Note(f"Only zeros in {listing(references[row].name for row in stack.zero)}."))
    return Selection(plan, np.searchsorted(used, plan.rows), False, share, blocks, layout, notes)


def _coverage_notes(
    stack: Stack, layout: Layout, masked: bool, share: float, zero_missing: bool
) -> list[Note]:
    text = f"Analysed {counted(layout.size, layout.noun)}{' in the mask' * masked}"
    if share:
        images = "every image" if share == 1 else f"at least {100 * share:g}% of the images"
        text += f" that are finite{' and non-zero' * zero_missing} in {images}"
    lost = (len(stack.positions) if masked else stack.seen) - layout.size
    if lost > 0:
        text += f"; left out {lost:,} that fewer cover (see min_coverage)"
    notes = [Note(text + ".", advice=False)]
    if stack.partly_zero and not zero_missing:
        notes.append(
            Note(
                f"{counted(stack.partly_zero, layout.noun)} are exactly 0 in some images, and "
                "those "
                "zeros are analysed as values. If they mark missing coverage, pass "
                "zero_missing=True."
            )
        )
    return notes
