"""REML for any random terms: independent blocks, and a dense remainder.

`fit_shared` is for responses that have the same rows and weights, and `fit_own` for those with
gaps or weights of their own. They differ only in how they reach the sums of `reml_sums`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxanova._kernels.products import apply, column_sums, product
from jaxanova._kernels.reml_criterion import Patterns, evaluate
from jaxanova._kernels.reml_matrices import (
    invert,
    log_product,
    packed,
    semidefinite_root,
    times_vector,
)
from jaxanova._kernels.reml_newton import Space, minimise
from jaxanova._kernels.reml_solution import Effects, LeastSquares, Rows, least_squares, solution
from jaxanova._kernels.reml_sums import OwnScores, Reduced, SharedScores


class Blocks(NamedTuple):
    """The unweighted design: each row's block (n,), its columns there (d, n), X' and Z_2'.

    `numbers` counts the blocks from 0, and `start` is the first value of x.
    """

    levels: jax.Array
    numbers: jax.Array
    columns: jax.Array
    fixed: jax.Array
    dense: jax.Array
    patterns: Patterns
    space: Space
    start: jax.Array


class SharedBlocks(NamedTuple):
    """The weighted design, reduced once: `columns` are those of O, and `dense` is A'."""

    rows: Rows
    levels: jax.Array
    columns: jax.Array
    dense: jax.Array
    scores: SharedScores
    roots: jax.Array
    within: jax.Array
    df: jax.Array
    patterns: Patterns
    space: Space
    start: jax.Array


def _block_totals(columns: jax.Array, values: jax.Array, levels: jax.Array, m: int) -> jax.Array:
    """Sum, within each block, columns (..., n) times values (n, k); gives (..., m, k)."""
    terms = jnp.moveaxis(columns, -1, 0)[..., None] * jnp.expand_dims(
        values, range(1, columns.ndim)
    )
    return jnp.moveaxis(jax.ops.segment_sum(terms, levels, m), 0, -2)


def fit_shared(design: SharedBlocks, y: jax.Array) -> dict[str, jax.Array]:
    """Fit complete responses (n, k)."""
    start = least_squares(design.rows, y)
    c = _block_totals(design.columns, start.residuals, design.levels, design.roots.shape[2])
    data = Reduced(
        scores=design.scores,
        roots=design.roots[..., None],
        residuals=c,
        within=design.within[..., None],
        within_cross=apply(design.dense, start.residuals) - design.scores.collect(c),
        within_ss=start.residual_ss - column_sums(c.reshape(-1, y.shape[1]) ** 2),
        df=design.df,
    )
    return _fit(design, start, data)


def fit_own(design: Blocks, y: jax.Array, weights: jax.Array) -> dict[str, jax.Array]:
    """Fit responses (n, k), each with its weights, which are 0 in its gaps."""
    present = weights > 0
    weights = weights.astype(design.fixed.dtype)
    unit = column_sums(weights) / present.sum(axis=0)
    weights, y = weights / unit, jnp.where(present, y, 0)
    p = len(design.fixed)
    dense = jnp.concatenate([design.fixed, design.dense])
    whole = product("kan,bn->abk", weights.T[:, None] * dense, dense)
    coefficients = times_vector(invert(whole[:p, :p])[0], apply(design.fixed, weights * y))
    e = y - apply(design.fixed.T, coefficients)
    start = LeastSquares(coefficients, e, column_sums(weights * e**2), column_sums(coefficients**2))
    data = reduce_own(design, start, weights, whole)
    result = _fit(design, start, data._replace(df=present.sum(axis=0) - 1.0 * p))
    # So far the weights were scaled to a mean of 1, and the criterion was that of weighted data.
    result["residual"] *= unit
    result["criterion"] -= log_product(jnp.where(present, weights, 1))
    return result


def reduce_own(
    design: Blocks, start: LeastSquares, weights: jax.Array, whole: jax.Array
) -> Reduced:
    totals = functools.partial(_block_totals, levels=design.levels, m=len(design.numbers))
    z, dense = design.columns, jnp.concatenate([design.fixed, design.dense])
    whitener, roots = semidefinite_root(totals(z[:, None] * z, weights))
    c = times_vector(whitener, totals(z, weights * start.residuals))
    g = times_vector(whitener[:, :, None], totals(z[:, None] * dense, weights))
    scores = OwnScores(jnp.transpose(g, (3, 1, 0, 2)))
    return Reduced(
        scores=scores,
        roots=roots,
        residuals=c,
        within=whole - product("kagi,kbgi->abk", scores.scores, scores.scores),
        within_cross=apply(dense, weights * start.residuals) - scores.collect(c),
        within_ss=start.residual_ss - column_sums(c.reshape(-1, c.shape[-1]) ** 2),
        df=jnp.zeros(()),
    )


def _fit(design: Blocks | SharedBlocks, start: LeastSquares, data: Reduced) -> dict[str, jax.Array]:
    p, k = start.coefficients.shape
    x = jnp.broadcast_to(design.start[:, None], (len(design.start), k))
    optimum = minimise(functools.partial(evaluate, design.patterns, data), design.space, x)
    found = optimum.found
    effects = Effects(
        shift=found.coefficients[:p],
        r=found.r,
        log_r_slopes=found.r_slopes / found.r,
        covariance=packed(found.inverse[:p, :p]),
        covariance_slopes=packed(found.inverse_slopes[:p, :p]),
    )
    return solution(start, optimum, effects, data.df)
