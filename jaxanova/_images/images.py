"""Many images to one array of observations by voxels, or by regions. Each file is read once."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxanova._engine.blocks import active_client, delayed, opaque
from jaxanova._engine.machine import Machine
from jaxanova._engine.spill import Store
from jaxanova._engine.threads import in_threads, progress_bar
from jaxanova._images.layout import as_stored
from jaxanova._images.maps import Gaps, read_maps
from jaxanova._images.masks import Placed, place_mask
from jaxanova._images.masks import read_mask as read_mask
from jaxanova._images.references import Reference, preparation_notes
from jaxanova._images.spaces import Space
from jaxanova._images.survey import Request, Survey, survey
from jaxanova._messages import InputError, Note
from jaxanova._typing import Array

if TYPE_CHECKING:
    from distributed import Client

# What one Dask task reads, at most.
_GROUP_BYTES = 64_000_000
# The files that a thread reads into one tally, at most.
_GROUP_FILES = 6


class Reading(NamedTuple):
    """How each map becomes a row. `voxels` are flat, with the first axis fastest, as in files.

    With `regions`, which numbers each of the voxels' regions from 0, a row holds their means.
    """

    space: Space
    voxels: Array
    dtype: type[np.float32 | np.float64]
    gaps: Gaps
    regions: Array | None = None

    @property
    def width(self) -> int:
        return len(self.voxels) if self.regions is None else int(self.regions.max()) + 1


class Tally(NamedTuple):
    """For each voxel read, how many rows have a value, and how many one other than 0.

    `seen` marks the voxels of the whole space that some image covers. `blank` rows are NaN
    throughout; `zero` rows have only zeros.
    """

    coverage: Array
    nonzero: Array
    seen: Array
    blank: list[int]
    zero: list[int]

    def plus(self, other: Tally) -> Tally:
        return Tally(
            self.coverage + other.coverage,
            self.nonzero + other.nonzero,
            self.seen | other.seen,
            self.blank + other.blank,
            self.zero + other.zero,
        )

    @property
    def partly_zero(self) -> int:
        """Count the voxels where zeros were taken for values, beside other values."""
        return int(np.count_nonzero((self.nonzero > 0) & (self.nonzero < self.coverage)))


class Rows(NamedTuple):
    """The values, as a NumPy or a Dask array, and what was found on the way."""

    values: Any
    tally: Tally
    held: object = None  # Dask frees the workers' data unless this lives as long as `values`.


class Study(NamedTuple):
    """Images whose headers agree, and their mask on the same grid."""

    references: Sequence[Reference]
    headers: Survey
    mask: Placed | None

    def notes(self, tally: Tally) -> list[Note]:
        """Say what was done to the images and the mask; refuse a mask that misses the data."""
        of_mask = [] if self.mask is None else self.mask.checked(tally.seen)
        return [*self.headers.notes, *of_mask, *preparation_notes(self.references)]


class Stack(NamedTuple):
    """The values have a column for each of `positions`, which index the space flat in C order."""

    rows: Rows
    positions: Array


def open_study(references: Sequence[Reference], machine: Machine, mask: object) -> Study:
    headers = survey(references, machine.threads)
    return Study(references, headers, None if mask is None else place_mask(mask, headers.space))


def read_voxels(study: Study, machine: Machine, zero_missing: bool, complete: bool) -> Stack:
    """Read the voxels in the mask. If only `complete` ones matter, those of the first image do."""
    space, inside = study.headers.space, None if study.mask is None else study.mask.values
    gaps = Gaps(inside, zero_missing)
    if inside is None and complete:
        first = study.headers.requests[0]
        first = first._replace(fwhm=0.0, rows={min(first.rows): []})
        (one,) = read_maps(first, space, gaps)
        inside = gaps.present(one.values)
    voxels = np.arange(space.size) if inside is None else np.flatnonzero(inside)
    rows = read_rows(Reading(space, voxels, study.headers.dtype, gaps), study.headers, machine)
    if zero_missing:  # What may be a scaled 0 in every image is a hole in all of them.
        coverage = np.where(rows.tally.seen[voxels], rows.tally.coverage, 0)
        rows = rows._replace(tally=rows.tally._replace(coverage=coverage))
    places = np.unravel_index(voxels, space.shape, "F")
    return Stack(rows, np.asarray(np.ravel_multi_index(places, space.shape)))


def read_alongside(
    references: Sequence[Reference], machine: Machine, space: Space, positions: Array
) -> Array:
    """Read more images, such as weights, at the responses' positions, which are their mask."""
    if any(reference.atlas for reference in references):
        raise InputError("Only the responses can be reduced to regions, not what goes beside them.")
    headers = survey(references, machine.threads, space)
    voxels = as_stored(positions, space.shape)
    analysed = np.zeros(space.size, bool)
    analysed[voxels] = True
    reading = Reading(space, voxels, headers.dtype, Gaps(analysed, zero_missing=False))
    return np.asarray(_read_here(reading, headers.requests, machine).values)


def read_rows(reading: Reading, headers: Survey, machine: Machine) -> Rows:
    """Read here, in threads, or on the workers if there is a Dask client."""
    client = active_client()
    if client and headers.on_disk and len(headers.requests) > 1 and reading.width:
        return _read_remotely(client, reading, headers.requests, machine)
    return _read_here(reading, headers.requests, machine)


def _read(reading: Reading, requests: list[Request], write: Callable[[int, Array], None]) -> Tally:
    coverage, nonzero = np.zeros((2, len(reading.voxels)), np.int32)
    seen, blank, zero = np.zeros(reading.space.size, bool), list[int](), list[int]()
    maps = (one for request in requests for one in read_maps(request, reading.space, reading.gaps))
    filled = (rows for request in requests for rows in request.rows.values())
    for one, rows in zip(maps, filled, strict=True):
        seen |= one.certain
        if not one.nonzero.any():
            (zero if np.isfinite(one.values).all() else blank).extend(rows)
        values = one.values.take(reading.voxels).astype(reading.dtype, copy=False)
        is_nonzero = one.nonzero.take(reading.voxels)
        if reading.gaps.zero_missing:
            values[(values == 0) & ~is_nonzero] = np.nan
        is_finite = np.isfinite(values)
        if reading.regions is not None:
            values = _region_means(values[is_finite], reading.regions[is_finite], reading.width)
        for row in rows:
            nonzero += is_nonzero
            coverage += is_finite
            write(row, values[None])
    return Tally(coverage, nonzero, seen, blank, zero)


def _region_means(values: Array, regions: Array, count: int) -> Array:
    sums, sizes = np.bincount(regions, values, count), np.bincount(regions, minlength=count)
    return np.asarray(np.divide(sums, sizes, out=np.full(count, np.nan), where=sizes > 0))


def _read_here(reading: Reading, requests: list[Request], machine: Machine) -> Rows:
    count = sum(len(request.filled) for request in requests)
    store = Store((count, reading.width), reading.dtype, machine.memory // 2)
    with progress_bar(machine.progress, count, "Reading", "images") as advance:

        def write(row: int, values: Array) -> None:
            store.write(row, values)
            advance(1)

        groups = _in_groups(requests, min(_GROUP_FILES, len(requests) // (8 * machine.threads)))
        tallies = in_threads(lambda group: _read(reading, group, write), groups, machine.threads)
        tally = functools.reduce(Tally.plus, tallies)
    return Rows(store.finish(), tally)


def _in_groups(requests: list[Request], size: int) -> list[list[Request]]:
    step = max(size, 1)
    return [requests[start : start + step] for start in range(0, len(requests), step)]


def _read_group(reading: Reading, requests: list[Request]) -> tuple[Array, Tally]:
    rows: dict[int, Array] = {}
    tally = _read(reading, requests, rows.__setitem__)
    return np.vstack([rows[row] for request in requests for row in request.filled]), tally


def _read_remotely(
    client: Client, reading: Reading, requests: list[Request], machine: Machine
) -> Rows:
    """Have workers read groups of files and keep them; Dask then regroups the values by voxel."""
    import dask.array

    size = reading.width * np.dtype(reading.dtype).itemsize * len(requests[0].filled)
    even = len(requests) // (2 * max(1, sum(client.nthreads().values())))
    # A worker opens its files for itself.
    unopened = [request._replace(opened=None) for request in requests]
    groups = _in_groups(unopened, min(min(_GROUP_BYTES, machine.memory // 4) // size, even))
    shared = opaque(reading)
    tasks = [delayed(_read_group, shared, group) for group in groups]
    kept = client.persist([task[part] for task in tasks for part in (0, 1)])
    blocks, tallies = kept[::2], kept[1::2]
    tally = functools.reduce(Tally.plus, (future.result() for future in client.compute(tallies)))
    rows = [[row for request in group for row in request.filled] for group in groups]
    values = dask.array.concatenate(
        [
            dask.array.from_delayed(block, (len(filled), reading.width), reading.dtype)
            for block, filled in zip(blocks, rows, strict=True)
        ]
    )
    order = np.argsort(np.concatenate(rows))
    return Rows(values if (np.diff(order) == 1).all() else values[order], tally, kept)
