"""Ordered work in threads, which stops promptly, and the progress bar."""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
Advance = Callable[[int], object]


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int, ahead: int = 0
) -> Iterator[Result]:
    """Map in order, at most `ahead` items before the consumer (by default twice the threads).

    So memory is bounded, and an error or Ctrl-C waits only for the items that are running.
    """
    if threads <= 1 and not ahead:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads, thread_name_prefix="jaxanova")
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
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
