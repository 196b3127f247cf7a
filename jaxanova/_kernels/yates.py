"""Yates's algorithm."""

import jax
import jax.numpy as jnp


def yates_contrasts(cells: jax.Array) -> jax.Array:
    """Turn 2**k values in standard order, along axis 0, into their signed sums."""
    for _ in range(cells.shape[0].bit_length() - 1):
        low, high = cells[0::2], cells[1::2]
        cells = jnp.concatenate([high + low, high - low])
    return cells
