"""The REML criterion of any mixed model, with its exact gradient and Hessian.

H = H_1 + Z_2 Psi_2 Z_2', where H_1 has the independent blocks of `reml_sums`, and A = [X, Z_2].
With H_k = dH / d psi_k and kappa = nu / r (Harville 1977, JASA 72, 320-338, section 5):

    r_k = -y'P H_k P y        g_k = tr(P H_k) + kappa r_k
    h_kl = -tr(P H_k P H_l) + 2 kappa y'P H_k P H_l P y - nu r_k r_l / r^2

Each is found from P = H_1^-1 - H_1^-1 A C A'H_1^-1, where C inverts the mixed model equations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxanova._kernels.products import product
from jaxanova._kernels.reml_matrices import (
    identity_like,
    inner,
    invert,
    log_product,
    semidefinite_root,
    times,
    times_vector,
    transposed,
)
from jaxanova._kernels.reml_newton import Criterion
from jaxanova._kernels.reml_sums import Reduced


class Patterns(NamedTuple):
    """The derivatives E_k of one block's Psi, (K_1, d, d), and of Psi_2, (K_2, q, q)."""

    block: jax.Array
    dense: jax.Array


class Equations(NamedTuple):
    """The mixed model equations, solved, with the blocks' effects eliminated."""

    precision: jax.Array  # U_i = (I + L_i Psi L_i')^-1, which is H_1^-1 on a block's scores.
    information: jax.Array  # M = A'H_1^-1 A.
    cross: jax.Array  # A'H_1^-1 e.
    inverse: jax.Array  # C.
    coefficients: jax.Array  # b = C A'H_1^-1 e.
    r: jax.Array
    log_determinant: jax.Array


class Slopes(NamedTuple):
    """For some parameters: tr(P H_k), r_k, dC / d psi_k as (a, a, K, k), and -db / d psi_k."""

    trace: jax.Array
    r: jax.Array
    inverse: jax.Array
    coefficients: jax.Array


class Evaluation(NamedTuple):
    """What the result needs of an evaluation."""

    coefficients: jax.Array
    r: jax.Array
    r_slopes: jax.Array
    inverse: jax.Array
    inverse_slopes: jax.Array


def _over_blocks(values: jax.Array, axis: int = -2) -> jax.Array:
    return values.sum(axis=axis)


def solve_equations(patterns: Patterns, data: Reduced, psi: jax.Array) -> Equations:
    split, dense = len(patterns.block), patterns.dense.shape[1]
    block_psi = product("Kgh,Kk->ghk", patterns.block, psi[:split])[:, :, None]
    covariance = times(times(data.roots, block_psi), transposed(data.roots))
    precision, factors = invert(identity_like(covariance) + covariance)
    weighted = times_vector(precision, data.residuals)
    information = data.within + data.scores.pool(precision)
    cross = data.within_cross + data.scores.collect(weighted)
    total = data.within_ss + _over_blocks(inner(data.residuals, weighted))
    if dense:
        inverse, pivots = _penalised_inverse(
            information, product("Kgh,Kk->ghk", patterns.dense, psi[split:])
        )
    else:
        inverse, pivots = invert(information)
    coefficients = times_vector(inverse, cross)
    log_determinant = log_product(factors.reshape(-1, psi.shape[1])) + log_product(pivots)
    r = total - inner(coefficients, cross)
    return Equations(precision, information, cross, inverse, coefficients, r, log_determinant)


def _penalised_inverse(information: jax.Array, psi: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Invert M + diag(0, Psi_2^-1), as R (R'MR + diag(0, I))^-1 R', which lets Psi_2 be singular."""
    p = len(information) - len(psi)
    fixed = identity_like(information) * (jnp.arange(len(information)) < p)[:, None, None]
    root = fixed + jnp.pad(semidefinite_root(psi)[1], [(p, 0), (p, 0), (0, 0)])
    penalty = identity_like(information) - fixed
    inverse, pivots = invert(times(times(root, information), transposed(root)) + penalty)
    return times(times(transposed(root), inverse), root), pivots


def evaluate(patterns: Patterns, data: Reduced, psi: jax.Array) -> tuple[Criterion, Evaluation]:
    """Evaluate f, without its constant, at psi (K, k): the blocks' parameters, then the dense."""
    solved = solve_equations(patterns, data, psi)
    kappa = data.df / solved.r
    slopes, hessian, n, m = _block_slopes(patterns.block, data, solved, kappa)

    def through_equations(slopes: Slopes) -> jax.Array:
        """Give the part of h_kl, for l of the blocks, that comes from estimating b."""
        size = len(n) ** 2
        flat_c, flat_n = (
            slopes.inverse.reshape(size, -1, len(kappa)),
            n.reshape(size, -1, len(kappa)),
        )
        return -times(transposed(flat_c), flat_n) - 2 * kappa * times(
            transposed(slopes.coefficients), m
        )

    hessian += through_equations(slopes)
    if len(patterns.dense):
        dense, dense_hessian = _dense_slopes(patterns.dense, solved, kappa)
        mixed = through_equations(dense)
        top = jnp.concatenate([hessian, transposed(mixed)], axis=1)
        hessian = jnp.concatenate([top, jnp.concatenate([mixed, dense_hessian], axis=1)])
        slopes = Slopes(
            *(jnp.concatenate(pair, axis=-2) for pair in zip(slopes, dense, strict=True))
        )
    criterion = Criterion(
        solved.log_determinant + data.df * jnp.log(solved.r),
        slopes.trace + kappa * slopes.r,
        hessian - kappa / solved.r * slopes.r[:, None] * slopes.r,
    )
    found = Evaluation(solved.coefficients, solved.r, slopes.r, solved.inverse, slopes.inverse)
    return criterion, found


def _block_slopes(
    patterns: jax.Array, data: Reduced, solved: Equations, kappa: jax.Array
) -> tuple[Slopes, jax.Array, jax.Array, jax.Array]:
    """Differentiate by the blocks' parameters.

    With F_i = L_i'U_i: S_i = F_i L_i is Z_i'H_1^-1 Z_i; u_i = F_i (c_i - G_i b) is Z_i'Py; and
    R_i = F_i G_i C G_i'F_i' is what P takes from S_i. Also returns the blocks' own part of the
    Hessian, N_k = sum G_i'F_i'E_k F_i G_i, and m_k = sum G_i'F_i'E_k u_i.
    """
    f = times(transposed(data.roots), solved.precision)
    s = times(f, data.roots)
    u = times_vector(f, data.residuals - data.scores.predict(solved.coefficients))
    uu = u[:, None] * u
    taken = times(times(f, data.scores.sandwich(solved.inverse)), transposed(f))

    def traces(matrices: jax.Array) -> jax.Array:
        return product("Kgh,gh...->K...", patterns, matrices)

    # The parameters' axis follows the blocks'.
    e = jnp.moveaxis(patterns, 0, -1)[:, :, None, :, None]
    fe = times(transposed(f)[..., None, :], e)
    n = data.scores.pool(times(fe, f[..., None, :]))
    m = data.scores.collect(times_vector(fe, u[..., None, :]))
    left = (2 * taken + 2 * kappa * uu - s)[..., None, :]
    hessian = traces(_over_blocks(times(times(left, e), s[..., None, :]), axis=2))
    inverse = solved.inverse[:, :, None]
    slopes = Slopes(
        trace=traces(_over_blocks(s - taken)),
        r=-traces(_over_blocks(uu)),
        inverse=times(times(inverse, n), inverse),
        coefficients=times(solved.inverse, m),
    )
    return slopes, hessian, n, m


def _dense_slopes(
    patterns: jax.Array, solved: Equations, kappa: jax.Array
) -> tuple[Slopes, jax.Array]:
    """Differentiate by the dense parameters, and give their own part of the Hessian.

    With J the rows of I - MC that belong to Z_2, Z_2'P = J A'H_1^-1. So S = Z_2'PZ_2 is part of JM,
    and u = Z_2'Py is J A'H_1^-1 e.
    """
    p = len(solved.information) - patterns.shape[1]
    j = identity_like(solved.information)[p:] - times(solved.information[p:], solved.inverse)
    s = times(j, solved.information[:, p:])
    u = times_vector(j, solved.cross)

    def patterned(values: jax.Array) -> jax.Array:
        return product("Kgh,h...k->g...Kk", patterns, values)

    eu, es = patterned(u), patterned(s)
    hessian = 2 * kappa * times(transposed(eu), times(s, eu)) - product("ghKk,hgLk->KLk", es, es)
    slopes = Slopes(
        trace=product("Kgh,ghk->Kk", patterns, s),
        r=-inner(u[:, None], eu),
        inverse=times(transposed(j)[:, :, None], patterned(j)),
        coefficients=-times(transposed(j), eu),
    )
    return slopes, hessian
