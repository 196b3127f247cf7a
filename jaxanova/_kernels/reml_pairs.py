"""Eliminate blocks of two effects, such as an intercept and a slope, from complete responses.

For 2 x 2 matrices the W_i of `reml_sums` is (Psi + |Psi| adj A_i) / |I + A_i Psi|. Numerator and
denominator are both linear in phi, which is psi with |Psi| appended:

    W_i = w_i sum_j phi_j E_ji        1 / w_i = 1 + sum_j phi_j a_ji

where the last E_ji is adj A_i and the last a_ji is |A_i|; the other a_ji are tr(E_j A_i). So every
sum over the blocks is a table, shared by all responses, times a power of w.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxanova._kernels.products import apply, product
from jaxanova._kernels.reml_criterion import BlockSlopes, Eliminated
from jaxanova._kernels.reml_matrices import (
    Prepared,
    inner,
    log_product,
    packed,
    settled,
    times_vector,
    transposed,
    unpacked,
)


class Sums(NamedTuple):
    """For each j: the sums of G'E_j G (packed), of G'E_j c and of c'E_j c, under some weights.

    Or the tables that give those sums, from the weights, c and the packed c c' times them.
    """

    information: Prepared
    cross: Prepared
    ss: Prepared


class PairTables(NamedTuple):
    """The tables, with the m blocks last. `second` has those of `first` times each a_l."""

    first: Sums  # (J, ..., m)
    second: Sums  # (J, J, ..., m)
    rates: Prepared  # a, (J, m).
    rate_products: Prepared  # a_j a_l, (J, J, m).
    determinant: Prepared  # The (K, K) Hessian of |Psi|, which is quadratic in psi.
    sizes: Prepared  # A, (2, 2, m).
    adjugates: Prepared
    patterns: Prepared  # E, (K, 2, 2).
    # The transposes are stored, since XLA would multiply by them at a fifth of the speed.
    dense_by_block: Prepared  # G, (2, m, a).
    information_by_block: Prepared  # (m, J x entries).


class Pairs(NamedTuple):
    """The tables, with the totals c of some responses, (2, m, k), and their packed c c'."""

    tables: PairTables
    residuals: jax.Array
    squares: jax.Array

    def _sums(self, tables: Sums, weights: jax.Array) -> Sums:
        k = weights.shape[-1]
        return Sums(
            apply(tables.information, weights),
            apply(tables.cross, (self.residuals * weights).reshape(-1, k)),
            apply(tables.ss, (self.squares * weights).reshape(-1, k)),
        )

    def eliminate(self, psi: jax.Array) -> Eliminated:
        determinant_slopes = apply(self.tables.determinant, psi)
        phi = settled(jnp.concatenate([psi, inner(psi, determinant_slopes)[None] / 2]))
        growth = 1 + inner(self.tables.rates[:, :, None], phi[:, None])
        w = 1 / growth
        first = self._sums(self.tables.first, w)
        return Eliminated(
            information=unpacked(inner(phi[:, None], first.information)),
            cross=inner(phi[:, None], first.cross),
            ss=inner(phi, first.ss),
            log_determinant=log_product(growth),
            slopes=functools.partial(self._slopes, phi, determinant_slopes, w, first),
        )

    def _slopes(
        self,
        phi: jax.Array,
        determinant_slopes: jax.Array,
        w: jax.Array,
        first: Sums,
        inverse: jax.Array,
        b: jax.Array,
        kappa: jax.Array,
    ) -> BlockSlopes:
        """Differentiate by phi, where dw/dphi_l = -a_l w^2, and then apply the chain rule."""
        tables, second = self.tables, self._sums(self.tables.second, w**2)
        twice_off_diagonal = 2 - jnp.eye(len(b))[:, :, None]
        folded = settled(packed(inverse * twice_off_diagonal))
        b_squared = settled(packed(b[:, None] * b * twice_off_diagonal))

        def last(values: jax.Array, vector: jax.Array) -> jax.Array:
            return inner(
                jnp.moveaxis(values, -2, 0), jnp.expand_dims(vector, range(1, values.ndim - 1))
            )

        def over_phi(values: jax.Array) -> jax.Array:
            return inner(jnp.expand_dims(phi, range(1, values.ndim - 1)), values)

        # Sums with rho = c - Gb follow from those with c.
        slopes = Sums(*(x - over_phi(y) for x, y in zip(first, second, strict=True)))
        trace = apply(tables.rates, w) - last(slopes.information, folded)
        r = 2 * last(slopes.cross, b) - slopes.ss - last(slopes.information, b_squared)
        mixed = last(second.information, settled(folded + kappa * b_squared))
        mixed += kappa * (second.ss - 2 * last(second.cross, b))
        removed = self._removed(phi, folded, b, kappa)
        curvature = (
            mixed + transposed(mixed) - apply(tables.rate_products, w**2 * (1 + 2 * w * removed))
        )

        def by_psi(values: jax.Array) -> jax.Array:
            shaped = jnp.expand_dims(determinant_slopes, range(1, values.ndim - 1))
            return values[:-1] + shaped * values[-1]

        information = unpacked(transposed(by_psi(slopes.information)))
        return BlockSlopes(
            trace=by_psi(trace),
            r=by_psi(r),
            information=information,
            cross=transposed(by_psi(slopes.cross)) - times_vector(information, b[:, None]),
            curvature=by_psi(transposed(by_psi(curvature)))
            + tables.determinant[:, :, None] * (trace[-1] + kappa * r[-1]),
        )

    def _removed(
        self, phi: jax.Array, folded: jax.Array, b: jax.Array, kappa: jax.Array
    ) -> jax.Array:
        """Give each block's tr(N (G C G' + kappa rho rho')), for the numerator N of W; (m, k)."""
        tables = self.tables
        rho = self.residuals - apply(tables.dense_by_block, b)
        psi = product("Kgh,Kk->ghk", tables.patterns, phi[:-1])
        n = psi[:, :, None] + phi[-1] * tables.adjugates[..., None]
        ss = n[0, 0] * rho[0] ** 2 + n[1, 1] * rho[1] ** 2 + 2 * n[0, 1] * rho[0] * rho[1]
        trace = apply(tables.information_by_block, (phi[:, None] * folded).reshape(-1, len(kappa)))
        return jnp.asarray(trace + kappa * ss)
