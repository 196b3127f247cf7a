"""A variance for each group of independent observations.

The variances are estimated by REML, and the coefficients by generalised least squares, as by
nlme's `gls` with `varIdent`. Welch's and Satterthwaite's df follow from the covariance of the log
variances, and from each group's share of an estimate's variance.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np

from jaxanova._design.plan import Plan
from jaxanova._design.sample import Sample
from jaxanova._engine.machine import Machine
from jaxanova._engine.tiles import map_responses
from jaxanova._kernels import variance_groups as kernels
from jaxanova._messages import Note
from jaxanova._models.answers import Exchangeable, Resampling, Variances
from jaxanova._models.cohorts import Part
from jaxanova._models.generalised import Generalised, Wald, padded
from jaxanova._models.observations import Observations
from jaxanova._models.records import Record, contract, take
from jaxanova._models.small_matrices import in_runs, quadratic
from jaxanova._models.status import Status
from jaxanova._models.variance_groups_constrained import (
    WIDEST_RATIO,
    Constrained,
    WaldTraces,
    is_smaller,
)
from jaxanova._models.variance_groups_design import (
    Groups,
    Split,
    check_groups,
    groups_of,
    split_parameters,
)
from jaxanova._models.variance_groups_shares import OwnShares, SplitShares, is_small
from jaxanova._models.welch import welch_f
from jaxanova._typing import Array

# With fewer df in a group, a test at 5% of a shared effect errs in 7% of responses or more.
_FEWEST_DF_TO_WEIGH = 4.5


class ByGroup(Generalised[Record]):
    """What variance groups have in common with and without `subject=`."""

    name = "variance groups"
    has_sums_of_squares = False
    weighted_hypotheses = True

    @classmethod
    def fit(cls, observations: Observations) -> Self:
        check_groups(observations.task.plan)
        return super().fit(observations)

    @functools.cached_property
    def groups(self) -> Groups:
        return groups_of(self.plan, self.plan.options.variance_groups)

    def groups_in(self, units: Array) -> Groups:
        """Give the groups as a cohort has them, which may have lost some."""
        kept, codes = np.unique(self.groups.codes[units], return_inverse=True)
        return Groups([self.groups.names[code] for code in kept], codes)

    def by_group(self, get: Callable[[Record], Array]) -> Array:
        """Lay out values of the cohorts' own groups as (groups, responses); NaN if one is lost."""
        values = np.full((len(self.groups.names), self.size), np.nan)
        for cohort, record in zip(self.cohorts.groups, self.solutions, strict=True):
            kept = np.unique(self.groups.codes[cohort.units])
            values[np.ix_(kept, cohort.members.columns)] = get(record)
        return values

    @property
    def grouping(self) -> str:
        return ":".join(self.plan.options.variance_groups)

    def components(self, variances: Array) -> dict[str, Array]:
        names = [f"Residual[{name}]" for name in self.groups.names]
        return dict(zip(names, variances, strict=True))

    def standard_deviation(self) -> Array:
        """Give the root of the groups' mean variance, whatever their sizes."""
        variances = np.array(list(self.variance_components().values()))
        count = np.count_nonzero(~np.isnan(variances), axis=0)
        return np.asarray(np.sqrt(np.nansum(variances, axis=0) / np.where(count, count, np.nan)))

    def resampling(self) -> Resampling:
        return Exchangeable(groups=self.groups.codes)


class VarianceGroupsFit(NamedTuple):
    """Responses with gaps or weights keep their `information`, or their `weights` if smaller."""

    coefficients: Array  # (rank, k)
    status: Array
    variances: Array  # (groups, k); NaN for a group that the response lacks
    log_covariance: Array  # (groups, groups, k), of the log variances
    information: Array | None = None  # (rank, rank, groups, k)
    weights: Array | None = None  # (units, k)


class VarianceGroups(ByGroup[VarianceGroupsFit]):
    error_name = "Welch"
    record_type = VarianceGroupsFit

    @classmethod
    def solve(
        cls, machine: Machine, plan: Plan, y: Array, weights: Array | None
    ) -> VarianceGroupsFit:
        assert weights is None, "responses with weights of their own go to solve_cohort"
        design = _split_design(plan, groups_of(plan, plan.options.variance_groups))
        work = (len(design.members) * len(design.shared)) ** 2
        found = map_responses(machine, kernels.fit_complete, design, y, work=work)
        return _record(plan, found)

    @classmethod
    def solve_cohort(
        cls, machine: Machine, sample: Sample, units: Array, y: Array, weights: Array
    ) -> VarianceGroupsFit:
        plan, height = sample.plan, len(sample.whole.rows)
        groups, columns = groups_of(plan, plan.options.variance_groups), _columns(plan)
        count, rank = len(groups.names), len(columns)
        columns, members = padded(columns, height, 1), padded(groups.members, height, 1)
        design = kernels.WholeDesign(columns, columns[:, None] * columns, _shifts(plan), members)
        arrays = padded(y, height), padded(weights, height)
        work = max((count * rank) ** 2, count * height)
        found = map_responses(machine, kernels.fit_weighted, design, *arrays, work=work)
        if count * rank**2 < len(weights):
            return _record(plan, found)._replace(information=_information(plan, groups, weights))
        return _record(plan, found)._replace(weights=weights)

    def _shares(self, part: Part, record: VarianceGroupsFit) -> OwnShares | SplitShares:
        information = record.information
        if record.weights is not None:
            information = _information(part.sample.plan, self.groups_in(part.units), record.weights)
        if information is None:
            return SplitShares(self._complete_split, record.variances)
        return OwnShares(information, record.variances)

    @functools.cached_property
    def _complete_split(self) -> Split:
        return split_parameters(self.plan.strata[0], self.groups)

    def row_variances(self, part: Part, record: VarianceGroupsFit, rows: Array) -> Variances:
        """Satterthwaite's df are 2 / var(log V), by the delta method."""
        shares = self._shares(part, record).diagonals(rows)
        variance = shares.sum(axis=0)
        with np.errstate(all="ignore"):
            shares /= variance
            turned = np.einsum("ghk,hqk->gqk", record.log_covariance, shares)
            return Variances(variance, 2 / np.einsum("gqk,gqk->qk", turned, shares))

    def term_work(self, position: int) -> int:
        """`wald` divides its own work, so complete responses need not come in small parts."""
        return 1

    def wald(self, part: Part, record: VarianceGroupsFit, rows: Array) -> Wald:
        groups, rank = len(record.variances), rows.shape[1]
        if part.sample.present is not None:
            work = groups * max(rank**2, groups)
        elif constrained := self._constrained(rows):
            work = groups * max(constrained.free.shape[1] ** 2, len(constrained.free), groups)
            return in_runs(
                functools.partial(self._welch_under, constrained, part), record, rows, work
            )
        elif is_small(groups, rows):
            work = groups * max(len(rows), len(self._complete_split.shared), groups) ** 2
        else:
            work = max(rank, groups) ** 2
        return in_runs(functools.partial(self._welch, part), record, rows, work)

    def _constrained(self, rows: Array) -> Constrained | None:
        """Give the model under a hypothesis, if it has fewer parameters than that has rows."""
        if rows.shape[2] > 1:
            return None
        constrained = Constrained.of(self._complete_split, rows[:, :, 0])
        return constrained if is_smaller(constrained) else None

    def _welch_under(
        self, constrained: Constrained, part: Part, record: VarianceGroupsFit, rows: Array
    ) -> Wald:
        variances = record.variances
        found = _welch_f(constrained.test(record.coefficients, variances), record, len(rows))
        if (apart := variances.max(axis=0) > WIDEST_RATIO * variances.min(axis=0)).any():
            f, df_den, _ = self._welch(part, take(record, apart), rows)
            np.place(found.f, apart, f)
            np.place(np.asarray(found.df_den), apart, df_den)
        return found

    def _welch(self, part: Part, record: VarianceGroupsFit, rows: Array) -> Wald:
        precision, first, second = self._shares(part, record).traces(rows)
        statistic = quadratic(precision, contract(rows, record.coefficients))
        return _welch_f(WaldTraces(statistic, first, second), record, len(rows))

    def variance_components(self) -> dict[str, Array]:
        return self.components(self.by_group(lambda record: record.variances))

    def notes(self, noun: str) -> Iterator[Note]:
        yield from super().notes(noun)
        df = self.groups.residual_df(self.plan.strata[0])
        if len(self._complete_split.shared) and df.min() < _FEWEST_DF_TO_WEIGH:
            yield Note(
                f"The variance group {self.groups.names[df.argmin()]!r} has {df.min():.2g} "
                "residual df. Its weight in the effects that the groups share is then uncertain, "
                "and p is likely to be too small. Confirm it with permute(), or merge small groups."
            )

    def heading(self) -> Iterator[str]:
        yield f"A variance for each level of {self.grouping}; Welch's F and Satterthwaite's df"

    def methods(self) -> Iterator[str]:
        yield (
            f"Each level of {self.grouping} had its own residual variance, estimated for each "
            "response by restricted maximum likelihood. Terms were tested by Welch's (1951) F, "
            "generalised to the linear model, and contrasts with Satterthwaite's degrees of "
            "freedom."
        )


def _welch_f(found: WaldTraces, record: VarianceGroupsFit, q: int) -> Wald:
    """The relative error of V is the sum of M_g times the error of log sigma_g^2."""
    a = np.einsum("ghk,ghk->k", found.second, record.log_covariance)
    b = quadratic(record.log_covariance, found.first)
    return welch_f(found.statistic, q, a, b)


def _record(plan: Plan, found: kernels.Solution[Array]) -> VarianceGroupsFit:
    causes = {
        Status.TOO_FEW: found.too_few,
        Status.EXACT: found.exact,
        Status.NOT_CONVERGED: ~found.converged,
    }
    return VarianceGroupsFit(
        found.coefficients + np.outer(plan.constant, found.shift),
        np.select(list(causes.values()), list(map(int, causes)), 0).astype(np.int8),
        found.variances,
        found.log_covariance,
    )


def _columns(plan: Plan) -> Array:
    """Give the plan's basis, (rank, units), without the table's weights."""
    return np.asarray(plan.strata[0].basis.T / plan.root_weights)


def _shifts(plan: Plan) -> Array:
    return np.array(float(plan.absorbs_shift))


def _information(plan: Plan, groups: Groups, weights: Array) -> Array:
    """Give each group's X'WX, (rank, rank, groups, k)."""
    columns, blocks = _columns(plan), []
    for inside in groups.members > 0:
        own = columns[:, inside]
        blocks.append(np.tensordot(own[:, None] * own, weights[inside], 1))
    return np.stack(blocks, axis=2)


def _split_design(plan: Plan, groups: Groups) -> kernels.SplitDesign[Array]:
    stratum, members = plan.strata[0], groups.members
    split = split_parameters(stratum, groups)
    return kernels.SplitDesign(
        columns=stratum.basis.T,
        root_weights=plan.root_weights,
        shifts=_shifts(plan),
        members=members,
        shared=split.shared,
        pieces=(split.shared @ stratum.basis.T)[:, None] * members,
        information=split.information,
        sizes=members.sum(axis=1) - [len(basis) for basis in split.own],
    )
