"""Expected mean squares of a design with random terms, and the error terms that follow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxanova._design.model import Model, Term
from jaxanova._design.nesting import cell_counts, parents
from jaxanova._design.strata import Stratum
from jaxanova._messages import InputError, unknown
from jaxanova._typing import Array

_ZERO = 1e-9


def random_terms(model: Model, names: Sequence[str]) -> tuple[Term, ...]:
    """Find the terms that contain one of the named factors or terms."""
    chosen: set[Term] = set()
    for name in names:
        parts = {name} if name in model.factors else {part.strip() for part in name.split(":")}
        found = {term for term in model.terms if parts <= term.variables}
        if not found or not parts & set(model.factors):
            known = dict.fromkeys([*model.factors, *(t.label for t in model.terms if t.factors)])
            error = unknown("factor or term", name, known)
            raise InputError(f"{error} What random= names must be in the formula.")
        chosen |= found
    return tuple(term for term in model.terms if term in chosen)


@dataclass(frozen=True, eq=False)
class MeanSquares:
    """The method of moments for one stratum.

    Variance components are the random terms and then the residual. Mean squares are the
    stratum's hypotheses and then the residual.
    """

    stratum: Stratum
    terms: tuple[Term, ...]
    restricted: bool

    @property
    def components(self) -> list[str]:
        return [*(term.label for term in self.terms), "Residual"]

    @cached_property
    def loadings(self) -> list[Array]:
        """Each random term's block Z, in the coordinates of the weighted basis."""
        model = self.stratum.model
        blocks = [self._coordinates(term) * model.unit(term) for term in self.terms]
        if self.restricted:
            self._check_balance()
            blocks = [self._restrict(t, z) for t, z in zip(self.terms, blocks, strict=True)]
        return blocks

    def _coordinates(self, term: Term) -> Array:
        stratum = self.stratum
        return np.asarray((stratum.basis.T * stratum.root_weights) @ stratum.model.block(term))

    def _check_balance(self) -> None:
        model = self.stratum.model
        names = list(model.factors)
        counts = [cell_counts(model, names)[1]]
        counts += [np.bincount(model.cells(term.factors)[1]) for term in model.terms]
        if model.covariates or np.ptp(self.stratum.root_weights) or any(map(np.ptp, counts)):
            raise InputError(
                "restricted=True is defined only for balanced data without covariates or weights. "
                "Use the default, unrestricted model."
            )

    def _restrict(self, term: Term, block: Array) -> Array:
        """Make a random term's effects sum to zero over each fixed factor that it crosses."""
        model = self.stratum.model
        nesting = {parent for name in term.factors for parent in parents(model, name)}
        for name in term.factors:
            lowest = min(
                (t for t in model.terms if name in t.factors), key=lambda t: len(t.factors)
            )
            if name not in nesting and lowest not in self.terms:
                rest = model.cell_map(term.factors, [f for f in term.factors if f != name])
                same = rest[:, None] == rest
                block = block - block @ (same / same.sum(axis=0))
        return block

    def expectation(self, tested: Array) -> Array:
        """Give each component's coefficient in the expectation of |tested' y|^2 / df."""
        squares = [np.square(tested.T @ z).sum() for z in self.loadings]
        sizes = [np.square(z).sum() for z in self.loadings]
        kept = [s if s > 1e-20 * size else 0.0 for s, size in zip(squares, sizes, strict=True)]
        return np.array([*kept, np.square(tested).sum()]) / max(tested.shape[1], 1)

    @cached_property
    def table(self) -> Array:
        """The expected mean squares, (mean squares, components); zero without df."""
        residual = np.eye(len(self.components))[-1] * (self.stratum.df_residual > 0)
        return np.array([*map(self.expectation, self.stratum.tested), residual])

    @cached_property
    def fixed_parts(self) -> list[list[str]]:
        """For each term's mean square, the fixed terms that also enter its expectation."""
        fixed = [term for term in self.stratum.model.terms if term not in self.terms]
        blocks = {term.label: self._coordinates(term) for term in fixed}
        return [
            [k for k, x in blocks.items() if np.linalg.norm(u.T @ x) > _ZERO * np.linalg.norm(x)]
            for u in self.stratum.tested[:-1]
        ]

    @cached_property
    def _sources(self) -> list[int]:
        """The mean squares that estimate components: those of random terms and the residual."""
        rows = [*map(self.stratum.model.terms.index, self.terms), len(self.table) - 1]
        return [row for row in rows if self.table[row].any()]

    def synthesise(self, target: Array, without: int | None = None) -> Array:
        """Combine mean squares to have the expectation `target`; all zero if none does."""
        rows = [row for row in self._sources if row != without]
        weights = np.zeros(len(self.table))
        if rows and target.any():
            unit = np.abs(self.table).max(axis=0).clip(min=1e-300)
            system, goal = (self.table[rows] / unit).T, target / unit
            solution = np.linalg.lstsq(system, goal, rcond=_ZERO)[0]
            if np.abs(system @ solution - goal).max() < 10 * _ZERO * np.abs(goal).max():
                solution[np.abs(solution) < _ZERO * np.abs(solution).max()] = 0
                weights[rows] = np.where(np.abs(solution - 1) < 1e-12, 1, solution)
        return weights

    @cached_property
    def denominators(self) -> Array:
        """Each mean square's error as a combination of the others. The whole model has none."""
        matrix = np.zeros((len(self.table), len(self.table)))
        for row, term in enumerate(self.stratum.model.terms):
            target = self.table[row] * [*(other != term for other in self.terms), True]
            matrix[row] = self.synthesise(target, without=row)
        return matrix

    @cached_property
    def estimators(self) -> Array:
        """Each component as a combination of mean squares; NaN where there is none.

        Without residual df, the term that serves as error absorbs the residual variance.
        """
        rows = []
        for target in np.eye(len(self.components)):
            weights = self.synthesise(target)
            if not weights.any() and not self.stratum.df_residual and not target[-1]:
                weights = self.synthesise(np.r_[target[:-1], 1])
            rows.append(weights if weights.any() else np.full(len(weights), np.nan))
        return np.array(rows)
