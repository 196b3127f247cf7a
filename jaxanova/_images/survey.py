"""Check every header of a study before any of its data is read."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxanova._engine.threads import in_threads
from jaxanova._images.formats import open_image
from jaxanova._images.grids import is_guessed, merged, mismatch, turning
from jaxanova._images.hemispheres import side_of_file
from jaxanova._images.opened import Opened
from jaxanova._images.references import Average, Reference, select, single_maps
from jaxanova._images.smoothing import check_smoothable
from jaxanova._images.spaces import Space
from jaxanova._messages import InputError, Note, counted

# No scanner has voxels longer than this, in millimetres.
_LONGEST_VOXEL = 100


class Request(NamedTuple):
    """The maps wanted from one source: for each map's number, rising, the rows that it fills.

    `opened` spares reading its header again.
    """

    source: object
    name: str
    fwhm: float
    rows: dict[int, list[int]]
    opened: Opened | None = None

    @property
    def filled(self) -> list[int]:
        return [row for rows in self.rows.values() for row in rows]


class Survey(NamedTuple):
    """`dtype` holds every value exactly. `on_disk` says whether other processes can read them."""

    requests: list[Request]
    space: Space
    dtype: type[np.float32 | np.float64]
    on_disk: bool
    notes: list[Note]


class _Header(NamedTuple):
    name: str
    space: Space
    dtype: np.dtype[np.generic]


def survey(references: Sequence[Reference], threads: int, like: Space | None = None) -> Survey:
    """Group the rows by file, and check that all share one space: `like`, if that is given."""
    requests, space, first = list[Request](), like, "the responses"
    turned, guessed, single = list[str](), list[str](), True
    for request, headers in in_threads(_look, _by_source(references), threads):
        requests.append(request)
        for header in headers:
            if space is None:
                space, first = header.space, header.name
            if difference := mismatch(space, header.space):
                remedy = "Resample to one grid."
                if "structure" in difference:
                    remedy = "List the files of one hemisphere, and analyse each apart."
                raise InputError(f"{header.name} has {difference}, unlike {first}. {remedy}")
            if turning(space, header.space) is not None:
                turned.append(header.name)
            if is_guessed(header.space):
                guessed.append(header.name)
            single &= np.can_cast(header.dtype, np.float32)
            space = like or merged(space, header.space)
    assert space is not None
    if any(request.fwhm for request in requests):
        check_smoothable(space, first)
    on_disk = isinstance(single_maps(references[0])[0].source, Path)
    notes = [*_orientation_notes(turned, guessed, first), *_unit_notes(space)]
    if space.kind != "volume":
        notes += _hemisphere_notes(references)
    return Survey(requests, space, np.float32 if single else np.float64, on_disk, notes)


def requests_of(references: Sequence[Reference]) -> list[Request]:
    """Plan to read some maps so that each file is unpacked once."""
    return [_look(group)[0] for group in _by_source(references)]


def _by_source(references: Sequence[Reference]) -> list[dict[int, Reference]]:
    """Group the references that one pass through a file can serve, each by its row."""
    groups: dict[object, dict[int, Reference]] = {}
    for row, reference in enumerate(references):
        source = reference.source if isinstance(reference.source, Path) else id(reference.source)
        groups.setdefault((source, reference.fwhm), {})[row] = reference
    return list(groups.values())


def _look(group: dict[int, Reference]) -> tuple[Request, list[_Header]]:
    first = next(iter(group.values()))
    if isinstance(first.source, Average):
        parts = _by_source(first.source.parts)
        headers = [header for part in parts for header in _look(part)[1]]
        return Request(first.source, first.name, first.fwhm, {0: list(group)}), headers
    opened = open_image(first.source, first.name)
    rows: dict[int, list[int]] = {}
    for row, reference in group.items():
        rows.setdefault(select(opened, reference), []).append(row)
    kept = opened if opened.light else None
    request = Request(first.source, first.name, first.fwhm, dict(sorted(rows.items())), kept)
    return request, [_Header(first.name, opened.space, opened.dtype)]


def _orientation_notes(turned: list[str], guessed: list[str], first: str) -> list[Note]:
    notes = []
    if turned:
        text = (
            f"Flipped or reordered the axes of {counted(len(turned), 'image')}, such as "
            f"{turned[0]}, as their headers say, to match {first}."
        )
        notes.append(Note(text, advice=False))
    if guessed:
        text = (
            f"The orientation of {counted(len(guessed), 'image')} is a guess: Analyze headers, "
            "and NIfTI headers without a qform or sform, do not say which side is left. The first "
            "axis was taken to run from right to left, as SPM does. Check the side of a known "
            "effect before you report coordinates."
        )
        notes.append(Note(text, advice=False))
    return notes


def _hemisphere_notes(references: Sequence[Reference]) -> list[Note]:
    """Notice files named for both hemispheres, which is right only on a symmetric template."""
    sources = [single.source for reference in references for single in single_maps(reference)]
    named = {side_of_file(path): path.name for path in sources if isinstance(path, Path)}
    if "left" not in named or "right" not in named:
        return []
    text = (
        f"By their names, {named['left']} is of the left hemisphere and {named['right']} of the "
        "right, but they are analysed vertex by vertex as one surface. Unless they are on a "
        "symmetric template, analyse each hemisphere apart."
    )
    return [Note(text)]


def _unit_notes(space: Space) -> list[Note]:
    if space.kind != "volume" or space.millimetres_per_unit == 1:
        return []
    unit = "metres" if space.millimetres_per_unit > 1 else "microns"
    sizes = " x ".join(f"{size:g}" for size in space.voxel_mm)
    text = f"The images' headers are in {unit}, so a voxel is {sizes} mm."
    if space.voxel_mm.max() > _LONGEST_VOXEL:
        return [Note(f"{text} If they mean millimetres, correct their xyzt_units.")]
    return [Note(text, advice=False)]
