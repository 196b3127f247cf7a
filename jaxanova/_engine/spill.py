"""Temporary storage for what does not fit the memory budget."""

from __future__ import annotations

import math
import shutil
import tempfile
import threading
from typing import Any

import numpy as np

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
