"""Settings for the whole process, which a command may make and a library may not."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Iterator

from jaxanova._cli.cache import compilation_cache
from jaxanova._engine.limits import usable_cores
from jaxanova._engine.threads import thread_limit

# XLA and the BLAS libraries size their own pools of threads by these, once, as they start.
_POOLS = ("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@contextlib.contextmanager
def own_process(threads: int | None) -> Iterator[None]:
    """If JAX is already imported, the process is another program's, and is left as it is."""
    with contextlib.ExitStack() as stack:
        if "jax" not in sys.modules:
            _limit_pools(threads)
            # JAX would take three quarters of a GPU at once, which others may be sharing.
            os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
            stack.enter_context(compilation_cache())
        stack.enter_context(thread_limit(threads))
        yield


def _limit_pools(threads: int | None) -> None:
    """The pools heed neither a quota nor --threads by themselves."""
    if threads:
        os.environ.update(dict.fromkeys(_POOLS, str(threads)))
    elif (cores := usable_cores()) < (os.cpu_count() or 1) and not set(_POOLS) & set(os.environ):
        os.environ.update(dict.fromkeys(_POOLS, str(cores)))
