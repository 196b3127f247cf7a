"""A question: rows of linear functions of the model, in a form that fits any response's design.

A *functional* is a row k such that k @ coordinates estimates some linear function of the
parameters. It follows from the design alone. But a response with gaps has its own covariate means
and may lack a cell, so a question keeps what was asked, and finds the functionals for each sample.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, sparse

from jaxanova._design.sample import Sample
from jaxanova._typing import Array

# A sum that is this small beside its parts has cancelled, and is made exactly zero.
_CANCELLED = 1e-11
# Rows of length 1 are dependent if a singular value is below this.
_DEPENDENT = 1e-9
# The elements of the functionals that are held at one time.
_BATCH = 1_000_000


class Functionals(NamedTuple):
    """The last axis runs over a sample's responses, or has length 1 if they agree."""

    rows: Array  # (rows, coordinates, k)
    leftover: Array  # (rows, any, k): what is not estimable, which can cancel in a contrast
    exists: Array  # (rows,): False if a row names a level that the sample lacks

    @classmethod
    def certain(cls, rows: Array) -> Functionals:
        return cls(rows, rows[:, :0], np.ones(len(rows), bool))

    @property
    def estimable(self) -> Array:
        """(rows, k)."""
        return np.asarray(~self.leftover.any(axis=1) & self.exists[:, None])

    def at(self, places: Sequence[int]) -> Functionals:
        """Pick rows. One whose place is -1 does not exist."""
        chosen = np.array(places, int)
        return Functionals(
            self.rows[chosen], self.leftover[chosen], self.exists[chosen] & (chosen >= 0)
        )


class Subject(Protocol):
    """What a question is about, such as the means of a factor's levels."""

    def functionals(self, sample: Sample) -> Functionals: ...


@dataclass(frozen=True, eq=False)
class StoredRows:
    """Functionals of complete data, followed by their leftovers, as format 1 saved them."""

    values: Array

    def functionals(self, sample: Sample) -> Functionals:
        rows, leftover = np.split(self.values[:, :, None], [len(sample.whole.constant)], axis=1)
        return Functionals(rows, leftover, np.ones(len(rows), bool))


@dataclass(frozen=True, eq=False)
class Question:
    """The rows of `subjects`, one under another, combined by sparse `weights`."""

    subjects: tuple[Subject, ...]
    weights: sparse.csr_array

    @classmethod
    def of(cls, subject: Subject, count: int) -> Question:
        return cls((subject,), sparse.eye_array(count, format="csr"))

    def __len__(self) -> int:
        return int(self.weights.shape[0])

    def combined(self, weights: sparse.csr_array) -> Question:
        """Ask for linear combinations of these rows."""
        product = weights @ self.weights
        kept = abs(product) > _CANCELLED * (abs(weights) @ abs(self.weights))
        return replace(self, weights=sparse.csr_array(product.multiply(kept)))

    def rows(self, chosen: Sequence[int] | Array) -> Question:
        """Ask for some of the rows."""
        return replace(self, weights=self.weights[np.asarray(chosen)])

    def condensed(self) -> Question:
        """Give a question whose rows span the same space, and outnumber its subjects' no more."""
        if len(self) <= self.weights.shape[1]:
            return self
        values, vectors = np.linalg.eigh((self.weights.T @ self.weights).toarray())
        basis = vectors[:, values > _CANCELLED * values[-1]].T
        return replace(self, weights=sparse.csr_array(basis * (np.abs(basis) > _CANCELLED)))

    def among_existing(self, sample: Sample) -> Question:
        """Keep the combinations of the rows that give no weight to a level that a sample lacks."""
        exists = np.concatenate([subject.functionals(sample).exists for subject in self.subjects])
        if exists.all():
            return self
        combinations = linalg.null_space(self.weights[:, ~exists].toarray().T, _DEPENDENT).T
        if not len(combinations):
            return self
        weights = combinations @ self.weights
        weights[np.abs(weights) < _DEPENDENT * abs(self.weights).max()] = 0
        return replace(self, weights=sparse.csr_array(weights))

    def batches(self, sample: Sample) -> Iterator[Functionals]:
        """Yield the rows in runs, so that all pairs of many levels are never held at once."""
        stacked = _stack([subject.functionals(sample) for subject in self.subjects])
        step = max(1, _BATCH // (stacked.rows[0].size + stacked.leftover[0].size))
        for start in range(0, len(self), step):
            yield _combine(self.weights[start : start + step], stacked)

    def functionals(self, sample: Sample) -> Functionals:
        batches = list(self.batches(sample))
        return Functionals(*map(np.concatenate, zip(*batches, strict=True)))


def _stack(parts: list[Functionals]) -> Functionals:
    stacked = parts[0]
    if len(parts) > 1:
        width = max(part.rows.shape[2] for part in parts)
        wide = [(_widen(p.rows, width), _widen(p.leftover, width), p.exists) for p in parts]
        stacked = Functionals(*map(np.concatenate, zip(*wide, strict=True)))
    return stacked._replace(leftover=stacked.leftover[:, stacked.leftover.any(axis=(0, 2))])


def _widen(values: Array, width: int) -> Array:
    return np.broadcast_to(values, (*values.shape[:2], width))


def _combine(weights: sparse.csr_array, given: Functionals) -> Functionals:
    largest = np.abs(given.rows).max(axis=1)
    largest = np.maximum(largest, np.abs(given.leftover).max(axis=1, initial=0))
    rounding = _CANCELLED * (abs(weights) @ largest)[:, None]

    def weighted_sum(values: Array) -> Array:
        flat = weights @ values.reshape(len(values), values[0].size)
        total: Array = flat.reshape(len(flat), *values.shape[1:])
        total[np.abs(total) <= rounding] = 0
        return total

    exists = abs(weights) @ (~given.exists).astype(float) == 0
    return Functionals(weighted_sum(given.rows), weighted_sum(given.leftover), exists)


def independent_rows(rows: Array, tolerance: float = _DEPENDENT) -> Array:
    """Choose, by their numbers, rows of a matrix that span all of them."""
    lengths = np.linalg.norm(rows, axis=1)
    used = np.flatnonzero(lengths > 0)
    if not len(used):
        return used
    unit_rows = rows[used] / lengths[used, None]
    rank = int((np.linalg.svd(unit_rows, compute_uv=False) > tolerance).sum())
    _, order = linalg.qr(unit_rows.T, mode="r", pivoting=True)
    return np.sort(used[order[:rank]])
