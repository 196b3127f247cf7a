"""The algebra of Wald tests, on a small matrix for each response along the last axis."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jaxanova._design.triangular import multiply
from jaxanova._engine.threads import allowed_threads, blas_limit, in_threads
from jaxanova._models import records
from jaxanova._models.generalised import Wald
from jaxanova._models.records import Record
from jaxanova._typing import Array

# A pivot below this share of its diagonal entry is rounding: the matrix is singular.
_SMALLEST_PIVOT = 1e-12
# Up to this size of L, one product with L (x) L is quicker than two with L.
_FEW_PAIRS = 40
# The elements of a run's largest array: few enough for a CPU's cache.
_CACHEFUL = 400_000


def invert(matrices: Array) -> Array:
    """Invert positive definite matrices, (q, q, k), by the sweep operator; NaN if singular."""
    swept = matrices.copy()
    with np.errstate(all="ignore"):
        for j in range(len(swept)):
            pivot = np.where(swept[j, j] > _SMALLEST_PIVOT * matrices[j, j], swept[j, j], np.nan)
            row = np.concatenate([swept[:j, j], swept[j, j:]])
            row[j], swept[j], swept[:, j] = -1, 0, 0
            for i, scaled in enumerate(row / pivot):
                swept[i, i:] -= scaled * row[i:]
    # Only the upper triangle has been kept up.
    for i in range(1, len(swept)):
        swept[i, :i] = swept[:i, i]
    return np.negative(swept, out=swept)


def sandwich(rows: Array, middle: Array) -> Array:
    """Give L M L', for rows L, (q, p, k or 1), and matrices M, (p, p, k)."""
    q, p, width = rows.shape
    if width == 1 and p * q <= _FEW_PAIRS:
        pairs = (rows[:, None, :, :] * rows[None, :, None, :, 0]).reshape(q * q, p * p)
        return np.asarray(pairs @ middle.reshape(p * p, middle.shape[2])).reshape(q, q, -1)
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


def in_runs(test: Callable[[Record, Array], Wald], record: Record, rows: Array, work: int) -> Wald:
    """Test a cacheful of responses at a time, in threads. Each needs `work` elements."""
    count, step = record[0].shape[-1], max(1, _CACHEFUL // work)

    def run(start: int) -> Wald:
        columns = slice(start, start + step)
        return test(
            records.take(record, columns), rows[..., columns] if rows.shape[2] > 1 else rows
        )

    threads = allowed_threads() if count > step else 1
    # These threads take every core already, and BLAS's own would only get in their way.
    with blas_limit(1 if threads > 1 else None):
        f, df_den, _ = zip(*in_threads(run, range(0, count, step), threads), strict=True)
    return Wald(np.concatenate(f), np.concatenate(df_den))
