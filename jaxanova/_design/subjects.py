"""Repeated measures: which factors are within subjects, and the strata that they define."""

from __future__ import annotations

import functools
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxanova._design.formula import Formula
from jaxanova._design.groupings import Grouping, Variables
from jaxanova._design.identifiers import names_group
from jaxanova._design.model import Model, Term, distinct_rows
from jaxanova._design.suggestions import Units, mixed_call, repeated_measures
from jaxanova._design.variables import make_factor
from jaxanova._messages import InputError, Note, counted, listing
from jaxanova._typing import Array

_SUBJECTS_SHOWN = 12
_OCCASION_NAME = re.compile(r"(?i)time|visit|ses|wave|day|week|month|year|phase|period|run")


@dataclass(frozen=True, eq=False)
class Arrangement:
    """The row numbers of the complete subjects, (subjects, cells), the last factor fastest."""

    rows: Array
    within: tuple[str, ...]
    notes: list[Note]


class _Subjects:
    """The subjects of a table, in the order of their IDs."""

    def __init__(self, table: pd.DataFrame, columns: Sequence[str]) -> None:
        self.table, self.columns = table, tuple(columns)
        self._parts = [make_factor(table[name]) for name in columns]
        self._ids, self.of_row = distinct_rows(np.stack([p.codes for p in self._parts], axis=1))
        self.count = len(self._ids)
        self.units = Units(self.columns, Grouping(self.of_row))
        self._first = np.unique(self.of_row, return_index=True)[1]

    def name(self, subject: int) -> str:
        codes = zip(self._parts, self._ids[subject], strict=True)
        return repr("/".join(part.levels[code] for part, code in codes))

    def changes(self, values: Array) -> Array:
        """Mark the rows that differ from their subject's first row."""
        return np.asarray(values != values[self._first][self.of_row])

    def example(self, column: str, row: int) -> str:
        subject = self.of_row[row]
        shown = self.table[column].iloc[[self._first[subject], row]]
        values = " and ".join(f"{value!r} in row {label}" for label, value in shown.items())
        return f"subject {self.name(subject)} has {values}"


def _mixed_model(subjects: _Subjects, variables: Variables) -> str:
    return f"leave out subject= and call {mixed_call(variables, subjects.units)}"


def arrange_subjects(
    table: pd.DataFrame,
    formula: Formula,
    subject: Sequence[str],
    factors: Sequence[str],
    weights: Array,
    lost: pd.DataFrame,
) -> Arrangement:
    """Infer the within-subject factors and lay out the subjects that have every cell.

    `lost` holds the rows dropped earlier, so that a subject with no row left is named too.
    """
    subjects = _Subjects(table, subject)
    variables = Variables.of(formula, table, factors, weights)
    _check_constant_in_subjects(subjects, variables, weights)
    within = tuple(name for name in factors if _is_within(subjects, variables, name))
    model = Model(len(table), (), {name: make_factor(table[name]) for name in factors}, {})
    _check_crossed(subjects, variables, model, within)
    rows = _fill_cells(subjects, variables, model, within)
    complete = (rows >= 0).all(axis=1)
    notes = []
    if not complete.all():
        text = _describe_incomplete(subjects, variables, model, within, rows)
        _check_what_is_left(variables, rows[complete], text)
        notes.append(Note(text))
    elif any(map(names_group, within)) and (text := _renumbering(subjects, variables)):
        notes.append(Note(text.strip()))
    return Arrangement(rows[complete], within, [*notes, *_without_rows(subjects, lost)])


def _check_constant_in_subjects(subjects: _Subjects, variables: Variables, weights: Array) -> None:
    if set(subjects.columns) <= set(variables.columns):
        advice = repeated_measures(variables, subjects.units)
        if "subject=" not in advice:
            advice = _mixed_model(subjects, variables)
        raise InputError(
            f"{subjects.columns[-1]!r} names the subjects, so leave it out of the formula's "
            f"terms: {advice}."
        )
    for name in variables.varying(subjects.units.rows):
        if name not in variables.factors:
            row = int(subjects.changes(variables.columns[name].codes).argmax())
            as_factor = ""
            if variables.columns[name].count <= subjects.units.rows.sizes.max():
                as_factor = f" If its values are conditions, pass factors={name!r} instead."
            raise InputError(
                f"Covariate {name!r} varies within subjects: {subjects.example(name, row)}. With "
                "subject=, a covariate has one value per subject. For a mixed model, "
                f"{_mixed_model(subjects, variables)}.{as_factor}"
            )
    if (changed := subjects.changes(weights)).any():
        raise InputError(
            f"Weights vary within subject {subjects.name(subjects.of_row[changed.argmax()])}. "
            f"Give each subject one weight, or {_mixed_model(subjects, variables)}."
        )


def _is_within(subjects: _Subjects, variables: Variables, name: str) -> bool:
    changed = subjects.changes(variables.columns[name].codes)
    varying = len(np.unique(subjects.of_row[changed]))
    repeated = int((subjects.units.rows.sizes > 1).sum())
    if 0 < varying < repeated / 2:
        raise InputError(
            f"Factor {name!r} changes within only {varying} of {subjects.count} subjects: "
            f"{subjects.example(name, int(changed.argmax()))}. A between-subject factor has one "
            "level per subject, so correct the table. If the change is real, "
            f"{_mixed_model(subjects, variables)}.{_renumbering(subjects, variables)}"
        )
    return varying > 0


def _renumbering(subjects: _Subjects, variables: Variables) -> str:
    """Point out a group in which the IDs start afresh, so that it seems to vary within subjects.

    To say this of a true within-subject factor would make one subject's rows independent, so it
    takes evidence: the split subjects are complete, and the factor is named like a group or each
    of its levels has the first so many IDs while nothing else stays with an ID.
    """
    everyone = subjects.units.rows
    varying = variables.varying(everyone)
    for name in varying:
        if name not in variables.factors or _OCCASION_NAME.search(name):
            continue
        levels = variables.columns[name]
        split = everyone.split(levels)
        conditions = variables.cells(variables.varying(split))
        if not split.split(conditions).count == variables.n == split.count * conditions.count:
            continue
        ids = [np.unique(subjects.of_row[levels.codes == code]) for code in range(levels.count)]
        from_the_start = all(own[-1] == len(own) - 1 for own in ids)
        nothing_stays = len(varying) == len(variables.columns)
        repeats = conditions.count > 1
        if names_group(name) or (from_the_start and nothing_stays and repeats):
            return (
                f" {name!r} was read as within-subject. If subjects are numbered afresh inside "
                f"each of its levels, pass subject={[name, *subjects.columns]!r} instead."
            )
    return ""


def _check_crossed(
    subjects: _Subjects, variables: Variables, model: Model, within: tuple[str, ...]
) -> None:
    combinations = model.cells(within)[0]
    sizes = [len(model.factors[name].levels) for name in within]
    if len(combinations) < math.prod(sizes):
        seen = set(map(tuple, combinations))
        absent = next(c for c in itertools.product(*map(range, sizes)) if c not in seen)
        raise InputError(
            f"The within-subject factors ({listing(within)}) are not fully crossed: no subject has "
            f"{model.describe_cell(within, absent)}. Join them into one factor, or "
            f"{_mixed_model(subjects, variables)}."
        )


def _fill_cells(
    subjects: _Subjects, variables: Variables, model: Model, within: tuple[str, ...]
) -> Array:
    """Give each subject's row for each cell, or -1."""
    combinations, cell = model.cells(within)
    rows = np.full((subjects.count, len(combinations)), -1)
    rows[subjects.of_row, cell] = np.arange(model.n)
    overwritten = rows[subjects.of_row, cell] != np.arange(model.n)
    if overwritten.any():
        row = int(overwritten.argmax())
        subject, labels = subjects.of_row[row], subjects.table.index
        where = model.describe_cell(within, combinations[cell[row]]) or "the same condition"
        one, other = labels[row], labels[rows[subject, cell[row]]]
        which = f"rows {one} and {other}" if one != other else f"both with the label {one}"
        raise InputError(
            f"Subject {subjects.name(subject)} has more than one row for {where} ({which}). "
            "Put the factor that tells them apart in the formula, or average them, or "
            f"{_mixed_model(subjects, variables)}."
        )
    return rows


def _describe_incomplete(
    subjects: _Subjects, variables: Variables, model: Model, within: tuple[str, ...], rows: Array
) -> str:
    renumbering = _renumbering(subjects, variables)
    remedy = f"{_mixed_model(subjects, variables)}.{renumbering}"
    incomplete = np.flatnonzero((rows < 0).any(axis=1))
    if len(incomplete) == subjects.count and len(within) > 1:
        return (
            f"No subject has every combination of {listing(map(repr, within))}, as in a crossover "
            f"or a Latin square. For a mixed model, {remedy}"
        )
    combinations = model.cells(within)[0]
    cases = []
    for subject in incomplete[:_SUBJECTS_SHOWN]:
        cell = model.describe_cell(within, combinations[rows[subject].argmin()])
        cases.append(f"{subjects.name(int(subject))} lacks {cell}")
    if len(incomplete) > _SUBJECTS_SHOWN:
        cases.append("...")
    found = f"Left out {counted(len(incomplete), 'subject')} without every condition"
    if renumbering and any(map(names_group, within)):
        return f"{found}: {'; '.join(cases)}.{renumbering}"  # Hardly anyone is in two groups.
    return f"{found}: {'; '.join(cases)}. To keep them, {remedy}"


def _check_what_is_left(variables: Variables, rows: Array, left_out: str) -> None:
    """Refuse where the complete subjects are too few, or too alike, to fit the formula."""
    if len(rows) < 2:
        raise InputError(f"Fewer than two subjects have every condition. {left_out}")
    for name, column in variables.columns.items():
        if column.count > 1 and not np.ptp(column.codes[rows]):
            kind = "level" if name in variables.factors else "value"
            raise InputError(
                f"The subjects who have every condition all have one {kind} of {name!r}. {left_out}"
            )


def _without_rows(subjects: _Subjects, lost: pd.DataFrame) -> list[Note]:
    """Name the subjects all of whose rows were dropped earlier."""
    columns, kept = list(subjects.columns), len(subjects.table)
    named = lost[columns].dropna()
    if not len(named):
        return []
    everyone = _Subjects(pd.concat([subjects.table[columns], named]), columns)
    gone = np.setdiff1d(everyone.of_row[kept:], everyone.of_row[:kept])
    if not len(gone):
        return []
    names = listing(map(everyone.name, gone))
    return [Note(f"Left out {counted(len(gone), 'subject')} with no usable row: {names}.")]


def _helmert(levels: int) -> Array:
    """Give orthonormal contrasts, (levels, levels - 1), by a formula that saved results rely on."""
    contrasts = np.triu(np.ones((levels, levels - 1)))
    contrasts[np.arange(1, levels), np.arange(levels - 1)] = -np.arange(1, levels)
    return np.asarray(contrasts / np.linalg.norm(contrasts, axis=0))


def within_strata(
    terms: Sequence[Term], sizes: Mapping[str, int]
) -> Iterator[tuple[tuple[str, ...], Array, list[Term]]]:
    """Yield each stratum's within-subject factors, contrasts and between-subject terms.

    The terms keep their full labels, so a within-subject term labels its stratum's intercept.
    Strata that the formula leaves out have no terms: they belong to the residual.
    """
    between: dict[tuple[str, ...], list[Term]] = {}
    for term in terms:
        within = tuple(name for name in sizes if name in term.factors)
        rest = tuple(name for name in term.factors if name not in sizes)
        between.setdefault(within, []).append(Term(term.label, rest, term.covariates))
    for within, members in between.items():
        for lower in itertools.combinations(within, max(len(within) - 1, 1)):
            if lower not in between:
                raise InputError(
                    f"The formula has {members[0].label!r} without {':'.join(lower)!r}. With "
                    f"subject=, cross the within-subject factors: {' * '.join(within)}."
                )
    for size in range(len(sizes) + 1):
        for within in itertools.combinations(sizes, size):
            parts = [
                _helmert(k) if name in within else np.full((k, 1), k**-0.5)
                for name, k in sizes.items()
            ]
            members = sorted(between.get(within, []), key=lambda term: bool(term.variables))
            yield within, functools.reduce(np.kron, parts, np.ones((1, 1))), members
