"""The maps of one request, each on the study's grid, and averaged and smoothed as was asked."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxanova._images.formats import open_image
from jaxanova._images.grids import conform
from jaxanova._images.opened import Opened
from jaxanova._images.references import Average
from jaxanova._images.smoothing import smoothed
from jaxanova._images.spaces import Space
from jaxanova._images.survey import Request, requests_of
from jaxanova._typing import Array


class Gaps(NamedTuple):
    """What is no value: whatever is not finite or outside `mask`, and zeros if `zero_missing`."""

    mask: Array | None
    zero_missing: bool

    def present(self, flat: Array) -> Array:
        present = np.isfinite(flat)
        if self.zero_missing:
            present &= flat != 0
        return np.asarray(present if self.mask is None else present & self.mask)


class Map(NamedTuple):
    """One observation, flat with the first axis fastest.

    `nonzero` marks where its files have finite values other than 0. If zeros are analysed as
    values, averaging and smoothing would otherwise hide them from the warning that they deserve.
    `certain` leaves out of those the values that may be a scaled 0.
    """

    values: Array
    nonzero: Array
    certain: Array


def read_maps(request: Request, space: Space, gaps: Gaps) -> Iterator[Map]:
    """Yield the maps of a request, in its order."""
    for one in _unsmoothed(request, space, gaps.zero_missing):
        if request.fwhm:
            # Transposed, the flat order of files is NumPy's own.
            volume = one.values.reshape(space.shape[::-1])
            present = gaps.present(one.values).reshape(volume.shape)
            blurred = smoothed(volume, present, space.voxel_mm[::-1], request.fwhm)
            yield one._replace(values=blurred.ravel())
        else:
            yield one


def _unsmoothed(request: Request, space: Space, zero_missing: bool) -> Iterator[Map]:
    if isinstance(request.source, Average):
        yield _mean_map(request.source, space, zero_missing)
        return
    opened = request.opened or open_image(request.source, request.name)
    for flat in opened.read(list(request.rows)):
        yield _plain_map(flat, opened, space)


def _plain_map(flat: Array, opened: Opened, space: Space) -> Map:
    values = conform(flat, opened.space, space)
    nonzero = np.isfinite(values) & (values != 0)
    certain = nonzero if opened.faint is None else nonzero & (values != opened.faint)
    return Map(values, nonzero, certain)


def _parts(average: Average, space: Space, zero_missing: bool) -> Iterator[Map]:
    for request in requests_of(average.parts):
        maps = _unsmoothed(request, space, zero_missing)
        for one, times_listed in zip(maps, map(len, request.rows.values()), strict=True):
            yield from [one] * times_listed


def _mean_map(average: Average, space: Space, zero_missing: bool) -> Map:
    """Average, at each voxel, the maps that have a value. Where none has, the gap stays."""
    total, count = np.zeros(space.size), np.zeros(space.size, np.int32)
    finite, certain, zero_entered = np.zeros((3, space.size), bool)
    for part in _parts(average, space, zero_missing):
        present = Gaps(None, zero_missing).present(part.values)
        np.add(total, part.values, out=total, where=present)
        count += present
        finite |= np.isfinite(part.values)
        certain |= part.certain
        zero_entered |= present & ~part.nonzero
    mean = np.where(finite, total / np.maximum(count, 1), np.nan)
    return Map(mean, (count > 0) & ~zero_entered, certain)
