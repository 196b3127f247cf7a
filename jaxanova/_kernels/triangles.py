"""Triangular factors of small matrices, with further columns carried along.

These are plain loops rather than `jax.numpy.linalg`. On a CPU, jaxlib's batched LAPACK calls wait
on the thread pool that they run in, and hang for good when as many run at once as it has threads.
"""

import jax
import jax.numpy as jnp


def cholesky(augmented: jax.Array) -> jax.Array:
    """Turn [G | b] into [R | R^-T b], where R'R = G. Below R's diagonal lies rounding error."""

    def step(k: jax.Array, done: jax.Array) -> jax.Array:
        row = augmented[k] - (done[:, k, None] * done).sum(axis=0)
        return done.at[k].set(row * jax.lax.rsqrt(row[k]))

    factor: jax.Array = jax.lax.fori_loop(0, len(augmented), step, jnp.zeros_like(augmented))
    return factor


def gram_schmidt(augmented: jax.Array, rank: int) -> tuple[jax.Array, jax.Array]:
    """Turn [A | y], where A = QR has `rank` columns, into [R | Q'y] and the residuals of y.

    The modified form used here is as stable for least squares as Householder's (Bjorck, 1967).
    """

    def step(k: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        done, rest = state
        unit = rest[:, k] * jax.lax.rsqrt(jnp.square(rest[:, k]).sum())
        row = (unit[:, None] * rest).sum(axis=0)
        return done.at[k].set(row), rest - unit[:, None] * row

    done, rest = jax.lax.fori_loop(0, rank, step, (jnp.zeros_like(augmented[:rank]), augmented))
    return done, rest[:, rank:]
