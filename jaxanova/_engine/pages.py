"""Arrays that start on a boundary in memory."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from jaxanova._typing import Array

_HUGE_PAGE = 1 << 21


def aligned_empty(shape: tuple[int, ...], dtype: Any, boundary: int = 64) -> Array:
    """Allocate on a boundary. At 64 bytes, a CPU device uses the memory without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + boundary, np.uint8)
    start = -raw.ctypes.data % boundary
    return np.asarray(raw[start : start + size].view(dtype).reshape(shape))


def empty_values(count: int) -> Array:
    """Allocate float64 values.

    Faulting in a brain's worth of small pages takes as long as the arithmetic that fills them.
    On Linux, NumPy asks for huge pages from 4 MiB on, so an array a little below that is cut from
    a larger one, at a page's boundary.
    """
    size = 8 * count
    if not _HUGE_PAGE // 2 <= size < 2 * _HUGE_PAGE:
        return np.empty(count)
    in_whole_pages = math.ceil(size / _HUGE_PAGE) * _HUGE_PAGE // 8
    return aligned_empty((in_whole_pages,), np.float64, _HUGE_PAGE)[:count]
