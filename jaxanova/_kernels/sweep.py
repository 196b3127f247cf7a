"""Inverses and products of small matrices, one for each response along the last axis."""

import jax
import jax.numpy as jnp

from jaxanova._kernels.products import apply, total

# A product of this few columns is quicker written out than as a matrix product.
_FEW_COLUMNS = 6

_State = tuple[jax.Array, jax.Array, jax.Array]


def invert(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Invert positive definite matrices, (p, p, ...), by the sweep operator (Goodnight 1979).

    Also gives the pivots, (p, ...), whose product is the determinant.
    """
    size = len(matrix)
    if size <= 1:
        return 1 / matrix, matrix.sum(axis=0)
    index = jnp.arange(size).reshape(size, *[1] * (matrix.ndim - 2))

    def pivoted(swept: jax.Array, k: jax.Array | int) -> _State:
        # The row is cut out a step ahead, since a fused dynamic slice stops vectorising.
        return swept, jnp.where(index == k, -1, swept[k]), 1 / swept[k, k]

    def step(state: _State, k: jax.Array) -> tuple[_State, jax.Array]:
        swept, row, reciprocal = state
        outside = (index != k)[:, None] & (index != k)
        swept = jnp.where(outside, swept, 0) - row[:, None] * (row * reciprocal)
        return pivoted(swept, k + 1), reciprocal

    (swept, _, _), reciprocals = jax.lax.scan(step, pivoted(matrix, 0), jnp.arange(size))
    return -swept, 1 / reciprocals


def times(left: jax.Array, right: jax.Array) -> jax.Array:
    """Multiply matrices, (a, b, ...) by (b, c, ...)."""
    return total(jnp.swapaxes(left, 0, 1)[:, :, None] * right[:, None])


def inner(left: jax.Array, right: jax.Array) -> jax.Array:
    """Give the trace of left' right, for matrices (a, b, ...)."""
    return total(total(left * right))


def combine(columns: jax.Array, coefficients: jax.Array) -> jax.Array:
    """Give fitted values, (n, k), from shared columns, (p, n), and coefficients, (p, k)."""
    if len(columns) > _FEW_COLUMNS:
        return apply(columns.T, coefficients)
    return total(columns[:, :, None] * coefficients[:, None])
