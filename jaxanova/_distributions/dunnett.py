"""The largest of k correlated t statistics: Dunnett's (1955) adjustment, for any correlations.

Write T_i = a_i'Z / s, with Z standard normal in k dimensions and unit vectors a_i whose products
are the correlations. Split the event max T > t by which T_i is the largest. Z leaves a_i at some
angle, in a direction w at right angles to a_i, and T_i is the largest until that angle reaches

    limit(i, w) = arccot max_j a_j'w / (1 - a_j'a_i).

The direction is uniform, and independent of the angle and of T_i. Therefore, exactly,

    P(max T > t) = P(T > t) * sum_i mean_w P(angle < limit(i, w) | T > t).

The limits depend on the correlations alone, and the last probability on t and df alone, so each
is worked out once, on a grid of angles. The mean is over a fixed, even set of directions: nothing
is random, and a small p is as accurate, relatively, as a large one. Two-sided, each -a_i competes
too.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxanova._distributions import tails
from jaxanova._distributions.patches import ORDER, coefficients_of, square_nodes
from jaxanova._distributions.quantiles import solve_tail, student_quantile
from jaxanova._engine.threads import allowed_threads, in_threads
from jaxanova._typing import Array

# The grid is pi * (step / _STEPS)^2: finest at the small angles, which matter when t is large.
_STEPS = 128
# With few directions, every fourth point of the grid is as good.
_COARSE_STEPS = 32
# The table's squares for each unit of sqrt(depth); it has one for each unit of log df.
_DEPTH_SQUARES = 6
_DEEPEST = 40.0
# Beyond this many distinct correlation matrices, all but the commonest get few directions.
_FEW_MATRICES = 64
_ELEMENTS_AT_ONCE = 2**17
_RESPONSES_AT_ONCE = 8192
# Shrinking the correlations by this much separates contrasts that are the same.
_SHRINKAGE = 1e-10
_CRITICAL_TOLERANCE = 1e-8


@functools.lru_cache(maxsize=8)
def _directions(dimensions: int, count: int) -> Array:
    """Spread unit vectors, (dimensions, count), evenly over the sphere."""
    middles = (np.arange(count) + 0.5) / count
    if dimensions == 1:
        return np.array([[-1.0, 1.0]])
    if dimensions == 2:
        return np.array([np.cos(2 * np.pi * middles), np.sin(2 * np.pi * middles)])
    if dimensions == 3:  # The Fibonacci lattice.
        height, turn = 2 * middles - 1, np.pi * (1 + np.sqrt(5)) * np.arange(count)
        radius = np.sqrt(1 - np.square(height))
        return np.array([radius * np.cos(turn), radius * np.sin(turn), height])
    from scipy.stats import qmc

    half = qmc.Sobol(dimensions, seed=0).random_base2(int(np.log2(count)) - 1)
    normal = special.ndtri(half + 2.0**-32).T
    # Giving the points the sphere's own second moments removes most of the error of a small set.
    for _ in range(10):
        values, vectors = np.linalg.eigh(normal @ normal.T)
        if values[0] > values[-1] / 100:
            normal = (vectors / np.sqrt(values)) @ vectors.T @ normal
        normal /= np.linalg.norm(normal, axis=0)
    return np.hstack([normal, -normal])


def _limits(vectors: Array, i: int, directions: Array, two_sided: bool) -> Array:
    """Give limit(i, w), (matrices, directions), from the rows a_j of `vectors`."""
    own, others = vectors[:, i], np.delete(vectors, i, axis=1)
    cosines = others @ own[:, :, None]
    # Householder's reflection of a_i onto the first axis leaves the other axes for w.
    mirror = own.copy()
    mirror[:, 0] += np.copysign(1, own[:, 0])
    along = others @ mirror[:, :, None] / np.abs(mirror[:, :1, None])
    across = others[:, :, 1:] - along * mirror[:, None, 1:]
    slopes = across / (1 - cosines)
    if two_sided:
        slopes = np.concatenate([slopes, -across / (1 + cosines)], axis=1)
    cotangents = (slopes.reshape(-1, len(directions)) @ directions).reshape(*slopes.shape[:2], -1)
    return np.asarray(np.pi / 2 - np.arctan(cotangents.max(axis=1)))


def _on_grid(angles: Array, steps: int) -> Array:
    """Give the weights, (rows, grid), that average a cubic interpolant over each row's angles."""
    place = np.sqrt(angles * (steps**2 / np.pi))
    first = np.clip(place.astype(np.intp) - 1, 0, steps - 3)
    x = (place - first).ravel()
    first += (steps + 1) * np.arange(len(angles))[:, None]
    size, square = len(angles) * (steps + 1), x * x
    moments = [np.bincount(first.ravel(), power, size) for power in (None, x, square, square * x)]
    lagrange = np.linalg.inv(np.vander(np.arange(4.0), increasing=True)).T @ np.array(moments)
    weights = lagrange[0]
    for offset in (1, 2, 3):
        weights[offset:] += lagrange[offset, :-offset]
    return np.asarray(weights.reshape(len(angles), -1) / angles.shape[1])


def _direction_count(k: int, thorough: bool) -> int:
    """Choose the directions for each contrast. Few dimensions need few."""
    if not thorough:
        return 64 if k == 3 else 256
    return {3: 2**12, 4: 2**14}.get(k, max(256, 2**19 >> k.bit_length()))


def _limit_weights(correlations: Array, two_sided: bool, thorough: bool) -> Array:
    """Give each matrix's distribution of limits on the grid, summed over its k contrasts."""
    k = correlations.shape[1]
    directions = _directions(k - 1, _direction_count(k, thorough))
    steps = _STEPS if thorough or k == 2 else _COARSE_STEPS
    values, axes = np.linalg.eigh(correlations)
    # The symmetric root moves smoothly with the correlations, as the eigenvectors do not.
    vectors = axes * np.sqrt(np.maximum(values, _SHRINKAGE))[:, None] @ axes.swapaxes(1, 2)
    vectors /= np.linalg.norm(vectors, axis=2, keepdims=True)
    weights = np.zeros((len(vectors), steps + 1))
    step = max(1, _ELEMENTS_AT_ONCE // (2 * k * max(directions.shape[1], steps)))
    for start in range(0, len(vectors), step):
        part = slice(start, start + step)
        limits = [_limits(vectors[part], i, directions, two_sided) for i in range(k)]
        weights[part] = k * _on_grid(np.hstack(limits), steps)
    return weights


@functools.lru_cache(maxsize=1024)
def _angle_square(k: int, column: int, row: int) -> Array:
    """Give P(angle < grid | T > t) over one square of (t, df), as (36, grid) coefficients.

    The angle has density proportional to sin^(k - 2), and T = R cos(angle) with R^2 / k ~ F(k, df).
    """
    x, y = (nodes.reshape(-1, 1, 1) for nodes in square_nodes(np.array(column), np.array(row)))
    df = np.exp(y)
    ratio = tails.ratio_at(np.square(x / _DEPTH_SQUARES), df)
    nodes, widths = np.polynomial.legendre.leggauss(3)
    root = (np.arange(_STEPS)[:, None] + (nodes + 1) / 2) / _STEPS
    angle = np.pi * np.square(root)
    with np.errstate(all="ignore"):
        f = np.minimum(ratio, 1e280) * df / (k * np.square(np.cos(angle)))
        beyond = tails.exact_f_log_p(f, k, df)
        if column >= 0:
            log_chance = np.where(angle < np.pi / 2, beyond, -np.inf)
        else:
            log_chance = np.where(angle < np.pi / 2, 0, np.log(-np.expm1(beyond)))
    log_density = log_chance + (k - 2) * np.log(np.sin(angle)) + np.log(root * widths)
    mass = np.exp(log_density - log_density.max(axis=(1, 2), keepdims=True)).sum(axis=2)
    below = np.pad(np.cumsum(mass, axis=1), ((0, 0), (1, 0)))
    below /= below[:, -1:]
    return coefficients_of(below.reshape(ORDER, ORDER, -1)).reshape(ORDER**2, -1)


class _Batch(NamedTuple):
    """Responses that have the same contrasts, with the weights of their correlation matrices."""

    k: int
    two_sided: bool
    weights: Array  # (matrices, grid)
    matrix: Array  # (responses,), rows of `weights`

    def log_p(self, t: Array, df: Array) -> Array:
        """Give the adjusted log p for arrays of shape (rows, responses)."""
        log_p = tails.f_log_p(np.square(t), 1, df)
        if not self.two_sided:
            log_p = np.where(t > 0, log_p - np.log(2), np.log1p(-np.exp(log_p) / 2))
        if self.k == 1:
            return log_p
        return np.asarray(log_p + np.log(self._multiplier(t, df)))

    def _multiplier(self, t: Array, df: Array) -> Array:
        """Give the adjusted p over the unadjusted, which lies between 1 and k."""
        depth = np.minimum(tails.depth(np.square(t) / df, df), _DEEPEST)
        x = np.copysign(np.sqrt(depth), t).ravel() * _DEPTH_SQUARES
        y = np.log(df).ravel()
        matrix = np.broadcast_to(self.matrix, t.shape).ravel()
        result = np.full(t.size, np.nan)
        usable = np.flatnonzero(np.isfinite(x + y))
        for members in _sets(np.floor([x[usable], y[usable]])):
            places = usable[members]
            column, row = int(np.floor(x[places[0]])), int(np.floor(y[places[0]]))
            across = np.vander(x[places] - column, ORDER, increasing=True)
            up = np.vander(y[places] - row, ORDER, increasing=True)
            powers = (across[:, :, None] * up[:, None]).reshape(len(places), -1)
            table = _angle_square(self.k, column, row)[:, :: _STEPS // (self.weights.shape[1] - 1)]
            if len(self.weights) == 1:
                result[places] = powers @ (table @ self.weights[0])
            else:
                result[places] = np.vecdot(powers, self.weights[matrix[places]] @ table.T)
        return np.asarray(np.clip(result, 1, self.k).reshape(t.shape))

    def critical(self, alpha: float, df: Array) -> Array:
        tail = alpha / 2 if self.two_sided else alpha
        if len(self.weights) == 1 and (df == df[:, :1]).all() and df.shape[1] > 1:
            return self._replace(matrix=self.matrix[:1]).critical(alpha, df[:, :1])
        low, high = student_quantile(tail, df), student_quantile(tail / self.k, df)
        return solve_tail(lambda t: self.log_p(t, df), alpha, low, high, _CRITICAL_TOLERANCE)


def _sets(keys: Array) -> list[Array]:
    """Give the positions of each set of equal columns."""
    if not keys.shape[1]:
        return []
    order = np.lexsort(keys)
    ranked = keys[:, order]
    return np.split(order, 1 + np.flatnonzero((ranked[:, 1:] != ranked[:, :-1]).any(axis=0)))


class _Task(NamedTuple):
    rows: Array
    columns: Array
    correlations: Array  # (matrices, k, k): one for all the columns, or one for each
    thorough: bool


def _tasks(present: Array, correlation: Array) -> Iterator[_Task]:
    """Split the responses by the contrasts that they have, and by their correlations."""
    for columns in _sets(np.packbits(present, axis=0)):
        rows = np.flatnonzero(present[:, columns[0]])
        if not len(rows):
            continue
        own = correlation[np.ix_(rows, rows)]
        if correlation.shape[2] == 1:
            yield _Task(rows, columns, np.moveaxis(own, 2, 0), True)
            continue
        own = np.moveaxis(own[:, :, columns], 2, 0)
        # Matrices that differ by rounding alone are the same matrix.
        keys = np.round(own.reshape(len(own), -1) @ np.cos(np.arange(len(rows) ** 2)), 11)
        _, kind, counts = np.unique(keys, return_inverse=True, return_counts=True)
        favoured = np.arange(len(counts))
        if len(counts) > _FEW_MATRICES:
            favoured = np.flatnonzero(counts >= len(columns) / _FEW_MATRICES)
        for one in favoured:
            yield _Task(rows, columns[kind == one], own[kind == one][:1], True)
        rest = np.flatnonzero(~np.isin(kind, favoured))
        for start in range(0, len(rest), _RESPONSES_AT_ONCE):
            part = rest[start : start + _RESPONSES_AT_ONCE]
            yield _Task(rows, columns[part], own[part], False)


def _over_batches(
    compute: Callable[[_Batch, tuple[Array, ...]], Array],
    present: Array,
    correlation: Array,
    two_sided: bool,
) -> Array:
    present = present & np.isfinite(np.einsum("iiv->iv", correlation))
    result = np.full(present.shape, np.nan)

    def run(task: _Task) -> None:
        k, place = len(task.rows), np.ix_(task.rows, task.columns)
        weights = np.zeros((1, 0))
        if k > 1:
            weights = _limit_weights(np.nan_to_num(task.correlations), two_sided, task.thorough)
        matrix = np.arange(len(task.columns)) % len(weights)
        with np.errstate(all="ignore"):
            result[place] = compute(_Batch(k, two_sided, weights, matrix), place)

    list(in_threads(run, _tasks(present, correlation), allowed_threads()))
    return result


def dunnett_p(t: Array, df: Array, correlation: Array, two_sided: bool) -> Array:
    """Give the chance that the largest of a response's t (or |t|) exceeds each of them.

    `t` is (rows, responses), `df` broadcasts to it, and `correlation` is (rows, rows, 1 or
    responses). Each row is referred to its own df. A row that is NaN is not in the family.
    """
    t, df = np.broadcast_arrays(np.abs(t) if two_sided else t, df)
    present = ~np.isnan(t) & (df > 0)
    log_p = _over_batches(
        lambda batch, place: batch.log_p(t[place], df[place]), present, correlation, two_sided
    )
    return np.asarray(np.exp(np.minimum(log_p, 0)))


def dunnett_critical(alpha: float, df: Array, correlation: Array, two_sided: bool) -> Array:
    """Give the t at which `dunnett_p` is `alpha`. A row whose df is NaN is not in the family."""
    df = np.broadcast_to(df, np.broadcast_shapes(df.shape, correlation.shape[1:]))
    return _over_batches(
        lambda batch, place: batch.critical(alpha, df[place]), df > 0, correlation, two_sided
    )
