"""F and t as z, inside a kernel, so that responses with different df can be compared.

The signed root of the likelihood ratio, r, is close to z (Barndorff-Nielsen's r). For F on (a, b)
degrees of freedom, and for t on b,

    r^2 = (a + b) log(1 + a (F - 1) / (a + b)) - a log F,        r^2 = b log(1 + t^2 / b).

Multiplying both df by epsilon multiplies r^2 by epsilon. What is left of z is small and smooth,
and is interpolated in a table that the host makes for each pair of df.
"""

from abc import ABC, abstractmethod
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

# A table's rows are evenly spaced in r / (HALFWAY + |r|), from -1 to 1.
ROWS, HALFWAY = 1025, 4.0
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
    """z - sqrt(epsilon) r, by pair of df, by column of 1 / sqrt(epsilon) from 1, and by row."""

    remainders: jax.Array  # (pairs, columns, ROWS)
    columns_per_unit: jax.Array


class Reference(NamedTuple):
    """Each response's degrees of freedom, and the number of that pair in the table."""

    df: jax.Array
    df_den: jax.Array
    pair: jax.Array


class Observed(NamedTuple):
    heights: jax.Array
    ratio: Ratio


def signed_root(f: Any, df: Any, df_den: Any, is_t: bool, xp: ModuleType = jnp) -> Any:
    """Give r for F, or |r| for the t whose square it is, with the array library `xp`."""
    if is_t:
        return xp.sqrt(df_den * xp.log1p(f / df_den))
    both = df + df_den
    square = both * xp.log1p((f - 1) * (df / both)) - df * xp.log(f)
    return xp.copysign(xp.sqrt(xp.maximum(square, 0)), f - 1)


def look_up(table: jax.Array, places: jax.Array) -> jax.Array:
    """Index a flat array. On a CPU, indexing with brackets also wraps and clips each index."""
    axes = jax.lax.GatherDimensionNumbers((), (0,), (0,))
    return jax.lax.gather(table, places[..., None], axes, (1,), mode="promise_in_bounds")


def _between(position: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """Give the node before a position among `count` nodes, and the way from it to the next."""
    position = jnp.where(position > 0, position, 0)
    node = jnp.minimum(position, count - 2).astype(jnp.int32)
    return node, position - node


def z_of(ratio: Ratio, table: ZTable, reference: Reference, is_t: bool) -> jax.Array:
    """Give z, or |z| for a t. Where F is NaN, the result adds to no cluster and no maximum."""
    f = jnp.maximum(ratio.f, 0 if is_t else SMALLEST_F)
    root = signed_root(f, reference.df, reference.df_den, is_t)
    flat, columns = table.remainders.ravel(), table.remainders.shape[1]
    row, down = _between((1 + root / (HALFWAY + jnp.abs(root))) * (ROWS // 2), ROWS)

    def in_column(column: jax.Array | int) -> jax.Array:
        place = (reference.pair * columns + column) * ROWS + row
        above = look_up(flat, place)
        return above + down * (look_up(flat, place + 1) - above)

    if ratio.epsilon is None:
        z = root + in_column(0)
    else:
        stretch = jax.lax.rsqrt(ratio.epsilon)
        column, across = _between((stretch - 1) * table.columns_per_unit, columns)
        left = in_column(column)
        z = root / stretch + left + across * (in_column(column + 1) - left)
    return jnp.where(jnp.isnan(z), 0 if is_t else _LOWEST_Z, z)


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
