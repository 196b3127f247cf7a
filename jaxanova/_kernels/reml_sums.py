"""Eliminate independent blocks of random effects, of any size, with any gaps and weights.

Block i has the weighted random columns Z_i, whose effects have the covariance Psi. With
A_i = Z_i'Z_i and F_i = (I + A_i Psi)^-1, Woodbury's identity gives its part of H_1^-1 as
I - Z_i W_i Z_i', where W_i = Psi F_i. So the rows matter only through their totals: G_i = Z_i'D for
the dense columns D, and c_i = Z_i'e for the residuals.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxanova._kernels.products import product
from jaxanova._kernels.reml_criterion import BlockSlopes, Eliminated
from jaxanova._kernels.reml_matrices import (
    identity_like,
    invert,
    log_product,
    semidefinite_root,
    settled,
    times,
    times_vector,
    transposed,
    triple,
)


class Totals(NamedTuple):
    """A as (d, d, m, k), c as (d, m, k) and G as (k, a, d, m); E_k = dPsi / dpsi_k is (K, d, d)."""

    sizes: jax.Array
    residuals: jax.Array
    dense: jax.Array
    patterns: jax.Array

    def eliminate(self, psi: jax.Array) -> Eliminated:
        shrinkage, factors = block_shrinkage(self.patterns, self.sizes, psi)
        shrunk = times_vector(shrinkage, self.residuals)
        return Eliminated(
            information=self._pool(shrinkage),
            cross=self._collect(shrunk),
            ss=(self.residuals * shrunk).sum(axis=(0, 1)),
            log_determinant=log_product(factors.reshape(-1, psi.shape[1])),
            slopes=functools.partial(self._slopes, shrinkage),
        )

    def _slopes(
        self, shrinkage: jax.Array, inverse: jax.Array, coefficients: jax.Array, kappa: jax.Array
    ) -> BlockSlopes:
        """Differentiate, by way of S_i = Z_i'H_1^-1 Z_i, u_i = Z_i'Py and R_i = S_i - Z_i'PZ_i."""
        f = identity_like(self.sizes) - times(self.sizes, shrinkage)
        s = times(f, self.sizes)
        u = times_vector(f, self.residuals - product("kagi,ak->gik", self.dense, coefficients))
        taken = triple(f, self._sandwich(inverse), transposed(f))
        left = settled(2 * taken + 2 * kappa * u[:, None] * u - s)

        def by_parameter(pattern: jax.Array) -> tuple[jax.Array, ...]:
            fe = times(transposed(f), settled(pattern)[:, :, None, None])
            curvature = triple(left, settled(pattern)[:, :, None, None], s).sum(axis=2)
            return self._pool(times(fe, f)), self._collect(times_vector(fe, u)), curvature

        def traces(matrices: jax.Array) -> jax.Array:
            return product("Kgh,gh...->K...", self.patterns, matrices)

        information, cross, curvature = (
            jnp.moveaxis(x, 0, -2) for x in jax.lax.map(by_parameter, self.patterns)
        )
        return BlockSlopes(
            trace=traces((s - taken).sum(axis=2)),
            r=-traces((u[:, None] * u).sum(axis=2)),
            information=information,
            cross=cross,
            curvature=traces(curvature),
        )

    def _pool(self, matrices: jax.Array) -> jax.Array:
        """Sum G_i' W_i G_i for symmetric W: (d, d, m, k) to (a, a, k)."""
        by_response = settled(jnp.moveaxis(matrices, -1, 0))[:, None]
        terms = (by_response[:, :, h] * self.dense[:, :, h, None] for h in range(len(matrices)))
        return product("kagi,kbgi->abk", functools.reduce(operator.add, terms), self.dense)

    def _collect(self, vectors: jax.Array) -> jax.Array:
        """Sum G_i' v_i: (d, m, k) to (a, k)."""
        return product("kagi,gik->ak", self.dense, vectors)

    def _sandwich(self, matrix: jax.Array) -> jax.Array:
        """Give each G_i C G_i': (a, a, k) to (d, d, m, k)."""
        half = product("abk,kbhi->kahi", matrix, self.dense)
        return jnp.moveaxis((self.dense[:, :, :, None] * half[:, :, None]).sum(axis=1), 0, -1)


def block_shrinkage(
    patterns: jax.Array, sizes: jax.Array, psi: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Give W_i = R'(I + R A_i R')^-1 R, where R'R = Psi, and factors of |I + A_i Psi|."""
    root = semidefinite_root(product("Kgh,Kk->ghk", patterns, psi))[:, :, None]
    inverse, factors = invert(identity_like(sizes) + triple(root, sizes, transposed(root)))
    return triple(transposed(root), inverse, root), factors
