"""The one way that kernels multiply."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

# Sums of up to this many terms are written out, which XLA fuses into one vectorised loop.
_UNROLLED = 16


def product(subscripts: str, *operands: jax.Array) -> jax.Array:
    """Run an einsum at full precision. The default is TF32 on a GPU and bfloat16 on a TPU."""
    return jnp.einsum(subscripts, *operands, precision="highest")


def apply(matrix: jax.Array, values: jax.Array) -> jax.Array:
    """Multiply along the first axis of `values`, leaving its other axes where they are."""
    return jax.lax.dot_general(matrix, values, (((matrix.ndim - 1,), (0,)), ((), ())), "highest")


def outer(vector: jax.Array, scalar: jax.Array) -> jax.Array:
    """Multiply by a response's own number. Broadcasting would make vmap transpose the tile."""
    return jax.lax.dot_general(vector, scalar, (((), ()), ((), ())), "highest")


def column_sums(values: jax.Array) -> jax.Array:
    """Sum over the first axis. On a CPU, `sum` is several times slower on a broadcast product."""
    return apply(jnp.ones(len(values), values.dtype), values)


def total(terms: jax.Array | Sequence[jax.Array]) -> jax.Array:
    """Sum over a short first axis."""
    if not 0 < len(terms) <= _UNROLLED:
        return jnp.asarray(terms).sum(axis=0)
    return sum((terms[i] for i in range(1, len(terms))), start=terms[0])


def packed_cross_products(*blocks: jax.Array) -> jax.Array:
    """Give the upper triangle, row by row, of the cross-products of blocks (units, d, ...)."""
    columns = [block[:, i] for block in blocks for i in range(block.shape[1])]
    if len(columns) > 8:
        joined = jnp.concatenate(blocks, axis=1)
        return product("ui...,uj...->ij...", joined, joined)[jnp.triu_indices(len(columns))]
    # A batch of products this small is faster as plain multiplications.
    return jnp.stack([(x * y).sum(axis=0) for i, x in enumerate(columns) for y in columns[i:]])
