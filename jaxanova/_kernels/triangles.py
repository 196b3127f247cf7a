"""Triangular factors of small matrices, with further columns carried along.

The first two axes are the matrix, and any others list independent matrices.

These are plain loops rather than `jax.numpy.linalg`. On a CPU, jaxlib's batched LAPACK calls wait
on the thread pool that they run in, and hang for good when as many run at once as it has threads.
"""

import jax
import jax.numpy as jnp

from jaxanova._kernels.products import column_sums

# A matrix, and the column and row whose product the next step subtracts. They are found a step
# ahead because XLA does not vectorise a loop into which it has fused a dynamic slice.
_State = tuple[jax.Array, jax.Array, jax.Array]


def cholesky(augmented: jax.Array) -> jax.Array:
    """Turn [G | b] into R^-T b, where R'R = G and R is upper triangular."""
    rank = len(augmented)
    rows = jnp.arange(rank).reshape(rank, *[1] * (augmented.ndim - 1))

    def pivoted(matrix: jax.Array, k: jax.Array | int) -> _State:
        row = matrix[k] * jax.lax.rsqrt(matrix[k, k])
        return matrix, jnp.where(rows > k, row[:rank, None], 0), row

    def step(state: _State, k: jax.Array) -> tuple[_State, jax.Array]:
        matrix, column, row = state
        return pivoted(matrix - column * row, k + 1), row[rank:]

    return jax.lax.scan(step, pivoted(augmented, 0), jnp.arange(rank))[1]


def back_substitute(augmented: jax.Array) -> jax.Array:
    """Turn [R | b] into R^-1 b. What lies below R's diagonal is ignored."""
    rank = len(augmented)
    rows = jnp.arange(rank).reshape(rank, *[1] * (augmented.ndim - 1))

    def step(right: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        solved = right[k] / augmented[k, k]
        return right - jnp.where(rows < k, augmented[:, k, None], 0) * solved, solved

    return jax.lax.scan(step, augmented[:, rank:], jnp.arange(rank), reverse=True)[1]


def gram_schmidt(augmented: jax.Array, rank: int) -> tuple[jax.Array, jax.Array]:
    """Turn [A | y], where A = QR has `rank` columns, into [R | Q'y] and the residuals of y.

    The modified form used here is as stable for least squares as Householder's.
    """

    def pivoted(rest: jax.Array, k: jax.Array | int) -> _State:
        unit = rest[:, k, None] * jax.lax.rsqrt(jnp.square(rest[:, k]).sum(axis=0))
        return rest, unit, column_sums(unit * rest)

    def step(state: _State, k: jax.Array) -> tuple[_State, jax.Array]:
        rest, unit, row = state
        return pivoted(rest - unit * row, k + 1), row

    (rest, _, _), upper = jax.lax.scan(step, pivoted(augmented, 0), jnp.arange(rank))
    return upper, rest[:, rank:]
