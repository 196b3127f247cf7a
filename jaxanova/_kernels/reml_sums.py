"""Reduce the rows of each of m independent blocks to d scores, and sum over the blocks.

Block i's weighted random columns are Z_i = O_i L_i, with O_i orthonormal. The dense columns A (the
fixed effects, and random effects outside the blocks) have the scores G_i = O_i'A, and the residuals
c_i = O_i'e. What O leaves of them does not depend on the blocks' variances.

G is either `SharedScores`, the same for all responses, or `OwnScores`. Both give four sums.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxanova._kernels.products import apply, product


class SharedScores(NamedTuple):
    """G as (a, d, m), and the products G[a] G[b] as (entries, d, d, m), for a packed triangle.

    `unpacking`, (a, a), holds each entry's place in that triangle. Every sum is one large product.
    """

    scores: jax.Array
    products: jax.Array
    unpacking: jax.Array

    def pool(self, matrices: jax.Array) -> jax.Array:
        """Sum G_i' W_i G_i for symmetric W: (d, d, m, ...) to (a, a, ...)."""
        return product("eghi,ghi...->e...", self.products, matrices)[self.unpacking]

    def collect(self, vectors: jax.Array) -> jax.Array:
        """Sum G_i' v_i: (d, m, ...) to (a, ...)."""
        return product("agi,gi...->a...", self.scores, vectors)

    def predict(self, coefficients: jax.Array) -> jax.Array:
        """Give each G_i b: (a, k) to (d, m, k)."""
        return apply(jnp.moveaxis(self.scores, 0, -1), coefficients)

    def sandwich(self, matrix: jax.Array) -> jax.Array:
        """Give each G_i C G_i' for a symmetric C: (a, a, k) to (d, d, m, k)."""
        rows, columns = jnp.triu_indices(len(matrix))
        folded = matrix[rows, columns] * jnp.where(rows == columns, 1, 2)[:, None]
        return apply(jnp.moveaxis(self.products, 0, -1), folded)


class OwnScores(NamedTuple):
    """G as (k, a, d, m). The sums are those of `SharedScores`."""

    scores: jax.Array

    def pool(self, matrices: jax.Array) -> jax.Array:
        by_response = jnp.moveaxis(matrices, (0, 1, 2, -1), (-3, -2, -1, 0))[..., None, :, :, :]
        scores = jnp.expand_dims(self.scores, range(1, matrices.ndim - 3))
        weighted = sum(
            by_response[..., h, :] * scores[..., None, h, :] for h in range(len(matrices))
        )
        return product("k...agi,kbgi->ab...k", weighted, self.scores)

    def collect(self, vectors: jax.Array) -> jax.Array:
        return product("kagi,gi...k->a...k", self.scores, vectors)

    def predict(self, coefficients: jax.Array) -> jax.Array:
        return product("kagi,ak->gik", self.scores, coefficients)

    def sandwich(self, matrix: jax.Array) -> jax.Array:
        half = product("abk,kbhi->kahi", matrix, self.scores)
        return jnp.moveaxis((self.scores[:, :, :, None] * half[:, :, None]).sum(axis=1), 0, -1)


class Reduced(NamedTuple):
    """Responses as the criterion needs them. The last axis has length 1 in what they share."""

    scores: SharedScores | OwnScores
    roots: jax.Array  # L, (d, d, m, k).
    residuals: jax.Array  # c, (d, m, k).
    within: jax.Array  # A'A - sum G_i'G_i, (a, a, k),
    within_cross: jax.Array  # A'e - sum G_i'c_i,
    within_ss: jax.Array  # and e'e - sum c_i'c_i.
    df: jax.Array
