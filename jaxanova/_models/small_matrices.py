"""The algebra of Wald tests, on a small matrix for each response along the last axis."""

from __future__ import annotations

import numpy as np

from jaxanova._design.triangular import multiply
from jaxanova._typing import Array

# A pivot below this share of its diagonal entry is rounding: the matrix is singular.
_SMALLEST_PIVOT = 1e-12


def invert(matrices: Array) -> Array:
    """Invert positive definite matrices, (q, q, k), by the sweep operator; NaN if singular."""
    swept = matrices.copy()
    with np.errstate(all="ignore"):
        for j in range(len(swept)):
            pivot = np.where(swept[j, j] > _SMALLEST_PIVOT * matrices[j, j], swept[j, j], np.nan)
            row = swept[j].copy()
            row[j], swept[j], swept[:, j] = -1, 0, 0
            for i, scaled in enumerate(row / pivot):
                swept[i] -= scaled * row
    return np.negative(swept, out=swept)


def sandwich(rows: Array, middle: Array) -> Array:
    """Give L M L', for rows L, (q, p, k or 1), and matrices M, (p, p, k)."""
    return multiply(multiply(rows, middle), rows.swapaxes(0, 1))


def sandwich_diagonal(rows: Array, middle: Array) -> Array:
    """Give the diagonal, (q, k), of L M L'."""
    if rows.shape[2] > 1:
        return np.asarray(np.einsum("qak,qak->qk", multiply(rows, middle), rows))
    pairs = (rows[:, :, None, 0] * rows[:, None, :, 0]).reshape(len(rows), -1)
    return np.asarray(pairs @ middle.reshape(-1, middle.shape[2]))


def quadratic(matrices: Array, vectors: Array) -> Array:
    """Give v'Mv."""
    return np.asarray(np.einsum("ik,ik->k", np.einsum("ijk,jk->ik", matrices, vectors), vectors))
