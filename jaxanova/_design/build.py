"""From a formula, a table and options to a plan: roles, dropped rows and strata."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxanova._design.advice import advise
from jaxanova._design.columns import check_order, column_of
from jaxanova._design.covariates import make_covariate
from jaxanova._design.formula import Formula
from jaxanova._design.mean_squares import random_terms
from jaxanova._design.model import Model, Term
from jaxanova._design.options import Options
from jaxanova._design.plan import Plan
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


def build_plan(
    formula: Formula,
    table: pd.DataFrame,
    options: Options,
    weights: Any = None,
    no_response: Array | None = None,
) -> Plan:
    """Work out a design. `no_response` marks rows to drop because their response is missing."""
    if options.varying:
        table = _with_stand_ins(table, formula, options)
    needed = list(dict.fromkeys([*formula.columns, *options.subject]))
    for name in [*needed, *options.factors]:
        column_of(table, name)
    row_weights = _row_weights(table, weights)
    kept, notes = _usable_rows(table[needed], row_weights, no_response)

    declared = {*formula.factors, *options.factors, *options.random, *options.subject}
    plain = [symbol.column for symbol in formula.symbols if not symbol.transform]
    factors = [name for name in plain if name in declared or not is_numeric(table[name])]
    for name in factors:
        column = table[name].iloc[kept]
        notes += check_factor(column, make_factor(column), name in declared)

    rows, within = kept[:, None], tuple[str, ...]()
    if options.subject:
        lost = table.iloc[np.setdiff1d(np.arange(len(table)), kept)]
        arranged = arrange_subjects(
            table.iloc[kept], formula, options.subject, factors, row_weights[kept], lost
        )
        rows, within = kept[arranged.rows], arranged.within
        notes += arranged.notes

    model = _make_model(formula, table[needed].iloc[rows.ravel()], factors, options)
    random = random_terms(model, options.random)
    strata = _make_strata(model, options, rows, within, np.sqrt(row_weights[rows[:, 0]]))
    plan = Plan(formula, options, table.copy(), row_weights, rows, model, within, strata, random)
    return replace(plan, notes=(*notes, *advise(plan)))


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


def _row_weights(table: pd.DataFrame, weights: Any) -> Array:
    if weights is None:
        return np.ones(len(table))
    if isinstance(weights, str):
        values = numbers_of(column_of(table, weights), "weights")
    elif np.shape(weights) == (len(table),):
        check_order(weights, table, "weights")
        values = numbers_of(
            pd.Series(np.asarray(weights, object), table.index, name="weights"), "weights"
        )
    else:
        raise InputError(
            f"weights has shape {np.shape(weights)}, but the table has {len(table)} rows. Give a "
            "column's name, one weight per row, or an array of the responses' shape."
        )
    if (bad := (values < 0) | np.isinf(values)).any():
        row = int(bad.argmax())
        raise InputError(
            f"The weight in row {table.index[row]} is {values[row]:g}. Weights must be finite and "
            "not negative; 0 drops a row."
        )
    return values


def _usable_rows(
    table: pd.DataFrame, weights: Array, no_response: Array | None
) -> tuple[Array, list[Note]]:
    causes = {f"a missing {name!r}": table[name].isna().to_numpy() for name in table.columns}
    causes["a missing weight"] = np.isnan(weights)
    causes["zero weight"] = weights == 0
    if no_response is not None:
        causes["a missing response"] = no_response
    dropped, notes = np.zeros(len(table), dtype=bool), []
    for cause, marked in causes.items():
        if (new := marked & ~dropped).any():
            count = counted(int(new.sum()), "row")
            notes.append(Note(f"Dropped {count} with {cause}: {listing(table.index[new])}."))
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
        if name not in [symbol.column for symbol in numeric]:
            raise unknown("covariate to centre named", name, [s.column for s in numeric])
    covariates = {
        s.label: make_covariate(
            s, table[s.column], s.column not in options.varying and options.center
        )
        for s in numeric
    }
    terms: list[Term] = []
    for product in formula.terms:
        labels = [symbol.label for symbol in product]
        label = ":".join(labels)
        if label in _RESERVED or label in [term.label for term in terms]:
            raise InputError(f"{label!r} also names another row of the table. Rename that column.")
        own = tuple(name for name in labels if name in coded)
        terms.append(Term(label or "Intercept", own, frozenset(labels).difference(own)))
    return Model(len(table), tuple(terms), coded, covariates)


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
