"""What the responses reveal: missing-value codes, raw counts, and rows that are not independent."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from jaxanova._advice.sample import Sample, sampled_columns
from jaxanova._advice.weights import doubtful_weights
from jaxanova._design import codes
from jaxanova._design.groupings import Grouping, Variables
from jaxanova._design.identifiers import Likeness
from jaxanova._design.plan import Plan
from jaxanova._design.subject_advice import ignored_subjects, remedy
from jaxanova._design.suggestions import Units, mixed_call
from jaxanova._messages import Note, counted, listing
from jaxanova._typing import Array

__all__ = ["Sample", "advise_on_responses", "sampled_columns"]

_MOST_RESPONSES_WITH_CODES = 50
# Among more responses than this, whole numbers hit a code such as 99 by chance.
_FEW_RESPONSES = 20
_FEWEST_GENES = 100
# The variance of counts grows at least as fast as their mean; that of most else, hardly.
_LEAST_SLOPE_OF_COUNTS, _LEAST_RANGE_OF_MEANS = 0.7, 4
_SIGNIFICANT, _NOTABLE_CORRELATION = 1e-3, 0.15
# Responses may all be correlated, so together they count as no more than this many.
_INDEPENDENT_RESPONSES = 3


def advise_on_responses(plan: Plan, sample: Sample) -> list[Note]:
    """Run every check that needs the responses."""
    values = np.asarray(sample.values, float)
    values = np.where(np.isfinite(values), values, np.nan)
    sample = sample._replace(values=values)
    with np.errstate(all="ignore"):
        return [
            *_missing_codes(plan, sample),
            *_raw_counts(plan, sample),
            *_correlated_rows(plan, sample),
            *doubtful_weights(plan, sample),
        ]


def _missing_codes(plan: Plan, sample: Sample) -> Iterator[Note]:
    values, layout = sample.values, sample.layout
    extremes = np.stack([np.fmin.reduce(values), np.fmax.reduce(values)])
    suspects = np.flatnonzero(codes.is_missing_code(extremes).any(axis=0))
    responses: dict[float, list[int]] = {}
    for column in suspects[:_MOST_RESPONSES_WITH_CODES]:
        for code in codes.missing_codes(values[:, column]):
            responses.setdefault(code, []).append(int(column))
    found = [code for code in responses if _is_no_accident(code, values)]
    if not found:
        return
    columns = sorted({column for code in found for column in responses[code]})
    marked = np.asarray(np.isin(values[:, columns], found).any(axis=1))
    where = codes.rows_with(plan, marked)
    if not layout.shape:
        named = [repr(symbol.label) for symbol in plan.formula.responses]
        yield codes.missing_code_note(f"{(named or ['The response'])[0]} is", found, where)
        return
    examples = listing([layout.describe(int(sample.columns[column])) for column in columns[:3]])
    what = f"At least {counted(len(columns), layout.noun)} ({examples})"
    in_table = not layout.space and layout.labels(0) is not None and len(layout.shape) == 1
    verb = "is" if len(columns) == 1 else "are"
    yield codes.missing_code_note(f"{what} {verb}", found, where, in_table)


def _is_no_accident(code: float, values: Array) -> bool:
    """Among many responses, a code is much commoner than the numbers next to it."""
    if values.shape[1] <= _FEW_RESPONSES or abs(code) > 1e10:
        return True
    exact = np.count_nonzero(values == code)
    near = (np.abs(values - code) <= 5) & (values != code)
    neighbours = np.count_nonzero(near & (values % 1 == code % 1))
    whole_numbers = not np.nansum(values % 1)
    return bool(exact > neighbours and (exact > 2 or code < 0 or not whole_numbers))


def _raw_counts(plan: Plan, sample: Sample) -> Iterator[Note]:
    """Notice whole numbers whose variance grows with their mean, over a wide range of means."""
    values = sample.values
    if sample.layout.space or values.shape[1] < _FEWEST_GENES or (values < 0).any():
        return
    values = values[:, (values > 0).any(axis=0) & ~np.isnan(values).any(axis=0)]
    mean, variance = values.mean(axis=0), values.var(axis=0)
    positive, varies = values[values > 0], variance > 0
    # Programs that share reads among genes leave some counts fractional.
    if varies.sum() < _FEWEST_GENES / 2 or np.mean(positive % 1 == 0) < 0.5:
        return
    low, high = np.quantile(mean, [0.1, 0.9])
    if high < max(_LEAST_RANGE_OF_MEANS * low, 10):
        return
    slope = np.polyfit(np.log(mean[varies]), np.log(variance[varies]), 1)[0]
    if slope > _LEAST_SLOPE_OF_COUNTS:
        yield Note(
            "The responses look like raw counts: whole numbers whose variance grows with their "
            "mean. Samples that were sequenced more deeply then differ in every gene. For "
            f"sequencing counts, {_remedy_for_counts(plan)}."
        )


def _remedy_for_counts(plan: Plan) -> str:
    """Weights by sample need a mixed model for repeated measures, which is not moderated."""
    voom = "fit the log counts and weights of voom()"
    if plan.options.subject:
        variables, columns = Variables.of_plan(plan), plan.options.subject
        subjects = Grouping(np.repeat(np.arange(len(plan.rows)), plan.rows.shape[1]))
        if subjects.pairs:
            call = mixed_call(variables, Units(columns, subjects))
            return f"{voom}; leave out subject= and call {call}"
    if plan.random:
        return f"{voom}, with random terms such as (1 | subject) in place of random="
    return voom if plan.formula.random else f"{voom}, with moderate=True"


def _correlated_rows(plan: Plan, sample: Sample) -> Iterator[Note]:
    """Settle whether a column that numbers the rows of each condition identifies subjects."""
    values = sample.values[:, ~np.isnan(sample.values).any(axis=0)]
    if plan.rows.shape[1] > 1 or plan.random or plan.formula.random or not values.size:
        return
    variables = Variables.of_plan(plan)
    candidates = ignored_subjects(plan, variables)
    if not candidates or candidates[0].likeness > Likeness.POSSIBLE:
        return  # The table alone has given its advice.
    basis = plan.strata[0].basis
    weighted = values * plan.root_weights[:, None]
    residuals = weighted - basis @ (basis.T @ weighted)
    residuals = residuals[:, residuals.std(axis=0) > 1e-10 * np.abs(weighted).max(axis=0)]
    for found in candidates if residuals.size else ():
        if correlation := _intraclass_correlation(residuals, basis, found.rows):
            yield Note(
                f"{found.summary}, and rows with the same value are correlated (r = "
                f"{correlation:.2f}), but they are analysed as independent. If it identifies "
                f"subjects or blocks, {remedy(plan, variables, found)}."
            )
            return


def _intraclass_correlation(residuals: Array, basis: Array, groups: Grouping) -> float:
    """Give the responses' pooled correlation within groups, or 0 unless it is plain to see.

    It is (F - 1) / (F - 1 + m), from the F of the groups' means and their mean size m.
    """

    def between(columns: Array) -> Array:
        totals = np.zeros((groups.count, columns.shape[1]))
        np.add.at(totals, groups.codes, columns)
        return np.asarray((totals**2 / groups.sizes[:, None]).sum(axis=0))

    share = np.mean(between(residuals) / np.square(residuals).sum(axis=0))
    df_between = groups.count - between(basis).sum()
    df_within = len(basis) - basis.shape[1] - df_between
    if min(df_between, df_within) < 1:
        return 0.0
    f = (share / df_between) / (max(1 - share, 1e-12) / df_within)
    copies = 1 if residuals.shape[1] < _FEW_RESPONSES else _INDEPENDENT_RESPONSES
    p = special.fdtrc(copies * df_between, copies * df_within, f)
    correlation = float((f - 1) / (f - 1 + groups.sizes.mean()))
    return correlation if p < _SIGNIFICANT and correlation > _NOTABLE_CORRELATION else 0.0
