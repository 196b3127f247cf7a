"""Rows that the analysis takes for independent, and that the responses show not to be."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxanova._advice.sample import Sample
from jaxanova._design.columns import row_titles
from jaxanova._design.groupings import Grouping, Variables
from jaxanova._design.identifiers import Likeness
from jaxanova._design.plan import Plan
from jaxanova._design.subject_advice import ignored_subjects, random_units, remedy
from jaxanova._design.suggestions import Units, fixed_terms, is_replicated, mixed_call
from jaxanova._messages import Note, counted
from jaxanova._typing import Array

_SIGNIFICANT, _NOTABLE_CORRELATION = 1e-3, 0.15
# An error that is this much too small gives about 9% of false positives at 0.05.
_NOTABLE_F = 1.3
_MANY_RESPONSES = 20
_MOST_RESPONSES, _MOST_PARAMETERS = 200, 200
_ROUNDING = 1e-10


def copied_rows(plan: Plan, sample: Sample, said: Sequence[Note]) -> Iterator[Note]:
    """Notice observations that agree in many responses, none of which has just a few values."""
    if any("is listed for the rows" in note.text for note in said):
        return
    n = len(sample.values)
    if n >= 3 and (_distinct(np.nan_to_num(sample.values[:, :_MANY_RESPONSES])) == n).any():
        return  # One response tells all the rows apart.
    values = np.nan_to_num(sample.values)
    values = values[:, _distinct(values) >= max(3, min(n / 4, 20))]
    rows_by_content: dict[bytes, list[int]] = {}
    for row, own in zip(plan.rows.ravel(), values, strict=True):
        if np.count_nonzero(own) >= _MANY_RESPONSES:
            rows_by_content.setdefault(own.tobytes(), []).append(row)
    if copies := [sorted(rows) for rows in rows_by_content.values() if len(rows) > 1]:
        titles, (first, second, *_) = row_titles(plan.table), copies[0]
        more = f" The same holds for {counted(len(copies) - 1, 'other set')} of rows."
        yield Note(
            f"Rows {titles[first]} and {titles[second]} have the same value in every "
            f"{sample.layout.noun} that was compared, as if one were a copy of the other, but "
            f"count as separate observations.{more if len(copies) > 1 else ''} Check the inputs."
        )


def _distinct(values: Array) -> Array:
    """Count each response's different values."""
    return np.asarray(1 + np.count_nonzero(np.diff(np.sort(values, axis=0), axis=0), axis=0))


class Excess(NamedTuple):
    """The F of some groups' means, pooled over responses, and whether chance could give it."""

    f: float
    significant: bool


def _totals(columns: Array, groups: Grouping) -> Array:
    totals = np.zeros((groups.count, columns.shape[1]))
    np.add.at(totals, groups.codes, columns)
    return totals


def _excess(values: Array, basis: Array, groups: Grouping, absorbed: int = 0) -> Excess:
    """Compare the residuals' variation between groups with that within them.

    `basis` is orthonormal. It and the values are free of the means of `absorbed` larger groups.
    """

    def between(columns: Array) -> Array:
        return np.asarray((_totals(columns, groups) ** 2 / groups.sizes[:, None]).sum(axis=0))

    residuals = values - basis @ (basis.T @ values)
    residuals = residuals[:, residuals.std(axis=0) > _ROUNDING * np.abs(values).max(axis=0)]
    df_between = groups.count - absorbed - between(basis).sum()
    df_within = len(basis) - absorbed - basis.shape[1] - df_between
    if not residuals.size or min(df_between, df_within) < 1:
        return Excess(1, False)
    share = np.mean(between(residuals) / np.square(residuals).sum(axis=0))
    f = (share / df_between) / (max(1 - share, _ROUNDING) / df_within)
    copies = _independent_responses(residuals, df_between + df_within)
    p = special.fdtrc(copies * df_between, copies * df_within, f)
    return Excess(float(f), bool(p < _SIGNIFICANT))


def _independent_responses(residuals: Array, df: float) -> float:
    """Say how many independent responses these are worth: 1 / mean r^2, less what chance adds."""
    unit = residuals / np.linalg.norm(residuals, axis=0)
    count = unit.shape[1]
    mean_square = np.square(unit.T @ unit).mean() - (1 - 1 / count) / df
    return float(np.clip(1 / max(mean_square, 1 / count), 1, _MANY_RESPONSES))


def _complete(sample: Sample) -> Array:
    values = sample.values[:, ~np.isnan(sample.values).any(axis=0)]
    return np.asarray(values[:, :: 1 + values.shape[1] // _MOST_RESPONSES])


def correlated_rows(plan: Plan, sample: Sample) -> Iterator[Note]:
    """Settle whether a column that numbers the rows of each condition identifies subjects."""
    if plan.rows.shape[1] > 1 or plan.random or plan.formula.random:
        return
    if not (values := _complete(sample)).size:
        return
    variables = Variables.of_plan(plan)
    candidates = ignored_subjects(plan, variables)
    if not candidates or candidates[0].likeness > Likeness.POSSIBLE:
        return  # The table alone has given its advice.
    for found in candidates:
        f, significant = _excess(
            values * plan.root_weights[:, None], plan.strata[0].basis, found.rows
        )
        correlation = (f - 1) / (f - 1 + found.rows.sizes.mean())
        if significant and correlation > _NOTABLE_CORRELATION:
            yield Note(
                f"{found.summary}, and rows with the same value are correlated (r = "
                f"{correlation:.2f}), but they are analysed as independent. If they are of one "
                f"subject or block, {remedy(plan, variables, found)}."
            )
            return


def missing_random_effects(plan: Plan, sample: Sample) -> Iterator[Note]:
    """Notice an effect that differs among subjects, but is tested against their trials."""
    if not (plan.random or plan.formula.random) or not (values := _complete(sample)).size:
        return
    variables = Variables.of_plan(plan)
    everyone = random_units(plan, variables)
    if sum(plan.model.size(t) for t in plan.model.terms if t not in plan.random) > _MOST_PARAMETERS:
        return
    design = [plan.model.block(term) for term in plan.model.terms if term not in plan.random]
    for units in everyone if design else ():
        for name in _conditions_without_error(plan, variables, everyone, units):
            cells = units.rows.split(variables.columns[name])
            basis = _orthonormal(_centred(np.hstack(design), units.rows))
            f, significant = _excess(_centred(values, units.rows), basis, cells, units.rows.count)
            if significant and f > _NOTABLE_F:
                call = f"call {mixed_call(variables, *everyone, afresh=True)}"
                yield Note(
                    f"The effect of {name!r} differs among the levels of "
                    f"{':'.join(units.columns)!r}, but the model has no random term for that, so "
                    f"its test is too liberal. To add it, "
                    f"{'leave out random= and ' + call if plan.random else call}."
                )
                return


def _conditions_without_error(
    plan: Plan, variables: Variables, everyone: list[Units], units: Units
) -> Iterator[str]:
    """Yield the fixed factors that are replicated within units, and in no random term of theirs."""
    random = [set(term.variables) for term in plan.random]
    for term in plan.formula.random:
        random.append({*term.group, *(s.column for effect in term.terms for s in effect)})
    fixed = {symbol.column for term in fixed_terms(plan.formula, everyone) for symbol in term}
    for name in variables.varying(units.rows):
        cells = units.rows.split(variables.columns[name])
        modelled = any({name, *units.columns} <= names for names in random)
        # Subjects within a site make its cells differ, and have a term of their own.
        has_finer = any(o is not units and o.rows.determines(units.rows) for o in everyone)
        if (
            name in fixed & variables.factors
            and is_replicated(cells)
            and not (modelled or has_finer)
        ):
            yield name


def _centred(columns: Array, groups: Grouping) -> Array:
    return np.asarray(columns - (_totals(columns, groups) / groups.sizes[:, None])[groups.codes])


def _orthonormal(columns: Array) -> Array:
    left, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(left[:, sizes > 1e-8 * max(sizes[0], 1)])
