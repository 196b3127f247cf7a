"""Repeated measures: which factors are within subjects, and the strata that they define."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxanova._design.formula import Formula
from jaxanova._design.model import Model, Term, distinct_rows
from jaxanova._design.variables import make_factor
from jaxanova._messages import InputError, Note, counted, listing
from jaxanova._typing import Array


@dataclass(frozen=True, eq=False)
class Arrangement:
    """The row numbers of the complete subjects, (subjects, cells), the last factor fastest."""

    rows: Array
    within: tuple[str, ...]
    notes: list[Note]


class _Subjects:
    def __init__(self, table: pd.DataFrame, columns: Sequence[str]) -> None:
        self.table, self.columns = table, tuple(columns)
        self._parts = [make_factor(table[name]) for name in columns]
        self._ids, self.of_row = distinct_rows(np.stack([p.codes for p in self._parts], axis=1))
        self.count = len(self._ids)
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

    def renumbered(self, factor: str) -> str:
        return (
            f"If subjects are numbered afresh inside each level of {factor!r}, it is a "
            f"between-subject factor: pass subject={[factor, *self.columns]!r}."
        )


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
    if set(subject) <= set(formula.columns):
        raise InputError(
            f"{subject[-1]!r} names the subjects, so leave it out of the formula; or keep it "
            "there and pass random= instead of subject=."
        )
    subjects = _Subjects(table, subject)
    for name in formula.columns:
        if name not in factors and (changed := subjects.changes(table[name].to_numpy())).any():
            raise InputError(
                f"Covariate {name!r} varies within subjects: "
                f"{subjects.example(name, int(changed.argmax()))}. With subject=, a covariate has "
                f"one value per subject. Use each subject's mean, pass factors={name!r} if it "
                "codes conditions, or put the subjects in the formula and use random=."
            )
    if (changed := subjects.changes(weights)).any():
        raise InputError(
            f"Weights vary within subject {subjects.name(subjects.of_row[changed.argmax()])}. "
            "With subject=, give each subject one weight, or use random=."
        )
    coded = {name: make_factor(table[name]) for name in factors}
    within = tuple(name for name in factors if _is_within(subjects, name, coded[name].codes))
    model = Model(len(table), (), coded, {})
    rows = _fill_cells(subjects, model, within)
    complete = (rows >= 0).all(axis=1)
    notes = []
    if not complete.all():
        text = _describe_incomplete(subjects, model, within, rows, formula)
        if complete.sum() < 2:
            raise InputError(f"Fewer than two subjects have every condition. {text}")
        notes.append(Note(text))
    named = lost[list(subject)].dropna()
    if len(named):
        everyone = _Subjects(pd.concat([table[list(subject)], named]), subject)
        gone = np.setdiff1d(everyone.of_row[len(table) :], everyone.of_row[: len(table)])
        if len(gone):
            names = listing(map(everyone.name, gone))
            notes.append(
                Note(f"Left out {counted(len(gone), 'subject')} with no usable row: {names}.")
            )
    return Arrangement(rows[complete], within, notes)


def _is_within(subjects: _Subjects, name: str, codes: Array) -> bool:
    changed = subjects.changes(codes)
    varying = len(np.unique(subjects.of_row[changed]))
    repeated = int((np.bincount(subjects.of_row) > 1).sum())
    if 0 < varying < repeated / 2:
        raise InputError(
            f"Factor {name!r} changes within only {varying} of {subjects.count} subjects: "
            f"{subjects.example(name, int(changed.argmax()))}. A between-subject factor has one "
            f"level per subject, so correct the table. {subjects.renumbered(name)}"
        )
    return varying > 0


def _fill_cells(subjects: _Subjects, model: Model, within: tuple[str, ...]) -> Array:
    combinations, cell = model.cells(within)
    sizes = [len(model.factors[name].levels) for name in within]
    if len(combinations) < math.prod(sizes):
        seen = set(map(tuple, combinations))
        absent = next(c for c in itertools.product(*map(range, sizes)) if c not in seen)
        raise InputError(
            f"The within-subject factors ({listing(within)}) are not fully crossed: no subject has "
            f"{model.describe_cell(within, absent)}. Join them into one factor, or use random=."
        )
    rows = np.full((subjects.count, len(combinations)), -1)
    rows[subjects.of_row, cell] = np.arange(model.n)
    overwritten = rows[subjects.of_row, cell] != np.arange(model.n)
    if overwritten.any():
        row = int(overwritten.argmax())
        subject, labels = subjects.of_row[row], subjects.table.index
        where = model.describe_cell(within, combinations[cell[row]]) or "the same condition"
        raise InputError(
            f"Subject {subjects.name(subject)} has more than one row for {where} (rows "
            f"{labels[row]} and {labels[rows[subject, cell[row]]]}). Put the factor that tells "
            "them apart in the formula, or average them."
        )
    return rows


def _describe_incomplete(
    subjects: _Subjects, model: Model, within: tuple[str, ...], rows: Array, formula: Formula
) -> str:
    combinations = model.cells(within)[0]
    incomplete = np.flatnonzero((rows < 0).any(axis=1))
    cases = [
        f"{subjects.name(int(s))} lacks "
        f"{model.describe_cell(within, combinations[rows[s].argmin()])}"
        for s in incomplete
    ]
    text = (
        f"Left out {counted(len(cases), 'subject')} without every condition: "
        f"{'; '.join(cases[:12])}{'; ...' if len(cases) > 12 else ''}. To keep them, call "
        f"{_random_call(formula, subjects.columns, model, within)}."
    )
    for name in within:
        changing = np.unique(subjects.of_row[subjects.changes(model.factors[name].codes)])
        levels = len(model.factors[name].levels)
        seen = np.bincount(
            distinct_rows(np.c_[subjects.of_row, model.factors[name].codes])[0][:, 0]
        )
        whole_levels = (rows >= 0).sum(axis=1) == seen * rows.shape[1] // levels
        if len(changing) and (seen < levels)[incomplete].all() and whole_levels.all():
            text += f" {name!r} was read as within-subject. {subjects.renumbered(name)}"
    return text


def _random_call(
    formula: Formula, subject: Sequence[str], model: Model, within: Sequence[str]
) -> str:
    def quote(name: str) -> str:
        return name if name.isidentifier() else f"`{name}`"

    nest = dict.fromkeys([*(name for name in model.factors if name not in within), *subject])
    unit = ":".join(map(quote, nest))
    errors = [
        ":".join([unit, *map(quote, chosen)])
        for size in range(len(within))
        for chosen in itertools.combinations(within, size)
    ]
    own = next(name for name in reversed(subject) if name not in formula.columns)
    text = " + ".join([formula.text.strip(), *errors])
    return f"anova({text!r}, ..., random={own!r})"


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
