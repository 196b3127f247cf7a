"""Wald tests on Satterthwaite's degrees of freedom, as lmerTest finds them.

Kuznetsova, Brockhoff and Christensen (2017), J Stat Softw 82(13). The coefficients' covariance V
and its `wobble` are packed triangles, as `reml_solution.Solution` defines them.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from jaxanova._design.triangular import multiply
from jaxanova._models.answers import Variances
from jaxanova._models.records import contract
from jaxanova._models.small_matrices import invert, quadratic, sandwich, sandwich_diagonal
from jaxanova._typing import Array

# Shared rows are multiplied out into a table, for a single large product, up to this size.
_MAX_TABLE = 1_000_000
# Up to this size, rotating all matrices at once is faster than LAPACK on each in turn.
_MAX_ROTATED = 5
_IN_CACHE = 32_000
_MAX_SWEEPS = 30
_DIAGONAL = 1e-7  # The correlation that may be left between rotated rows.
_EQUAL_DF = 1e-5


def _unpacked(triangle: Array) -> Array:
    size = math.isqrt(2 * len(triangle))
    places = np.zeros((size, size), dtype=np.intp)
    places[np.triu_indices(size)] = np.arange(len(triangle))
    return np.asarray(triangle[np.maximum(places, places.T)])


def _table(left: Array, right: Array) -> Array:
    """Give the row that turns a packed symmetric M into l'Mr, for each l and r."""
    i, j = np.triu_indices(left.shape[-1])
    both = left[..., i] * right[..., j] + left[..., j] * right[..., i]
    return np.asarray(both / np.where(i == j, 2, 1))


def _row_forms(rows: Array, matrices: list[Array]) -> list[Array]:
    """Give l'Ml, (rows, k), for each packed M."""
    if rows.shape[2] > 1:
        return [sandwich_diagonal(rows, _unpacked(matrix)) for matrix in matrices]
    step = max(1, _MAX_TABLE // len(matrices[0]))
    found = np.empty((len(matrices), len(rows), matrices[0].shape[1]))
    for start in range(0, len(rows), step):
        some = rows[start : start + step, :, 0]
        table = _table(some, some)
        found[:, start : start + step] = [table @ matrix for matrix in matrices]
    return list(found)


def _joint_forms(rows: Array, matrices: list[Array]) -> list[Array]:
    """Give LML', (rows, rows, k), for each packed M."""
    q = len(rows)
    if rows.shape[2] > 1 or q * q * len(matrices[0]) > _MAX_TABLE:
        return [sandwich(rows, _unpacked(matrix)) for matrix in matrices]
    table = _table(rows[:, None, :, 0], rows[None, :, :, 0]).reshape(q * q, -1)
    return [(table @ matrix).reshape(q, q, -1) for matrix in matrices]


def _satterthwaite(variance: Array, wobbles: list[Array], df_residual: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(1 / (1 / df_residual + sum((d / variance) ** 2 for d in wobbles)))


def row_variances(rows: Array, covariance: Array, wobble: Array, df_residual: Array) -> Variances:
    """Give each row's variance, and its df."""
    variance, *wobbles = _row_forms(rows, [covariance, *wobble])
    return Variances(variance, _satterthwaite(variance, wobbles, df_residual))


def f_test(
    rows: Array, coefficients: Array, covariance: Array, wobble: Array, df_residual: Array
) -> tuple[Array, Array]:
    """Give F = (Lb)'(LVL')^-1 (Lb) / q, and its denominator df.

    Rotated to be uncorrelated, the rows have df nu_m of their own. F is given the df with which
    its mean is that of the mean of their squared t statistics (Fai and Cornelius 1996).
    """
    effects, q = contract(rows, coefficients), len(rows)
    if q == 1:
        variance, df = row_variances(rows, covariance, wobble, df_residual)
        return effects[0] ** 2 / variance[0], df[0]
    joint = _joint_forms(rows, [covariance, *wobble])
    step = max(1, _IN_CACHE // q**2)
    runs = [slice(start, start + step) for start in range(0, len(df_residual), step)]
    found = [_joint_test(effects[:, r], [m[..., r] for m in joint], df_residual[r]) for r in runs]
    f, df = np.concatenate(found, axis=1)
    return f, df


def _joint_test(effects: Array, joint: list[Array], df_residual: Array) -> tuple[Array, Array]:
    q, axes = len(effects), _eigenvectors(joint[0])
    variance, *wobbles = (np.einsum("iak,iak->ik", multiply(axes, m), axes) for m in joint)
    nu = _satterthwaite(variance, wobbles, df_residual)
    with np.errstate(all="ignore"):
        # 2E / (E - q) with E = sum nu / (nu - 2), in a form that does not cancel.
        df = np.where((nu > 2).all(axis=0), 2 + q / (1 / (nu - 2)).sum(axis=0), 2)
    equal = ~(np.ptp(nu, axis=0) > _EQUAL_DF * nu[0])
    return quadratic(invert(joint[0]), effects) / q, np.where(equal, nu.mean(axis=0), df)


def _eigenvectors(matrices: Array) -> Array:
    """Give the eigenvectors, as rows, of positive definite matrices (q, q, k)."""
    q, _, k = matrices.shape
    if q > _MAX_ROTATED:
        return np.asarray(np.linalg.eigh(np.nan_to_num(matrices.T))[1].T)
    a, vectors = matrices.copy(), np.repeat(np.eye(q)[:, :, None], k, axis=2)
    pairs = list(itertools.combinations(range(q), 2))
    for _ in range(_MAX_SWEEPS):
        diagonal = True
        for i, j in pairs:
            correlated = a[i, j] ** 2 > _DIAGONAL**2 * a[i, i] * a[j, j]
            if correlated.any():
                _rotate(a, vectors, i, j, correlated)
                diagonal = False
        if diagonal:
            break
    return vectors


def _rotate(a: Array, vectors: Array, i: int, j: int, chosen: Array) -> None:
    """Make a[i, j] zero by Jacobi's rotation (Golub and Van Loan, Matrix Computations, 8.5)."""
    gap, twice = a[j, j] - a[i, i], 2 * a[i, j] * chosen
    tangent = twice / np.copysign(
        np.abs(gap) + np.sqrt(gap**2 + twice**2) + np.finfo(float).tiny, gap
    )
    cosine = 1 / np.sqrt(1 + tangent**2)
    sine = tangent * cosine
    for rows in (a, a.swapaxes(0, 1), vectors):
        rows[i], rows[j] = cosine * rows[i] - sine * rows[j], sine * rows[i] + cosine * rows[j]
