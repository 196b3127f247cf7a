"""Small triangular factors on the host, one for each response along the last axis."""

from __future__ import annotations

import numpy as np

from jaxanova._typing import Array

# Cholesky's method squares the condition number. Below this ratio of pivots, QR is used instead.
_SMALLEST_CHOLESKY_PIVOT = 1e-3
# The products of all pairs of columns are formed only while they are this few.
_MOST_PAIRS = 4_000_000


def weighted_root(basis: Array, weights: Array) -> Array:
    """Give upper triangular R, (rank, rank, k), with R'R = B'WB.

    `basis` is (units, rank, k), or (units, rank, 1) if it is shared; `weights` is (units, k).
    """
    units, rank, width = basis.shape
    if width > 1 or not 0 < units * rank**2 <= _MOST_PAIRS:
        return _root_by_qr(basis, weights)
    columns = basis[:, :, 0].T
    pairs = (columns[:, None] * columns).reshape(rank * rank, units)
    root = _cholesky((pairs @ weights).reshape(rank, rank, -1))
    if len(delicate := np.flatnonzero(~(pivot_ratio(root) > _SMALLEST_CHOLESKY_PIVOT))):
        root[..., delicate] = _root_by_qr(basis, weights[:, delicate])
    return root


def pivot_ratio(root: Array) -> Array:
    """Give each factor's smallest diagonal entry over its largest: 0 or NaN if it is singular."""
    pivots = np.abs(np.diagonal(root))
    with np.errstate(invalid="ignore"):
        return np.asarray(pivots.min(axis=1) / pivots.max(axis=1))


def _cholesky(gram: Array) -> Array:
    root = np.zeros_like(gram)
    with np.errstate(all="ignore"):
        for j in range(len(gram)):
            row = gram[j, j:] - np.einsum("ik,ijk->jk", root[:j, j], root[:j, j:])
            root[j, j:] = row / np.sqrt(row[0])
    return root


def _root_by_qr(basis: Array, weights: Array) -> Array:
    weighted = np.moveaxis(basis, -1, 0) * np.sqrt(weights).T[:, :, None]
    return np.ascontiguousarray(np.asarray(np.linalg.qr(weighted, mode="r")).transpose(1, 2, 0))


def solve_transposed(root: Array, right: Array) -> Array:
    """Solve R'x = b by forward substitution. `right` is (rank, m, k), or (rank, m, 1)."""
    solution = np.empty((*right.shape[:-1], root.shape[-1]))
    for j in range(len(root)):
        known = np.einsum("ik,imk->mk", root[:j, j], solution[:j])
        solution[j] = (right[j] - known) / root[j, j]
    return solution


def multiply(left: Array, right: Array) -> Array:
    """Multiply matrices (a, b, k) and (b, c, k). Either may be shared, with a last axis of 1."""
    if left.shape[-1] == 1:
        return np.tensordot(left[..., 0], right, 1)
    if right.shape[-1] == 1:
        return np.asarray(right[..., 0].T @ left)
    return np.asarray(np.einsum("abk,bck->ack", left, right))


def orthonormal_rows(rows: Array) -> Array:
    """Orthonormalise independent rows, (q, m, k), keeping the span of each leading set."""
    return np.asarray(np.linalg.qr(rows.T)[0].T)
