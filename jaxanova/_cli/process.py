"""Settings for the whole process, which a command may make and a library may not."""

from __future__ import annotations

import contextlib
import ctypes
import os
import platform
import signal
import sys
import threading
from collections.abc import Iterator

from jaxanova._cli.cache import compilation_cache
from jaxanova._engine.limits import usable_cores
from jaxanova._engine.threads import thread_limit

# XLA and the BLAS libraries size their own pools of threads by these, once, as they start.
_POOLS = (("PJRT_NPROC",), ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"))


class Terminated(KeyboardInterrupt):
    """SIGTERM, with which a scheduler ends a job. It stops a run as tidily as Ctrl-C does."""


@contextlib.contextmanager
def own_process(threads: int | None) -> Iterator[None]:
    """If JAX is already imported, the process is another program's, and is left as it is."""
    with contextlib.ExitStack() as stack:
        if "jax" not in sys.modules:
            _limit_pools(threads)
            _keep_freed_memory()
            if threading.current_thread() is threading.main_thread():
                before = signal.signal(signal.SIGTERM, _terminate)
                stack.callback(signal.signal, signal.SIGTERM, before)
            # JAX would take three quarters of a GPU at once, which others may be sharing.
            os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
            stack.enter_context(compilation_cache())
        stack.enter_context(thread_limit(threads))
        yield


def _limit_pools(threads: int | None) -> None:
    """The pools heed neither a quota nor --threads by themselves."""
    cores = usable_cores()
    for names in _POOLS:
        if threads or (cores < (os.cpu_count() or 1) and not set(names) & set(os.environ)):
            os.environ.update(dict.fromkeys(names, str(threads or cores)))


def _keep_freed_memory() -> None:
    """Have glibc reuse an image's worth of memory, which it would return and be given anew."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold, mallopt = -1, -3, ctypes.CDLL(None).mallopt
        mallopt(mmap_threshold, 16 << 20)
        mallopt(trim_threshold, 64 << 20)


def _terminate(*_: object) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    raise Terminated
