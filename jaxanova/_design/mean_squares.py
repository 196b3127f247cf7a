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
        squares = np.array([np.square(tested.T @ z).sum() for z in self.loadings])
        length = np.square(tested).sum()
        squares[squares < [1e-20 * length * np.square(z).sum() for z in self.loadings]] = 0
        return np.asarray(np.r_[squares, length] / max(tested.shape[1], 1))

    @cached_property
    def table(self) -> Array:
        """The expected mean squares, (mean squares, components); zero without df."""
        residual = np.eye(len(self.components))[-1] * (self.stratum.df_residual > 0)
        return np.array([*map(self.expectation, self.stratum.tested), residual])

    @cached_property
    def _fixed_blocks(self) -> dict[str, Array]:
        fixed = [term for term in self.stratum.model.terms if term not in self.terms]
        return {term.label: self._coordinates(term) for term in fixed}

    def fixed_part(self, tested: Array) -> list[str]:
        """List the fixed terms that enter the expectation of |tested' y|^2."""
        size = np.linalg.norm
        return [k for k, x in self._fixed_blocks.items() if size(tested.T @ x) > _ZERO * size(x)]

    @cached_property
    def moments(self) -> Moments:
        return Moments(self.table, tuple(map(self.stratum.model.terms.index, self.terms)))


@dataclass(frozen=True, eq=False)
class Moments:
    """Solves expected mean squares, (..., mean squares, components), for one or many responses.

    `random` gives the rows of the random terms, in the components' order.
    """

    table: Array
    random: tuple[int, ...]

    def synthesise(self, target: Array, without: int | None = None) -> Array:
        """Combine mean squares to have the expectation `target`; all zero if none does."""
        rows = [row for row in (*self.random, self.table.shape[-2] - 1) if row != without]
        unit = np.abs(self.table).max(axis=-2).clip(min=1e-300)
        system = np.swapaxes(self.table[..., rows, :], -1, -2) / unit[..., None]
        goal = (target / unit)[..., None]
        solution = np.linalg.pinv(system, _ZERO) @ goal
        miss, size, largest = (
            np.abs(x).max(axis=-2, keepdims=True)
            for x in (system @ solution - goal, goal, solution)
        )
        kept = (miss < 10 * _ZERO * size) & (np.abs(solution) > _ZERO * largest)
        weights = np.zeros(self.table.shape[:-1])
        weights[..., rows] = (np.where(np.abs(solution - 1) < 1e-12, 1, solution) * kept)[..., 0]
        return weights

    @cached_property
    def denominators(self) -> Array:
        """Each mean square's error as a combination of the others.

        The whole model, which is last but one, is tested against the residual, as in SAS.
        """
        size = self.table.shape[-2]
        matrix = np.zeros((*self.table.shape[:-1], size))
        for row in range(size - 2):
            target = self.table[..., row, :] * [*(other != row for other in self.random), True]
            matrix[..., row, :] = self.synthesise(target, without=row)
        matrix[..., -2, -1] = 1
        return matrix

    @cached_property
    def estimators(self) -> Array:
        """Each component as a combination of mean squares; all zero where there is none.

        Without residual df, the term that serves as error absorbs the residual variance.
        """
        rows, saturated = [], self.table[..., -1, -1:] == 0
        for target in np.eye(self.table.shape[-1]):
            weights = self.synthesise(target)
            absorbing = saturated & ~weights.any(axis=-1, keepdims=True) & (not target[-1])
            rows.append(np.where(absorbing, self.synthesise(np.r_[target[:-1], 1]), weights))
        return np.stack(rows, axis=-2)
