"""What the responses reveal: missing-value codes, raw counts, and rows that are not independent."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from jaxanova._advice.dependence import copied_rows, correlated_rows, missing_random_effects
from jaxanova._advice.sample import Sample, sampled_columns
from jaxanova._advice.weights import doubtful_weights
from jaxanova._design import codes
from jaxanova._design.groupings import Grouping, Variables
from jaxanova._design.plan import Plan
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
# Rounded volumes of an atlas's regions are like counts, but are fewer, and never small.
_MORE_THAN_REGIONS, _SMALL_COUNT = 450, 10


def advise_on_responses(plan: Plan, sample: Sample, said: Sequence[Note] = ()) -> list[Note]:
    """Run every check that needs the responses. `said` are the notes that there are already."""
    values = np.asarray(sample.values, float)
    values = np.where(np.isfinite(values), values, np.nan)
    sample = sample._replace(values=values)
    with np.errstate(all="ignore"):
        return [
            *_missing_codes(plan, sample),
            *_raw_counts(plan, sample),
            *copied_rows(plan, sample, said),
            *correlated_rows(plan, sample),
            *missing_random_effects(plan, sample),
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
    varies = variance > 0
    if varies.sum() < _FEWEST_GENES / 2 or not _are_like_reads(values, sample.layout.size):
        return
    low, high = np.quantile(mean, [0.1, 0.9])
    if high < max(_LEAST_RANGE_OF_MEANS * low, 10):
        return
    slope = np.polyfit(np.log(mean[varies]), np.log(variance[varies]), 1)[0]
    if slope > _LEAST_SLOPE_OF_COUNTS:
        yield Note(
            "The responses look like raw counts: their variance grows with their "
            "mean. Samples that were sequenced more deeply then differ in every gene. For "
            f"sequencing counts, {_remedy_for_counts(plan)}."
        )


def _are_like_reads(values: Array, responses: int) -> bool:
    if np.mean(values[values > 0] % 1 == 0) > 0.5:
        return bool(responses >= _MORE_THAN_REGIONS or values.min() <= _SMALL_COUNT)
    # Programs that share reads among genes leave counts fractional, but many are still 0.
    is_unlogged = values.max() > 1000 and np.mean(values == 0) > 0.01
    return bool(responses >= _MORE_THAN_REGIONS and is_unlogged)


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
