"""Sums of squares of one response that has weights, gaps or covariates of its own.

The design's subspaces stay as they are; only the inner product changes. With G = B'WB for the
model's basis B, and a hypothesis's rotation T, the triangular factor R of T'GT turns the
coefficients into independent effects R T' theta, among which lie the hypothesis's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jaxanova._kernels.products import packed_cross_products, product
from jaxanova._kernels.projection import rounding_floor


class StratumSystem(NamedTuple):
    """A stratum, padded to a common rank so that models of lower rank compile nothing new."""

    bases: jax.Array  # (1 + features, units, rank): B = bases[0] + sum of feature * bases[1:]
    padding: jax.Array  # (rank,): 1 for a column that is only padding
    contrasts: jax.Array  # (cells, d)
    rotations: jax.Array  # (hypotheses, rank, rank)
    tested: jax.Array  # (hypotheses, rank), of zeros and ones
    constant: jax.Array  # (hypotheses, rank, d): the coefficients of 1, where they matter
    loadings: tuple[jax.Array, ...]  # each random term's block, (rank, levels)
    probes: jax.Array  # (rank, 2): generic vectors, to estimate the condition number


class System(NamedTuple):
    shifts: jax.Array
    strata: tuple[StratumSystem, ...]


def _gram_factors(stratum: StratumSystem, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    basis = stratum.bases[0]
    pairs = basis[:, :, None] * basis[:, None, :]
    gram = product("uij,u->ij", pairs, weights) + jnp.diag(stratum.padding)
    half = product("ij,hjk->hik", gram, stratum.rotations)
    rotated = jnp.concatenate([gram[None], product("hij,hik->hjk", stratum.rotations, half)])
    factors = jnp.swapaxes(jax.lax.linalg.cholesky(rotated, symmetrize_input=False), 1, 2)
    return factors[0], factors[1:]


def _qr_factors(stratum: StratumSystem, weighted: jax.Array) -> tuple[jax.Array, jax.Array]:
    factor = jnp.linalg.qr(jnp.vstack([weighted, jnp.diag(stratum.padding)]), mode="r")
    return factor, jnp.linalg.qr(product("ij,hjk->hik", factor, stratum.rotations), mode="r")


def _solve(factor: jax.Array, right: jax.Array) -> tuple[jax.Array, jax.Array]:
    half = solve_triangular(factor, right, trans="T")
    return solve_triangular(factor, half), half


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
        residual = scores = product("uc,cd->ud", z, stratum.contrasts)
        basis, d = stratum.bases[0], scores.shape[1]
        if careful:
            basis = basis + (features[:, :, None] * stratum.bases[1:]).sum(axis=0)
            factor, factors = _qr_factors(stratum, jnp.sqrt(relative)[:, None] * basis)
        else:
            factor, factors = _gram_factors(stratum, relative)
        right = product("ur,ud->rd", basis, relative[:, None] * scores)
        solution, half = _solve(factor, jnp.hstack([right, stratum.probes]))
        condition = jnp.square(half[:, d:]).sum() * jnp.square(factor).mean()
        singular |= ~(condition < (1e15 if careful else 1e4))
        theta = solution[:, :d]
        residual = scores - product("ur,rd->ud", basis, theta)
        if careful:
            theta += _solve(factor, product("ur,ud->rd", basis, relative[:, None] * residual))[0]
            residual = scores - product("ur,rd->ud", basis, theta)
        residuals.append(jnp.sqrt(weights)[:, None] * residual)
        error = jnp.square(residuals[-1]).sum()

        rows = jnp.sqrt(scale) * stratum.tested[:, :, None] * factors
        rotated = product("hij,hid->hjd", stratum.rotations, theta + shift * stratum.constant)
        effects = (rows[..., None] * rotated[:, None]).sum(axis=2)
        ss += [jnp.square(effects).sum(axis=(1, 2)), jnp.where(error <= floor, 0, error)[None]]
        if d > 1:
            products.append(jax.vmap(packed_cross_products)(effects).ravel())
        if stratum.loadings:
            blocks = [product("hij,il->hjl", stratum.rotations, z) for z in stratum.loadings]
            squares = [jnp.square(product("hij,hjl->hil", rows, z)).sum((1, 2)) for z in blocks]
            result["expectations"] = jnp.stack(squares, axis=1)
    if y.shape[1] > 1:
        result["cross_products"] = packed_cross_products(jnp.concatenate(residuals, axis=1))
    if products:
        result["hypothesis_products"] = jnp.concatenate(products)
    return {**result, "ss": jnp.concatenate(ss), "singular": singular}
