"""The one way that kernels multiply."""

import jax
import jax.numpy as jnp


def product(subscripts: str, *operands: jax.Array) -> jax.Array:
    """Run an einsum at full precision. The default is TF32 on a GPU and bfloat16 on a TPU."""
    return jnp.einsum(subscripts, *operands, precision="highest")


def packed_cross_products(columns: jax.Array) -> jax.Array:
    """Give the upper triangle of `columns' columns`, row by row."""
    size = columns.shape[1]
    if size > 8:
        return product("ui,uj->ij", columns, columns)[jnp.triu_indices(size)]
    # A batch of products this small is faster as plain multiplications.
    rows = [(columns[:, i : i + 1] * columns[:, i:]).sum(axis=0) for i in range(size)]
    return jnp.concatenate(rows)
