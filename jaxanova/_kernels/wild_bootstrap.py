"""The sandwich Wald statistic of a restricted wild bootstrap, for a batch of sign flips.

Coordinates are such that the total information is the identity, and the q tested ones come first.
Unit i has the score rho_i under the hypothesis, the tested rows N_i of its information, and a
weight c_i for its leverage. With signs f_i,

    delta = sum f_i rho_i,      s_i = f_i rho_i[:q] - N_i delta,      V = sum c_i s_i s_i',

and the statistic is delta[:q]' V^-1 delta[:q]. Since f_i^2 = 1, expanding V leaves the signs in
matrix products alone:

    V_ab = sum c_i rho_ia rho_ib + (sum f_i g_iab)' delta,
    g_iab = (sum_j c_j N_ja' N_jb) rho_i - c_i (rho_ia N_ib' + rho_ib N_ia').
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxanova._kernels.arrangements import rounding
from jaxanova._kernels.products import apply, total
from jaxanova._kernels.z_scale import InZ, Ratio, Reference, ZTable

# A variance is at least this many roundings, since it is found by subtraction from about 1.
_SMALLEST_VARIANCE = 10


class Constants(NamedTuple):
    table: ZTable


class Scores(NamedTuple):
    """The responses are on the last axis. A response that tests fewer than q rows has zeros."""

    scores: jax.Array  # (units, rank): rho
    slopes: jax.Array  # (units, q (q + 1) / 2, rank): g, for V's lower triangle row by row
    squares: jax.Array  # (q, q): sum c rho rho', whose trace is 1
    per_wald: jax.Array  # turns the statistic into F
    reference: Reference


@dataclass(frozen=True)
class SandwichZ(InZ):
    is_t: bool

    def ratio(self, signs: jax.Array, constants: Constants, own: Scores) -> Ratio:
        """`signs` is (1, batch, units)."""
        df = len(own.squares)

        def flipped_sum(values: jax.Array) -> jax.Array:
            return apply(signs[0], values).swapaxes(0, 1)

        delta = flipped_sum(own.scores)

        def variance(a: int, b: int) -> jax.Array:
            slope = flipped_sum(own.slopes[:, a * (a + 1) // 2 + b])
            return own.squares[a, b] + total(slope * delta)

        lower = [[variance(a, b) for b in range(a + 1)] for a in range(df)]
        return Ratio(own.per_wald * _quadratic_form(lower, list(delta[:df])), delta[0])


def _quadratic_form(lower: list[list[jax.Array]], vector: list[jax.Array]) -> jax.Array:
    """Give x' V^-1 x from V's lower triangle, by eliminating the last row until none is left."""
    result = jnp.zeros_like(vector[0])
    while vector:
        *edge, pivot = lower.pop()
        last, pivot = vector.pop(), jnp.maximum(pivot, _SMALLEST_VARIANCE * rounding(pivot))
        result += jnp.square(last) / pivot
        vector = [x - e * last / pivot for x, e in zip(vector, edge, strict=True)]
        lower = [
            [entry - edge[a] * edge[b] / pivot for b, entry in enumerate(row)]
            for a, row in enumerate(lower)
        ]
    return result
