"""Responses as a sequence of blocks, and how to work through them here or on a Dask cluster."""

from __future__ import annotations

import itertools
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxanova._engine.limits import current_worker
from jaxanova._engine.machine import Machine
from jaxanova._engine.threads import in_threads


@dataclass(frozen=True, eq=False)
class Blocks:
    """Consecutive groups of responses, each of shape (observations, width).

    A part is a function that gives its block, or if `remote` a Dask object that does.
    """

    widths: tuple[int, ...]
    parts: tuple[Any, ...]
    remote: bool = False
    _held: dict[int, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, array: Any) -> Blocks:
        return cls((array.shape[-1],), (_Held(array),))

    @property
    def size(self) -> int:
        return sum(self.widths)

    @property
    def spans(self) -> list[slice]:
        edges = [0, *itertools.accumulate(self.widths)]
        return [slice(*pair) for pair in itertools.pairwise(edges)]

    @property
    def client(self) -> Any:
        """The Dask client on whose workers the blocks are to be used, if there is one."""
        return active_client() if self.remote else None

    def hold_first(self) -> None:
        """Keep the first block until the next pass over all, so that a look at it costs no read."""
        if self.client is None and self.parts:
            self._held[0] = self.read(0)

    def read(self, index: int) -> Any:
        if (held := self._held.get(index)) is not None:
            return held
        return self.parts[index].compute() if self.remote else self.parts[index]()

    def __iter__(self) -> Iterator[Any]:
        """Yield the blocks in this process, reading the next while one is in use."""
        # A task that waits for Dask frees its worker's slot only if it waits in its own thread.
        read_ahead = len(self.parts) > 1 and not (self.remote and inside_task())
        return in_threads(self._let_go, range(len(self.parts)), 1, ahead=int(read_ahead))

    def _let_go(self, index: int) -> Any:
        block = self.read(index)
        self._held.pop(index, None)
        return block


@dataclass(frozen=True, eq=False)
class _Held:
    array: Any

    def __call__(self) -> Any:
        return self.array


def inside_task() -> bool:
    """Tell whether this thread is running a task on a Dask worker."""
    return current_worker() is not None


def active_client() -> Any:
    """Give the Dask client to hand work to, or None.

    A task does its own work: waiting for further tasks would hang once all workers wait.
    """
    if "distributed" not in sys.modules or inside_task():
        return None
    try:
        client = sys.modules["distributed"].default_client()
    except ValueError:
        return None
    return client if client.status == "running" else None


def delayed(function: Callable[..., Any], *arguments: Any) -> Any:
    """Make a Dask task. Arguments that are not tasks travel as they are, without being searched."""
    import dask

    return dask.delayed(function, pure=False, traverse=False)(*map(opaque, arguments))


def opaque(value: Any) -> Any:
    """Wrap a value as one node of a Dask graph, so that many tasks can share it."""
    import dask

    if dask.is_dask_collection(value) or type(value).__name__ == "Future":
        return value
    return dask.delayed(_Held(value), pure=False, traverse=False)()


def gather(client: Any, futures: Iterable[Any], ahead: int) -> Iterator[Any]:
    """Yield results in order, with at most `ahead` in flight; cancel those on an interruption."""
    pending: deque[Any] = deque()
    try:
        for future in futures:
            pending.append(future)
            if len(pending) > ahead:
                yield pending[0].result()
                pending.popleft()
        while pending:
            yield pending[0].result()
            pending.popleft()
    finally:
        if pending and client.status == "running":
            client.cancel(list(pending))


def map_blocks(
    machine: Machine,
    function: Callable[..., Any],
    shared: Any,
    blocks: Blocks,
    extras: Sequence[Any] | None = None,
) -> Iterator[Any]:
    """Yield `function(machine, shared, block, extra)` for each block, on the workers if any."""
    extras = extras or [None] * len(blocks.parts)
    if (client := blocks.client) is None:
        for block, extra in zip(blocks, extras, strict=True):
            yield function(machine, shared, block, extra)
        return
    common = opaque(machine.alone()), opaque(shared)
    pairs = zip(blocks.parts, extras, strict=True)
    tasks = [delayed(function, *common, part, extra) for part, extra in pairs]
    yield from gather(client, client.compute(tasks), len(tasks))
