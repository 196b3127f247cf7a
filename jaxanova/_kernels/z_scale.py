"""F and t as z, inside a kernel, so that responses with different df can be compared.

The host tabulates z for each pair of df, and the kernel interpolates linearly. Rows are evenly
spaced in u / (1 + u), where u is the fourth root of F. A sphericity correction multiplies both df
by epsilon, and then z / sqrt(epsilon) is almost linear in 1 / epsilon; so the table holds that,
with a column for each of some evenly spaced 1 / epsilon. All this takes no logarithm, which on a
CPU would cost as much as the F itself.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxanova._kernels.arrangements import finished, look_up

ROWS = 4097
# An F below this is rounding, and all such count as equal.
SMALLEST_F = 1e-12
# The height of an F that does not exist: the z of p = 1, as elsewhere.
_LOWEST_Z = -37.0


class Ratio(NamedTuple):
    """Arrays of shape (batch, responses). `effect` has the sign of t, if there is one."""

    f: jax.Array
    effect: jax.Array
    epsilon: jax.Array | None = None


class ZTable(NamedTuple):
    values: jax.Array  # (pairs, columns, ROWS)
    columns_per_unit: jax.Array  # of 1 / epsilon, which is 1 in the first column


class Reference(NamedTuple):
    """Each response's degrees of freedom, and the number of that pair in the table."""

    df: jax.Array
    df_den: jax.Array
    pair: jax.Array


class Observed(NamedTuple):
    heights: jax.Array
    ratio: Ratio


def _between(position: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """Give the node before a position among `count` nodes, and the way from it to the next."""
    position = jnp.where(position > 0, position, 0)
    node = jnp.minimum(position, count - 2).astype(jnp.int32)
    return node, position - node


def z_of(ratio: Ratio, table: ZTable, reference: Reference, is_t: bool) -> jax.Array:
    """Give z, or |z| for a t. A response without df adds to no cluster and no maximum."""
    f = ratio.f if is_t else jnp.maximum(ratio.f, SMALLEST_F)
    flat, columns, true = table.values.ravel(), table.values.shape[1], table.columns_per_unit > 0
    in_rows = (ROWS - 1) * (1 - 1 / (1 + jnp.sqrt(jnp.sqrt(f))))
    in_columns = None if ratio.epsilon is None else (1 / ratio.epsilon - 1) * table.columns_per_unit
    in_rows, in_columns = finished((in_rows, in_columns), true)
    row, down = _between(in_rows, ROWS)
    column, across = (0, 0.0) if in_columns is None else _between(in_columns, columns)
    place = finished((reference.pair * columns + column) * ROWS + row, true)

    def down_from(place: jax.Array) -> jax.Array:
        above = look_up(flat, place)
        return above + down * (look_up(flat, place + 1) - above)

    z = down_from(place)
    if ratio.epsilon is not None:
        z = jnp.sqrt(ratio.epsilon) * (z + across * (down_from(place + ROWS) - z))
    return jnp.where(jnp.isnan(reference.df_den), 0 if is_t else _LOWEST_Z, z)


class InZ(ABC):
    """A kernel whose heights are z. Its constants have a `table`, its operands a `reference`."""

    is_t: bool

    @abstractmethod
    def ratio(self, draws: Any, constants: Any, operands: Any) -> Ratio: ...

    def _z(self, ratio: Ratio, constants: Any, operands: Any, signed: bool) -> jax.Array:
        z = z_of(ratio, constants.table, operands.reference, self.is_t)
        return jnp.copysign(z, ratio.effect) if signed else z

    def heights(self, draws: Any, constants: Any, operands: Any, signed: bool) -> jax.Array:
        return self._z(self.ratio(draws, constants, operands), constants, operands, signed)

    def observed(self, draws: Any, constants: Any, operands: Any) -> Observed:
        ratio = self.ratio(draws, constants, operands)
        return Observed(self._z(ratio, constants, operands, self.is_t), ratio)
