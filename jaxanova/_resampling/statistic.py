"""What the batches need of a statistic, whichever way it resamples."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxanova._engine.machine import Machine
from jaxanova._kernels.arrangements import Kernel
from jaxanova._messages import Note
from jaxanova._resampling.reading import Block
from jaxanova._resampling.scales import Scale
from jaxanova._resampling.schemes import Scheme
from jaxanova._typing import Array


class Cost(NamedTuple):
    """Counts of array elements, from which batches and tiles get their sizes."""

    values: int  # held for one response while its operands are prepared
    products: int  # held for one response under one arrangement
    draw: int  # of one arrangement, as the kernel takes it
    sent: int  # of one arrangement, as it leaves the host
    multiplications: int  # for one response under one arrangement
    large_batches: bool  # whether reading a response costs more than a few arrangements of it
    bulky: bool = False  # whether the operands are several times as large as the responses
    spared: int = 0  # of the multiplications, by Smith's scheme; negative if that adds some


class Prepared(NamedTuple):
    """A kernel's operands, and a number for each response that identifies its data."""

    operands: Any
    checksum: Array


class Statistic(Protocol):
    """The host's side of a kernel. It is sent to Dask workers, and gives float64 in NumPy."""

    @property
    def kernel(self) -> Kernel: ...

    @property
    def constants(self) -> Any: ...

    @property
    def cost(self) -> Cost: ...

    def draws(self, places: Array, signs: Array) -> Any:
        """Express arrangements, each a row of `Scheme.arrangements`, as the kernel takes them."""

    def prepare(self, machine: Machine, block: Block, responses: Array) -> Prepared:
        """Prepare the responses with these numbers, which lie in the block."""


class Portion(NamedTuple):
    """The responses that one statistic serves, in the order in which it is best given them."""

    statistic: Statistic
    responses: Array


@dataclass(frozen=True, eq=False)
class Problem:
    """One null distribution to find: what moves, and each response's statistic on one scale."""

    scheme: Scheme
    scale: Scale
    portions: tuple[Portion, ...]

    @property
    def multiplications(self) -> int:
        """The work of one arrangement."""
        return sum(p.statistic.cost.multiplications * len(p.responses) for p in self.portions)


class Method(NamedTuple):
    """How one hypothesis is tested, with a phrase that says so and notes on what it assumes.

    Where permuting makes maps rougher than they are, `second` is the same problem under sign
    flips, which do not. Clusters and TFCE then get the larger of their two p.
    """

    problem: Problem
    second: Problem | None
    description: str
    notes: tuple[Note, ...]


def checksum_of(values: Array) -> Array:
    flat = values.reshape(-1, values.shape[-1])
    return np.asarray(np.sin(np.arange(1.0, len(flat) + 1) ** 2) @ flat)
