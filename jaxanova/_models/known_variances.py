"""Known variances: each observation is an estimate, given with its own sampling variance v.

Its whole variance is v + tau^2, where tau^2 is the variance between subjects, estimated by REML
for each response. Tests are Knapp and Hartung's (2003), Stat Med 22:2693: the covariance of the
coefficients is scaled by the weighted residual mean square, and has the residual df.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxanova._design.plan import Plan
from jaxanova._design.sample import Sample
from jaxanova._engine.machine import Machine
from jaxanova._engine.tiles import map_responses
from jaxanova._kernels.known_variances import Basis, Solution, fit_known_variances
from jaxanova._messages import InputError, Note
from jaxanova._models import records
from jaxanova._models.answers import IndependentUnits, Resampling, Variances
from jaxanova._models.cohorts import Part
from jaxanova._models.generalised import Generalised, Wald, padded
from jaxanova._models.small_matrices import invert, quadratic, sandwich, sandwich_diagonal
from jaxanova._models.status import Status
from jaxanova._typing import Array


class KnownVariancesFit(NamedTuple):
    coefficients: Array  # (rank, k)
    status: Array
    covariance: Array  # (rank (rank + 1) / 2, k): the upper triangle of the coefficients'
    tau2: Array
    df: Array

    def whole_covariance(self) -> Array:
        rank = len(self.coefficients)
        places = np.zeros((rank, rank), np.intp)
        places[np.triu_indices(rank)] = np.arange(len(self.covariance))
        return np.asarray(self.covariance[np.maximum(places, places.T)])


@dataclass(frozen=True, eq=False)
class _Precision:
    """Divides by v + tau^2."""

    tau2: Array

    def __call__(
        self, machine: Machine, plan: Plan, responses: Array, weights: Array, values: Array
    ) -> Array:
        totals = np.where(weights > 0, weights + self.tau2[responses], np.inf)
        return np.asarray(values / totals[:, None])


class KnownVariances(Generalised[KnownVariancesFit]):
    """What the plan and `solve` call weights are here the variances."""

    name = "known variances"
    has_sums_of_squares = False
    error_name = "Knapp-Hartung"
    record_type = KnownVariancesFit

    @classmethod
    def solve(
        cls, machine: Machine, plan: Plan, y: Array, weights: Array | None
    ) -> KnownVariancesFit:
        variances = plan.weights[plan.rows] if weights is None else weights
        return cls._solve(machine, plan, y, np.broadcast_to(variances, y.shape))

    @classmethod
    def solve_cohort(
        cls, machine: Machine, sample: Sample, units: Array, y: Array, weights: Array
    ) -> KnownVariancesFit:
        height = len(sample.whole.rows)
        return cls._solve(machine, sample.plan, padded(y, height), padded(weights, height))

    @staticmethod
    def _solve(machine: Machine, plan: Plan, y: Array, variances: Array) -> KnownVariancesFit:
        columns = padded(plan.strata[0].basis, len(y)).T
        constant = plan.constant * plan.absorbs_shift
        basis = Basis(columns, columns[:, None] * columns, constant)
        found = _lowest_minimum(machine, basis, y, variances)
        causes = {
            Status.TOO_FEW: found.df < 1,
            Status.EXACT: found.exact,
            Status.SINGULAR: found.singular,
        }
        return KnownVariancesFit(
            found.coefficients + np.outer(constant, found.shift),
            np.select(list(causes.values()), list(map(int, causes)), 0).astype(np.int8),
            found.covariance,
            found.tau2,
            found.df,
        )

    def row_variances(self, part: Part, record: KnownVariancesFit, rows: Array) -> Variances:
        variance = sandwich_diagonal(rows, record.whole_covariance())
        return Variances(variance, np.broadcast_to(record.df, variance.shape))

    def wald(self, part: Part, record: KnownVariancesFit, rows: Array) -> Wald:
        """F = (Lb)' (L Cov(b) L')^-1 (Lb) / q."""
        precision = invert(sandwich(rows, record.whole_covariance()))
        effects = records.contract(rows, record.coefficients)
        return Wald(quadratic(precision, effects) / len(rows), record.df)

    def variance_components(self) -> dict[str, Array]:
        return {"Residual": self.each_response(lambda record: record.tau2)}

    def standard_deviation(self) -> Array:
        raise InputError(
            "With variances= each row is an estimate, not an observation, so there is no SD for "
            "Cohen's d. Report the estimate and its interval."
        )

    def resampling(self) -> Resampling:
        precision = _Precision(self.variance_components()["Residual"])
        return IndependentUnits(np.arange(self.plan.rows.size), "observation", precision)

    def notes(self, noun: str) -> Iterator[Note]:
        yield from super().notes(noun)
        if (self.status == Status.SINGULAR).any():
            yield Note(
                "The weights are too unequal where a known variance is almost 0 beside the "
                "others. If such variances mark missing values, make them exactly 0.",
                advice=False,
            )

    def heading(self) -> Iterator[str]:
        yield "Known variances, plus a variance between subjects by REML; Knapp-Hartung tests"

    def methods(self) -> Iterator[str]:
        yield (
            "Each observation was weighted by the inverse of its known sampling variance plus a "
            "variance between subjects, which was estimated for each response by restricted "
            "maximum likelihood. Tests and intervals used the adjustment of Knapp and Hartung "
            "(2003)."
        )


def _lowest_minimum(
    machine: Machine, basis: Basis[Array], y: Array, variances: Array
) -> Solution[Array]:
    """Fit at the first minimum of the criterion. Where there are more, try each in turn."""

    def fit(columns: records.Columns, number: int) -> Solution[Array]:
        own = y[:, columns]
        arrays = own, variances[:, columns], np.full(own.shape[1], float(number))
        work = len(basis.columns) ** 2
        found: Solution[Array] = map_responses(
            machine, fit_known_variances, basis, *arrays, work=work
        )
        return found

    best = fit(records.ALL, 0)
    for number in range(1, int(best.minima.max())):
        columns = np.flatnonzero(best.minima > number)
        other = fit(columns, number)
        # A minimum that cannot be computed gives way to one that can.
        better = (other.criterion < best.criterion[columns]) | np.isnan(best.criterion[columns])
        for field, values in zip(best, other, strict=True):
            field[..., columns[better]] = values[..., better]
    return best
