"""Ordered work in threads, which stops promptly, and the progress bar."""

from __future__ import annotations

import functools
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import threadpoolctl

from jaxanova._engine.limits import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")
Method = TypeVar("Method", bound=Callable[..., Any])
Advance = Callable[[int], object]

_limit: ContextVar[int | None] = ContextVar("threads", default=None)


@functools.cache
def _blas() -> Any:
    import numpy  # noqa: F401  Only libraries that are loaded can be found.

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_limit(threads: int | None) -> Iterator[None]:
    """Lower the threads of NumPy's BLAS for a while. They are the process's, so only its main
    thread may.
    """
    if not threads or threading.current_thread() is not threading.main_thread():
        yield
        return
    own = [library["num_threads"] for library in _blas().info()]
    with _blas().limit(limits=min([threads, *own])):
        yield


@contextmanager
def thread_limit(threads: int | None) -> Iterator[None]:
    """Set `allowed_threads`, for code that is too far from the fit to be handed its machine."""
    token = _limit.set(threads or _limit.get())
    try:
        with blas_limit(threads):
            yield
    finally:
        _limit.reset(token)


def within_own_threads(method: Method) -> Method:
    """Run a method under the limit that its object's `threads` sets."""

    @functools.wraps(method)
    def limited(self: Any, *arguments: Any, **options: Any) -> Any:
        with thread_limit(self.threads):
            return method(self, *arguments, **options)

    return cast(Method, limited)


def allowed_threads() -> int:
    return _limit.get() or usable_cores()


def in_threads(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    threads: int,
    ahead: int = 0,
    stop: Callable[[], object] | None = None,
) -> Generator[Result, None, None]:
    """Map in order, at most `ahead` items before the consumer (by default twice the threads).

    So memory is bounded, and an error or Ctrl-C waits only for the items that are running.
    `stop` can tell those to give up. Work that an item divides further stays in its thread.
    """
    if threads <= 1 and not ahead:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads, "jaxanova", initializer=lambda: _limit.set(1))
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > (ahead or 2 * threads):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
        stop = None
    finally:
        if stop:
            stop()
        pool.shutdown(cancel_futures=True)


def ignore(_: int) -> None:
    """Stand in for a progress bar."""


@contextmanager
def progress_bar(
    shown: bool | None, total: int, label: str, unit: str, done: int = 0
) -> Iterator[Advance]:
    """Show progress and the time left; if `shown` is None, only when a person waits for it."""
    watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    if shown is False or (shown is None and not watched):
        yield ignore
        return
    from tqdm import tqdm

    delay = 0 if shown else 2
    with tqdm(total=total, initial=done, desc=label, unit=f" {unit}", delay=delay) as bar:
        yield bar.update
