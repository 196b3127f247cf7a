"""The REML criterion of any mixed model, with its exact gradient and Hessian.

H = H_1 + Z_2 Psi_2 Z_2', where H_1 has independent blocks, and D = [X, Z_2] are the dense columns.
With H_k = dH / dpsi_k and kappa = nu / r (Harville 1977, JASA 72, 320-338):

    r_k = -y'P H_k P y        g_k = tr(P H_k) + kappa r_k
    h_kl = -tr(P H_k P H_l) + 2 kappa y'P H_k P H_l P y - nu r_k r_l / r^2

Each is found from P = H_1^-1 - H_1^-1 D C D'H_1^-1, where C inverts the mixed model equations, and
b solves them. The sums over the blocks come from `reml_sums`, `reml_pairs` or `reml_counts`.
"""

from collections.abc import Callable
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
    triple,
)
from jaxanova._kernels.reml_newton import Criterion


class BlockSlopes(NamedTuple):
    """Derivatives by the blocks' K parameters, which take the axis before the responses."""

    trace: jax.Array  # tr(P H_k).
    r: jax.Array
    information: jax.Array  # N_k = D'H_1^-1 H_k H_1^-1 D.
    cross: jax.Array  # m_k = D'H_1^-1 H_k P y.
    curvature: jax.Array  # What h_kl would be, were C, b and kappa constant.


class Eliminated(NamedTuple):
    """What H_1^-1 takes from D'D, D'e and e'e; log|H_1|; and the slopes, given C, b and kappa."""

    information: jax.Array
    cross: jax.Array
    ss: jax.Array
    log_determinant: jax.Array
    slopes: Callable[[jax.Array, jax.Array, jax.Array], BlockSlopes]


class Problem(NamedTuple):
    """D'D, D'e, e'e and nu; the patterns dPsi_2 / dpsi_k, (K_2, q, q); and the blocks."""

    information: jax.Array
    cross: jax.Array
    ss: jax.Array
    df: jax.Array
    patterns: jax.Array
    eliminate: Callable[[jax.Array], Eliminated]


class Slopes(NamedTuple):
    """For some parameters: tr(P H_k), r_k, dC / dpsi_k as (a, a, K, k), and -db / dpsi_k."""

    trace: jax.Array
    r: jax.Array
    inverse: jax.Array
    coefficients: jax.Array


class Evaluation(NamedTuple):
    """What the result needs of an evaluation: b, r and C, and the slopes of the last two."""

    coefficients: jax.Array
    r: jax.Array
    inverse: jax.Array
    r_slopes: jax.Array
    inverse_slopes: jax.Array


def evaluate(problem: Problem, psi: jax.Array) -> tuple[Criterion, Evaluation]:
    """Evaluate f, without its constant, at psi (K, k): the blocks' parameters, then the dense."""
    split = len(psi) - len(problem.patterns)
    blocks = problem.eliminate(psi[:split])
    information, cross = problem.information - blocks.information, problem.cross - blocks.cross
    inverse, pivots = invert_equations(information, problem.patterns, psi[split:])
    b = times_vector(inverse, cross)
    r = problem.ss - blocks.ss - inner(b, cross)
    kappa = problem.df / r

    own = blocks.slopes(inverse, b, kappa)
    inverse_slopes = triple(inverse[:, :, None], own.information, inverse[:, :, None])
    slopes = Slopes(own.trace, own.r, inverse_slopes, times(inverse, own.cross))
    hessian = own.curvature + _through_equations(slopes, own, kappa)
    if len(problem.patterns):
        dense, dense_hessian = _dense_slopes(problem.patterns, information, inverse, cross, kappa)
        mixed = _through_equations(dense, own, kappa)
        top = jnp.concatenate([hessian, transposed(mixed)], axis=1)
        hessian = jnp.concatenate([top, jnp.concatenate([mixed, dense_hessian], axis=1)])
        slopes = Slopes(*(jnp.concatenate(x, axis=-2) for x in zip(slopes, dense, strict=True)))
    criterion = Criterion(
        blocks.log_determinant + log_product(pivots) + problem.df * jnp.log(r),
        slopes.trace + kappa * slopes.r,
        hessian - kappa / r * slopes.r[:, None] * slopes.r,
    )
    return criterion, Evaluation(b, r, inverse, slopes.r, slopes.inverse)


def invert_equations(
    information: jax.Array, patterns: jax.Array, psi: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Invert M + diag(0, Psi_2^-1) as R'(RMR' + diag(0, I))^-1 R, so Psi_2 may be singular."""
    if not len(patterns):
        return invert(information)
    p, identity = len(information) - patterns.shape[1], identity_like(information)
    fixed = identity * (jnp.arange(len(information)) < p)[:, None, None]
    root = semidefinite_root(product("Kgh,Kk->ghk", patterns, psi))
    root = fixed + jnp.pad(root, [(p, 0), (p, 0), (0, 0)])
    inverse, pivots = invert(triple(root, information, transposed(root)) + identity - fixed)
    return triple(transposed(root), inverse, root), pivots


def _through_equations(slopes: Slopes, blocks: BlockSlopes, kappa: jax.Array) -> jax.Array:
    """Give the part of h_kl, for each l of the blocks, that comes from the change in C and b."""
    flat = (-1, *slopes.inverse.shape[2:]), (-1, *blocks.information.shape[2:])
    traces = inner(
        slopes.inverse.reshape(flat[0])[:, :, None], blocks.information.reshape(flat[1])[:, None]
    )
    return -traces - 2 * kappa * times(transposed(slopes.coefficients), blocks.cross)


def _dense_slopes(
    patterns: jax.Array,
    information: jax.Array,
    inverse: jax.Array,
    cross: jax.Array,
    kappa: jax.Array,
) -> tuple[Slopes, jax.Array]:
    """Differentiate by the dense parameters, and give their own part of the Hessian.

    With J the rows of I - MC that belong to Z_2, Z_2'P = J D'H_1^-1. So S = Z_2'PZ_2 is part of JM,
    and u = Z_2'Py is J D'H_1^-1 e.
    """
    p = len(information) - patterns.shape[1]
    j = identity_like(information)[p:] - times(information[p:], inverse)
    s, u = times(j, information[:, p:]), times_vector(j, cross)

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
