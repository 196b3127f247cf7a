"""One response's statistic under a batch of arrangements.

The statistic is SS / (SS + residual SS), with the effect's sign for a t contrast. It rises with F
and is bounded, so one absolute tolerance recognises ties. Residuals come scaled to length 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxanova._kernels.products import apply, product


class VarianceGroups(NamedTuple):
    membership: jax.Array  # (groups, units), of zeros and ones
    grams: jax.Array  # (groups, rank, rank): each group's share of basis' basis
    df: jax.Array  # (groups,): each group's share of the residual df


def _epsilon(values: jax.Array) -> float:
    return 2.0**-52 if values.dtype == jnp.float64 else 2.0**-23


def _signed(share: jax.Array, effect: jax.Array, signed: bool) -> jax.Array:
    return jnp.copysign(share, effect) if signed else share


def _total(rows: jax.Array) -> jax.Array:
    """Sum over the first axis. A few slices fuse into one loop, where a reduction does not."""
    return sum(rows[1:], rows[0]) if 0 < len(rows) <= 16 else rows.sum(axis=0)


def pooled(arranged: jax.Array, residuals: jax.Array, df: int, signed: bool) -> jax.Array:
    """`arranged`, (rank, batch, units), is the model's basis with the `df` tested columns first."""
    if len(arranged) * residuals.shape[1] <= 8:
        # Plain matrix products, whose sums fuse into one loop, are the quickest on a CPU.
        parts = [[apply(column, scores) for scores in residuals.T] for column in arranged]
        squares = [sum(map(jnp.square, part)) for part in parts]
        effect, tested, nuisance = parts[0][0], sum(squares[:df]), sum(squares[df:])
    else:
        coordinates = product("rbu,ud->rbd", arranged, residuals)
        totals = jnp.square(coordinates).sum(axis=2)
        effect, tested, nuisance = coordinates[0, :, 0], _total(totals[:df]), _total(totals[df:])
    share = tested / jnp.maximum(1 - nuisance, 1000 * _epsilon(effect))
    return _signed(jnp.minimum(share, 1), effect, signed)


def welch(
    arranged: jax.Array, residuals: jax.Array, df: int, signed: bool, groups: VarianceGroups
) -> jax.Array:
    """Use the G of Winkler et al. (2014) in place of F. The arrangements must be sign flips."""
    own = groups.membership * residuals[:, 0]
    parts = product("rbu,gu->grb", arranged, own)
    theta = parts.sum(axis=0)
    fitted = product("grs,sb->grb", groups.grams, theta)
    errors = jnp.square(own).sum(axis=1)[:, None] + ((fitted - 2 * parts) * theta).sum(axis=1)
    weights = groups.df[:, None] / jnp.maximum(errors, 10 * _epsilon(errors))
    information = product("grs,gb->rsb", groups.grams, weights)
    for last in range(len(theta) - 1, df - 1, -1):
        edge = information[last, :last]
        information = information[:last, :last] - edge[:, None] * edge / information[last, last]
    wald = (theta[:df, None] * information * theta[:df]).sum(axis=(0, 1))
    totals = groups.membership.sum(axis=1)[:, None] * weights
    spread = (jnp.square(1 - totals / totals.sum(axis=0)) / groups.df[:, None]).sum(axis=0)
    wald = jnp.maximum(wald, 0) / (1 + 2 * (df - 1) / (df * (df + 2)) * spread)
    return _signed(wald / (wald + groups.df.sum()), theta[0], signed)


def reduce_tile(
    arranged: jax.Array,
    counted: jax.Array,
    groups: VarianceGroups | None,
    tile: jax.Array,
    thresholds: jax.Array,
    *,
    df: int,
    sides: int,
    keep: bool,
    chunk: int,
) -> tuple[jax.Array, jax.Array, jax.Array | None]:
    """Give each arrangement's maximum over a tile, each response's exceedances, and the maps.

    `sides` is 0 for F. `counted` is 0 for arrangements that are padding. Unless the maps are kept,
    `chunk` responses are taken at a time, so that products stay in a CPU's cache.
    """

    def statistic(residuals: jax.Array) -> jax.Array:
        if groups is None:
            return pooled(arranged, residuals, df, sides > 0 and (keep or sides == 1))
        return welch(arranged, residuals, df, sides > 0, groups)

    def reduce(part: jax.Array, limits: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array | None]:
        maps = jax.vmap(statistic, in_axes=-1, out_axes=-1)(part)
        heights = jnp.abs(maps) if sides == 2 else maps
        reached = jnp.where(heights >= limits, counted[:, None], 0).sum(axis=0)
        return heights.max(axis=1), reached, maps if keep else None

    if keep or chunk >= len(thresholds):
        return reduce(tile, thresholds)
    chunks = jnp.moveaxis(tile.reshape(*tile.shape[:2], -1, chunk), 2, 0)
    largest, reached, _ = jax.lax.map(lambda x: reduce(*x), (chunks, thresholds.reshape(-1, chunk)))
    return largest.max(axis=0), reached.ravel(), None
