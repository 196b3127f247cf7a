"""Notice groups whose variances differ enough, given their sizes, to distort an ordinary F test.

One response says little about a variance, but a sample of responses gives every unit's typical
squared residual. A warning needs both that these differ between groups, beyond their differences
within groups, and that some term's F would be biased by it.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxanova._design.plan import Plan
from jaxanova._design.strata import Stratum
from jaxanova._design.triangular import multiply, solve_transposed, weighted_root
from jaxanova._messages import Note
from jaxanova._models.cases import Cases
from jaxanova._models.variance_groups_design import Groups
from jaxanova._typing import Array

_FEWEST_RESPONSES, _MOST_RESPONSES = 20, 200
# The multiplications for all fits of single responses, and the values that they hold at once.
_MOST_WORK, _MOST_VALUES = 10**9, 4_000_000
_FEWEST_GROUP_DF = 3
# The groups must differ at this level, with units as the replicates.
_EVIDENCE = 1e-4
# A test at 5% is distorted if its true rate is outside these bounds.
_NOMINAL, _LOWEST_RATE, _HIGHEST_RATE = 0.05, 0.0125, 0.08
# Residuals whose squares are this small beside the response's are rounding.
_ROUNDING = 1e-24
_ROUNDS = 5


class _Finding(NamedTuple):
    factors: tuple[str, ...]
    groups: Groups
    variances: Array
    term: str
    rate: float


def unequal_variance_notes(plan: Plan, values: Array, weights: Array | None) -> Iterator[Note]:
    """Warn of the worst distortion that a sample of responses shows.

    `values`, with NaN in gaps, and any `weights` by response are (the plan's observations, k).
    """
    options = plan.options
    modelled = options.variance_groups or options.known_variances
    if modelled or options.random or plan.formula.random or options.varying:
        return
    cases, findings = _cases(plan, values, weights), []
    for stratum in plan.strata:
        candidates = list(_groupings(stratum))
        if not candidates or cases.y.shape[2] < _FEWEST_RESPONSES:
            continue
        squares, df = _squared_residuals(stratum, cases)
        if squares.shape[1] < _FEWEST_RESPONSES:
            continue
        for factors, groups in candidates:
            variances, typical = _relative_variances(groups, squares, df)
            # Chance makes variances normal as cube roots, and units that differ do so as logs.
            scales = np.cbrt(typical), np.log(np.maximum(typical, _ROUNDING))
            if all(_groups_differ(groups, values) for values in scales):
                rates = _error_rates(stratum, variances[groups.codes])
                findings += [_Finding(factors, groups, variances, *pair) for pair in rates]
    liberal = [finding for finding in findings if finding.rate > _HIGHEST_RATE]
    strict = [finding for finding in findings if finding.rate < _LOWEST_RATE]
    # Rounding lets the simpler grouping, which comes first, win where two tell the same story.
    if liberal:
        yield _note(max(liberal, key=lambda finding: round(np.log(finding.rate) * 4)))
    elif strict:
        yield _note(strict[0])


def _cases(plan: Plan, values: Array, weights: Array | None) -> Cases:
    """Keep some of the responses that vary, by unit."""
    varying = np.flatnonzero(np.fmax.reduce(values) > np.fmin.reduce(values))
    columns = varying[:: 1 + len(varying) // (_MOST_RESPONSES + 1)]
    y = values[:, columns].astype(float).reshape(*plan.rows.shape, len(columns))
    by_unit = plan.weights[plan.rows[:, :1]]
    if weights is not None:
        by_unit = weights[:: plan.rows.shape[1], columns].astype(float)
    present = np.isfinite(y).all(axis=1) & (by_unit > 0)
    return Cases(np.where(present[:, None], y, 0), np.where(present, by_unit, 0), {})


def _groupings(stratum: Stratum) -> Iterator[tuple[tuple[str, ...], Groups]]:
    """Yield the cells of each term's factors, if they differ in size and all have enough df."""
    model = stratum.model
    named = {tuple(name for name in model.factors if name in t.factors) for t in model.terms}
    for factors in sorted(named - {()}, key=lambda names: (len(names), names)):
        cells, codes = model.cells(factors)
        groups = Groups([":".join(model.levels(factors, cell)) for cell in cells], codes)
        if np.ptp(np.bincount(codes)) and groups.residual_df(stratum).min() >= _FEWEST_GROUP_DF:
            yield factors, groups


def _squared_residuals(stratum: Stratum, cases: Cases) -> tuple[Array, Array]:
    """Give each unit's weighted squared residual and its df, both (units, usable responses)."""
    present, roots = cases.weights > 0, np.sqrt(cases.weights)[:, None]
    own = np.flatnonzero(
        ~np.isclose(roots[:, 0], stratum.root_weights[:, None], atol=0).all(axis=0)
    )
    with np.errstate(all="ignore"):
        scores = stratum.contrasts.T @ (cases.y / np.abs(cases.y).max(axis=(0, 1)))
        coordinates = np.tensordot(stratum.basis.T, roots * scores, 1)
        residuals = roots * scores - np.tensordot(stratum.basis, coordinates, 1)
        # Responses with weights or gaps of their own each need a fit, and only some may get one.
        residuals[:, :, own] = np.nan
        size = max(stratum.basis.size, 1)
        own = own[: max(_FEWEST_RESPONSES, _MOST_WORK // (size * max(stratum.rank, 1)))]
        for start in range(0, len(own), step := max(_MOST_VALUES // size, 1)):
            part = own[start : start + step]
            residuals[:, :, part] = _residuals(stratum, scores[:, :, part], cases.weights[:, part])
        squares = np.square(residuals).sum(axis=1)
        usable = squares.sum(axis=0) > _ROUNDING * np.square(roots * scores).sum(axis=(0, 1))
    # The design's own leverages are near enough for responses with a few gaps.
    df = present * (1 - np.square(stratum.basis).sum(axis=1, keepdims=True))
    usable &= np.isfinite(squares).all(axis=0) & (present.mean(axis=0) > 0.5)
    return squares[:, usable], df[:, usable]


def _residuals(stratum: Stratum, scores: Array, weights: Array) -> Array:
    """Give the weighted residuals of responses that each have their own weights."""
    basis = (stratum.basis / stratum.root_weights[:, None])[:, :, None]
    half = solve_transposed(weighted_root(basis, weights), np.eye(stratum.rank)[:, :, None])
    totals = multiply(basis.swapaxes(0, 1), scores * weights[:, None])
    coefficients = multiply(half.swapaxes(0, 1), multiply(half, totals))
    return np.asarray(np.sqrt(weights)[:, None] * (scores - multiply(basis, coefficients)))


def _relative_variances(groups: Groups, squares: Array, df: Array) -> tuple[Array, Array]:
    """Fit squares = df x a group's variance x a response's scale; give the units' too."""
    members, variances = groups.members, np.ones(len(groups.names))
    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            scales = (1 / variances[groups.codes]) @ squares / df.sum(axis=0)
            by_unit = squares @ (1 / scales)
            variances = members @ by_unit / (members @ df.sum(axis=1))
            variances = np.maximum(variances / variances.max(), _ROUNDING)
        return variances, np.where(df.sum(axis=1) > 1e-6, by_unit / df.sum(axis=1), np.nan)


def _groups_differ(groups: Groups, typical: Array) -> bool:
    """Apply a one-way F test to a value of each unit."""
    known = np.isfinite(typical)
    values, codes = typical[known], groups.codes[known]
    sizes = np.bincount(codes, minlength=len(groups.names))
    if sizes.min() < 2:
        return False
    means = np.bincount(codes, values) / sizes
    between, within = (
        sizes @ np.square(means - values.mean()),
        np.square(values - means[codes]).sum(),
    )
    if not between + within > 0:
        return False
    df, df_den = len(sizes) - 1, len(values) - len(sizes)
    return bool(special.betainc(df_den / 2, df / 2, within / (between + within)) < _EVIDENCE)


def _error_rates(stratum: Stratum, variances: Array) -> Iterator[tuple[str, float]]:
    """Yield each term's false-positive rate, from the bias E[MS term] / E[MS error] of its F."""
    unexplained = 1 - np.square(stratum.basis).sum(axis=1)
    error, d = variances @ unexplained / unexplained.sum(), stratum.scores
    for term, hypothesis, tested in zip(stratum.model.terms, stratum.hypotheses, stratum.tested):  # noqa: B905
        if not hypothesis.df or not (term.variables or stratum.within):
            continue
        bias = variances @ np.square(stratum.basis @ tested).sum(axis=1) / hypothesis.df / error
        df, df_den = hypothesis.df * d, stratum.df_residual * d
        critical = special.fdtri(df, df_den, 1 - _NOMINAL)
        yield hypothesis.label, float(special.fdtrc(df, df_den, critical / bias))


def _note(finding: _Finding) -> Note:
    names, sizes = finding.groups.names, np.bincount(finding.groups.codes)
    high, low = finding.variances.argmax(), finding.variances.argmin()
    ratio = np.sqrt(finding.variances[high] / finding.variances[low])
    times = f"{ratio:.1f}" if ratio < 100 else "over 100"
    option = repr(finding.factors[0] if len(finding.factors) == 1 else list(finding.factors))
    effect = f"about {finding.rate:.0%} of null responses will have p < 0.05"
    if finding.rate < _NOMINAL:
        effect = "p will be too large, and power lost,"
    return Note(
        f"The groups of {':'.join(finding.factors)} differ in size and in variance: the SD of "
        f"{names[high]!r} (n = {sizes[high]}) is typically {times} times that of {names[low]!r} "
        f"(n = {sizes[low]}). With one variance for all, {effect} for {finding.term!r}. Give each "
        f"group its own: variance_groups={option}, or on the command line --unequal-variances "
        f"{','.join(finding.factors)}."
    )
