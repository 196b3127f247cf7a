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

import numpy as np

from jaxanova._design.plan import Plan
from jaxanova._design.random_effects import random_effects, relative_weights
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
from jaxanova._kernels.reml_solution import NOT_CONVERGED, Rows, Solution
from jaxanova._kernels.reml_spectral import Spectrum, fit_spectral
from jaxanova._kernels.reml_table import Table, fit_table
from jaxanova._models.mixed_blocks import make_blocks, make_counts, make_pairs, make_space
from jaxanova._models.mixed_spectra import make_spectrum, make_table, pool
from jaxanova._typing import Array


class Solver:
    """What a mixed model's solvers need of a plan. Each part is prepared when first used."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.written = random_effects(plan)
        self.basis = plan.strata[0].spans.basis
        self.layout = choose_layout(self.written, self.basis.shape[1])
        self.space = make_space(self.layout.components)

    def solve(self, machine: Machine, y: Array, weights: Array | None = None) -> Solution[Array]:
        """Fit responses (n, k). `weights`, which are 0 in a gap, replace the plan's."""
        machine = machine.in_float64()
        if weights is not None:
            if self._counts is not None and ((weights == 0) | (weights == 1)).all():
                return self._search(machine, fit_counts, self._counts, y, weights)
            return self._search(machine, fit_general, self.blocks, y, weights)
        if self._spectrum is not None:
            return self._reweighted(map_responses(machine, fit_spectral, self._spectrum, y))
        if self._table is None:
            return self._solve_by_blocks(machine, y)
        found = self._reweighted(map_responses(machine, fit_table, self._table, y, work=self._table.eigenvalues.size))
        if (beyond := np.flatnonzero(found.status == NOT_CONVERGED)).size:
            _overwrite(found, beyond, self._solve_by_blocks(machine, y[:, beyond]))
        return found

    def _solve_by_blocks(self, machine: Machine, y: Array) -> Solution[Array]:
        if self._pairs is not None:
            return self._reweighted(self._search(machine, fit_pairs, self._pairs, y))
        weights = np.broadcast_to(self.plan.root_weights[:, None] ** 2, y.shape)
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
        found: Solution[Array]
        found, x = map_responses(machine, kernel, design, *arrays, x, work=work)
        if (slow := np.flatnonzero(found.status == NOT_CONVERGED)).size:
            rest = [array[:, slow] for array in (*arrays, x)]
            again = map_responses(machine, kernel, _patient(design), *rest, work=work)[0]
            _overwrite(found, slow, again)
        return found

    def _reweighted(self, found: Solution[Array]) -> Solution[Array]:
        """Turn a fit of weighted rows, with weights of mean 1, into one of the user's rows."""
        return found._replace(
            residual=found.residual * np.mean(self.plan.root_weights**2),
            criterion=found.criterion - 2 * np.log(self._rows.root_weights).sum(),
        )

    @cached_property
    def _rows(self) -> Rows:
        root_weights = np.sqrt(relative_weights(self.plan))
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

    @cached_property
    def _counts(self) -> CountDesign | None:
        return make_counts(self.blocks)


def _patient(design: Blocks | PairDesign | CountDesign) -> Blocks | PairDesign | CountDesign:
    if isinstance(design, Blocks):
        return design._replace(rounds=np.int32(MAX_ROUNDS))
    return design._replace(blocks=design.blocks._replace(rounds=np.int32(MAX_ROUNDS)))


def _overwrite(found: Solution[Array], responses: Array, better: Solution[Array]) -> None:
    for whole, part in zip(found, better, strict=True):
        whole[..., responses] = part
