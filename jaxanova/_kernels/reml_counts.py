"""Eliminate a random intercept from responses with gaps but no weights.

In `reml_sums`, A_i is then proportional to the number of rows that a response has in level i. So
the levels with equal counts can be summed once, and a round costs nothing that grows with them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxanova._kernels.products import product
from jaxanova._kernels.reml_criterion import BlockSlopes, Eliminated
from jaxanova._kernels.reml_matrices import inner, settled, times_vector, transposed


class Counts(NamedTuple):
    """For each count: A (counts, 1), the levels that have it, and their sums of G'G, G'c, c^2."""

    sizes: jax.Array
    levels: jax.Array
    information: jax.Array
    cross: jax.Array
    ss: jax.Array

    def _weighted(self, weights: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        return (
            inner(weights[:, None, None], self.information),
            inner(weights[:, None], self.cross),
            inner(weights, self.ss),
        )

    def eliminate(self, psi: jax.Array) -> Eliminated:
        f = 1 / (1 + psi * self.sizes)
        log_determinant = -inner(self.levels, jnp.log(f))
        return Eliminated(
            *self._weighted(psi * f), log_determinant, functools.partial(self._slopes, f)
        )

    def _slopes(
        self, f: jax.Array, inverse: jax.Array, b: jax.Array, kappa: jax.Array
    ) -> BlockSlopes:
        """Differentiate W = psi F, which gives F^2, and then -2 A F^3."""
        by_entry = jnp.moveaxis(self.information, 0, 2)
        taken = inner(inner(by_entry, inverse[:, :, None]), jnp.ones((len(b), 1, 1)))
        explained = inner(by_entry, b[:, None, None]) - 2 * transposed(self.cross)
        residual_ss = self.ss + inner(explained, b[:, None])
        s = self.sizes * f
        information, cross, _ = self._weighted(f**2)
        return BlockSlopes(
            trace=inner(f, self.levels * self.sizes - f * taken)[None],
            r=-inner(f**2, residual_ss)[None],
            information=information[:, :, None],
            cross=(cross - times_vector(information, b))[:, None],
            curvature=inner(s, 2 * f**2 * (taken + kappa * residual_ss) - self.levels * s)[
                None, None
            ],
        )


def by_count(sizes: jax.Array, counts: jax.Array, dense: jax.Array, residuals: jax.Array) -> Counts:
    """Sum G (k, a, m) and c (m, k) over the levels whose `counts` are 1, 2, ..., len(sizes)."""
    member = (counts.T[:, None] == 1 + jnp.arange(len(sizes))[:, None]).astype(sizes.dtype)
    totals = jnp.concatenate([dense, residuals.T[:, None]], axis=1)
    products = product("kcai,kbi->kcab", member[:, :, None] * totals[:, None], totals)
    products = settled(jnp.moveaxis(products, 0, -1))
    levels = member.sum(axis=2).T
    return Counts(
        sizes[:, None], levels, products[:, :-1, :-1], products[:, :-1, -1], products[:, -1, -1]
    )
