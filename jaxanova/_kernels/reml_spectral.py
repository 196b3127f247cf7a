"""REML for a single variance, psi, when all responses have the same rows and weights.

Let Z'(I - XX^+)Z = W diag(lambda) W', u = W'Z'e and G = X^+ Z W. With w = 1 / (1 + psi lambda),

    r = e'e - sum psi w u^2        log|H| + log|X'H^-1 X| = log|X'X| - sum log w
    beta = X^+ y - G (psi w u)     C = (X'X)^-1 + G diag(psi w) G'

so nothing is inverted for a response. Levels of equal size are pooled, which keeps W small.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxanova._kernels.products import apply, column_sums
from jaxanova._kernels.reml_matrices import Prepared, log_product
from jaxanova._kernels.reml_newton import Criterion, Space, minimise
from jaxanova._kernels.reml_solution import (
    Effects,
    Rows,
    Solution,
    least_squares,
    one_variance_criterion,
    solution,
)


class Pooling(NamedTuple):
    """How a group with one effect reduces the residuals to a few numbers.

    Row i adds `column[i]` times its residual to the total of `levels[i]`; the columns of Z are
    scaled to length 1. `classes`, (classes, levels), marks the levels of each size, and `axes`,
    (axes, levels), has orthonormal rows, each within a class, that span the totals of the design.
    """

    levels: Prepared
    column: Prepared
    classes: Prepared
    axes: Prepared

    def reduce(self, residuals: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Give the totals' coordinates on the axes, and each class's sum of squared totals."""
        count = self.classes.shape[1]
        totals = jax.ops.segment_sum(self.column[:, None] * residuals, self.levels, count)
        return apply(self.axes, totals), apply(self.classes, totals**2)


class Spectrum(NamedTuple):
    """The eigenvalues along the axes, and the classes' sizes, which are all the others.

    A class has its size as an eigenvalue `spare` times, once for each level beyond its axes.
    `membership`, (classes, axes), says whose each axis is. `rotation` turns coordinates into u.
    """

    rows: Rows
    pooling: Pooling
    space: Space
    eigenvalues: Prepared
    rotation: Prepared
    sizes: Prepared
    spare: Prepared
    membership: Prepared
    loadings: Prepared  # G, (p, axes).
    loading_products: Prepared  # The packed g g' of each column of G.
    covariance: Prepared  # The packed (X'X)^-1.
    constant: Prepared  # log|X'X|.
    df: Prepared
    grid: Prepared  # Values of x from which to start,
    grid_shrinkage: Prepared  # psi w at each,
    grid_scale: Prepared  # and the factor that makes r an increasing function of f.


def fit_spectral(spectrum: Spectrum, y: jax.Array) -> Solution[jax.Array]:
    """Fit responses (n, k)."""
    start = least_squares(spectrum.rows, y)
    coordinates, class_ss = spectrum.pooling.reduce(start.residuals)
    u = apply(spectrum.rotation, coordinates)
    spare_ss = spectrum.sizes[:, None] * (class_ss - apply(spectrum.membership, coordinates**2))
    squares = jnp.concatenate([u**2, jnp.where(spectrum.spare[:, None] > 0, spare_ss, 0)])
    eigenvalues = jnp.concatenate([spectrum.eigenvalues, spectrum.sizes])
    repeats = jnp.concatenate([jnp.ones(len(u)), spectrum.spare])

    def evaluate(psi: jax.Array) -> tuple[Criterion, tuple[jax.Array, jax.Array]]:
        growth = 1 + psi * eigenvalues[:, None]
        w = 1 / growth
        r = (
            start.residual_ss - psi[0] * column_sums(squares * w),
            -column_sums(squares * w**2),
            2 * apply(eigenvalues, squares * w**3),
        )
        log_determinant = (
            spectrum.constant
            + log_product(growth[: len(u)])
            + apply(spectrum.spare, jnp.log(growth[len(u) :])),
            apply(repeats * eigenvalues, w),
            -apply(repeats * eigenvalues**2, w**2),
        )
        value, slope, curvature = one_variance_criterion(r, log_determinant, spectrum.df)
        return Criterion(value, slope[None], curvature[None, None]), r[:2]

    r_on_grid = start.residual_ss - apply(spectrum.grid_shrinkage, squares)
    best = jnp.argmin(spectrum.grid_scale[:, None] * r_on_grid, axis=0)
    optimum = minimise(evaluate, spectrum.space, spectrum.grid[best][None])

    psi, (r, r_slope) = optimum.psi, optimum.found
    w = 1 / (1 + psi * spectrum.eigenvalues[:, None])
    effects = Effects(
        shift=-apply(spectrum.loadings, psi * w * u),
        r=r,
        log_r_slopes=(r_slope / r)[None],
        covariance=spectrum.covariance[:, None] + apply(spectrum.loading_products, psi * w),
        covariance_slopes=apply(spectrum.loading_products, w**2)[:, None],
    )
    return solution(start, optimum, effects, spectrum.df)
