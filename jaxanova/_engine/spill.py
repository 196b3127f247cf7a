"""Temporary storage for what does not fit the memory budget."""

from __future__ import annotations

import contextlib
import math
import os
import shutil
import tempfile
import threading
import weakref
from typing import IO, Any, NamedTuple

import jax
import numpy as np

from jaxanova._engine.pages import aligned_empty
from jaxanova._messages import InputError
from jaxanova._typing import Array


class Store:
    """An array filled along axis 0, in memory if it is within `budget` and otherwise on disk.

    The file has no name, so the system frees it however the process ends. It is written before
    it is mapped, so a full disk is an error and not a crash.
    """

    def __init__(self, shape: tuple[int, ...], dtype: Any, budget: int) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        size = math.prod(shape) * self.dtype.itemsize
        self._array = np.empty(shape, dtype) if size <= budget or not size else None
        if self._array is None:
            folder = tempfile.gettempdir()
            if size > (free := shutil.disk_usage(folder).free):
                raise InputError(
                    f"The data ({size / 1e9:.1f} GB) exceed the memory budget, and {folder} has "
                    f"only {free / 1e9:.1f} GB free. Set TMPDIR to a larger disk, or use a mask."
                )
            self._file, self._lock = tempfile.TemporaryFile(), threading.Lock()  # noqa: SIM115

    def write(self, start: int, rows: Array) -> None:
        if self._array is not None:
            self._array[start : start + len(rows)] = rows
            return
        values = np.ascontiguousarray(rows, self.dtype)
        with self._lock:
            self._file.seek(start * math.prod(self.shape[1:]) * self.dtype.itemsize)
            self._file.write(values.data)

    def finish(self) -> Array:
        """Give the array, once all of it is written."""
        if self._array is not None:
            return self._array
        with self._file:
            self._file.flush()
            return np.memmap(self._file, self.dtype, "r", shape=self.shape)


class Shelf:
    """Pytrees of arrays in a file without a name, each read back whole when it is needed.

    Unlike a map of the file, that leaves nothing of them in the process's memory.
    """

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def put(self, tree: Any) -> Shelved:
        leaves, structure = jax.tree.flatten(tree)
        try:
            with self._lock:
                if self._file is None:
                    self._file = tempfile.TemporaryFile()  # noqa: SIM115
                    weakref.finalize(self, _discard, self._file)
                start = self._file.seek(0, os.SEEK_END)
                for leaf in leaves:
                    self._file.write(np.ascontiguousarray(leaf).data)
                self._file.flush()
        except OSError as error:
            raise InputError(
                f"The data exceed the memory budget, and {tempfile.gettempdir()} cannot take them "
                f"({error.strerror}). Set TMPDIR to a larger disk, or use a mask."
            ) from error
        return Shelved(self, start, structure, [(leaf.shape, leaf.dtype) for leaf in leaves])

    def read(self, start: int, arrays: list[Array]) -> None:
        """Fill arrays, one after another, from a place in the file."""
        file: Any = self._file
        with self._lock:
            file.seek(start)
            for array in arrays:
                file.readinto(array.data)


def _discard(file: IO[bytes]) -> None:
    with contextlib.suppress(OSError):  # What a full disk did not take is not needed.
        file.close()


class Shelved(NamedTuple):
    shelf: Shelf
    start: int
    structure: Any
    kinds: list[tuple[tuple[int, ...], np.dtype[Any]]]

    def load(self) -> Any:
        leaves = [aligned_empty(shape, dtype) for shape, dtype in self.kinds]
        self.shelf.read(self.start, leaves)
        return jax.tree.unflatten(self.structure, leaves)
