"""Keep NumPy's BLAS to a number of threads, for as long as some work needs that.

Its pool belongs to the process. Left alone, it would compete with the threads that call it, and
spin for a while after each call.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import threadpoolctl

_lock = threading.Lock()
# The limits in force, from any thread, and each library's own setting from before them.
_limits: list[int] = []
_before: list[int] = []


@functools.cache
def _libraries() -> list[Any]:
    import numpy  # noqa: F401  Only libraries that are loaded can be found.

    return list(threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def blas_limit(threads: int) -> Iterator[None]:
    with _lock:
        if not _limits:
            _before[:] = [library.num_threads or 1 for library in _libraries()]
        _limits.append(threads)
        _apply()
    try:
        yield
    finally:
        with _lock:
            _limits.remove(threads)
            _apply()


def _apply() -> None:
    for library, own in zip(_libraries(), _before, strict=True):
        if library.num_threads != (wanted := min([own, *_limits])):
            library.set_num_threads(wanted)
