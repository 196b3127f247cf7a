"""Any array of shape (observations, ...) as blocks, in the order that it is cheapest to read."""

from __future__ import annotations

import functools
import itertools
import math
from typing import Any

import jax
import numpy as np

from jaxanova._engine.blocks import Blocks, delayed
from jaxanova._engine.machine import Machine
from jaxanova._engine.spill import Store
from jaxanova._typing import Array

_BLOCK_BYTES = 64_000_000


def is_dask(array: Any) -> bool:
    return hasattr(array, "__dask_graph__")


def as_blocks(array: Any, mask: Array | None, machine: Machine) -> tuple[Blocks, Array | None]:
    """Split an array, and give each column's position in the trailing shape, flat in C order.

    The positions are None if they are 0, 1, 2 and so on.
    """
    if isinstance(array, jax.Array):
        index = None if mask is None else np.flatnonzero(mask)
        with jax.enable_x64(array.dtype.itemsize == 8):
            flat = array.reshape(len(array), -1)
            return Blocks.of(flat if index is None else flat[:, index]), index
    limit = min(_BLOCK_BYTES, machine.memory // 4)
    if is_dask(array):
        return _from_dask(array, mask, limit)
    if isinstance(array, np.ndarray):
        return _from_memory(array, mask, limit)
    chunks = getattr(array, "chunks", None) or (1, *[1] * (len(array.shape) - 1))
    column = array.shape[0] * array.dtype.itemsize
    if math.prod(chunks[1:]) * column > machine.memory // 4:
        return _from_memory(_copy_by_rows(array, chunks, limit, machine.memory), mask, limit)
    return _from_boxes(array, _box(array.shape[1:], chunks[1:], limit // column), mask)


def _from_memory(array: Array, mask: Array | None, limit: int) -> tuple[Blocks, Array | None]:
    axes = sorted(range(1, array.ndim), key=lambda axis: -abs(array.strides[axis]))
    turned = array.transpose(0, *axes)
    steps = [(s, n) for s, n in zip(turned.strides[1:], turned.shape[1:], strict=True) if n > 1]
    flat = all(outer == inner * n for (outer, _), (inner, n) in itertools.pairwise(steps))
    if flat and mask is None and axes == sorted(axes):
        return Blocks.of(turned.reshape(len(array), -1)), None
    inner = [axis - 1 for axis in axes]
    positions = np.arange(math.prod(array.shape[1:])).reshape(array.shape[1:]).transpose(inner)
    if flat and mask is None:
        return Blocks.of(turned.reshape(len(array), -1)), positions.ravel()
    inside = np.ones(turned.shape[1:], bool) if mask is None else mask.transpose(inner)
    chosen = np.flatnonzero(inside)
    width = max(1, limit // (len(array) * array.itemsize))
    groups = [chosen[start : start + width] for start in range(0, len(chosen), width)]
    source = turned.reshape(len(array), -1) if flat else turned
    parts = tuple(functools.partial(_pick, source, group) for group in groups)
    return Blocks(tuple(map(len, groups)), parts), positions.ravel()[chosen]


def _pick(array: Array, columns: Array) -> Array:
    key: Any = (slice(None), *np.unravel_index(columns, array.shape[1:]))
    return np.asarray(array[key])


def _box(shape: tuple[int, ...], chunks: tuple[int, ...], columns: int) -> list[tuple[int, ...]]:
    """Grow a storage chunk, last axis first, to about so many columns; give each axis's cuts."""
    box = [min(chunk, size) for chunk, size in zip(chunks, shape, strict=True)]
    for axis in reversed(range(len(shape))):
        box[axis] = min(shape[axis], box[axis] * max(1, columns // math.prod(box)))
    return [(*range(0, size, step), size) for size, step in zip(shape, box, strict=True)]


def _from_boxes(
    array: Any, cuts: list[tuple[int, ...]], mask: Array | None
) -> tuple[Blocks, Array]:
    positions = np.arange(math.prod(array.shape[1:])).reshape(array.shape[1:])
    remote = is_dask(array)
    chunks = iter(array.to_delayed().ravel() if remote else ())
    parts, indices = [], []
    for edges in itertools.product(*map(itertools.pairwise, cuts)):
        box = tuple(slice(*pair) for pair in edges)
        chunk, inside = next(chunks, None), None if mask is None else mask[box].ravel()
        if inside is not None and not inside.any():
            continue
        if remote:
            parts.append(delayed(_read_box, chunk, (), inside))
        else:
            parts.append(functools.partial(_read_box, array, box, inside))
        indices.append(positions[box].ravel()[slice(None) if inside is None else inside])
    return Blocks(tuple(map(len, indices)), tuple(parts), remote), np.concatenate(indices)


def _read_box(array: Any, box: tuple[slice, ...], inside: Array | None) -> Array:
    block = plain(array[:, *box]).reshape(array.shape[0], -1)
    return block if inside is None else block[:, inside]


def plain(array: Any) -> Array:
    """Convert to NumPy, with NaN for the masked values of a masked array."""
    if isinstance(array, np.ma.MaskedArray):
        return np.where(array.mask, np.float32(np.nan), array.data)
    if isinstance(array, list | tuple) and any(isinstance(a, np.ma.MaskedArray) for a in array):
        return np.array([plain(part) for part in array])
    return np.asarray(array)


def _from_dask(array: Any, mask: Array | None, limit: int) -> tuple[Blocks, Array]:
    column = array.shape[0] * array.dtype.itemsize
    if math.prod(array.chunksize[1:]) * column > 4 * limit:
        array = array.rechunk((-1, *["auto"] * (array.ndim - 1)), block_size_limit=limit)
    elif len(array.chunks[0]) > 1:
        array = array.rechunk({0: -1})
    return _from_boxes(array, [(0, *itertools.accumulate(c)) for c in array.chunks[1:]], mask)


def _copy_by_rows(array: Any, chunks: tuple[int, ...], limit: int, budget: int) -> Array:
    """Copy an array whose chunks each span many responses, so that each is decoded once."""
    store = Store(array.shape, array.dtype, budget)
    row = math.prod(array.shape[1:]) * array.dtype.itemsize
    step = chunks[0] * max(1, limit // (row * chunks[0]))
    for start in range(0, array.shape[0], step):
        store.write(start, plain(array[start : start + step]))
    return store.finish()
