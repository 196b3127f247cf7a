"""Repeated measures in which each group of subjects has a covariance matrix of its own.

The coefficients are those of least squares. An estimate is then a sum over subjects of z_i'y_i,
for y_i a subject's scores, and has the variance sum z_i' Sigma_g z_i. Each Sigma_g is estimated
from its group's residuals. Tests are Welch's and James's, as Johansen (1980), Biometrika 67:85,
gives them, and need no sphericity.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxanova._design.plan import Plan
from jaxanova._design.strata import Stratum
from jaxanova._design.triangular import multiply, solve_transposed, weighted_root
from jaxanova._engine.machine import Machine
from jaxanova._engine.threads import in_threads
from jaxanova._kernels.variance_groups import NO_DF
from jaxanova._messages import Note, counted
from jaxanova._models import records
from jaxanova._models.answers import Variances
from jaxanova._models.cohorts import Part
from jaxanova._models.generalised import Wald
from jaxanova._models.observations import pieces
from jaxanova._models.small_matrices import in_runs, invert, quadratic
from jaxanova._models.status import Status
from jaxanova._models.variance_groups import ByGroup
from jaxanova._models.variance_groups_design import Groups, groups_of
from jaxanova._models.welch import welch_f
from jaxanova._typing import Array

# A row ignores a score if less than this share of its squared length lies in it.
_OUTSIDE = 1e-18
# Residuals this small beside the responses are rounding.
_ROUNDING = 1e-14
# With fewer df than this for each score of a test, the smallest group makes it too liberal.
_DF_PER_SCORE = 3
_VALUES_AT_ONCE = 250_000


class RepeatedGroupsFit(NamedTuple):
    coefficients: Array  # (coordinates, k)
    status: Array
    covariances: Array  # (groups, scores, scores, k); zeros for a group that the response lacks
    df: Array  # (groups, scores, k); infinite for such a group
    weights: Array | None  # (units, k)


class _Solver(NamedTuple):
    """A stratum's least squares under some weights. If they are shared, k is 1."""

    influence: Array  # (rank, units, k): turns weighted scores into coefficients
    leverage: Array  # (units, k)


def _solver(stratum: Stratum, weights: Array | None) -> _Solver:
    if weights is None or not stratum.rank:
        orthonormal = stratum.basis.T[:, :, None]
        return _Solver(orthonormal, np.square(orthonormal).sum(axis=0))
    basis = (stratum.basis / stratum.root_weights[:, None])[:, :, None]
    half = solve_transposed(weighted_root(basis, weights), np.eye(stratum.rank)[:, :, None])
    orthonormal = multiply(half, basis.swapaxes(0, 1)) * np.sqrt(weights)
    return _Solver(multiply(half.swapaxes(0, 1), orthonormal), np.square(orthonormal).sum(axis=0))


def _solve(plan: Plan, groups: Groups, y: Array, weights: Array | None) -> RepeatedGroupsFit:
    """Fit responses of shape (units, cells, k). Sigma_g = E_g'E_g / sum(1 - leverage)."""
    roots = plan.root_weights[:, None] if weights is None else np.sqrt(weights)
    present, members = roots > 0, groups.members
    shift = np.einsum("uk,uk->k", present, y[:, 0]) / present.sum(axis=0) * plan.absorbs_shift
    z = (y - shift) * roots[:, None]
    coefficients, residuals, dfs = [], [], []
    for stratum in plan.strata:
        scores, solver = stratum.contrasts.T @ z, _solver(stratum, weights)
        fitted = multiply(solver.influence, scores)
        basis = stratum.basis / stratum.root_weights[:, None]
        residuals.append(scores - np.tensordot(basis, fitted, 1) * roots[:, None])
        coefficients.append(fitted.reshape(-1, len(shift)))
        df = np.where(members @ present > 0, members @ (present - solver.leverage), np.inf)
        dfs += [df] * stratum.scores
    df = np.broadcast_to(np.stack(dfs, axis=1), (len(members), len(dfs), len(shift)))
    errors = np.concatenate(residuals, axis=1)
    products = np.array([np.einsum("uak,ubk->abk", errors[m], errors[m]) for m in members > 0])
    size = (
        np.square(z).sum(axis=(0, 1)) + np.square(shift) * np.square(roots).sum(axis=0) * z.shape[1]
    )
    # The tests of one stratum stand even if another is fitted exactly, as in centred data.
    vanished = np.einsum("gaak->gak", products) <= _ROUNDING**2 * size
    causes = {
        Status.TOO_FEW: (df < NO_DF).any(axis=(0, 1)),
        Status.EXACT: (vanished & np.isfinite(df)).all(axis=1).any(axis=0),
    }
    scale = np.where(vanished, 0, 1 / np.sqrt(np.maximum(df, NO_DF)))
    return RepeatedGroupsFit(
        np.vstack(coefficients) + np.outer(plan.constant, shift),
        np.select(list(causes.values()), list(map(int, causes)), 0).astype(np.int8),
        products * scale[:, :, None] * scale[:, None],
        df,
        weights,
    )


class _Loadings(NamedTuple):
    """How rows depend on the scores that any of them involves."""

    z: Array  # (rows, scores, units, k or 1)
    covariances: Array  # (groups, scores, scores, k)
    df: Array  # (rows, groups, k): the fewest of any score that the row involves


def _loadings(plan: Plan, record: RepeatedGroupsFit, rows: Array) -> _Loadings:
    lengths, columns, used = np.square(rows).sum(axis=1), [], []
    for stratum, own in plan.coordinate_parts:
        block = rows[:, own].reshape(len(rows), stratum.rank, stratum.scores, rows.shape[2])
        involved = (np.square(block).sum(axis=1) > _OUTSIDE * lengths[:, None]).any(axis=2)
        used.append(involved)
        if involved.any():
            influence = _solver(stratum, record.weights).influence
            columns += [
                multiply(block[:, :, a], influence) for a in np.flatnonzero(involved.any(0))
            ]
    uses = np.hstack(used)
    scores = np.flatnonzero(uses.any(axis=0))
    z = np.stack(columns, axis=1) if columns else np.zeros((len(rows), 0, len(plan.rows), 1))
    df = np.array([record.df[:, row].min(axis=1, initial=np.inf) for row in uses])
    return _Loadings(z, record.covariances[:, scores[:, None], scores], df)


class RepeatedGroups(ByGroup[RepeatedGroupsFit]):
    error_name = "Welch-James"
    record_type = RepeatedGroupsFit

    @classmethod
    def solve(
        cls, machine: Machine, plan: Plan, y: Array, weights: Array | None
    ) -> RepeatedGroupsFit:
        groups = groups_of(plan, plan.options.variance_groups)

        def solve(run: slice) -> RepeatedGroupsFit:
            cube = y[:, run].astype(float).reshape(*plan.rows.shape, -1)
            return _solve(plan, groups, cube, None if weights is None else weights[:, run])

        runs = pieces(y.shape[1], len(y), machine, _VALUES_AT_ONCE)
        return records.join(list(in_threads(solve, runs, machine.threads)))

    def parts(self, work: int, span: slice = records.ALL) -> Iterator[Part]:
        """Leave room for each row's loadings on every observation."""
        rows = max(1, work // len(self.plan.constant))
        return super().parts(max(work, rows * self.plan.rows.size // 4), span)

    def row_variances(self, part: Part, record: RepeatedGroupsFit, rows: Array) -> Variances:
        """Satterthwaite's df are (sum V_g)^2 / sum(V_g^2 / df_g)."""
        z, covariances, df = _loadings(part.sample.plan, record, rows)
        shares = np.empty(df.shape)
        for g, inside in enumerate(self.groups_in(part.units).members > 0):
            products = np.einsum("qauk,qbuk->qabk", z[:, :, inside], z[:, :, inside])
            shares[:, g] = np.einsum("qabk,abk->qk", products, covariances[g])
        variance = shares.sum(axis=1)
        with np.errstate(all="ignore"):
            return Variances(variance, 1 / (np.square(shares / variance[:, None]) / df).sum(axis=1))

    def wald(self, part: Part, record: RepeatedGroupsFit, rows: Array) -> Wald:
        units, cells = part.sample.plan.rows.shape
        work = len(rows) * cells * max(len(rows) * cells, 0 if record.weights is None else units)
        return in_runs(functools.partial(self._welch_james, part), record, rows, work)

    def _welch_james(self, part: Part, record: RepeatedGroupsFit, rows: Array) -> Wald:
        """Find the a and b of `welch_f`, taking each Sigma_g to have a Wishart distribution.

        With Y_rs = Z_r'Z_s Sigma over a group's subjects, that group adds tr Y_rs to V_rs, and
        (tr(Y_rs Y_tu) + tr(Y_rs Y_ut)) / df to the covariance of V_rs and V_tu.
        """
        z, covariances, by_row = _loadings(part.sample.plan, record, rows)
        df, shares = by_row.min(axis=0), []
        for g, inside in enumerate(self.groups_in(part.units).members > 0):
            products = np.einsum("rauk,sbuk->rsabk", z[:, :, inside], z[:, :, inside])
            shares.append(np.einsum("rsabk,bck->rsack", products, covariances[g]))
        precision = invert(np.sum([np.einsum("rsaak->rsk", share) for share in shares], axis=0))
        a, b = np.zeros((2, precision.shape[2]))
        for share, own_df in zip(shares, df, strict=True):
            relative = np.einsum("rtk,tsabk->rsabk", precision, share)
            turned = np.einsum("rtabk,stk->rsabk", relative, precision)
            a += np.einsum("rsabk,srbak->k", relative, relative) / own_df
            a += np.einsum("rsabk,rsbak->k", turned, share) / own_df
            trace = np.einsum("rrabk->abk", relative)
            b += 2 * np.einsum("abk,bak->k", trace, trace) / own_df
        statistic = quadratic(precision, records.contract(rows, record.coefficients))
        too_few = (df < min(len(rows), z.shape[1]) - NO_DF).any(axis=0) & (z.shape[1] > 1)
        # With several scores b can be less than a. Johansen's approximation takes them as equal.
        return welch_f(np.where(too_few, np.nan, statistic), len(rows), a, np.maximum(a, b))

    def variance_components(self) -> dict[str, Array]:
        """Give each group's variance of one observation, averaged over the conditions."""

        def average(record: RepeatedGroupsFit) -> Array:
            variance = np.einsum("gaak->gk", record.covariances) / self.plan.rows.shape[1]
            return np.where(np.isfinite(record.df[:, 0]), variance, np.nan)

        return self.components(self.by_group(average))

    def notes(self, noun: str) -> Iterator[Note]:
        yield from super().notes(noun)
        for stratum, scores in zip(self.plan.strata, self.plan.score_slices, strict=True):
            if stratum.model.terms:
                yield from self._stratum_notes(stratum, scores, noun)

    def _stratum_notes(self, stratum: Stratum, scores: slice, noun: str) -> Iterator[Note]:
        d, df = stratum.scores, self.groups.residual_df(stratum)
        within = ":".join(stratum.within)
        terms = f"terms with {within}" if within else "between-subject terms"
        flat = sum(
            np.count_nonzero(~record.covariances[:, scores, scores].any(axis=(0, 1, 2)))
            for record in self.solutions
        )
        if flat:
            yield Note(f"No F for {terms} in {counted(int(flat), noun)}: fitted exactly.")
        if d == 1:
            return
        own_df = self.by_group(lambda record: record.df[:, scores.start])
        if short := int(np.count_nonzero((own_df < d - NO_DF).any(axis=0))):
            yield Note(
                f"No F for {terms} in {counted(short, noun)}: each variance group needs {d} "
                "residual df or more. Test single contrasts, or fit without variance_groups and "
                "give them to permute()."
            )
        if d - NO_DF <= df.min() < _DF_PER_SCORE * d - NO_DF:
            yield Note(
                f"The variance group {self.groups.names[df.argmin()]!r} has {df.min():.3g} "
                f"residual df, few for {d} contrasts of {within}, so p for {terms} is likely to be "
                "too small. Confirm it with permute()."
            )

    def heading(self) -> Iterator[str]:
        yield (
            f"A covariance matrix for each level of {self.grouping}; Welch-James tests, which "
            "need no sphericity"
        )

    def methods(self) -> Iterator[str]:
        yield (
            f"The subjects of each level of {self.grouping} had their own unstructured covariance "
            "matrix, estimated for each response. Terms were tested by the Welch-James procedure "
            "(Johansen, 1980), which does not assume sphericity, and contrasts with "
            "Satterthwaite's degrees of freedom."
        )
