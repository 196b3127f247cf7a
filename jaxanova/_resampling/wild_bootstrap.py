"""The restricted wild bootstrap of a sandwich t or Wald statistic, over independent units.

Each response's covariance H stays at the full model's estimate. With X_i and y_i the rows of unit
i, its information is M_i = X_i' H_i^-1 X_i, and its score rho_i = X_i' H_i^-1 (y_i - X_i beta_0),
where beta_0 is the estimate under the hypothesis. All responses share each unit's sign.

The sandwich weighs a unit by c_i = 1 / (1 - k_i)^2, as HC3 does. Its leverage k_i is
tr(A' M_i C M_i A) / tr(A' M_i A), for C = (sum M_i)^-1 and A = C L' scaled so that A' C^-1 A = I.
For m units and q rows, the statistic W becomes z as Hotelling's T^2 does: W (m - q) / (q (m - 1))
is taken as F on (q, m - q) df. That only makes responses comparable: p comes from the draws.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxanova._design.sample import Sample
from jaxanova._design.triangular import multiply
from jaxanova._engine.machine import Machine
from jaxanova._kernels.wild_bootstrap import Constants, SandwichZ, Scores
from jaxanova._models.answers import Precision
from jaxanova._models.cases import Cases
from jaxanova._resampling.hypotheses import Asked, Hypothesis, slots, tested_first
from jaxanova._resampling.reading import Block, Cohort, Reader
from jaxanova._resampling.scales import Deviates, ZTables
from jaxanova._resampling.schemes import Scheme
from jaxanova._resampling.statistic import Cost, Portion, Prepared, Problem, checksum_of
from jaxanova._typing import Array

# A unit with less than this share of the tested information has none.
_NO_INFORMATION = 1e-10
# Information is singular if its eigenvalues differ by more than this factor.
_SINGULAR = 1e-14
# A unit whose leverage is this close to 1 decides a tested effect alone, with no residual.
_FULL_LEVERAGE = 1 - 1e-7


class UnitTerms(NamedTuple):
    """Each response's units, in the coordinates of the kernel."""

    scores: Array  # (k, rank, units): rho
    information: Array  # (k, df, rank, units): N


@dataclass(frozen=True, eq=False)
class WildBootstrap:
    """`units` numbers the unit of each of the plan's observations."""

    reader: Reader
    hypothesis: Hypothesis
    units: Array
    precision: Precision
    tables: ZTables

    @cached_property
    def _members(self) -> sparse.csc_array:
        """(units, observations), of zeros and ones."""
        count = len(self.units)
        return sparse.csc_array((np.ones(count), (self.units, np.arange(count))))

    @property
    def _df(self) -> int:
        return self.hypothesis.df(self.reader.plan)

    @property
    def _rank(self) -> int:
        return self.reader.plan.strata[0].rank

    @property
    def kernel(self) -> SandwichZ:
        return SandwichZ(self.hypothesis.sides > 0)

    @property
    def constants(self) -> Constants:
        return Constants(self.tables.table)

    @property
    def cost(self) -> Cost:
        units, rank, df = self._members.shape[0], self._rank, self._df
        products = rank * (1 + df * (df + 1) // 2)
        values = 10 * (len(self.units) * (rank + df) + units * products)
        multiplications = units * products
        return Cost(values, products, units, units, multiplications, large_batches=True, bulky=True)

    def draws(self, places: Array, signs: Array) -> Array:
        return np.asarray(signs, float)[None]

    def prepare(self, machine: Machine, block: Block, responses: Array) -> Prepared:
        cases = self.reader.cases(block, responses)
        shape = (self._rank, self._members.shape[0])
        terms = UnitTerms(
            np.zeros((len(responses), *shape)), np.zeros((len(responses), self._df, *shape))
        )
        df = np.zeros(len(responses), int)
        for cohort in self.reader.cohorts(cases, responses):
            own_cases = cases.take(cohort.members).of_units(cohort.units)
            own = self._unit_terms(machine, cohort, own_cases, responses[cohort.members])
            df[cohort.members] = own_df = own.information.shape[1]
            terms.scores[cohort.members] = own.scores
            terms.information[cohort.members, :own_df] = own.information
        count = np.count_nonzero(self._members @ cases.weights, axis=0)
        operands = self._operands(terms, df, count)
        tested_scores = np.asarray(operands.scores)[:, : self._df]
        return Prepared(operands, checksum_of(np.square(tested_scores).sum(axis=1)))

    def _unit_terms(
        self, machine: Machine, cohort: Cohort, cases: Cases, responses: Array
    ) -> UnitTerms:
        # Weights by response are part of H, and leave the hypothesis as it is.
        sample: Sample = dataclasses.replace(cohort.sample, weights=None)
        x, y = sample.basis(0), cases.y
        observations, rank, _ = x.shape
        values = np.concatenate([np.broadcast_to(x, (observations, rank, len(responses))), y], 1)
        weighed = self.precision(machine, sample.plan, responses, cases.weights, values)
        totals = np.moveaxis(multiply(x.swapaxes(0, 1), weighed), -1, 0)

        # T makes the information the identity, with the tested coordinates first.
        whiten = _whitening(totals[:, :, :rank])
        rows = self.hypothesis.functionals(sample).T
        turn = whiten @ tested_first(np.moveaxis(whiten.swapaxes(1, 2) @ rows, 0, -1))
        df = rows.shape[2]
        nuisance = turn[:, :, df:]
        restricted = nuisance @ (nuisance.swapaxes(1, 2) @ totals[:, :, rank:])

        # H^-1 (y - X beta_0) beside H^-1 X A, and then X_i' times those, summed within units.
        mixing = np.moveaxis(np.concatenate([-restricted, turn[:, :, :df]], axis=2), 0, -1)
        columns = np.einsum("nrk,rck->nck", weighed[:, :rank], np.ascontiguousarray(mixing))
        columns[:, 0] += weighed[:, rank]
        by_observation = (columns[:, :, None] * x[:, None]).reshape(observations, -1)
        by_unit = (self._members[:, cohort.units] @ by_observation).reshape(
            -1, 1 + df, rank, len(responses)
        )
        padded = np.zeros((len(responses), 1, self._rank, rank))
        padded[:, 0, slots(df, rank, self._df)] = turn.swapaxes(1, 2)
        turned = padded @ np.ascontiguousarray(by_unit.transpose(3, 1, 2, 0))
        return UnitTerms(turned[:, 0], turned[:, 1:])

    def _operands(self, terms: UnitTerms, df: Array, count: Array) -> Scores:
        (scores, information), q = terms, self._df
        share = np.einsum("kaau->ku", information[:, :, :q])
        squares = np.einsum("karu,karu->ku", information, information)
        leverage = np.where(share > _NO_INFORMATION, squares / share.clip(min=_NO_INFORMATION), 0)
        usable = (leverage.max(axis=1) < _FULL_LEVERAGE) & (count > df)
        weights = np.where(usable[:, None], 1 - leverage, 1)[:, None] ** -2.0

        # The statistic does not depend on the scores' scale, so their variance is made 1.
        variance = (weights * scores[:, :q]) @ scores[:, :q].swapaxes(1, 2)
        size = np.trace(variance, axis1=1, axis2=2)[:, None, None].clip(min=1e-300)
        usable &= np.trace(variance, axis1=1, axis2=2) > 0
        scores = scores / np.sqrt(size)
        parts: list[Any] = [
            scores.T,
            _slopes(scores, information, weights).transpose(3, 1, 2, 0),
            (variance / size).T,
            (count - df) / (df * np.maximum(count - 1, 1)),
            self.tables.reference(df, count - df, usable),
        ]
        return Scores(*parts)


def _slopes(scores: Array, information: Array, weights: Array) -> Array:
    """Give the kernel's g for each pair of tested rows a >= b, as (k, pairs, rank, units)."""
    weighted = weights[:, None] * information
    pairs = list(zip(*np.tril_indices(information.shape[1]), strict=True))
    slopes = np.empty((len(scores), len(pairs), *scores.shape[1:]))
    for pair, (a, b) in enumerate(pairs):
        slopes[:, pair] = (weighted[:, a] @ information[:, b].swapaxes(1, 2)) @ scores
        slopes[:, pair] -= scores[:, a, None] * weighted[:, b] + scores[:, b, None] * weighted[:, a]
    return slopes


def _whitening(information: Array) -> Array:
    """Give T with T'MT = I for each M, (k, rank, rank); or 0, where M is singular to rounding."""
    values, vectors = np.linalg.eigh(information)
    regular = values[:, :1] > _SINGULAR * values[:, -1:]
    return np.asarray(vectors / np.sqrt(np.where(regular, values, np.inf))[:, None])


def wild_bootstrap(reader: Reader, asked: Asked, units: Array, precision: Precision) -> Problem:
    hypothesis, responses, count = asked.hypothesis, asked.responses, int(units.max()) + 1
    df = reader.df(hypothesis.position)[responses]
    # A response loses no more units than observations.
    fewest = max(count - int(len(units) - reader.count[responses].min()), 2)
    rows, present = np.meshgrid(np.unique(df), np.arange(fewest, count + 1))
    tables = ZTables.of(rows, np.maximum(present - rows, 1), hypothesis.sides > 0)
    statistic = WildBootstrap(reader, hypothesis, units, precision, tables)
    scheme = Scheme.of(True, np.arange(count), None, False)
    portion = Portion(statistic, reader.alike_together(responses))
    return Problem(scheme, Deviates(hypothesis.sides), (portion,))
