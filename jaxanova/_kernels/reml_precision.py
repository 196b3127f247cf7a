"""Multiply by H^-1, for conditional residuals and for the scores of a wild bootstrap."""

import jax
import jax.numpy as jnp

from jaxanova._kernels.products import apply, product
from jaxanova._kernels.reml_blocks import Blocks
from jaxanova._kernels.reml_criterion import invert_equations
from jaxanova._kernels.reml_matrices import times
from jaxanova._kernels.reml_sums import block_shrinkage


def precision_times(
    blocks: Blocks, psi: jax.Array, weights: jax.Array, values: jax.Array
) -> jax.Array:
    """Give H^-1 values, (n, columns, k), by Woodbury's identity: for the blocks, then for Z_2."""
    z, split = blocks.columns, len(blocks.block_patterns)
    weights = weights.astype(z.dtype)
    sizes = blocks.totals(z[:, :, None] * z[:, None], weights)
    shrinkage = block_shrinkage(blocks.block_patterns, sizes, psi[:split])[0]

    def within_blocks(columns: jax.Array) -> jax.Array:
        terms = z[:, :, None, None] * (weights[:, None] * columns)[:, None]
        totals = jax.ops.segment_sum(terms, blocks.levels, len(blocks.numbers))
        effects = times(shrinkage, jnp.moveaxis(totals, 0, 2))[:, :, blocks.levels]
        predicted = times(z.T[None, :, :, None], effects)[0]
        return weights[:, None] * (columns - jnp.swapaxes(predicted, 0, 1))

    result = within_blocks(values)
    if not len(blocks.dense_patterns):
        return result
    z_2 = blocks.dense[blocks.basis.shape[1] :]
    weighted = within_blocks(z_2.T[:, :, None])
    inverse = invert_equations(apply(z_2, weighted), blocks.dense_patterns, psi[split:])[0]
    return result - product("nqk,qck->nck", weighted, times(inverse, apply(z_2, result)))
