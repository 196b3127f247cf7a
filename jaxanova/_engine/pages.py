"""Arrays of one value for each response, in memory that is cheap to touch for the first time."""

from __future__ import annotations

import numpy as np

from jaxanova._typing import Array

_HUGE_PAGE = 1 << 21


def empty_values(count: int) -> Array:
    """Allocate float64 values.

    Faulting in a brain's worth of small pages takes as long as the arithmetic that fills them.
    On Linux, NumPy asks for huge pages from 4 MiB on, so an array a little below that is cut from
    a larger one, at a page's boundary.
    """
    size = 8 * count
    if not _HUGE_PAGE // 2 <= size < 2 * _HUGE_PAGE:
        return np.empty(count)
    raw = np.empty(-(-size // _HUGE_PAGE) * _HUGE_PAGE + _HUGE_PAGE, np.uint8)
    start = -raw.ctypes.data % _HUGE_PAGE
    return raw[start : start + size].view(np.float64)
