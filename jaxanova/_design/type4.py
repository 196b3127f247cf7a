"""Type IV: each level's coefficient is shared equally among the cells that can carry it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxanova._design.model import Term
from jaxanova._design.spans import Spans, row_reduce
from jaxanova._typing import Array

_ZERO = 1e-8


def type4_functions(
    spans: Spans, term: Term, containing: Sequence[Term], type3: Array, free: Array
) -> tuple[Array, bool]:
    """Turn Type III functions, (rank, df), into Type IV ones by adding multiples of `free` (G0).

    Also tells whether other Type IV hypotheses exist.
    """
    model, width = spans.model, spans.model.width(term)
    own = type3.T @ spans.block(term)
    coefficients, pivots = row_reduce(own)
    functions = np.linalg.solve(own[:, pivots], type3.T)

    columns = np.hstack([spans.block(other) for other in containing])
    under = [model.cell_map(other.factors, term.factors) for other in containing]
    level = np.concatenate([(cell[:, None] * width + np.arange(width)).ravel() for cell in under])
    sizes = [model.size(other) for other in containing]
    highest = np.repeat([not any(t.contains(u) for t in containing) for u in containing], sizes)
    share_group = np.repeat(np.arange(len(containing)), sizes) * own.shape[1] + level
    moves, scale = np.linalg.qr(columns.T @ free)

    nonunique = False
    for function, row in zip(functions, coefficients, strict=True):
        step, unique = _share(function @ columns, moves, row[level], highest, share_group)
        if step.any():
            function += free @ np.linalg.solve(scale, step)
        nonunique |= not unique
    return functions.T, nonunique


def _share(
    cells: Array, moves: Array, coefficient: Array, highest: Array, group: Array
) -> tuple[Array, bool]:
    """Find the step along `moves` that distributes one row; tell whether no cell was lost."""
    unused = np.abs(coefficient) < _ZERO

    def equal_shares(among: Array) -> Array:
        return np.asarray(coefficient[among] / np.bincount(group[among])[group[among]])

    stay = np.zeros(moves.shape[1])
    if np.allclose(cells[highest], equal_shares(highest), rtol=0, atol=1e-12):
        return stay, True

    step, slack = _solve(moves[unused], -cells[unused])
    cells, moves = cells + moves @ step, moves @ slack
    if np.abs(cells[unused]).max(initial=0) > _ZERO:
        # The levels compared have no cell in common: keep the Type III row.
        return stay, False
    forced = (np.abs(cells) < _ZERO) & (np.abs(moves).max(axis=1, initial=0) < _ZERO)
    sharing = highest & ~forced & ~unused
    gap = equal_shares(sharing) - cells[sharing]
    further, _ = _solve(moves[sharing], gap)
    exact = np.abs(moves[sharing] @ further - gap).max(initial=0) < _ZERO
    return step + slack @ further, bool(exact and not (forced & ~unused).any())


def _solve(matrix: Array, target: Array) -> tuple[Array, Array]:
    """Give the shortest least-squares solution and a basis of the null space."""
    left, singular, right = np.linalg.svd(matrix)
    rank = int((singular > _ZERO).sum())
    return right[:rank].T @ (left[:, :rank].T @ target / singular[:rank]), right[rank:].T
