"""Run a kernel over very many responses, a tile at a time."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxanova._engine.machine import Machine
from jaxanova._engine.pages import aligned_empty
from jaxanova._engine.threads import Advance, ignore, in_threads
from jaxanova._typing import Array

Kernel = Callable[..., Any]
Buffers = dict[tuple[int, int], Array]

# An accelerator has so many tiles at once: one on its way in, one at work, one on its way out.
_TILES_ON_DEVICE = 3
# A compiled kernel holds up to so many copies of what its responses work on.
_COPIES = 8
# What each of several CPU devices is taken to have.
_CPU_DEVICE_BYTES = 1 << 28


def compiled_for(platform: str, function: Callable[..., Any], **options: Any) -> Any:
    """Jit a function. A GPU's products go to cuBLAS, since XLA fails to tile some for Triton."""
    if platform == "gpu":
        options["compiler_options"] = {"xla_gpu_enable_triton_gemm": False}
    return jax.jit(function, **options)


@functools.cache
def tile_program(kernel: Kernel, chunk: int | None, platform: str = "cpu") -> Any:
    """Compile `kernel` over the last axis of a tile, of which the first `count` are real.

    On a CPU the tile is walked in chunks that fit the cache, and padding is skipped.
    """

    def program(shared: Any, count: jax.Array, *tiles: jax.Array) -> Any:
        mapped: Any = functools.partial(kernel, shared)
        if chunk is None:
            return kernel(shared, *tiles)
        # An inner jit makes the shape query below and the loop share one trace.
        mapped = jax.jit(mapped)

        def cut(start: Any) -> list[jax.Array]:
            return [jax.lax.dynamic_slice_in_dim(tile, start, chunk, -1) for tile in tiles]

        def step(index: jax.Array, state: Any) -> Any:
            out, columns = state

            def paste(whole: jax.Array, part: jax.Array) -> jax.Array:
                return jax.lax.dynamic_update_slice_in_dim(whole, part, index * chunk, -1)

            # Cutting a step ahead keeps the slice out of the kernel's loops, which then vectorise.
            return jax.tree.map(paste, out, mapped(*columns)), cut((index + 1) * chunk)

        parts = [jax.ShapeDtypeStruct((*tile.shape[:-1], chunk), tile.dtype) for tile in tiles]
        empty = jax.tree.map(
            lambda part: jnp.zeros((*part.shape[:-1], tiles[0].shape[-1]), part.dtype),
            jax.eval_shape(mapped, *parts),
        )
        out, _ = jax.lax.fori_loop(0, (count + chunk - 1) // chunk, step, (empty, cut(0)))
        return out

    return compiled_for(platform, program)


def placement(devices: Sequence[Any], axis: int | None = None) -> Any:
    """Split an array's `axis` over the devices; with no axis, copy it to each."""
    if len(devices) == 1:
        return devices[0]
    spec = PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, "split")
    return NamedSharding(Mesh(np.array(devices), ("split",)), spec)


def put(tree: Any, dtype: Any, where: Any) -> Any:
    """Move a pytree of host arrays to devices, with its floats in `dtype`."""
    return jax.device_put(cast(tree, dtype), where)


def cast(tree: Any, dtype: Any) -> Any:
    """Give a pytree of host arrays with its floats in `dtype`."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [x.astype(dtype) if x.dtype.kind == "f" else x for x in map(np.asarray, leaves)]
    return jax.tree.unflatten(structure, arrays)


def is_aligned(array: Array) -> bool:
    return bool(array.flags.c_contiguous) and not array.ctypes.data % 64


def out_of_memory(error: Exception) -> bool:
    """Go by the text: jaxlib raises its own error on a first call, and ValueError on later ones."""
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def elements_of(arrays: Sequence[Any]) -> int:
    """Count the values that arrays hold for one response."""
    return sum(math.prod(array.shape[:-1]) for array in arrays)


def staged_dtype(array: Any, dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Values that float32 holds exactly travel in it, and the kernel widens them."""
    return np.dtype(np.float32) if np.can_cast(array.dtype, np.float32) else dtype


def tile_shape(machine: Machine, inputs: int, work: int, total: int) -> tuple[int, int | None]:
    """Choose a tile's width and its chunk, from the elements read and worked on per response."""
    count = machine.device_count
    if count == 1 and machine.kind == "cpu":
        limits = ((512, 128), (4096, 64), (65_536, 16), (1 << 20, 4), (math.inf, 1))
        chunk = next(size for limit, size in limits if work <= limit)
        fitting = min(48_000_000, machine.memory // (4 * machine.threads)) // (8 * inputs * chunk)
        # An odd number of chunks keeps a tile's rows out of each other's cache sets.
        chunks = 65 if work <= 256 else 33 if inputs <= 512 else 17
        return chunk * max(1, min(chunks, fitting)), chunk
    on_host = machine.memory // (8 * _TILES_ON_DEVICE * inputs * count)
    room = min(tile_budget(machine) // (_COPIES * machine.dtype.itemsize * work), on_host)
    width = 256
    while width < 65_536 and width * count < total:
        width *= 16
    while width > max(room, 1):
        width //= 2
    return width * count, None


def tile_budget(machine: Machine) -> int:
    """Give the bytes of each device that one tile's program may take."""
    return (machine.device_memory or _CPU_DEVICE_BYTES) // (_TILES_ON_DEVICE + 1)


def map_responses(
    machine: Machine,
    kernel: Kernel,
    shared: Any,
    *arrays: Any,
    work: int = 0,
    advance: Advance = ignore,
) -> Any:
    """Run `kernel(shared, *columns)` over the last axis of the arrays.

    The kernel returns a named tuple, or any pytree, of arrays with the responses last. The result
    is the same record in NumPy, with floats as float64.
    `work` counts the elements that one response needs at a time, if more than its input.
    """
    run = _Run(machine, kernel, shared, arrays, work)
    step = run.width
    spans = [(start, min(start + step, run.total)) for start in range(0, run.total, step)]
    # The first tile runs alone, so that one thread compiles and allocates.
    advance(run.fill(spans[0]))
    threads = machine.threads if run.chunk else min(machine.threads, _TILES_ON_DEVICE)
    for done in in_threads(run.fill, spans[1:], threads):
        advance(done)
    return jax.tree.unflatten(run.structure, run.out)


class _Run:
    def __init__(
        self, machine: Machine, kernel: Kernel, shared: Any, arrays: Sequence[Any], work: int
    ) -> None:
        self.devices, self.dtype = machine.devices, machine.dtype
        self.arrays, self.total = arrays, arrays[0].shape[-1]
        inputs = elements_of(arrays)
        self.width, self.chunk = tile_shape(machine, inputs, max(inputs, work), self.total)
        self.program = tile_program(kernel, self.chunk, machine.kind)
        with jax.enable_x64(self.dtype == np.float64):
            self.shared = put(shared, self.dtype, placement(self.devices))
        self.out: list[Array] = []
        self.structure: Any = None
        # Buffers to stage tiles in, by array and width. Fresh memory costs as much as filling it.
        self.spare: list[Buffers] = []

    def fill(self, span: tuple[int, int]) -> int:
        start, stop = span
        while start < stop:
            width, grain = self.width, self.chunk or len(self.devices)
            end = min(start + width, stop)
            try:
                self._tile(start, end, width)
                start = end
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if not out_of_memory(error) or width == grain:
                    raise
                self.width = min(self.width, width // grain // 2 * grain)
        return span[1] - span[0]

    def _tile(self, start: int, stop: int, width: int) -> None:
        try:
            buffers = self.spare.pop()
        except IndexError:
            buffers = {}
        with jax.enable_x64(self.dtype == np.float64):
            tiles = [self._stage(buffers, i, start, stop, width) for i in range(len(self.arrays))]
            found = self.program(self.shared, np.int32(stop - start), *tiles)
            leaves, self.structure = jax.tree.flatten(found)
            # An accelerator is waited for once. On a CPU nothing is copied, and NumPy is quicker.
            results = list(map(np.asarray, leaves)) if self.chunk else jax.device_get(leaves)
        if not self.out:
            self.out = [self._allocate(values) for values in results]
        for whole, values in zip(self.out, results, strict=True):
            whole[..., start:stop] = values[..., : stop - start]
        # Only now that the result has been read may the buffers be refilled.
        self.spare.append(buffers)

    def _allocate(self, values: Array) -> Array:
        dtype = np.float64 if values.dtype.kind == "f" else values.dtype
        return np.empty((*values.shape[:-1], self.total), dtype)

    def _stage(self, buffers: Buffers, index: int, start: int, stop: int, width: int) -> Any:
        """Put a tile, padded to the one width that is compiled, where the kernel will run."""
        array = self.arrays[index]
        where = placement(self.devices, len(array.shape) - 1)
        dtype = staged_dtype(array, self.dtype)
        if isinstance(array, jax.Array):
            tile = jax.lax.dynamic_slice_in_dim(array, start, stop - start, -1).astype(dtype)
            padding = [(0, 0)] * (array.ndim - 1) + [(0, width - tile.shape[-1])]
            return jax.device_put(jnp.pad(tile, padding) if padding[-1][1] else tile, where)
        if (index, width) not in buffers:
            buffers[index, width] = aligned_empty((*array.shape[:-1], width), dtype)
            buffers[index, width][..., stop - start :] = 0
        with np.errstate(over="ignore"):
            buffers[index, width][..., : stop - start] = array[..., start:stop]
        # On one device the program follows `shared` there, which is quicker than a put.
        buffer = buffers[index, width]
        return buffer if len(self.devices) == 1 else jax.device_put(buffer, where)
