"""Read the images of a study, and settle which voxels or regions are analysed."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxanova._analysis.coverage import Coverage, Planner, Selection
from jaxanova._analysis.sources import ImageSource
from jaxanova._design.plan import Plan
from jaxanova._engine.arrays import as_blocks
from jaxanova._engine.machine import Machine
from jaxanova._images.images import Study, Tally, open_study, read_voxels
from jaxanova._images.layout import Layout
from jaxanova._images.regional import atlas_of, read_regions
from jaxanova._messages import InputError, Note, counted, listing
from jaxanova._typing import Array

# A share such as 0.7 of 10 images must not ask for 8 through rounding.
_ROUNDING = 1e-9


class _Rule(NamedTuple):
    """A response is analysed if at least a `share` of the images have a value for it."""

    masked: bool
    share: float
    zero_missing: bool

    @property
    def images(self) -> str:
        return "every image" if self.share == 1 else f"at least {100 * self.share:g}% of the images"


class _Candidates(NamedTuple):
    """The voxels or regions that were read. `coverage` counts the images that have each."""

    values: Any
    layout: Layout
    coverage: Array
    tally: Tally
    notes: list[Note]
    held: object = None


def _rule(coverage: Coverage) -> _Rule:
    """Without a mask, the zeros of the background are what marks the outside."""
    masked, share, zero_missing = (
        coverage.mask is not None,
        coverage.min_coverage,
        coverage.zero_missing,
    )
    if zero_missing is None:
        zero_missing = not masked or share is not None
    if share is None:
        share = 0 if masked else 1
    return _Rule(masked, share, zero_missing)


def select_images(
    planner: Planner, source: ImageSource, coverage: Coverage, machine: Machine
) -> Selection:
    rule, absent = _rule(coverage), source.missing
    while True:
        plan = planner(absent)
        used = np.sort(plan.rows.ravel())
        study = open_study(source.references(used), machine, coverage.mask)
        read = _read(study, rule, machine)
        if not read.tally.blank or len(read.tally.blank) == len(used):
            break
        # An image of NaN alone is a missing row. Without it, other rows and voxels may qualify.
        absent[used[read.tally.blank]] = True
    notes = [*study.notes(read.tally), *read.notes]
    kept = _covered(study, read, rule)
    blocks, index = as_blocks(read.values, None if kept.all() else kept, machine)
    if client := blocks.client:
        blocks = dataclasses.replace(blocks, parts=tuple(client.persist(list(blocks.parts))))
    layout = read.layout
    if index is not None:
        layout = dataclasses.replace(layout, index=layout.positions[index])
    if layout.space:
        summary = _voxels_analysed(read, layout, rule)
    else:
        summary = _regions_analysed(study, read, kept, rule)
    notes = [Note(summary, advice=False), *notes, *_zero_notes(study, read.tally, rule, plan)]
    rows = np.searchsorted(used, plan.rows)
    return Selection(plan, rows, False, rule.share, blocks, layout, notes)


def _read(study: Study, rule: _Rule, machine: Machine) -> _Candidates:
    if atlas := atlas_of(study.references):
        means = read_regions(study, atlas, machine, rule.zero_missing)
        layout = Layout(means.names.shape, coordinates={"response": (("response",), means.names)})
        coverage = np.isfinite(means.values).sum(axis=0)
        return _Candidates(means.values, layout, coverage, means.tally, means.notes)
    rows, positions = read_voxels(study, machine, rule.zero_missing, complete=rule.share == 1)
    layout = Layout(study.headers.space.shape, positions, space=study.headers.space)
    return _Candidates(rows.values, layout, rows.tally.coverage, rows.tally, [], rows.held)


def _covered(study: Study, read: _Candidates, rule: _Rule) -> Array:
    """Mark the responses that enough images have."""
    noun = "voxel" if read.layout.space else "region"
    if read.tally.zero and rule.share == 1 and rule.zero_missing:
        raise InputError(
            f"{study.references[read.tally.zero[0]].name} has only zeros, so no {noun} has a "
            "value in every image. Correct it, or remove its row."
        )
    needed = math.ceil(rule.share * len(study.references) - _ROUNDING)
    kept = read.coverage >= max(needed, 0 if rule.masked else 1)
    if not kept.any():
        raise InputError(
            f"No {noun} has a value in enough of the images. Check that they overlap and lie in "
            "the mask, or lower min_coverage."
        )
    return kept


def _voxels_analysed(read: _Candidates, layout: Layout, rule: _Rule) -> str:
    text = f"Analysed {counted(layout.size, layout.noun)}"
    if rule.masked:
        text += " in the mask"
    if rule.share:
        values = "finite and non-zero" if rule.zero_missing else "finite"
        text += f" that are {values} in {rule.images}"
    candidates = read.layout.size if rule.masked else int(read.tally.seen.sum())
    if candidates > layout.size:
        text += f"; left out {candidates - layout.size:,} that fewer cover (see min_coverage)"
    return text + "."


def _regions_analysed(study: Study, read: _Candidates, kept: Array, rule: _Rule) -> str:
    atlas, names = atlas_of(study.references), read.layout.labels(0)
    assert atlas is not None and names is not None
    values = "finite, non-zero" if rule.zero_missing else "finite"
    text = (
        f"Analysed {counted(int(kept.sum()), 'region')} of the atlas {atlas.name}, each as the "
        f"mean of an image's {values} values there"
    )
    if rule.masked:
        text += " within the mask"
    if not kept.all():
        text += f"; left out {listing(names[~kept])}, which too few images cover (see min_coverage)"
    return text + "."


def _zero_notes(study: Study, tally: Tally, rule: _Rule, plan: Plan) -> list[Note]:
    notes = []
    # Beside first-level variances, it is their zeros that mark missing coverage.
    if tally.partly_zero and not rule.zero_missing and not plan.options.known_variances:
        noun = "voxel" if study.headers.space.kind == "volume" else "surface point"
        text = (
            f"{counted(tally.partly_zero, noun)} are exactly 0 in some images, and those zeros "
            "are analysed as values. If they mark missing coverage, pass zero_missing=True."
        )
        notes.append(Note(text))
    if tally.zero:
        names = listing(study.references[row].name for row in tally.zero)
        notes.append(Note(f"Only zeros in {names}."))
    return notes
