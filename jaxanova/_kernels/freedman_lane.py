"""F of rearranged residuals: pooled or with a variance for each group, as a share or as z.

The residuals are those of the model that the hypothesis constrains, scaled to length 1. The
model's basis is orthonormal, with the `df` tested columns first. With C the coordinates of the
rearranged residuals in it, the hypothesis's SS is that of C's first rows, and the error's is
1 - |C|^2.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxanova._kernels.arrangements import rounding
from jaxanova._kernels.products import apply, product, total
from jaxanova._kernels.rearranged import (
    FEW_PRODUCTS,
    Coordinates,
    Gaps,
    Moves,
    OwnBasis,
    VarianceGroups,
    coordinates,
    without_gaps,
)
from jaxanova._kernels.z_scale import InZ, Ratio, Reference, ZTable

# An error SS is at least this many roundings, since it is found by subtraction.
_SMALLEST_ERROR, _SMALLEST_GROUP_ERROR = 1000, 10


class Shared(NamedTuple):
    basis: jax.Array | None  # (units, rank)
    membership: jax.Array | None  # (groups, units), of zeros and ones
    groups: VarianceGroups | None
    table: ZTable | None


class Residuals(NamedTuple):
    """The error variance is `per_error` times the error's SS, plus `prior`."""

    values: jax.Array  # (units, d, responses)
    products: jax.Array  # (d, d, responses), which no arrangement changes
    per_error: jax.Array
    prior: jax.Array
    reference: Reference
    design: Gaps | OwnBasis | None
    groups: VarianceGroups | None


def welch(
    parts: jax.Array, squares: jax.Array, groups: VarianceGroups, own_df: jax.Array | int, df: int
) -> jax.Array:
    """Give df x d times the G of Winkler et al. (2014), for one response under sign flips.

    `parts`, (groups, rank, d, batch), are each group's share of the coordinates theta, and
    `squares` its SS. With w_g the inverse of a group's residual mean square, q = `own_df`, n_g its
    size and nu_g its df,

        G = theta' I theta / (q Lambda),   I = the tested part of sum(w_g gram_g), given the rest,
        Lambda = 1 + 2 (q - 1) / (q (q + 2)) sum((1 - n_g w_g / sum(n w))^2 / nu_g).

    One-way, that is Welch's F. Several scores share their group's variance.
    """
    theta, group_df = parts.sum(axis=0), groups.df.reshape(len(parts), -1) * parts.shape[2]
    grams = "grsb" if groups.grams.ndim == 4 else "grs"
    fitted = product(f"{grams},sdb->grdb", groups.grams, theta)
    errors = squares[:, None] + ((fitted - 2 * parts) * theta).sum(axis=(1, 2))
    weights = group_df / jnp.maximum(errors, _SMALLEST_GROUP_ERROR * rounding(errors))
    information = product(f"{grams},gb->rsb", groups.grams, weights)
    for last in range(len(theta) - 1, df - 1, -1):
        edge = information[last, :last]
        information = information[:last, :last] - edge[:, None] * edge / information[last, last]
    wald = (theta[:df, None] * information[:, :, None] * theta[:df]).sum(axis=(0, 1, 2))
    totals = groups.sizes[:, None] * weights
    spread = jnp.square(1 - totals / totals.sum(axis=0)) / jnp.where(
        group_df > 0, group_df, jnp.inf
    )
    return jnp.maximum(wald, 0) / (1 + 2 * (own_df - 1) / (own_df * (own_df + 2)) * total(spread))


@dataclass(frozen=True)
class Share:
    """SS / (SS + error SS), with t's sign, where all responses and arrangements have the same df.

    It rises with F and is bounded, so one absolute tolerance recognises ties.
    """

    df: int
    is_t: bool

    def heights(self, moves: Moves, shared: Shared, values: jax.Array, signed: bool) -> jax.Array:
        if shared.groups is None:
            share, effect = self._pooled(moves.arranged, values)
        else:
            share, effect = jax.vmap(self._by_group, (None, -1, None), -1)(moves, values, shared)
        return jnp.copysign(share, effect) if signed else share

    def observed(self, moves: Moves, shared: Shared, values: jax.Array) -> jax.Array:
        return self.heights(moves, shared, values, self.is_t)

    def _pooled(self, arranged: jax.Array, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        """One product for each score gives its coordinates, (rank, batch, responses)."""
        theta = [apply(arranged, score) for score in values.swapaxes(0, 1)]
        squares, effect = total([jnp.square(score) for score in theta]), theta[0][0]
        tested, nuisance = total(squares[: self.df]), total(squares[self.df :])
        share = tested / jnp.maximum(1 - nuisance, _SMALLEST_ERROR * rounding(effect))
        return jnp.minimum(share, 1), effect

    def _by_group(
        self, moves: Moves, residuals: jax.Array, shared: Shared
    ) -> tuple[jax.Array, jax.Array]:
        assert shared.groups is not None and shared.membership is not None
        own = shared.membership * residuals[:, 0]
        parts = product("rbu,gu->grb", moves.arranged, own)
        squares = jnp.square(own).sum(axis=1)
        wald = welch(parts[:, :, None], squares, moves.groups or shared.groups, self.df, self.df)
        return wald / (wald + shared.groups.df.sum()), parts.sum(axis=0)[0]


def _inner(left: Coordinates, right: Coordinates) -> jax.Array:
    if isinstance(left, list) or isinstance(right, list):
        return total([x * y for x, y in zip(left, right, strict=True)])
    return total(left * right)


@dataclass(frozen=True)
class FreedmanLaneZ(InZ):
    """z, where df differ between responses, or between arrangements by their epsilon."""

    df: int
    is_t: bool
    sphericity: str

    def ratio(self, moves: Moves, shared: Shared, residuals: Residuals) -> Ratio:
        assert shared.basis is not None
        if shared.membership is None:
            theta = coordinates(moves, shared.basis, residuals.design, residuals.values)
            return self.pooled_ratio(theta, residuals)
        theta, wald = self._by_group(moves, shared, residuals)
        return Ratio(wald / residuals.reference.df, theta[0][0], self._epsilon(theta, residuals))

    def pooled_ratio(self, theta: list[Coordinates], residuals: Residuals) -> Ratio:
        tested = total([_inner(score[: self.df], score[: self.df]) for score in theta])
        error = 1 - total([_inner(score, score) for score in theta])
        error = jnp.maximum(error, _SMALLEST_ERROR * rounding(error))
        f = tested / (residuals.reference.df * (residuals.per_error * error + residuals.prior))
        return Ratio(f, theta[0][0], self._epsilon(theta, residuals))

    def _by_group(
        self, moves: Moves, shared: Shared, residuals: Residuals
    ) -> tuple[list[Coordinates], jax.Array]:
        assert shared.basis is not None and shared.membership is not None
        units, d, width = residuals.values.shape
        own = shared.membership.T[:, :, None, None] * without_gaps(residuals.values)[:, None]
        found = coordinates(moves, shared.basis, residuals.design, own.reshape(units, -1, width))
        parts = jnp.array(found)
        parts = parts.reshape(-1, d, *parts.shape[1:]).swapaxes(1, 2)
        groups = residuals.groups or moves.groups or shared.groups
        axis = None if residuals.groups is None else -1
        assert groups is not None
        wald = jax.vmap(welch, (-1, -1, axis, -1, None), -1)(
            parts, jnp.square(own).sum(axis=(0, 2)), groups, residuals.reference.df / d, self.df
        )
        return list(total(parts).swapaxes(0, 1)), wald

    def _epsilon(self, theta: list[Coordinates], residuals: Residuals) -> jax.Array | None:
        """Give Greenhouse and Geisser's tr(E)^2 / (d tr(E^2)), or Huynh and Feldt's after Lecoutre.

        The error's cross-products E are the residuals' less those of their coordinates.
        """
        if self.sphericity == "none":
            return None
        d = len(theta)
        if d <= FEW_PRODUCTS:
            pairs = [(i, j) for i in range(d) for j in range(i + 1)]
            error = {
                (i, j): residuals.products[i, j] - _inner(theta[i], theta[j]) for i, j in pairs
            }
            trace = total([error[i, i] for i in range(d)])
            squares = total([(1 if i == j else 2) * jnp.square(error[i, j]) for i, j in pairs])
        else:
            stacked = jnp.array(theta).swapaxes(0, 1)
            matrix = residuals.products[:, :, None] - total(stacked[:, None] * stacked[:, :, None])
            trace, squares = jnp.trace(matrix), jnp.square(matrix).sum(axis=(0, 1))
        gg = jnp.square(trace) / (d * jnp.maximum(squares, rounding(trace) ** 2))
        gg = jnp.clip(gg, 1 / d, 1)
        if self.sphericity == "gg":
            return gg
        df = residuals.reference.df_den / d
        hf = ((df + 1) * d * gg - 2) / (d * jnp.maximum(df - d * gg, 0))
        return jnp.where(df > 1, jnp.minimum(hf, 1), gg)
