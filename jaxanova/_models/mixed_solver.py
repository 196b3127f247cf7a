"""Choose the REML solver for a design, and run it over responses.

| Responses | Random terms | Solver |
|---|---|---|
| complete | one variance | `reml_spectral` |
| complete | two variances | `reml_table` |
| complete | one or two effects a subject, and any dense terms | `reml_pairs` |
| with gaps | an intercept by subject, and any dense terms | `reml_counts` |
| any | any | `reml_sums` |
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import block_diag

from jaxanova._design.plan import Plan
from jaxanova._design.random_effects import random_effects
from jaxanova._design.random_effects_layout import choose_layout
from jaxanova._engine.machine import Machine
from jaxanova._engine.tiles import map_responses
from jaxanova._kernels.reml_blocks import (
    Blocks,
    CountDesign,
    Outcome,
    PairDesign,
    fit_counts,
    fit_general,
    fit_pairs,
)
from jaxanova._kernels.reml_newton import MAX_ROUNDS
from jaxanova._kernels.reml_precision import precision_times
from jaxanova._kernels.reml_solution import NOT_CONVERGED, Rows, Solution
from jaxanova._kernels.reml_spectral import Spectrum, fit_spectral
from jaxanova._kernels.reml_table import Table, fit_table
from jaxanova._models.mixed_blocks import make_blocks, make_counts, make_pairs, make_space
from jaxanova._models.mixed_spectra import make_spectrum, make_table, pool
from jaxanova._typing import Array


class Solver:
    """What a mixed model's solvers need of a plan. Each part is prepared when first used."""

    def __init__(self, plan: Plan) -> None:
        self.rows = plan.rows.ravel()
        self.weights = plan.weights[self.rows]
        self.basis = plan.strata[0].basis
        self.components = random_effects(plan)
        self.layout = choose_layout(self.components, self.basis.shape[1])
        self.space = make_space(self.layout.components)
        self.names = [name for component in self.components for name in component.names]
        self.to_user = block_diag(*(component.parameters_to_user for component in self.components))
        # The solvers have the blocks' parameters first. This puts them back in the formula's order.
        solved = [name for component in self.layout.components for name in component.names]
        self.as_written = np.array([solved.index(name) for name in self.names])

    def solve(self, machine: Machine, y: Array, weights: Array | None = None) -> Solution[Array]:
        """Fit responses (n, k). `weights`, which are 0 in a gap, replace the plan's."""
        machine = machine.in_float64()
        if weights is not None:
            return self._solve_own(machine, self.blocks, y, weights)
        if self._spectrum is not None:
            return self._reweighted(map_responses(machine, fit_spectral, self._spectrum, y))
        if self._table is None:
            return self._solve_by_blocks(machine, y)
        found = self._reweighted(
            map_responses(machine, fit_table, self._table, y, work=self._table.eigenvalues.size)
        )
        if (beyond := np.flatnonzero(found.status == NOT_CONVERGED)).size:
            _overwrite(found, beyond, self._solve_by_blocks(machine, y[:, beyond]))
        return found

    def solve_part(self, machine: Machine, part: Plan, y: Array, weights: Array) -> Solution[Array]:
        """Fit responses on a plan that has some of the rows, and perhaps a smaller rank.

        They are given the shapes of the whole design, so that nothing more is compiled.
        """
        basis = part.strata[0].basis
        if basis is self.basis:
            return self.solve(machine, y, weights)
        p, rank = self.basis.shape[1], basis.shape[1]
        basis = np.pad(self.on_all_rows(part, basis), [(0, 0), (0, p - rank)])
        blocks = self.blocks._replace(
            basis=basis,
            unused=np.asarray(np.arange(p) >= rank, dtype=float),
            dense=np.vstack([basis.T, self.blocks.dense[p:]]),
        )
        y, weights = self.on_all_rows(part, y), self.on_all_rows(part, weights)
        found = self._solve_own(machine.in_float64(), blocks, y, weights)
        kept = np.triu_indices(p)[1] < rank
        return found._replace(
            coefficients=found.coefficients[:rank],
            covariance=found.covariance[kept],
            wobble=found.wobble[:, kept],
        )

    def places(self, part: Plan) -> Array:
        """Find a smaller plan's rows among the whole's."""
        return np.searchsorted(self.rows, part.rows.ravel())

    def on_all_rows(self, part: Plan, values: Array) -> Array:
        """Spread values over the whole plan's rows, with 0 in those that a smaller plan lacks."""
        if len(values) == len(self.rows):
            return values
        spread = np.zeros((len(self.rows), *values.shape[1:]), values.dtype)
        spread[self.places(part)] = values
        return spread

    def precision_times(
        self, machine: Machine, ratios: Array, weights: Array, values: Array
    ) -> Array:
        """Give H^-1 values, (n, columns, k), for psi in the formula's order."""
        psi, work = ratios[np.argsort(self.as_written)], self.layout.work + 2 * values[..., 0].size
        arrays = psi, np.broadcast_to(weights, values[:, 0].shape), values
        return np.asarray(
            map_responses(machine.in_float64(), precision_times, self.blocks, *arrays, work=work)
        )

    def _solve_own(
        self, machine: Machine, blocks: Blocks, y: Array, weights: Array
    ) -> Solution[Array]:
        present = weights > 0
        if (counts := make_counts(blocks)) is not None and (weights == present).all():
            return self._search(machine, fit_counts, counts, y, present)
        return self._search(machine, fit_general, blocks, y, weights)

    def _solve_by_blocks(self, machine: Machine, y: Array) -> Solution[Array]:
        if self._pairs is not None:
            return self._reweighted(self._search(machine, fit_pairs, self._pairs, y))
        weights = np.broadcast_to(self.weights[:, None], y.shape)
        return self._search(machine, fit_general, self.blocks, y, weights)

    def _search(
        self,
        machine: Machine,
        kernel: Callable[..., Outcome],
        design: Blocks | PairDesign | CountDesign,
        *arrays: Array,
    ) -> Solution[Array]:
        """Give all responses a few rounds, then gather the slow, which would hold the others up."""
        x = np.broadcast_to(np.nan, (len(self.space.lone), arrays[0].shape[1]))
        work = self.layout.work
        first, x = map_responses(machine, kernel, design, *arrays, x, work=work)
        found: Solution[Array] = Solution(*first)
        if (slow := np.flatnonzero(found.status == NOT_CONVERGED)).size:
            rest = [array[:, slow] for array in (*arrays, x)]
            again = map_responses(machine, kernel, _patient(design), *rest, work=work)[0]
            _overwrite(found, slow, again)
        return found

    def _reweighted(self, found: Solution[Array]) -> Solution[Array]:
        """Turn a fit of weighted rows, with weights of mean 1, into one of the user's rows."""
        found.residual[:] *= self.weights.mean()
        found.criterion[:] -= 2 * np.log(self._rows.root_weights).sum()
        return found

    @cached_property
    def _rows(self) -> Rows:
        root_weights = np.sqrt(self.weights / self.weights.mean())
        design = root_weights[:, None] * self.basis
        return Rows(root_weights, design, np.linalg.pinv(design))

    @cached_property
    def _spectrum(self) -> Spectrum | None:
        if len(self.space.lone) != 1:
            return None
        pooled = pool(self.layout.blocking, self._rows.root_weights, self._rows.design)
        return make_spectrum(self._rows, pooled, self.space) if pooled else None

    @cached_property
    def _table(self) -> Table | None:
        if len(self.space.lone) != 2 or not self.layout.dense:
            return None
        (first, second), rows = self.layout.components, self._rows
        pooled = pool(first, rows.root_weights, rows.root_weights[:, None] * self.blocks.dense.T)
        return make_table(rows, pooled, second, self.space) if pooled else None

    @cached_property
    def blocks(self) -> Blocks:
        return make_blocks(self.layout, self.basis, self.space)

    @cached_property
    def _pairs(self) -> PairDesign | None:
        return make_pairs(self.blocks, self._rows)


_SOLVERS: WeakKeyDictionary[Plan, Solver] = WeakKeyDictionary()


def solver_for(plan: Plan) -> Solver:
    """Give the plan's solver, which serves all blocks of responses while the plan lives."""
    if plan not in _SOLVERS:
        _SOLVERS[plan] = Solver(plan)
    return _SOLVERS[plan]


def _patient(design: Blocks | PairDesign | CountDesign) -> Blocks | PairDesign | CountDesign:
    if isinstance(design, Blocks):
        return design._replace(rounds=np.int32(MAX_ROUNDS))
    return design._replace(blocks=design.blocks._replace(rounds=np.int32(MAX_ROUNDS)))


def _overwrite(found: Solution[Array], responses: Array, better: Solution[Array]) -> None:
    for whole, part in zip(found, better, strict=True):
        whole[..., responses] = part
