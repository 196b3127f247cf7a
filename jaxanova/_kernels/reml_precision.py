"""Multiply by H^-1, for conditional residuals and for the scores of a wild bootstrap."""

import jax
import jax.numpy as jnp

from jaxanova._kernels.products import apply, product
from jaxanova._kernels.reml_blocks import Blocks
from jaxanova._kernels.reml_criterion import invert_equations
from jaxanova._kernels.reml_matrices import settled, times
from jaxanova._kernels.reml_sums import block_shrinkage


def precision_times(
    blocks: Blocks, psi: jax.Array, weights: jax.Array, values: jax.Array
) -> jax.Array:
    """Give H^-1 values, (n, columns, k), by Woodbury's identity: for the blocks, then for Z_2."""
    z, split = blocks.columns, len(blocks.block_patterns)
    weights = weights.astype(z.dtype)
    sizes = blocks.totals(z[:, :, None] * z[:, None], weights)
    shrinkage = block_shrinkage(blocks.block_patterns, sizes, psi[:split])[0]
    by_block, each_effect = settled(jnp.moveaxis(shrinkage, 2, 0)), range(z.shape[1])

    def within_blocks(columns: jax.Array) -> jax.Array:
        terms = z[:, :, None, None] * (weights[:, None] * columns)[:, None]
        totals = jax.ops.segment_sum(terms, blocks.levels, len(blocks.numbers))
        effects = sum(by_block[:, :, h, None] * totals[:, None, h] for h in each_effect)
        by_row = settled(jnp.asarray(effects)).at[blocks.levels].get(mode="promise_in_bounds")
        predicted = sum(z[:, g, None, None] * by_row[:, g] for g in each_effect)
        return weights[:, None] * (columns - predicted)

    result = within_blocks(values)
    if not len(blocks.dense_patterns):
        return result
    z_2 = blocks.dense[blocks.basis.shape[1] :]
    weighted = within_blocks(z_2.T[:, :, None])
    inverse = invert_equations(apply(z_2, weighted), blocks.dense_patterns, psi[split:])[0]
    return result - product("nqk,qck->nck", weighted, times(inverse, apply(z_2, result)))
