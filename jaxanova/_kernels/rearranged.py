"""The coordinates of rearranged residuals in each response's model.

Residuals, (units, d, responses), have length 1. An arrangement gives each unit a place, which is
a row of the design, and a sign. All responses share it. But a response's gaps can neither give
nor take a residual, so a place that is due a gap's residual takes the one that was due to that
gap's own place, and so on. This deletes the gaps from the permutation's cycles, and so leaves a
uniform permutation of the response's own units, within the same blocks.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxanova._kernels.arrangements import finished, look_up
from jaxanova._kernels.products import apply, product, total

# Stands in a gap, where no residual can be so large.
GAP = 2.0
# So many steps along a cycle come ready from the host. Longer runs of gaps are rare.
STEPS = 4
# Up to this many, plain matrix products, whose sums fuse into one loop, are quickest on a CPU.
FEW_PRODUCTS = 8

# One score's coordinates, (rank, batch, responses). A few are left apart, since stacking copies.
Coordinates: TypeAlias = jax.Array | list[jax.Array]


class VarianceGroups(NamedTuple):
    """These have a further, last axis where they differ by response or by arrangement."""

    sizes: jax.Array  # (groups,), whatever the arrangement
    grams: jax.Array  # (groups, rank, rank): each group's share of basis' basis
    df: jax.Array  # (groups,): each group's share of the residual df


class Moves(NamedTuple):
    """A batch of arrangements. Signs change, or else places do."""

    arranged: jax.Array  # (rank, batch, units): the shared basis at each unit's place, signed
    signs: jax.Array | None = None  # (1, batch, units)
    places: jax.Array | None = None  # (1, batch, units)
    sources: jax.Array | None = None  # (STEPS, batch, units): whom a place is due, and whom that is
    groups: VarianceGroups | None = None  # if arrangements change the design, as Smith's do


class Gaps(NamedTuple):
    """Responses whose orthonormal basis is the shared one, on their own units, times `factor`."""

    factor: jax.Array  # (rank, rank, responses)
    units: jax.Array  # (units, responses): the missing ones first
    missing: jax.Array  # (responses,): how many those are


class OwnBasis(NamedTuple):
    """Responses with weights or covariates of their own. The basis is orthonormal, 0 in gaps."""

    basis: jax.Array  # (units, rank, responses)


def is_gap(residuals: jax.Array) -> jax.Array:
    return residuals > (1 + GAP) / 2


def without_gaps(residuals: jax.Array) -> jax.Array:
    return jnp.where(is_gap(residuals), 0, residuals)


def coordinates(
    moves: Moves, basis: jax.Array, design: Gaps | OwnBasis | None, residuals: jax.Array
) -> list[Coordinates]:
    """Give each score's. `basis`, (units, rank), is shared. Complete responses have no `design`."""
    if design is None:
        return _in_shared_basis(moves.arranged, residuals)
    if isinstance(design, OwnBasis):
        return list(_in_own_basis(moves, design.basis, residuals))
    shared = jnp.array(_in_shared_basis(moves.arranged, without_gaps(residuals)))
    if moves.signs is None:
        gain = _closing_gaps(moves, basis, design, residuals)
        shared = finished(shared + gain, design.missing[0] >= 0)
    return [total(design.factor[:, :, None] * score[:, None]) for score in shared]


def _in_shared_basis(arranged: jax.Array, residuals: jax.Array) -> list[Coordinates]:
    by_score = residuals.swapaxes(0, 1)
    if len(arranged) * len(by_score) <= FEW_PRODUCTS:
        return [[apply(column, score) for column in arranged] for score in by_score]
    return [apply(arranged, score) for score in by_score]


def _rows(table: jax.Array, numbers: jax.Array) -> jax.Array:
    return table.at[..., numbers, :].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _closing_gaps(moves: Moves, basis: jax.Array, gaps: Gaps, residuals: jax.Array) -> jax.Array:
    """Give what the coordinates in the shared basis gain when gaps are passed over.

    For each gap, the residual that went to its place is taken out, and the place that it left
    empty is filled. Each score is taken as a response, and the batch is the last axis.
    """
    assert moves.places is not None and moves.sources is not None
    (units, d, width), batch = residuals.shape, moves.places.shape[1]
    flat, starts = residuals.reshape(units, -1).T.ravel(), units * jnp.arange(d * width)[:, None]
    places, sources, arranged = (
        x.swapaxes(1, 2) for x in (moves.places, moves.sources, moves.arranged)
    )

    def residual_of(unit: jax.Array) -> jax.Array:
        return look_up(flat, starts.astype(unit.dtype) + unit)

    def step_back(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        filler, unit = state
        unit = look_up(sources[0].ravel(), unit * batch + jnp.arange(batch, dtype=unit.dtype))
        return jnp.where(is_gap(filler), residual_of(unit), filler), unit

    def close(number: jax.Array, gain: jax.Array) -> jax.Array:
        gap, real = jnp.tile(gaps.units[number], d), jnp.tile(number < gaps.missing, d)[:, None]
        displaced = jnp.where(real, residual_of(_rows(sources[0], gap)), 0)
        filler = jnp.where(is_gap(residual_of(_rows(places[0], gap))), 0, displaced)
        for earlier in sources[1:]:
            filler = jnp.where(is_gap(filler), residual_of(_rows(earlier, gap)), filler)
        filler, _ = jax.lax.while_loop(
            lambda state: is_gap(state[0].max()), step_back, (filler, _rows(sources[-1], gap))
        )
        taken_out = _rows(basis, gap).T[:, :, None] * without_gaps(displaced)
        return gain + _rows(arranged, gap) * filler - taken_out

    nothing = jnp.zeros((len(arranged), d * width, batch), residuals.dtype)
    gain: jax.Array = jax.lax.fori_loop(0, gaps.missing.max(), close, nothing)
    return gain.reshape(-1, d, width, batch).transpose(1, 0, 3, 2)


def _in_own_basis(moves: Moves, basis: jax.Array, residuals: jax.Array) -> jax.Array:
    if moves.signs is not None:
        each_unit = basis[:, :, None] * without_gaps(residuals)[:, None]
        return apply(moves.signs[0], each_unit).swapaxes(0, 2)
    assert moves.sources is not None
    return product("urv,budv->drbv", basis, past_gaps(moves.sources[0], residuals))


def past_gaps(sources: jax.Array, values: jax.Array) -> jax.Array:
    """Give each unit the values, (units, ...), of its source or of the first that is no gap."""

    def step_back(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        moved, unit = state
        unit = jnp.take_along_axis(sources, unit, axis=1)
        return jnp.where(is_gap(moved), values[unit], moved), unit

    start = jnp.where(is_gap(values), 0, values[sources]), sources
    moved: jax.Array = jax.lax.while_loop(lambda state: is_gap(state[0].max()), step_back, start)[0]
    return moved
