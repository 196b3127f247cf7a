"""Sums of squares of responses that have weights, gaps or covariates of their own.

The design's subspaces stay as they are; only the inner product changes. With G = B'WB for the
model's basis B, and a hypothesis's rotation T, the triangular factor R of T'GT gives
independent effects R^-T T'B'Wy, among which lie the hypothesis's. Responses lie along the last
axis of every array, as in `project`.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxanova._kernels.products import apply, column_sums, packed_cross_products, product
from jaxanova._kernels.projection import rounding_floor
from jaxanova._kernels.triangles import back_substitute, cholesky, gram_schmidt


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
    effects: jax.Array  # (rank, columns, hypotheses): of the scores, then of each loading
    coefficients: jax.Array  # (rank, d), of the basis
    residuals: jax.Array  # (units, d), weighted
    singular: jax.Array


def _problems(
    stratum: StratumSystem, metric: jax.Array, own: jax.Array, shift: jax.Array
) -> jax.Array:
    """Give [metric T | `own` with its shift undone | metric Z], (rank, columns, hypotheses)."""
    rank, count = len(metric), len(stratum.rotations)
    loadings = [jnp.broadcast_to(block, (count, *block.shape)) for block in stratum.loadings]
    columns = jnp.concatenate([stratum.rotations, stratum.constant, *loadings], axis=2)
    matrix = product("ijw,hjk->ikhw", metric, columns)
    scores = slice(rank, rank + own.shape[1])
    return matrix.at[:, scores].set(own[:, :, None] + shift * matrix[:, scores])


def _by_normal_equations(
    stratum: StratumSystem, scores: jax.Array, weights: jax.Array, shift: jax.Array
) -> _Solution:
    basis, turns = stratum.bases[0].T, jnp.swapaxes(stratum.rotations, 1, 2)
    rank, d = len(basis), scores.shape[1]
    gram = apply(basis[:, None] * basis, weights) + jnp.diag(stratum.padding)[..., None]
    right = apply(basis, weights[:, None] * scores)
    identity = jnp.broadcast_to(jnp.eye(rank)[..., None], gram.shape)
    half, inverse = jnp.split(cholesky(jnp.hstack([gram, right, identity])), [d], 1)
    theta = column_sums(inverse[:, :, None] * half[:, None])
    effects = cholesky(product("hji,ikhw->jkhw", turns, _problems(stratum, gram, right, shift)))
    residuals = jnp.sqrt(weights)[:, None] * (scores - apply(basis.T, theta))
    return _Solution(effects, theta, residuals, ~(jnp.square(inverse).sum(axis=(0, 1)) < 1e5))


def _by_orthogonalising(
    stratum: StratumSystem,
    scores: jax.Array,
    weights: jax.Array,
    shift: jax.Array,
    features: jax.Array,
) -> _Solution:
    bases = stratum.bases[..., None]
    basis = bases[0] + (features[:, :, None] * bases[1:]).sum(axis=0)
    rank, (_, d, width) = basis.shape[1], scores.shape
    weighted = jnp.sqrt(weights)[:, None] * jnp.hstack([basis, scores])
    padding = jnp.pad(jnp.diag(stratum.padding), ((0, 0), (0, d)))[..., None].repeat(width, axis=2)
    upper, residuals = gram_schmidt(jnp.vstack([weighted, padding]), rank)
    factors = gram_schmidt(_problems(stratum, upper[:, :rank], upper[:, rank:], shift), rank)[0]
    pivots = jnp.diagonal(factors)
    singular = ~(pivots.min(axis=(0, 2)) > 1e-8 * pivots.max(axis=(0, 2))) | jnp.isnan(pivots).any(
        (0, 2)
    )
    return _Solution(factors[:, rank:], back_substitute(upper), residuals[:-rank], singular)


def solve_system(
    design: System, y: jax.Array, weights: jax.Array, features: jax.Array, *, careful: bool
) -> dict[str, jax.Array]:
    """Fit `y`, (units, cells), with finite values and unit weights that are 0 where it is missing.

    `features`, (features, units), needs `careful`, which avoids the normal equations. A response
    marked `singular` has lost rank, or is too near that.
    """
    scale = weights.mean(axis=0)
    relative = weights / scale
    shift = design.shifts * (relative[:, None] * y).mean(axis=(0, 1))
    z = y - shift
    total = (weights[:, None] * jnp.square(z)).sum(axis=(0, 1))
    floor = rounding_floor(shift, total, weights.sum(axis=0) * y.shape[1])
    singular = jnp.zeros(len(scale), bool)
    ss, coefficients, residuals, products, result = [], [], [], [], {}
    for stratum in design.strata:
        scores = z if y.shape[1] == 1 else product("ucw,cd->udw", z, stratum.contrasts)
        if careful:
            solution = _by_orthogonalising(stratum, scores, relative, shift, features)
        else:
            solution = _by_normal_equations(stratum, scores, relative, shift)
        singular |= solution.singular
        coefficients.append(solution.coefficients.reshape(-1, len(scale)))
        residuals.append(jnp.sqrt(scale) * solution.residuals)
        error = jnp.square(residuals[-1]).sum(axis=(0, 1))
        tested = jnp.sqrt(scale) * stratum.tested.T[:, None, :, None] * solution.effects
        widths = [scores.shape[1], *(block.shape[1] for block in stratum.loadings)]
        effects, *loaded = jnp.split(tested, list(itertools.accumulate(widths))[:-1], axis=1)
        ss += [jnp.square(effects).sum(axis=(0, 1)), jnp.where(error <= floor, 0, error)[None]]
        if scores.shape[1] > 1:
            products.append(packed_cross_products(effects).swapaxes(0, 1).reshape(-1, len(scale)))
        if loaded:
            result["expectations"] = jnp.stack([jnp.square(x).sum((0, 1)) for x in loaded], axis=1)
    if y.shape[1] > 1:
        result["cross_products"] = packed_cross_products(*residuals)
    if products:
        result["hypothesis_products"] = jnp.concatenate(products)
    result |= {"coefficients": jnp.concatenate(coefficients), "shift": shift}
    return {**result, "ss": jnp.concatenate(ss), "singular": singular}
