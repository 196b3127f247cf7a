"""Ordered work in threads, which stops promptly, and the progress bar."""

from __future__ import annotations

import functools
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar, cast

from jaxanova._engine.blas import blas_limit
from jaxanova._engine.limits import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")
Method = TypeVar("Method", bound=Callable[..., Any])
Advance = Callable[[int], object]

_limit: ContextVar[int | None] = ContextVar("threads", default=None)


@contextmanager
def thread_limit(threads: int | None) -> Iterator[None]:
    """Set `allowed_threads`, for code that is too far from the fit to be handed its machine."""
    token = _limit.set(threads or _limit.get())
    try:
        with blas_limit(threads) if threads else nullcontext():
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
    function: Callable[[Item], Result], items: Iterable[Item], threads: int, ahead: int = 0
) -> Generator[Result, None, None]:
    """Map in order, at most `ahead` items before the consumer (by default twice the threads).

    So memory is bounded, and an error or Ctrl-C waits only for the items that are running.
    Work that an item divides further stays in its thread.
    """
    if threads <= 1 and not ahead:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads, "jaxanova", initializer=lambda: _limit.set(1))
    pending: deque[Future[Result]] = deque()

    def run(item: Item) -> Result:
        with blas_limit(1) if threads > 1 else nullcontext():
            return function(item)

    try:
        for item in items:
            pending.append(pool.submit(run, item))
            if len(pending) > (ahead or 2 * threads):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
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
