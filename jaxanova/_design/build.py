"""From a formula, a table and options to a plan: roles, dropped rows and strata."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxanova._design.advice import advise
from jaxanova._design.columns import column_of, row_titles
from jaxanova._design.covariates import Covariate, has_lower_powers, make_covariate
from jaxanova._design.formula import Formula, Symbol
from jaxanova._design.mean_squares import random_terms
from jaxanova._design.model import Model, Term
from jaxanova._design.options import Options
from jaxanova._design.plan import Plan
from jaxanova._design.random_effects_checks import check_random_effects
from jaxanova._design.strata import Stratum, make_stratum
from jaxanova._design.subjects import arrange_subjects, within_strata
from jaxanova._design.variables import (
    check_factor,
    is_numeric,
    make_factor,
    numbers_of,
)
from jaxanova._messages import InputError, Note, counted, listing, unknown
from jaxanova._typing import Array

_RESERVED = ("Intercept", "Model", "Residual", "Total")


def needed_columns(formula: Formula, options: Options) -> list[str]:
    """List the columns in which every row that is analysed has a value."""
    return list(dict.fromkeys([*formula.columns, *options.subject, *options.variance_groups]))


def build_plan(
    formula: Formula,
    table: pd.DataFrame,
    options: Options,
    weights: Any = None,
    no_response: Array | None = None,
    has_stand_ins: bool = False,
) -> Plan:
    """Work out a design. `no_response` marks rows to drop because their response is missing."""
    if options.varying and not has_stand_ins:
        table = _with_stand_ins(table, formula, options)
    needed = needed_columns(formula, options)
    for name in [*needed, *options.factors]:
        column_of(table, name)
    _check_one_model(formula, options)
    called = "variance" if options.known_variances else "weight"
    row_weights = _row_weights(table, weights, called)
    kept, notes = _usable_rows(table, needed, row_weights, called, no_response)

    declared = {*formula.factors, *options.factors, *options.random, *options.subject}
    declared.update(options.variance_groups)
    plain = [symbol.column for symbol in formula.symbols if not symbol.transform]
    factors = [name for name in plain if name in declared or not is_numeric(table[name])]
    for name in factors:
        column = table[name].iloc[kept]
        notes += _check_factor(column, name in declared, table, notes)

    rows, within = kept[:, None], tuple[str, ...]()
    if options.subject:
        lost = table.iloc[np.setdiff1d(np.arange(len(table)), kept)]
        arranged = arrange_subjects(
            table.iloc[kept], formula, options.subject, factors, row_weights[kept], lost
        )
        rows, within = kept[arranged.rows], arranged.within
        notes += arranged.notes

    model = _make_model(formula, table.iloc[rows.ravel()], factors, options)
    random = random_terms(model, options.random)
    root_weights = np.sqrt(row_weights[rows[:, 0]])
    if options.known_variances or formula.random:
        # As in lmerTest, the hypotheses come from the unweighted design, so responses share them.
        root_weights = np.ones(len(rows))
    strata = _make_strata(model, options, rows, within, root_weights)
    plan = Plan(formula, options, table.copy(), row_weights, rows, model, within, strata, random)
    if formula.random:
        notes += check_random_effects(plan)
    return replace(plan, notes=(*notes, *advise(plan)))


def _check_one_model(formula: Formula, options: Options) -> None:
    if formula.random and (options.subject or options.random):
        raise InputError(
            "Random terms such as (1 | s), subject= and random= are three analyses of repeated "
            "measures. Use only one of them."
        )
    if formula.random and (options.known_variances or options.variance_groups or options.moderate):
        raise InputError(
            "A mixed model cannot be combined with variances=, variance_groups= or moderate=. "
            "Use only one of them."
        )


def _check_factor(
    column: pd.Series, declared: bool, table: pd.DataFrame, dropped: list[Note]
) -> list[Note]:
    """Check a factor on the usable rows. If it has one level left, say which rows were not."""
    factor = make_factor(column)
    try:
        return check_factor(column, factor, declared, table)
    except InputError as error:
        if len(factor.levels) > 1:
            raise
        raise InputError(" ".join([str(error), *(note.text for note in dropped)])) from None


def _with_stand_ins(table: pd.DataFrame, formula: Formula, options: Options) -> pd.DataFrame:
    """Give covariates that differ by response generic values, which fix the ranks."""
    table, rng = table.copy(), np.random.default_rng(0)
    unit = np.arange(len(table))
    if options.subject:
        keys = [column_of(table, name).to_numpy() for name in options.subject]
        unit = table.groupby(keys, dropna=False, sort=False).ngroup().to_numpy()
    for name in options.varying:
        symbols = [symbol for symbol in formula.symbols if symbol.column == name]
        if not symbols:
            raise InputError(f"covariates= names {name!r}, which is not in the formula.")
        if any(s.transform for s in symbols) or name in {*formula.factors, *options.factors}:
            raise InputError(
                f"{name!r} differs by response, so it can be neither transformed nor a factor. "
                "Transform its values beforehand."
            )
        table[name] = rng.standard_normal(len(table))[unit]
    return table


def _row_weights(table: pd.DataFrame, weights: Any, called: str) -> Array:
    if weights is None:
        return np.ones(len(table))
    if isinstance(weights, str):
        values = numbers_of(column_of(table, weights), f"{called}s", table)
    elif np.shape(weights) == (len(table),):
        values = numbers_of(
            pd.Series(np.asarray(weights, object), table.index, name=f"{called}s"), f"{called}s"
        )
    else:
        raise InputError(
            f"{called}s has shape {np.shape(weights)}, but the table has {len(table)} rows. Give a "
            f"column's name, one {called} per row, or an array of the responses' shape."
        )
    if (bad := (values < 0) | np.isinf(values)).any():
        row = int(bad.argmax())
        raise InputError(
            f"The {called} in row {row_titles(table)[row]} is {values[row]:g}. It must be finite "
            "and not negative; 0 drops a row."
        )
    return values


def _usable_rows(
    table: pd.DataFrame, needed: list[str], weights: Array, called: str, no_response: Array | None
) -> tuple[Array, list[Note]]:
    causes = {f"a missing {name!r}": table[name].isna().to_numpy() for name in needed}
    causes[f"a missing {called}"] = np.isnan(weights)
    causes[f"zero {called}"] = weights == 0
    if no_response is not None:
        causes["a missing response"] = no_response
    dropped, notes = np.zeros(len(table), dtype=bool), []
    for cause, marked in causes.items():
        if (new := marked & ~dropped).any():
            count = counted(int(new.sum()), "row")
            rows = listing(itertools.compress(row_titles(table), new))
            notes.append(Note(f"Dropped {count} with {cause}: {rows}."))
            dropped |= new
    if dropped.all():
        raise InputError(" ".join(["The table has no usable rows.", *(n.text for n in notes)]))
    return np.flatnonzero(~dropped), notes


def _make_model(
    formula: Formula, table: pd.DataFrame, factors: list[str], options: Options
) -> Model:
    coded = {name: make_factor(table[name]) for name in factors}
    for name, factor in coded.items():
        check_factor(table[name], factor, declared=True)
    numeric = [s for s in formula.symbols if s.transform or s.column not in coded]
    for name in options.center if isinstance(options.center, dict) else ():
        if name not in [symbol.column for symbol in (*numeric, *formula.slopes)]:
            raise unknown("covariate to centre named", name, [s.column for s in numeric])
    covariates = {s.label: _make_covariate(formula, s, table, options) for s in numeric}
    terms: list[Term] = []
    for product in formula.terms:
        labels = [symbol.label for symbol in product]
        label = ":".join(labels)
        if label in _RESERVED or label in [term.label for term in terms]:
            raise InputError(f"{label!r} also names another row of the table. Rename that column.")
        own = tuple(name for name in labels if name in coded)
        terms.append(Term(label or "Intercept", own, frozenset(labels).difference(own)))
    return Model(len(table), tuple(terms), coded, covariates)


def _make_covariate(
    formula: Formula, symbol: Symbol, table: pd.DataFrame, options: Options
) -> Covariate:
    center = False if symbol.column in options.varying else options.center
    centred_first = options.centres_all_powers or has_lower_powers(formula, symbol)
    return make_covariate(symbol, table, center, centred_first)


def _make_strata(
    model: Model, options: Options, rows: Array, within: tuple[str, ...], root_weights: Array
) -> tuple[Stratum, ...]:
    if not options.subject:
        return (make_stratum(model, options.ss_type, root_weights, "Residual", (), np.eye(1)),)
    first = np.arange(0, rows.size, rows.shape[1])
    sizes = {name: len(model.factors[name].levels) for name in within}
    return tuple(
        make_stratum(
            model.subset(first, terms),
            options.ss_type,
            root_weights,
            f"Error({':'.join([*options.subject, *names])})",
            names,
            contrasts,
        )
        for names, contrasts, terms in within_strata(model.terms, sizes)
    )
