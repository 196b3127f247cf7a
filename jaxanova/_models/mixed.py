"""The mixed model: variance components by REML for each response, with lmerTest's tests."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxanova._design.plan import Plan
from jaxanova._design.random_effects import Component, outermost
from jaxanova._design.random_effects_coding import in_lmertest_basis, log_determinant
from jaxanova._design.sample import Sample
from jaxanova._engine.machine import Machine
from jaxanova._kernels import reml_solution
from jaxanova._kernels.reml_solution import Solution
from jaxanova._messages import InputError, Note, counted, listing
from jaxanova._models import mixed_tests
from jaxanova._models.answers import IndependentUnits, Resampling, Variances
from jaxanova._models.cases import Cases
from jaxanova._models.cohorts import Part
from jaxanova._models.generalised import Generalised, Wald
from jaxanova._models.mixed_solver import Solver, solver_for
from jaxanova._models.observations import Observations
from jaxanova._models.status import Status
from jaxanova._typing import Array


class MixedFit(NamedTuple):
    """A `reml_solution.Solution` in the user's terms. Saved results hold these fields."""

    coefficients: Array
    status: Array
    covariance: Array
    wobble: Array
    df_residual: Array
    components: Array  # The variances and covariances of the user's columns, as they are written.
    ratios: Array  # psi, for the columns of `random_effects.Component`, in the same order.
    residual: Array
    log_likelihood: Array
    singular: Array


@dataclass(frozen=True, eq=False)
class _Precision:
    """Multiplies by H^-1, given the psi of every response."""

    whole: Plan
    ratios: Array

    def __call__(
        self, machine: Machine, plan: Plan, responses: Array, weights: Array, values: Array
    ) -> Array:
        solver = solver_for(self.whole)
        weights, values = (solver.on_all_rows(plan, x) for x in (weights, values))
        found = solver.precision_times(machine, self.ratios[:, responses], weights, values)
        return found if len(plan.rows) == len(found) else np.asarray(found[solver.places(plan)])


class Mixed(Generalised[MixedFit]):
    """Every response has the random terms of the whole plan, whatever its gaps."""

    name = "a mixed model"
    error_name = "Satterthwaite"
    record_type = MixedFit

    @classmethod
    def solve(cls, machine: Machine, plan: Plan, y: Array, weights: Array | None) -> MixedFit:
        solver = solver_for(plan)
        return _record(solver, plan, solver.solve(machine, y, weights))

    @classmethod
    def solve_cohort(
        cls, machine: Machine, sample: Sample, units: Array, y: Array, weights: Array
    ) -> MixedFit:
        solver = solver_for(sample.whole)
        record = _record(solver, sample.plan, solver.solve_part(machine, sample.plan, y, weights))
        present = solver.on_all_rows(sample.plan, weights > 0)
        for component in solver.components:
            record.status[~component.replicated(present)] = Status.TOO_FEW
        return record

    # Questions

    def row_variances(self, part: Part, record: MixedFit, rows: Array) -> Variances:
        return mixed_tests.row_variances(rows, record.covariance, record.wobble, record.df_residual)

    def wald(self, part: Part, record: MixedFit, rows: Array) -> Wald:
        f, df = mixed_tests.f_test(
            rows, record.coefficients, record.covariance, record.wobble, record.df_residual
        )
        return Wald(f, df, record.residual)

    def term_rows(self, sample: Sample, position: int) -> Array:
        rows, terms = super().term_rows(sample, position), sample.plan.model.terms
        if len(rows) == 1 or position == len(terms):
            return rows
        return in_lmertest_basis(sample, terms[position], rows)

    # The variances

    @cached_property
    def _solver(self) -> Solver:
        return solver_for(self.plan)

    def _by_parameter(self, field: str) -> Array:
        values = self.each_response(lambda record: getattr(record, field))
        return np.broadcast_to(values, (len(self._solver.names), self.size))

    def variance_components(self) -> dict[str, Array]:
        components = zip(self._solver.names, self._by_parameter("components").copy(), strict=True)
        return {**dict(components), "Residual": self.each_response(lambda record: record.residual)}

    def diagnostics(self) -> dict[str, Array]:
        return {
            "singular": self.each_response(lambda record: record.singular, False),
            "log_likelihood": self.each_response(lambda record: record.log_likelihood),
        }

    def standard_deviation(self) -> Array:
        """Add to the residual variance that of the random effects, averaged over the rows."""
        shares = [
            np.einsum("kgh,ng,nh->k", c.patterns, c.columns, c.columns) / len(c.columns)
            for c in self._solver.components
        ]
        total = 1 + np.concatenate(shares) @ self._by_parameter("ratios")
        return np.asarray(np.sqrt(total * self.each_response(lambda record: record.residual)))

    # The observations

    def predictions(self, part: Part, cases: Cases | None) -> Array:
        """Include the predicted random effects, as lme4 does: y - fitted = W^-1 H^-1 (y - Xb)."""
        assert cases is not None
        marginal = cases.y - super().predictions(part, cases)
        precision = _Precision(self.plan, self.record(part).ratios)
        everyone = np.arange(marginal.shape[2])
        machine = Machine().alone()
        weighted = precision(machine, part.sample.plan, everyone, cases.weights, marginal)
        return np.asarray(
            cases.y - weighted / np.where(cases.weights > 0, cases.weights, 1)[:, None]
        )

    def fitted_values(self, observations: Observations | None) -> Array:
        if observations is None:
            raise InputError(
                "A mixed model's fitted values include the random effects, which need the "
                "responses, and saved results do not hold them. Fit the model again."
            )
        out = np.full((len(self.plan.table), self.size), np.nan)
        for part, cases in self.observed_parts(observations):
            values = np.where(cases.weights[:, None] > 0, self.predictions(part, cases), np.nan)
            out[part.sample.plan.rows[..., None], part.columns] = values
        return out

    def resampling(self) -> Resampling:
        outer = independent_group(self.plan)
        precision = _Precision(self.plan, self._by_parameter("ratios"))
        return IndependentUnits(outer.levels, outer.group, precision)

    # Words

    def _groups(self) -> str:
        counts = {component.group: component.count for component in self._solver.components}
        return ", ".join(f"{counted(count, 'level')} of {group}" for group, count in counts.items())

    def heading(self) -> Iterator[str]:
        yield f"Mixed model by REML, with Satterthwaite's df: {self._groups()}"

    def methods(self) -> Iterator[str]:
        terms = " + ".join(term.label for term in self.plan.formula.random)
        yield (
            f"It is a linear mixed model with the random terms {terms} ({self._groups()}), whose "
            "variances were estimated for each response by restricted maximum likelihood. Tests "
            "and intervals used Satterthwaite's degrees of freedom, as defined by Kuznetsova, "
            "Brockhoff and Christensen (2017)."
        )

    def notes(self, noun: str) -> Iterator[Note]:
        yield from super().notes(noun)
        if singular := int(self.diagnostics()["singular"].sum()):
            yield Note(
                f"The fit is singular for {counted(singular, noun)}: a variance is estimated as 0, "
                "or random effects as perfectly correlated. The tests stand; see fit.singular.",
                advice=False,
            )


def independent_group(plan: Plan) -> Component:
    """Find the group whose levels a bootstrap may flip, or refuse if the terms are crossed."""
    components = solver_for(plan).components
    if (outer := outermost(components)) is None:
        groups = listing(dict.fromkeys(repr(component.group) for component in components))
        raise InputError(
            f"The random terms of {groups} are crossed, so no part of the data is independent of "
            "the rest, and nothing can be resampled. Correct for the false discovery rate (FDR), "
            "or by Holm's method."
        )
    return outer


def _record(solver: Solver, plan: Plan, found: Solution[Array]) -> MixedFit:
    causes = {
        Status.TOO_FEW: found.df_residual < 1,
        Status.EXTREME: found.status == reml_solution.NOT_FINITE,
        Status.EXACT: found.status == reml_solution.EXACT_FIT,
        Status.NOT_CONVERGED: found.status == reml_solution.NOT_CONVERGED,
    }
    components = found.components[solver.as_written]
    return MixedFit(
        coefficients=found.coefficients,
        status=np.select(list(causes.values()), list(map(int, causes)), 0).astype(np.int8),
        covariance=found.covariance,
        wobble=found.wobble,
        df_residual=found.df_residual,
        components=solver.to_user @ components,
        ratios=components / found.residual,
        residual=found.residual,
        log_likelihood=-(found.criterion + log_determinant(plan.strata[0].spans)) / 2,
        singular=found.singular,
    )
