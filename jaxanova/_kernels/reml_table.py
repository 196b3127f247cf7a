"""REML for two variances, crossed or nested, when all responses have the same rows and weights.

Once the first variance is fixed, the second has the closed form of `reml_spectral`. That form is
prepared at Chebyshev points of s = log(1 + psi_1 x the largest level's size), and interpolated.
Whatever the design, the criterion's singularities lie at Im s = pi, so the error falls
geometrically with the number of points (Trefethen, Approximation Theory and Approximation
Practice, chapters 5 and 8). A response beyond the last point is reported as not converged.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxanova._kernels.products import apply, column_sums, product
from jaxanova._kernels.reml_matrices import Prepared, inner, log_product
from jaxanova._kernels.reml_newton import Criterion, Space, minimise
from jaxanova._kernels.reml_solution import (
    Effects,
    Rows,
    Solution,
    least_squares,
    one_variance_criterion,
    solution,
)
from jaxanova._kernels.reml_spectral import Pooling

_ON_A_POINT = 1e-30


class Points(NamedTuple):
    """N values of s, their barycentric weights, and the differentiation matrix, transposed."""

    values: Prepared
    weights: Prepared
    derivative: Prepared
    largest_size: Prepared

    def interpolate(self, psi: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Give the weights, (N, k), of a function's value and first two derivatives in psi."""
        distance = jnp.log1p(psi * self.largest_size) - self.values[:, None]
        terms = self.weights[:, None] / jnp.where(distance == 0, _ON_A_POINT, distance)
        value = terms / column_sums(terms)
        first = apply(self.derivative, value)
        second = apply(self.derivative, first)
        rate = self.largest_size / (1 + psi * self.largest_size)
        return value, rate * first, rate**2 * (second - first)


class Table(NamedTuple):
    """The closed form at each of N points, for q levels of the second group and p coefficients.

    The *summary* of a response is the second group's totals, then the first's coordinates.
    """

    rows: Rows
    pooling: Pooling
    space: Space
    points: Points
    levels: Prepared  # The second group's, (n,),
    column: Prepared  # and its weighted column.
    class_shrinkage: Prepared  # (N, classes): the share of a class's squares that H_1 removes.
    to_fixed: Prepared  # (p, N, summary): X'H_1^-1 e, whitened by its covariance;
    fixed_loadings: Prepared  # (p, p, N): and from that to the coefficients.
    to_u: Prepared  # (q, N, summary).
    eigenvalues: Prepared  # (q, N).
    loadings: Prepared  # G, (p, q, N).
    loading_products: Prepared  # (entries, q, N).
    covariance: Prepared  # (entries, N), where psi_2 = 0;
    constant: Prepared  # and the log determinants there, (N,).
    df: Prepared
    grid: Prepared  # (2, N x G) values of x from which to start,
    grid_shrinkage: Prepared  # psi_2 w at each, (N, G, q),
    grid_scale: Prepared  # and the factor that makes r an increasing function of f.


def fit_table(table: Table, y: jax.Array) -> Solution[jax.Array]:
    """Fit responses (n, k)."""
    start = least_squares(table.rows, y)
    coordinates, class_ss = table.pooling.reduce(start.residuals)
    weighted = table.column[:, None] * start.residuals
    totals = jax.ops.segment_sum(weighted, table.levels, len(table.eigenvalues))
    summary = jnp.concatenate([totals, coordinates])
    fixed, u = apply(table.to_fixed, summary), apply(table.to_u, summary)
    first_r = start.residual_ss - apply(table.class_shrinkage, class_ss) - inner(fixed, fixed)
    eigenvalues = table.eigenvalues[:, :, None]

    def evaluate(psi: jax.Array) -> tuple[Criterion, tuple[jax.Array, jax.Array]]:
        growth = 1 + psi[1] * eigenvalues
        w = 1 / growth
        uw, rates = u * w, eigenvalues * w
        r = (first_r - psi[1] * inner(u, uw), -inner(uw, uw), 2 * inner(uw, uw * rates))
        log_determinant = (
            table.constant[:, None] + log_product(growth),
            inner(eigenvalues, w),
            -inner(rates, rates),
        )
        f, f_2, f_22 = one_variance_criterion(r, log_determinant, table.df)
        at, d_1, d_11 = table.points.interpolate(psi[0])
        f_12 = inner(d_1, f_2)
        criterion = Criterion(
            inner(at, f),
            jnp.stack([inner(d_1, f), inner(at, f_2)]),
            jnp.array([[inner(d_11, f), f_12], [f_12, inner(at, f_22)]]),
        )
        return criterion, r[:2]

    r_on_grid = first_r[:, None] - product("jgq,qjk->jgk", table.grid_shrinkage, u**2)
    best = jnp.argmin((table.grid_scale[..., None] * r_on_grid).reshape(-1, y.shape[1]), axis=0)
    optimum = minimise(evaluate, table.space, table.grid[:, best])

    psi, (r, r_2) = optimum.psi, optimum.found
    at, d_1, _ = table.points.interpolate(psi[0])
    w = 1 / (1 + psi[1] * eigenvalues)

    def over_points(tabulated: jax.Array, values: jax.Array) -> jax.Array:
        return product("eqj,qjk->ek", tabulated, values)

    def covariance(weights: jax.Array) -> jax.Array:
        second = over_points(table.loading_products, weights * psi[1] * w)
        return apply(table.covariance, weights) + second

    effects = Effects(
        shift=over_points(table.fixed_loadings, at * fixed)
        - over_points(table.loadings, at * psi[1] * w * u),
        r=jnp.exp(inner(at, jnp.log(r))),
        log_r_slopes=jnp.stack([inner(d_1, jnp.log(r)), inner(at, r_2 / r)]),
        covariance=covariance(at),
        covariance_slopes=jnp.stack(
            [covariance(d_1), over_points(table.loading_products, at * w**2)], axis=1
        ),
    )
    return solution(start, optimum, effects, table.df)
