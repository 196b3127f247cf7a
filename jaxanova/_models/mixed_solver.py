"""Choose the REML solver for a design, and run it over responses.

| Responses | Random terms | Solver |
|---|---|---|
| complete | one variance | `reml_spectral` |
| complete | two variances | `reml_table`, and for those beyond its range the next |
| complete | any | `reml_blocks.fit_shared` |
| with gaps or weights of their own | any | `reml_blocks.fit_own` |
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxanova._design.plan import Plan
from jaxanova._design.random_effects import Component, random_effects, relative_weights
from jaxanova._design.random_effects_layout import choose_layout, patterns
from jaxanova._engine.machine import Machine
from jaxanova._engine.tiles import map_responses
from jaxanova._kernels.reml_blocks import Blocks, SharedBlocks, fit_own, fit_shared
from jaxanova._kernels.reml_criterion import Patterns
from jaxanova._kernels.reml_newton import Space
from jaxanova._kernels.reml_solution import NOT_CONVERGED, Rows
from jaxanova._kernels.reml_spectral import Spectrum, fit_spectral
from jaxanova._kernels.reml_sums import SharedScores
from jaxanova._kernels.reml_table import Table, fit_table
from jaxanova._models.mixed_spectra import make_spectrum, make_table, pool
from jaxanova._typing import Array

# Beyond this ratio of a variance to the residual's, rounding hides the optimum.
_LARGEST_RATIO = 1e10
_FIRST_RATIO = 2.0
# The products of the blocks' scores are shared among responses if they are no more than this.
_MAX_SHARED = 10_000_000
_DEPENDENT = 1e-12


class Solution(NamedTuple):
    """REML fits, with the responses last; `reml_solution.solution` defines the first three.

    `components` are sigma^2 psi, in the order of the layout, and `residual` is sigma^2 for a row
    of weight 1. `criterion` is lme4's REMLcrit, were X the plan's orthonormal basis.
    """

    coefficients: Array
    covariance: Array
    wobble: Array
    df_residual: Array
    components: Array
    residual: Array
    criterion: Array
    singular: Array
    status: Array


class Solver:
    """What a mixed model's solvers need of a plan. Each part is prepared when first used."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.written = random_effects(plan)
        self.basis = plan.strata[0].spans.basis
        self.layout = choose_layout(self.written, self.basis.shape[1])
        self.space = _space(self.layout.components)

    def solve(self, machine: Machine, y: Array, weights: Array | None = None) -> Solution:
        """Fit responses (n, k). `weights`, which are 0 in a gap, replace the plan's."""
        machine = machine.in_float64()
        if weights is not None:
            work = self.layout.work
            return Solution(**map_responses(machine, fit_own, self.blocks, y, weights, work=work))
        if self._spectrum is not None:
            return self._reweighted(map_responses(machine, fit_spectral, self._spectrum, y))
        if self._table is None:
            return self._solve_by_blocks(machine, y)
        work = 8 * self._table.eigenvalues.size
        found = self._reweighted(map_responses(machine, fit_table, self._table, y, work=work))
        beyond = np.flatnonzero(found.status == NOT_CONVERGED)
        if beyond.size:
            for whole, part in zip(
                found, self._solve_by_blocks(machine, y[:, beyond]), strict=True
            ):
                whole[..., beyond] = part
        return found

    def _solve_by_blocks(self, machine: Machine, y: Array) -> Solution:
        if self._shared is None:
            return self.solve(
                machine, y, np.broadcast_to(self.plan.root_weights[:, None] ** 2, y.shape)
            )
        return self._reweighted(
            map_responses(machine, fit_shared, self._shared, y, work=self.layout.work)
        )

    def _reweighted(self, arrays: dict[str, Array]) -> Solution:
        """Turn a fit of weighted rows, with weights of mean 1, into one of the user's rows."""
        arrays["residual"] *= np.mean(self.plan.root_weights**2)
        arrays["criterion"] -= 2 * np.log(self._rows.root_weights).sum()
        return Solution(**arrays)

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
        first, second = self.layout.components
        rows = self._rows
        design = np.hstack([rows.design, second.matrix(rows.root_weights).toarray()])
        pooled = pool(first, rows.root_weights, design)
        return make_table(rows, pooled, second, self.space) if pooled else None

    @cached_property
    def blocks(self) -> Blocks:
        layout, space = self.layout, self.space
        is_variance = np.einsum("kii->k", space.patterns) > 0
        return Blocks(
            levels=layout.blocking.levels,
            numbers=np.arange(layout.blocking.count),
            columns=layout.block_columns().T,
            fixed=self.basis.T,
            dense=layout.dense_columns().T,
            patterns=Patterns(layout.block_patterns(), layout.dense_patterns()),
            space=space,
            start=_coordinate(space.lone, _FIRST_RATIO) * is_variance,
        )

    @cached_property
    def _shared(self) -> SharedBlocks | None:
        """Reduce the design to the blocks' scores; see `reml_sums` for the symbols."""
        blocks, rows = self.blocks, self._rows
        z = blocks.columns.T * rows.root_weights[:, None]
        dense = np.vstack([blocks.fixed, blocks.dense]).T * rows.root_weights[:, None]
        (n, d), a, m = z.shape, dense.shape[1], len(blocks.numbers)
        if m * (a * d) ** 2 // 2 > _MAX_SHARED:
            return None
        members = sparse.csr_array((np.ones(n), (blocks.levels, np.arange(n))))

        def totals(left: Array, right: Array) -> Array:
            return np.stack([members @ (column[:, None] * right) for column in left.T], axis=1)

        values, vectors = np.linalg.eigh(totals(z, z))
        lengths = np.sqrt(np.where(values > _DEPENDENT * values[:, -1:], values, np.inf))
        orthonormal = np.einsum("ng,ngh->nh", z, (vectors / lengths[:, None])[blocks.levels])
        scores = totals(orthonormal, dense).T
        first, second = np.triu_indices(a)
        unpacking = np.zeros((a, a), dtype=np.int64)
        unpacking[first, second] = unpacking[second, first] = np.arange(len(first))
        products = scores[first, :, None] * scores[second, None]
        return SharedBlocks(
            rows=rows,
            levels=blocks.levels,
            columns=orthonormal.T,
            dense=dense.T,
            scores=SharedScores(scores, (products + products.swapaxes(1, 2)) / 2, unpacking),
            roots=np.moveaxis(totals(orthonormal, z), 0, -1),
            within=dense.T @ dense - np.tensordot(scores, scores, [(1, 2), (1, 2)]),
            df=np.float64(n - self.basis.shape[1]),
            patterns=blocks.patterns,
            space=blocks.space,
            start=blocks.start,
        )


def _coordinate(lone: Array, ratio: float) -> Array:
    """Give the x of a variance that is so many times the residual's."""
    return np.where(lone, np.log1p(ratio), np.sqrt(ratio))


def _space(components: Sequence[Component]) -> Space:
    units = patterns(components, [1] * len(components))
    squares = np.einsum("kab,ibc,jca->kij", units, units, units, optimize=True)
    squares /= units.sum(axis=(1, 2))[:, None, None]
    lone = np.array([component.width == 1 for component in components for _ in component.pairs])
    return Space(units, squares, lone, _coordinate(lone, _LARGEST_RATIO))
