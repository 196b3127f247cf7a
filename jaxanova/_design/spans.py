"""Orthonormal bases of a model and of its sub-models. All rank decisions are made here.

They ignore weights, and see each covariate in its own unit and centred wherever centring leaves
the span alone, so that neither unit nor offset can cost a rank.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from jaxanova._design.model import Model, Term
from jaxanova._messages import InputError, listing
from jaxanova._typing import Array

_ALIASED = 1e-8
_ROUNDING = 50 * np.finfo(float).eps
_LARGEST_OFFSET = 1e10


def orthonormal(columns: Array) -> Array:
    """Orthonormalise independent columns, keeping the span of each leading set."""
    return np.asarray(np.linalg.qr(columns)[0])


def complete(columns: Array) -> Array:
    """Extend independent columns to a square orthogonal matrix whose first columns span them."""
    return np.asarray(np.linalg.qr(columns, mode="complete")[0])


def row_reduce(matrix: Array, tolerance: float = 1e-9) -> tuple[Array, list[int]]:
    """Give the reduced row echelon form, without its zero rows, and the pivot columns."""
    reduced, pivots = np.array(matrix, dtype=float), list[int]()
    floor = tolerance * np.abs(reduced).max(initial=0)
    for column in range(reduced.shape[1]):
        row = len(pivots)
        if row == len(reduced):
            break
        best = row + int(np.argmax(np.abs(reduced[row:, column])))
        if abs(reduced[best, column]) <= floor:
            reduced[row:, column] = 0
            continue
        reduced[[row, best]] = reduced[[best, row]]
        lead = reduced[row] / reduced[row, column]
        reduced -= np.outer(reduced[:, column], lead)
        reduced[row] = lead
        pivots.append(column)
    return reduced[: len(pivots)], pivots


def span(
    model: Model, terms: Sequence[Term], size: int, block: Callable[[Term, frozenset[str]], Array]
) -> Array:
    """Find an orthonormal basis of the terms' columns, which `block` gives with `size` rows."""
    groups: dict[frozenset[str], list[Term]] = {}
    for term in sorted(terms, key=lambda term: len(term.covariates)):
        if not any(other.contains(term) for other in terms):
            groups.setdefault(term.covariates, []).append(term)
    basis, offset = np.zeros((size, 0)), 0.0
    for names, group in groups.items():
        columns = np.hstack([block(term, model.centrable(term, terms)) for term in group])
        magnitude = float(np.linalg.norm(columns, axis=0).max() / np.sqrt(model.n))
        if magnitude > _LARGEST_OFFSET:
            raise InputError(
                f"A test depends on the zero of {listing(sorted(names))}, which is too far from "
                "the data to compute with. Pass center=True."
            )
        # Rounding in the stored values grows with their distance from zero.
        moments = [model.moments[name] for name in names]
        offset = max(offset, magnitude, *(abs(mean) / unit for mean, unit in moments))
        if not names and len(group) == 1:
            # The indicators of one term's cells come first, and are orthogonal already.
            basis = columns / np.linalg.norm(columns, axis=0)
            continue
        for _ in range(2):
            columns = columns - basis @ (basis.T @ columns)
        left, singular, _ = np.linalg.svd(columns, full_matrices=False)
        new = left[:, singular > (_ALIASED + _ROUNDING * offset) * np.sqrt(model.n)]
        new = new[:, : size - basis.shape[1]]
        if basis.size:
            new = orthonormal(new - basis @ (basis.T @ new))
        basis = np.hstack([basis, new])
    return basis


class Spans:
    """A model's basis, (n, rank), and its sub-models in the coordinates of that basis."""

    def __init__(self, model: Model) -> None:
        model.check_size()
        self.model = model
        self.basis = span(model, model.terms, model.n, model.block)
        self.rank = self.basis.shape[1]
        self._blocks: dict[tuple[Term, frozenset[str]], Array] = {}
        self._spans = {frozenset(model.terms): np.eye(self.rank)}

    def block(self, term: Term, centred: frozenset[str] | None = None) -> Array:
        """Give a term's columns, by default centred as far as the whole model allows."""
        if centred is None:
            centred = self.model.centrable(term, self.model.terms)
        if (term, centred) not in self._blocks:
            self._blocks[term, centred] = self.basis.T @ self.model.block(term, centred)
        return self._blocks[term, centred]

    def of(self, terms: Sequence[Term]) -> Array:
        key = frozenset(terms)
        if key not in self._spans:
            self._spans[key] = span(self.model, terms, self.rank, self.block)
        return self._spans[key]
