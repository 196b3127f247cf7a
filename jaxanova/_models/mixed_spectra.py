"""Prepare, once for a design, what the solvers for one and for two variances need."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from jaxanova._design.random_effects import Component
from jaxanova._kernels.reml_newton import Space
from jaxanova._kernels.reml_solution import Rows
from jaxanova._kernels.reml_spectral import Pooling, Spectrum
from jaxanova._kernels.reml_table import Points, Table
from jaxanova._typing import Array

# Pooling must leave no more axes than this, or the general solver is the faster.
_MAX_AXES = 600
# Room is made for classes in fours, so that a study with other gaps compiles nothing new.
_CLASS_GRAIN = 4
_SIZE_DIGITS = 12
# On this range of s, interpolation from this many points errs by about 2.06^-28 = 2e-9.
_TABLE_RANGE, _TABLE_POINTS = 8.0, 28
# Values of log(1 + psi) from which a search may start. The best leads to the global minimum.
_FINE_GRID = np.concatenate([np.arange(0, 6, 0.15), np.arange(6, 22, 2.0)])
_COARSE_GRID = np.array([0, 0.3, 0.7, 1.2, 1.8, 2.5, 3.2, 4, 5, 6, 8, 11])


@dataclass(frozen=True, eq=False)
class Pooled:
    """A group's levels, pooled by size: z'z for the level's column z.

    Within a class of equal size, any rotation of the levels' totals leaves their covariance
    alone. So all but a few can be made orthogonal to the design, and only their squares matter.
    """

    pooling: Pooling
    sizes: Array
    spare: Array
    membership: Array
    scores: Array  # The design's coordinates on the axes.

    @property
    def axis_sizes(self) -> Array:
        return np.asarray(self.sizes @ self.membership)


def pool(component: Component, root_weights: Array, design: Array) -> Pooled | None:
    """Pool a group with one effect, unless its levels have too many different sizes."""
    z = component.matrix(root_weights)
    level_sizes = z.multiply(z).sum(axis=0)
    _, first, classes = np.unique(
        level_sizes.round(_SIZE_DIGITS), return_index=True, return_inverse=True
    )
    room = len(first) + -len(first) % _CLASS_GRAIN
    width = min(component.count, room * design.shape[1])
    if width > _MAX_AXES:
        return None
    scale = 1 / np.sqrt(np.where(level_sizes > 0, level_sizes, np.inf))
    totals = sparse.diags_array(scale) @ z.T @ design
    axes, membership, used = np.zeros((width, component.count)), np.zeros((room, width)), 0
    for index in range(len(first)):
        members = np.flatnonzero(classes == index)
        basis = np.linalg.qr(totals[members])[0]
        own = slice(used, used + basis.shape[1])
        axes[own, members], membership[index, own], used = basis.T, 1, own.stop
    marks = np.asarray(classes == np.arange(room)[:, None], dtype=float)
    column = root_weights * component.columns[:, 0] * scale[component.levels]
    return Pooled(
        Pooling(component.levels, column, marks, axes),
        sizes=np.pad(level_sizes[first], (0, room - len(first))),
        spare=marks.sum(axis=1) - membership.sum(axis=1),
        membership=membership,
        scores=axes @ totals,
    )


def _packed_products(loadings: Array) -> Array:
    """Give the upper triangle of g g' for each g along the first axis."""
    rows, columns = np.triu_indices(len(loadings))
    return np.asarray(loadings[rows] * loadings[columns])


def _diagonalise(matrix: Array) -> tuple[Array, Array]:
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return np.maximum(eigenvalues, 0), vectors


def make_spectrum(rows: Rows, pooled: Pooled, space: Space) -> Spectrum:
    """Diagonalise the only random term; see `reml_spectral` for the symbols."""
    information = rows.design.T @ rows.design
    covariance, df = np.linalg.inv(information), len(rows.design) - len(information)
    roots = np.sqrt(pooled.axis_sizes)
    zx = roots[:, None] * pooled.scores
    eigenvalues, vectors = _diagonalise(np.diag(pooled.axis_sizes) - zx @ covariance @ zx.T)
    loadings = covariance @ zx.T @ vectors

    psi = np.expm1(_FINE_GRID)[:, None]
    growth = 1 + psi * np.concatenate([eigenvalues, pooled.sizes])
    repeats = np.concatenate([np.ones(len(eigenvalues)), pooled.spare])
    return Spectrum(
        rows=rows,
        pooling=pooled.pooling,
        space=space,
        eigenvalues=eigenvalues,
        rotation=vectors.T * roots,
        sizes=pooled.sizes,
        spare=pooled.spare,
        membership=pooled.membership,
        loadings=loadings,
        loading_products=_packed_products(loadings),
        covariance=covariance[np.triu_indices(len(covariance))],
        constant=np.linalg.slogdet(information)[1],
        df=np.float64(df),
        grid=_FINE_GRID,
        grid_shrinkage=psi / growth,
        grid_scale=np.exp(np.log(growth) @ repeats / df),
    )


def _chebyshev_points(largest_size: float) -> Points:
    """Berrut and Trefethen (2004), SIAM Review 46, 501-517, equations 5.4, 9.4 and 9.5."""
    values = _TABLE_RANGE * (1 - np.cos(np.linspace(0, np.pi, _TABLE_POINTS))) / 2
    weights = (-1.0) ** np.arange(_TABLE_POINTS)
    weights[[0, -1]] /= 2
    derivative = weights / weights[:, None] / (values[:, None] - values + np.eye(_TABLE_POINTS))
    derivative -= np.diag(derivative.sum(axis=1))
    return Points(values, weights, derivative.T, np.float64(largest_size))


def make_table(rows: Rows, pooled: Pooled, second: Component, space: Space) -> Table:
    """Eliminate the first term and X at each point, and diagonalise what is left of the second.

    `pooled` is the first term, pooled for A = [X, Z_2]. Arrays here have the points first.
    """
    (n, p), q = rows.design.shape, second.count
    design = np.hstack([rows.design, second.matrix(rows.root_weights).toarray()])
    points = _chebyshev_points(pooled.sizes.max())
    first_psi = np.expm1(points.values) / points.largest_size
    growth = 1 + first_psi[:, None] * pooled.sizes
    shrinkage = 1 - 1 / growth

    # A'H_1^-1 A, and the matrix that turns a response's summary into A'H_1^-1 e. X'e is zero.
    shrunk = pooled.scores.T * (shrinkage @ pooled.membership)[:, None]
    information = design.T @ design - shrunk @ pooled.scores
    totals = np.broadcast_to(np.eye(p + q)[:, p:], (_TABLE_POINTS, p + q, q))
    cross = np.concatenate([totals, -shrunk], axis=2)

    whitener = np.linalg.inv(np.linalg.cholesky(information[:, :p, :p]))
    xz, to_fixed = whitener @ information[:, :p, p:], whitener @ cross[:, :p]
    eigenvalues, vectors = _diagonalise(information[:, p:, p:] - _flip(xz) @ xz)
    loadings = np.moveaxis(_flip(whitener) @ xz @ vectors, 0, -1)
    constant = np.log(growth) @ pooled.pooling.classes.sum(axis=1)
    constant += np.linalg.slogdet(information[:, :p, :p])[1]

    second_psi = np.expm1(_COARSE_GRID)[:, None]
    second_growth = 1 + second_psi * eigenvalues[:, None]
    on_grid = constant[:, None] + np.log(second_growth).sum(axis=2)
    ceiling = np.array([np.log1p(first_psi[-1]), space.ceiling[1]])
    return Table(
        rows=rows,
        pooling=pooled.pooling,
        space=space._replace(ceiling=ceiling),
        points=points,
        levels=second.levels,
        column=rows.root_weights * second.columns[:, 0],
        class_shrinkage=shrinkage,
        to_fixed=np.swapaxes(to_fixed, 0, 1),
        fixed_loadings=whitener.T,
        to_u=np.swapaxes(_flip(vectors) @ (cross[:, p:] - _flip(xz) @ to_fixed), 0, 1),
        eigenvalues=eigenvalues.T,
        loadings=loadings,
        loading_products=_packed_products(loadings),
        covariance=_packed_products(whitener.T).sum(axis=1),
        constant=constant,
        df=np.float64(n - p),
        grid=np.array(np.meshgrid(np.log1p(first_psi), _COARSE_GRID, indexing="ij")).reshape(2, -1),
        grid_shrinkage=second_psi / second_growth,
        grid_scale=np.exp((on_grid - on_grid.min()) / (n - p)),
    )


def _flip(matrices: Array) -> Array:
    return np.swapaxes(matrices, 1, 2)
