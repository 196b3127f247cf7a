"""The calls that advice suggests for repeated measures. Each has to give a valid test."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxanova._design.formula import Formula, Product, Symbol
from jaxanova._design.groupings import Grouping, Variables

# A variance that rests on fewer spare rows than this cannot be told from the residual's.
_FEWEST_SPARE_ROWS = 4


class Units(NamedTuple):
    """Subjects or the like: the columns that identify them, and their rows."""

    columns: tuple[str, ...]
    rows: Grouping


def written_name(column: str) -> str:
    """Spell a column as a formula needs it."""
    return column if re.fullmatch(r"[^\W\d]\w*", column) else f"`{column}`"


def _written_term(term: Product, formula: Formula) -> str:
    def written(symbol: Symbol) -> str:
        label = replace(symbol, column=written_name(symbol.column)).label
        return f"C({label})" if symbol.column in formula.factors else label

    return ":".join(map(written, term))


def _columns(term: Product) -> set[str]:
    return {symbol.column for symbol in term}


def fixed_terms(formula: Formula, units: Collection[Units]) -> list[Product]:
    """Leave out the terms that give each unit a parameter."""
    return [
        term
        for term in formula.terms
        if not any(set(unit.columns) <= _columns(term) for unit in units)
    ]


def _formula_text(formula: Formula, terms: Sequence[Product]) -> str:
    """Write the formula with only some of its terms; in the user's own words if all are kept."""
    if len(terms) == len(formula.terms):
        return formula.text.strip()
    return _fixed_part(formula, terms)


def _fixed_part(formula: Formula, terms: Sequence[Product]) -> str:
    left = " + ".join(_written_term((symbol,), formula) for symbol in formula.responses)
    right = [_written_term(term, formula) for term in terms if term]
    if right and () not in terms:
        right.insert(0, "0")
    return f"{left} ~ {' + '.join(right) or '1'}".strip()


def is_replicated(groups: Grouping, effects: int = 1) -> bool:
    """Tell whether so many random effects for each group leave rows to estimate the residual."""
    spare = np.maximum(groups.sizes - effects, 0).sum()
    return bool(spare >= _FEWEST_SPARE_ROWS and len(groups.codes) > effects * groups.count)


def _hardly_splits(fine: Grouping, coarse: Grouping) -> bool:
    return fine.determines(coarse) and fine.count - coarse.count < _FEWEST_SPARE_ROWS


def _random_terms(variables: Variables, terms: Sequence[Product], units: Units) -> Iterator[str]:
    """Let every effect that varies within units differ among them, as far as the rows allow.

    A fixed effect whose variation among subjects is left out of the model is tested against the
    residual, and so is found far too often. Conditions get intercepts, `(1 | s:a)`, which are the
    error strata of a repeated-measures analysis. Covariates get slopes.
    """
    varying = variables.varying(units.rows)
    within = [name for name in varying if name in variables.factors]
    slopes: dict[tuple[str, ...], list[Product]] = {(): []}
    for term in terms:
        conditions = tuple(name for name in within if name in _columns(term))
        slope = tuple(s for s in term if s.column in varying and s.column not in within)
        known = slopes.setdefault(conditions, [])
        if slope and slope not in known:
            known.append(slope)
    seen: list[Grouping] = []
    for conditions, wanted in slopes.items():
        groups = units.rows.split(variables.cells(conditions))
        repeated = any(_hardly_splits(groups, other) for other in seen)
        if conditions and (repeated or not is_replicated(groups)):
            continue
        seen.append(groups)
        effects, width = ["1"], 1
        for slope in wanted:
            more = math.prod(int(s.degree) if s.transform == "poly" else 1 for s in slope)
            changes = not groups.determines(variables.cells(_columns(slope)))
            if changes and is_replicated(groups, width + more):
                effects.append(_written_term(slope, variables.formula))
                width += more
        group = ":".join(map(written_name, (*units.columns, *conditions)))
        yield f"({' + '.join(effects)} | {group})"


def mixed_call(variables: Variables, *units: Units, afresh: bool = False) -> str:
    """Give the call that fits the formula as a mixed model, with its random terms in full.

    Random terms that the formula has already are kept, unless all are written `afresh`.
    """
    terms = fixed_terms(variables.formula, units)
    random = [text for unit in units for text in _random_terms(variables, terms, unit)]
    start = (_fixed_part if afresh else _formula_text)(variables.formula, terms)
    formula = " + ".join([start, *dict.fromkeys(random)])
    return f"anova({formula!r}, ...)"


def _suits_error_strata(variables: Variables, terms: Sequence[Product], units: Units) -> bool:
    """Tell whether subject= would take every row: one for each unit and condition."""
    within = variables.varying(units.rows)
    if variables.formula.random or not set(within) <= variables.factors:
        return False
    conditions = math.prod(variables.columns[name].count for name in within)
    filled = units.rows.split(variables.cells(within)).count
    present = {frozenset(_columns(term).intersection(within)) for term in terms}
    margins = {
        frozenset(lower)
        for names in present
        if len(names) > 1
        for lower in itertools.combinations(names, len(names) - 1)
    }
    return (
        filled == variables.n == units.rows.count * conditions
        and margins <= present
        and units.rows.determines(variables.weights)
    )


def repeated_measures(variables: Variables, units: Units) -> str:
    """Say how to analyse the units as subjects: by error strata, or else by a mixed model."""
    formula = variables.formula
    terms = fixed_terms(formula, [units])
    if not _suits_error_strata(variables, terms, units):
        return f"call {mixed_call(variables, units)}"
    names = units.columns[0] if len(units.columns) == 1 else list(units.columns)
    if len(terms) == len(formula.terms):
        return f"pass subject={names!r}"
    return f"call anova({_formula_text(formula, terms)!r}, ..., subject={names!r})"
