"""Sums of squares of one response that has weights, gaps or covariates of its own.

The design's subspaces stay as they are; only the inner product changes. With G = B'WB for the
model's basis B, and a hypothesis's rotation T, the triangular factor R of T'GT gives
independent effects R^-T T'B'Wy, among which lie the hypothesis's.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxanova._kernels.products import packed_cross_products, product
from jaxanova._kernels.projection import rounding_floor
from jaxanova._kernels.triangles import cholesky, gram_schmidt


class StratumSystem(NamedTuple):
    """A stratum, padded to a common rank so that models of lower rank compile nothing new."""

    bases: jax.Array  # (1 + features, units, rank): B = bases[0] + sum of feature * bases[1:]
    padding: jax.Array  # (rank,): 1 for a column that is only padding
    contrasts: jax.Array  # (cells, d)
    rotations: jax.Array  # (hypotheses, rank, rank)
    tested: jax.Array  # (hypotheses, rank), of zeros and ones
    constant: jax.Array  # (hypotheses, rank, d): the coefficients of 1, where they matter
    loadings: tuple[jax.Array, ...]  # each random term's block, (rank, levels)


class System(NamedTuple):
    shifts: jax.Array
    strata: tuple[StratumSystem, ...]


class _Solution(NamedTuple):
    effects: jax.Array  # (hypotheses, rank, columns): of the scores, then of each loading
    residuals: jax.Array  # (units, d), weighted
    singular: jax.Array


def _right_sides(stratum: StratumSystem, own: jax.Array, metric: jax.Array, shift: jax.Array) -> jax.Array:
    """Put beside a response's `own` columns those of the random terms, and undo its shift."""
    columns = [own + shift * (metric[:, :, None] * stratum.constant[:, None]).sum(axis=2)]
    for block in stratum.loadings:
        loaded = product("ij,jl->il", metric, block)
        columns.append(jnp.broadcast_to(loaded, (len(stratum.rotations), *loaded.shape)))
    return jnp.concatenate(columns, axis=2)


def _by_normal_equations(stratum: StratumSystem, scores: jax.Array, weights: jax.Array, shift: jax.Array) -> _Solution:
    basis, turns = stratum.bases[0], stratum.rotations
    rank, d = basis.shape[1], scores.shape[1]
    gram = product("uij,u->ij", basis[:, :, None] * basis[:, None], weights) + jnp.diag(stratum.padding)
    right = product("ur,ud->rd", basis, weights[:, None] * scores)
    half, inverse = jnp.split(cholesky(jnp.hstack([gram, right, jnp.eye(rank)]))[:, rank:], [d], 1)
    theta = (inverse[:, :, None] * half[:, None]).sum(axis=0)
    turned = [product("ij,hjk->hik", gram, turns), _right_sides(stratum, right, gram, shift)]
    factors = jax.vmap(cholesky)(product("hij,hik->hjk", turns, jnp.concatenate(turned, axis=2)))
    residuals = jnp.sqrt(weights)[:, None] * (scores - product("ur,rd->ud", basis, theta))
    return _Solution(factors[..., rank:], residuals, ~(jnp.square(inverse).sum() < 1e5))


def _by_orthogonalising(
    stratum: StratumSystem, scores: jax.Array, weights: jax.Array, shift: jax.Array, features: jax.Array
) -> _Solution:
    basis = stratum.bases[0] + (features[:, :, None] * stratum.bases[1:]).sum(axis=0)
    rank, d = basis.shape[1], scores.shape[1]
    weighted = jnp.sqrt(weights)[:, None] * jnp.hstack([basis, scores])
    padding = jnp.pad(jnp.diag(stratum.padding), ((0, 0), (0, d)))
    upper, residuals = gram_schmidt(jnp.vstack([weighted, padding]), rank)
    factor, half = upper[:, :rank], upper[:, rank:]
    turned = [product("ij,hjk->hik", factor, stratum.rotations), _right_sides(stratum, half, factor, shift)]
    factors = jax.vmap(lambda m: gram_schmidt(m, rank)[0])(jnp.concatenate(turned, axis=2))
    pivots = jnp.diagonal(factors, axis1=1, axis2=2)
    return _Solution(factors[..., rank:], residuals[:-rank], ~(pivots.min() > 1e-8 * pivots.max()))


def solve_system(
    design: System, y: jax.Array, weights: jax.Array, features: jax.Array, *, careful: bool
) -> dict[str, jax.Array]:
    """Fit `y`, (units, cells), with finite values and unit weights that are 0 where it is missing.

    `features`, (features, units), needs `careful`, which factorises by QR rather than through the
    normal equations. A response marked `singular` has lost rank, or is too near that.
    """
    scale = weights.mean()
    relative = weights / scale
    shift = design.shifts * (relative[:, None] * y).mean()
    z = y - shift
    total = (weights[:, None] * jnp.square(z)).sum()
    floor = rounding_floor(shift, total, weights.sum() * y.shape[1])
    singular = jnp.zeros((), bool)
    ss, residuals, products, result = [], [], [], {}
    for stratum in design.strata:
        scores = product("uc,cd->ud", z, stratum.contrasts)
        if careful:
            solution = _by_orthogonalising(stratum, scores, relative, shift, features)
        else:
            solution = _by_normal_equations(stratum, scores, relative, shift)
        singular |= solution.singular
        residuals.append(jnp.sqrt(scale) * solution.residuals)
        error = jnp.square(residuals[-1]).sum()
        tested = jnp.sqrt(scale) * stratum.tested[:, :, None] * solution.effects
        widths = [scores.shape[1], *(block.shape[1] for block in stratum.loadings)]
        effects, *loaded = jnp.split(tested, list(itertools.accumulate(widths))[:-1], axis=2)
        ss += [jnp.square(effects).sum(axis=(1, 2)), jnp.where(error <= floor, 0, error)[None]]
        if scores.shape[1] > 1:
            products.append(jax.vmap(packed_cross_products)(effects).ravel())
        if loaded:
            result["expectations"] = jnp.stack([jnp.square(x).sum((1, 2)) for x in loaded], axis=1)
    if y.shape[1] > 1:
        result["cross_products"] = packed_cross_products(jnp.concatenate(residuals, axis=1))
    if products:
        result["hypothesis_products"] = jnp.concatenate(products)
    return {**result, "ss": jnp.concatenate(ss), "singular": singular}
