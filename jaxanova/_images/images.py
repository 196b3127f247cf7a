"""Many images to one array of observations by voxels. Each file is read once."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxanova._engine.blocks import active_client, delayed, opaque
from jaxanova._engine.machine import Machine
from jaxanova._engine.spill import Store
from jaxanova._engine.threads import in_threads, progress_bar
from jaxanova._images.formats import is_image, open_image
from jaxanova._images.references import Reference, Request, refer, select, survey
from jaxanova._images.spaces import Space
from jaxanova._messages import InputError
from jaxanova._typing import Array


class Stack(NamedTuple):
    """`values` has a column for each of `positions`, which index the space flat in C order.

    `coverage` counts the images that have a value at each; `seen` counts the voxels of the whole
    space that some image covers. `blank` rows are NaN throughout; `zero` rows have only zeros.
    """

    values: Any
    space: Space
    positions: Array
    coverage: Array
    seen: int
    blank: list[int]
    zero: list[int]
    partly_zero: int
    held: Any  # Dask frees the workers' data unless this lives for as long as `values` is in use.


class _Reading(NamedTuple):
    columns: Array  # Flat, with the first axis fastest, as in files.
    dtype: Any
    zero_missing: bool


class _Tally(NamedTuple):
    coverage: Array
    nonzero: Array
    seen: Array
    blank: list[int]
    zero: list[int]


def _add(a: _Tally, b: _Tally) -> _Tally:
    sums = a.coverage + b.coverage, a.nonzero + b.nonzero
    return _Tally(*sums, a.seen | b.seen, a.blank + b.blank, a.zero + b.zero)


def read_mask(mask: Any, shape: tuple[int, ...], space: Space | None) -> Array:
    """Give a boolean array of the responses' shape: True wherever the mask has a non-zero value."""
    name = "The mask"
    if isinstance(mask, str | Path) or is_image(mask):
        reference = refer(mask, Path.cwd(), "the mask")
        opened, name = open_image(reference.source, reference.name), reference.name
        if space and (difference := space.mismatch(opened.space)):
            raise InputError(f"{name} has {difference}, unlike the images. Resample it to them.")
        (flat,) = opened.read([select(opened, reference)])
        mask = flat.reshape(opened.space.shape, order="F")
    values = np.asarray(mask)
    if values.shape != shape or values.dtype.kind not in "biuf":
        raise InputError(
            f"{name} has the shape {values.shape} and type {values.dtype}, but must be boolean "
            f"with the shape of one observation's responses, {shape}."
        )
    inside = (values != 0) & ~np.isnan(values)
    if not inside.any():
        raise InputError(f"{name} is empty: it has no non-zero value.")
    return np.asarray(inside)


def _read(reading: _Reading, request: Request, write: Callable[[int, Array], None]) -> _Tally:
    opened = open_image(request.source, request.name)
    rows: dict[int, list[int]] = {}
    for index, row in request.wanted:
        rows.setdefault(index, []).append(row)
    coverage, nonzero = np.zeros((2, len(reading.columns)), np.int32)
    tally = _Tally(coverage, nonzero, np.zeros(math.prod(opened.space.shape), bool), [], [])
    for flat, filled in zip(opened.read(list(rows)), rows.values(), strict=True):
        valid = np.isfinite(flat) & (flat != 0)
        tally.seen[...] |= valid
        values, inside = flat[reading.columns].astype(reading.dtype), valid[reading.columns]
        if not valid.any():
            (tally.zero if np.isfinite(flat).all() else tally.blank).extend(filled)
        if reading.zero_missing:
            values[values == 0] = np.nan
        for row in filled:
            nonzero += inside
            coverage += np.isfinite(values)
            write(row, values[None])
    return tally


def read_images(
    references: Sequence[Reference],
    machine: Machine,
    mask: Any,
    zero_missing: bool,
    complete: bool,
) -> Stack:
    """Read the voxels in the mask. If only `complete` ones matter, those of the first image do."""
    requests, space, dtypes = survey(references, machine.threads)
    inside = None if mask is None else read_mask(mask, space.shape, space).ravel("F")
    if inside is None and complete:
        (first,) = open_image(*requests[0][:2]).read([requests[0].wanted[0][0]])
        inside = np.isfinite(first) & ((first != 0) | (not zero_missing))
    columns = np.arange(math.prod(space.shape)) if inside is None else np.flatnonzero(inside)
    reading = _Reading(columns, _common(dtypes), zero_missing)
    client = active_client()
    if client and len(requests) > 1 and len(columns) and isinstance(requests[0].source, Path):
        values, tally, held = _read_remotely(client, reading, requests, machine)
    else:
        (values, tally), held = _read_here(reading, requests, machine), None
    positions = np.ravel_multi_index(np.unravel_index(columns, space.shape, "F"), space.shape)
    partly = int(np.count_nonzero((tally.nonzero > 0) & (tally.nonzero < tally.coverage)))
    seen = int(tally.seen.sum())
    return Stack(
        values, space, positions, tally.coverage, seen, tally.blank, tally.zero, partly, held
    )


def read_alongside(
    references: Sequence[Reference], machine: Machine, space: Space, positions: Array
) -> Array:
    """Read more images, such as weights, at the responses' positions."""
    requests, _, dtypes = survey(references, machine.threads, space)
    columns = np.ravel_multi_index(np.unravel_index(positions, space.shape), space.shape, order="F")
    return _read_here(_Reading(np.asarray(columns), _common(dtypes), False), requests, machine)[0]


def _common(dtypes: list[Any]) -> Any:
    return np.float32 if all(np.can_cast(dtype, np.float32) for dtype in dtypes) else np.float64


def _read_here(
    reading: _Reading, requests: list[Request], machine: Machine
) -> tuple[Array, _Tally]:
    count = sum(len(request.wanted) for request in requests)
    store = Store((count, len(reading.columns)), reading.dtype, machine.memory // 2)
    with progress_bar(machine.progress, count, "Reading", "images") as advance:

        def write(row: int, values: Array) -> None:
            store.write(row, values)
            advance(1)

        tallies = in_threads(lambda item: _read(reading, item, write), requests, machine.threads)
        tally = functools.reduce(_add, tallies)
    return store.finish(), tally


def _read_group(reading: _Reading, requests: list[Request]) -> tuple[Array, _Tally]:
    rows: dict[int, Array] = {}
    tally = functools.reduce(_add, (_read(reading, item, rows.__setitem__) for item in requests))
    return np.vstack([rows[row] for item in requests for _, row in item.wanted]), tally


def _read_remotely(
    client: Any, reading: _Reading, requests: list[Request], machine: Machine
) -> tuple[Any, _Tally, Any]:
    """Have workers read groups of files and keep them; Dask then regroups the values by voxel."""
    import dask.array

    size = len(reading.columns) * np.dtype(reading.dtype).itemsize * len(requests[0].wanted)
    even = len(requests) // (2 * max(1, sum(client.nthreads().values())))
    step = max(1, min(min(64_000_000, machine.memory // 4) // size, even))
    groups = [requests[start : start + step] for start in range(0, len(requests), step)]
    shared = opaque(reading)
    tasks = [delayed(_read_group, shared, group) for group in groups]
    kept = client.persist([task[part] for task in tasks for part in (0, 1)])
    tally = functools.reduce(_add, (future.result() for future in client.compute(kept[1::2])))
    rows = [[row for item in group for _, row in item.wanted] for group in groups]
    values = dask.array.concatenate(
        [
            dask.array.from_delayed(part, (len(filled), len(reading.columns)), reading.dtype)
            for part, filled in zip(kept[::2], rows, strict=True)
        ]
    )
    order = np.argsort(np.concatenate(rows))
    return (values if (np.diff(order) == 1).all() else values[order]), tally, kept
