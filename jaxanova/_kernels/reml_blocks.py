"""REML for any random terms: reduce the rows to totals by block, guess, and search.

The three entries differ in how the blocks are eliminated. Each takes, beside the responses, the
x (K, k) at which an earlier search was cut short, or NaN, and gives where its own ended.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxanova._kernels.products import apply, column_sums, product
from jaxanova._kernels.reml_counts import by_count
from jaxanova._kernels.reml_criterion import Problem, evaluate
from jaxanova._kernels.reml_matrices import (
    Prepared,
    identity_like,
    inner,
    invert,
    log_product,
    packed,
    settled,
    times_vector,
)
from jaxanova._kernels.reml_newton import Space, coordinates, minimise
from jaxanova._kernels.reml_pairs import Pairs, PairTables
from jaxanova._kernels.reml_solution import (
    Effects,
    LeastSquares,
    Rows,
    Solution,
    least_squares,
    solution,
)
from jaxanova._kernels.reml_sums import Totals

# MINQUE may put the residual variance at or below zero. A first guess keeps this share for it.
_LEAST_SHARE = 0.02

Outcome = tuple[Solution[jax.Array], jax.Array]


class Blocks(NamedTuple):
    """A design, without weights. The search stops after so many `rounds`."""

    levels: Prepared  # Each row's block, (n,).
    numbers: Prepared  # 0 to m - 1.
    columns: Prepared  # Each row's entries of its block's Z, (n, d).
    basis: Prepared  # X, (n, p).
    unused: Prepared  # 1 for each column of X that is zero, and only keeps its shape.
    dense: Prepared  # D' = [X, Z_2]', (a, n).
    block_patterns: Prepared
    dense_patterns: Prepared
    space: Space
    identity: Prepared  # The psi for which Psi is the identity.
    rounds: Prepared

    def totals(self, columns: jax.Array, values: jax.Array) -> jax.Array:
        """Sum, within each block, columns (n, ...) times values (n, k); gives (..., m, k)."""
        terms = columns[..., None] * jnp.expand_dims(values, range(1, columns.ndim))
        return jnp.moveaxis(jax.ops.segment_sum(terms, self.levels, len(self.numbers)), 0, -2)


class PairDesign(NamedTuple):
    """A design with blocks of two effects; `information` is the weighted D'D."""

    blocks: Blocks
    rows: Rows
    tables: PairTables
    information: Prepared


class CountDesign(NamedTuple):
    """A design with a random intercept; `sizes` are z'z for a level with 1, 2, ... rows."""

    blocks: Blocks
    sizes: Prepared


def fit_pairs(design: PairDesign, y: jax.Array, x: jax.Array) -> Outcome:
    """Fit complete responses, (n, k)."""
    blocks, start = design.blocks, least_squares(design.rows, y)
    weighted = design.rows.root_weights[:, None] * start.residuals
    c = blocks.totals(blocks.columns, weighted)
    n, p = blocks.basis.shape
    problem = Problem(
        design.information[:, :, None],
        apply(blocks.dense, weighted),
        start.residual_ss,
        jnp.asarray(n - p, c.dtype),
        blocks.dense_patterns,
        Pairs(design.tables, c, packed(c[:, None] * c)).eliminate,
    )
    return _search(blocks, start, problem, design.tables.sizes[..., None], c, x)


def fit_counts(design: CountDesign, y: jax.Array, weights: jax.Array, x: jax.Array) -> Outcome:
    """Fit responses whose weights are 1, or 0 in a gap."""
    blocks = design.blocks
    weights = weights.astype(design.sizes.dtype)
    start, totals, problem = _reduce(blocks, y, weights)
    counts = jnp.round(totals.sizes[0, 0] / design.sizes[0])
    pooled = by_count(design.sizes, counts, totals.dense[:, :, 0], totals.residuals[0])
    problem = problem._replace(eliminate=pooled.eliminate)
    return _search(blocks, start, problem, totals.sizes, totals.residuals, x)


def fit_general(blocks: Blocks, y: jax.Array, weights: jax.Array, x: jax.Array) -> Outcome:
    """Fit responses with any weights, which are 0 in a gap."""
    weights = weights.astype(blocks.basis.dtype)
    unit = column_sums(weights) / (weights > 0).sum(axis=0)
    start, totals, problem = _reduce(blocks, y, weights / unit)
    found, x = _search(blocks, start, problem, totals.sizes, totals.residuals, x)
    log_weights = log_product(jnp.where(weights > 0, weights / unit, 1))
    return found._replace(
        residual=found.residual * unit, criterion=found.criterion - log_weights
    ), x


def _reduce(
    blocks: Blocks, y: jax.Array, weights: jax.Array
) -> tuple[LeastSquares, Totals, Problem]:
    p, z = blocks.basis.shape[1], blocks.columns
    y = jnp.where(weights > 0, y, 0)
    information = _cross_products(blocks.dense, weights)
    information += jnp.diag(jnp.pad(blocks.unused, (0, len(information) - p)))[:, :, None]
    coefficients = times_vector(
        invert(information[:p, :p])[0], apply(blocks.dense[:p], weights * y)
    )
    e = y - apply(blocks.basis, coefficients)
    start = LeastSquares(coefficients, e, column_sums(weights * e**2), column_sums(coefficients**2))
    dense = blocks.totals(blocks.dense.T[:, :, None] * z[:, None], weights)
    totals = Totals(
        sizes=blocks.totals(z[:, :, None] * z[:, None], weights),
        residuals=blocks.totals(z, weights * e),
        dense=jnp.moveaxis(dense, -1, 0),
        patterns=blocks.block_patterns,
    )
    df = (weights > 0).sum(axis=0) - p + blocks.unused.sum()
    cross = apply(blocks.dense, weights * e)
    return (
        start,
        totals,
        Problem(information, cross, start.residual_ss, df, blocks.dense_patterns, totals.eliminate),
    )


def _cross_products(dense: jax.Array, weights: jax.Array) -> jax.Array:
    """Give D'WD, (a, a, k), by way of the smaller of two arrays."""
    if len(dense) <= weights.shape[1]:
        return apply(dense[:, None] * dense, weights)
    return apply(dense, dense.T[:, :, None] * weights[:, None])


def _first_guess(blocks: Blocks, problem: Problem, sizes: jax.Array, c: jax.Array) -> jax.Array:
    """Improve on Psi = I for the blocks by Rao's MINQUE, ignoring the dense columns.

    That writes Var y = s H + sum delta_k H_k, and equates r and each r_k to their expectations.
    """
    patterns = blocks.block_patterns
    f = invert(identity_like(sizes) + sizes)[0]
    s, u = identity_like(sizes) - f, times_vector(f, c)
    r = problem.ss - column_sums(inner(c, u))
    squares = product("Kgh,ghk->Kk", patterns, settled(u[:, None] * u).sum(axis=2))
    traces = product("Kgh,ghk->Kk", patterns, s.sum(axis=2))
    se = product("ghik,Khj->Kgjik", s, patterns)
    expected = product("Kghik,Lhgik->KLk", se, se) - traces[:, None] * traces / problem.df
    delta = times_vector(invert(expected)[0], squares - traces * r / problem.df)
    scale = jnp.maximum(r - inner(traces, delta), _LEAST_SHARE * r) / problem.df
    change = jnp.where(jnp.isfinite(delta / scale), delta / scale, 0)
    return jnp.asarray(blocks.identity)[:, None] + jnp.pad(
        change, [(0, len(problem.patterns)), (0, 0)]
    )


def _search(
    blocks: Blocks,
    start: LeastSquares,
    problem: Problem,
    sizes: jax.Array,
    c: jax.Array,
    x: jax.Array,
) -> Outcome:
    guess = coordinates(blocks.space, _first_guess(blocks, problem, sizes, c))
    x = jnp.where(jnp.isnan(x), guess, x)
    optimum = minimise(functools.partial(evaluate, problem), blocks.space, x, blocks.rounds)
    found, p = optimum.found, len(start.coefficients)
    effects = Effects(
        shift=found.coefficients[:p],
        r=found.r,
        log_r_slopes=found.r_slopes / found.r,
        covariance=packed(found.inverse[:p, :p]),
        covariance_slopes=packed(found.inverse_slopes[:p, :p]),
    )
    return solution(start, optimum, effects, problem.df), optimum.x
