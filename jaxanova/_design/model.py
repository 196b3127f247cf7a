"""Terms, containment and indicator columns."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxanova._design.covariates import Covariate
from jaxanova._design.variables import Factor
from jaxanova._messages import InputError
from jaxanova._typing import Array

MAX_COLUMNS = 5_000
MAX_ELEMENTS = 250_000_000


@dataclass(frozen=True)
class Term:
    """A product of factors and covariates; with neither, the intercept."""

    label: str
    factors: tuple[str, ...] = ()
    covariates: frozenset[str] = frozenset()

    @property
    def variables(self) -> frozenset[str]:
        return self.covariates.union(self.factors)

    def contains(self, other: Term) -> bool:
        """Apply SAS's rule: the same covariates, and strictly more factors."""
        return self.covariates == other.covariates and set(self.factors) > set(other.factors)


def parent_of(term: Term, without: Iterable[str], terms: Iterable[Term]) -> Term | None:
    """Find a term whose columns span those of `term` less some of its covariates."""
    rest = term.covariates.difference(without)
    spanning = (t for t in terms if t.covariates == rest and set(t.factors) >= set(term.factors))
    return next(spanning, None)


def subsets(names: Iterable[str]) -> list[tuple[str, ...]]:
    """List all subsets, the empty one first."""
    items = sorted(names)
    return [c for size in range(len(items) + 1) for c in itertools.combinations(items, size)]


def row_products(left: Array, right: Array) -> Array:
    """Multiply every column of `left` by every column of `right`, the latter running fastest."""
    return np.asarray(left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def distinct_rows(codes: Array) -> tuple[Array, Array]:
    """Give the sorted distinct rows of a matrix of level codes, and each row's place in them."""
    key = np.zeros(len(codes), dtype=np.int64)
    for column in codes.T:
        key = np.unique(key * (column.max() + 1) + column, return_inverse=True)[1]
    return codes[np.unique(key, return_index=True)[1]], key


@dataclass(frozen=True, eq=False)
class Model:
    """Terms and their variables on n rows."""

    n: int
    terms: tuple[Term, ...]
    factors: Mapping[str, Factor]
    covariates: Mapping[str, Covariate]
    _cells: dict[tuple[str, ...], tuple[Array, Array]] = field(default_factory=dict, repr=False)

    def subset(
        self, rows: Array, terms: Sequence[Term] | None = None, refit: bool = False
    ) -> Model:
        """Restrict to the given row numbers and terms; `refit` finds means and polynomials anew."""
        terms = self.terms if terms is None else tuple(terms)
        used = frozenset().union(*(term.variables for term in terms))
        return Model(
            len(rows),
            terms,
            {name: f.subset(rows) for name, f in self.factors.items() if name in used},
            {name: c.subset(rows, refit) for name, c in self.covariates.items() if name in used},
        )

    def cells(self, factors: Sequence[str]) -> tuple[Array, Array]:
        """Give the observed level combinations, (cells, factors), and each row's cell."""
        key = tuple(factors)
        if key not in self._cells:
            codes = np.array([self.factors[name].codes for name in key], dtype=np.int64)
            self._cells[key] = distinct_rows(codes.reshape(len(key), self.n).T)
        return self._cells[key]

    def indicators(self, factors: Sequence[str]) -> Array:
        combinations, cell = self.cells(factors)
        return np.asarray(cell[:, None] == np.arange(len(combinations)), dtype=float)

    def levels(self, factors: Sequence[str], codes: Iterable[int]) -> list[str]:
        return [self.factors[f].levels[code] for f, code in zip(factors, codes, strict=True)]

    def describe_cell(self, factors: Sequence[str], codes: Iterable[int]) -> str:
        pairs = zip(factors, self.levels(factors, codes), strict=True)
        return ", ".join(f"{name}={level!r}" for name, level in pairs)

    @cached_property
    def values(self) -> dict[str, Array]:
        """Each covariate as it enters the model, (n, width)."""
        return {name: c.evaluate(c.column) for name, c in self.covariates.items()}

    @cached_property
    def moments(self) -> dict[str, tuple[float, float]]:
        """Each covariate's offset and unit. Polynomials are standardised already."""
        moments = {}
        for name, x in self.values.items():
            if x.shape[1] > 1:
                moments[name] = (0.0, 1.0)
            elif np.ptp(x) == 0:
                moments[name] = (float(x[0, 0]), abs(float(x[0, 0])) or 1.0)
            else:
                moments[name] = (float(x.mean()), float(x.std()))
        return moments

    def width(self, term: Term) -> int:
        """Count a term's columns for each cell: more than 1 only with a polynomial."""
        return math.prod(self.values[name].shape[1] for name in term.covariates)

    def size(self, term: Term) -> int:
        return len(self.cells(term.factors)[0]) * self.width(term)

    def check_size(self) -> None:
        columns = sum(self.size(term) for term in self.terms)
        if columns > MAX_COLUMNS or columns * self.n > MAX_ELEMENTS:
            largest = max(self.terms, key=self.size)
            raise InputError(
                f"The model has {columns:,} columns on {self.n:,} rows, {self.size(largest):,} of "
                f"them for {largest.label!r}; the limits are {MAX_COLUMNS:,} columns and "
                f"{MAX_ELEMENTS:,} rows x columns. Drop interactions, or name subjects with "
                "subject=, which builds no columns for them."
            )

    def centrable(self, term: Term, terms: Sequence[Term]) -> frozenset[str]:
        """Choose covariates of `term` that can be centred without changing the span of `terms`."""
        chosen: frozenset[str] = frozenset()
        offsets = {
            name: abs(self.moments[name][0]) / self.moments[name][1] for name in term.covariates
        }
        for name in sorted(offsets, key=lambda name: (-offsets[name], name)):
            if all(parent_of(term, (*others, name), terms) for others in subsets(chosen)):
                chosen |= {name}
        return chosen

    def scaled_product(
        self, term: Term, centred: frozenset[str], values: Mapping[str, Array], rows: int
    ) -> Array:
        """Multiply a term's covariates, each in its own unit and centred if asked."""
        product = np.ones((rows, 1))
        for name in sorted(term.covariates):
            mean, unit = self.moments[name]
            product = row_products(product, (values[name] - mean * (name in centred)) / unit)
        return product

    def block(self, term: Term, centred: frozenset[str] = frozenset()) -> Array:
        """Build a term's well-scaled columns, one for each observed cell and covariate column."""
        product = self.scaled_product(term, centred, self.values, self.n)
        return row_products(self.indicators(term.factors), product)

    def unit(self, term: Term) -> float:
        """Give the factor that turns an uncentred `block` into the user's units."""
        return math.prod(self.moments[name][1] for name in term.covariates)

    def column_labels(self, term: Term) -> list[str]:
        parts = [
            [name] if self.values[name].shape[1] == 1
            else [f"{name}[{k + 1}]" for k in range(self.values[name].shape[1])]
            for name in sorted(term.covariates)
        ]  # fmt: skip
        labels = []
        for cell in self.cells(term.factors)[0]:
            pairs = zip(term.factors, self.levels(term.factors, cell), strict=True)
            head = [f"{name}[{level}]" for name, level in pairs]
            labels += [
                ":".join([*head, *tail]) or "Intercept" for tail in itertools.product(*parts)
            ]
        return labels

    def cell_map(self, fine: Sequence[str], coarse: Sequence[str]) -> Array:
        """Give, for each cell of the factors `fine`, the cell of `coarse` that it lies in."""
        combinations, cell = self.cells(fine)
        mapping = np.empty(len(combinations), dtype=np.int64)
        mapping[cell] = self.cells(coarse)[1]
        return mapping
