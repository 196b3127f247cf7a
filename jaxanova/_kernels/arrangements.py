"""Reduce a statistic, for a tile of responses and a batch of arrangements, to what is kept.

Any statistic will do that gives *heights*, (batch, responses), which rise with the evidence and
are comparable between responses. It takes three pytrees:

    draws      the arrangements of the batch
    constants  what all responses and arrangements share
    operands   the responses, on the last axis of every array
"""

from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp

Tree = TypeVar("Tree")


class Kernel(Hashable, Protocol):
    def heights(self, draws: Any, constants: Any, operands: Any, signed: bool) -> jax.Array:
        """Give the statistic. A t needs its sign only if `signed`."""

    def observed(self, draws: Any, constants: Any, operands: Any) -> Any:
        """Give what the host needs to know of the observed arrangement."""


class Rearranged(NamedTuple):
    """Stands among draws for `columns` at each unit's place, or with each unit's sign.

    That array, (rank, batch, units), is many times larger, so it is made where it is used.
    """

    columns: Any  # (rank, units)
    places: Any = None  # (batch, units)
    signs: Any = None  # (batch, units)


def spell_out(draws: Any) -> Any:
    """Replace each `Rearranged` by its array, in NumPy or in JAX."""

    def spell(node: Any) -> Any:
        if not isinstance(node, Rearranged):
            return node
        if node.places is None:
            return node.columns[:, None] * node.signs
        return node.columns.take(node.places, axis=1, mode="clip")

    return jax.tree.map(spell, draws, is_leaf=lambda node: isinstance(node, Rearranged))


class Reduced(NamedTuple):
    largest: jax.Array  # (batch,): each arrangement's maximum over the responses
    reached: jax.Array  # (responses,): the arrangements that reach each one's threshold
    maps: jax.Array | None  # (batch, responses)


def reduce_tile(
    draws: Any,
    counted: jax.Array,
    constants: Any,
    operands: Any,
    thresholds: jax.Array,
    *,
    kernel: Kernel,
    sides: int,
    keep: bool,
    chunk: int,
) -> Reduced:
    """Take `chunk` responses at a time, so that their products stay in a CPU's cache.

    `sides` is 0 for F, and 1 or 2 for t. `counted` is false for arrangements that are padding.
    The maps are given only to `keep`.
    """
    ones = counted.astype(thresholds.dtype)

    def reduce(part: Any, limits: jax.Array) -> Reduced:
        maps = kernel.heights(draws, constants, part, sides == 1 or (sides == 2 and keep))
        heights = jnp.abs(maps) if sides == 2 else maps
        reached = jnp.where(heights >= limits, ones[:, None], 0).sum(axis=0)
        return Reduced(heights.max(axis=1), reached.astype(jnp.int32), maps if keep else None)

    def in_chunks(values: jax.Array) -> jax.Array:
        return jnp.moveaxis(values.reshape(*values.shape[:-1], -1, chunk), -2, 0)

    if chunk >= len(thresholds):
        return reduce(operands, thresholds)
    chunks = jax.tree.map(in_chunks, (operands, thresholds))
    largest, reached, maps = jax.lax.map(lambda pair: reduce(*pair), chunks)
    if maps is not None:
        maps = maps.swapaxes(0, 1).reshape(len(counted), -1)
    return Reduced(largest.max(axis=0), reached.ravel(), maps)


def observe_tile(draws: Any, constants: Any, operands: Any, *, kernel: Kernel) -> Any:
    return kernel.observed(draws, constants, operands)


def rounding(values: jax.Array) -> float:
    """Give the spacing of these floats at 1."""
    return 2.0**-52 if values.dtype == jnp.float64 else 2.0**-23


def look_up(table: jax.Array, places: jax.Array) -> jax.Array:
    """Index a flat array. On a CPU, indexing with brackets also wraps and clips each index."""
    axes = jax.lax.GatherDimensionNumbers((), (0,), (0,))
    return jax.lax.gather(table, places[..., None], axes, (1,), mode="promise_in_bounds")


def finished(values: Tree, true: jax.Array) -> Tree:
    """Keep a CPU's compiler from fusing what gave the values into what uses them.

    It does not vectorise a loop that gathers or transposes, and only a branch stops the fusion.
    `true` is any true value that it cannot know.
    """

    def branch(given: Tree) -> Any:
        return jax.lax.cond(true, lambda: given, lambda: jax.tree.map(jnp.zeros_like, given))

    result: Tree = jax.lax.platform_dependent(values, cpu=branch, default=lambda given: given)
    return result
