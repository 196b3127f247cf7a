"""What a statistician would point out about a design."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from jaxanova._design.model import parent_of
from jaxanova._design.nesting import MAX_GRID, cell_counts, determines, highest_terms
from jaxanova._design.plan import Plan
from jaxanova._messages import Note, counted, listing

_SUBJECT = re.compile(r"(?i)(sub|subj|subject|participant)[_ .]?(id)?|id")


def advise(plan: Plan) -> Iterator[Note]:
    checks = (_repeats, _coded_groups, _far_zeros, _empty_cells, _lost_df, _errors, _random_terms)
    for check in checks:
        yield from check(plan)


def _repeats(plan: Plan) -> Iterator[Note]:
    """Notice a column of subjects that the analysis ignores."""
    names = [name for name in plan.table.columns if _SUBJECT.fullmatch(name)]
    if plan.options.subject or plan.random or set(names) & set(plan.formula.columns):
        return
    for name, column in plan.table[names].iloc[plan.rows.ravel()].items():
        if (ids := column[column != ""].dropna().astype(str)).duplicated().any():
            yield Note(
                f"{name!r} has {ids.nunique():,} values in {len(ids):,} rows, but the rows are "
                f"analysed as independent. For repeated measures, pass subject={name!r}."
            )
            return


def _coded_groups(plan: Plan) -> Iterator[Note]:
    for name, covariate in plan.model.covariates.items():
        values = np.unique(covariate.column)
        crossed = any(name in t.covariates and len(t.variables) > 1 for t in plan.model.terms)
        few = (2 if crossed else 3) <= len(values) <= min(10, len(plan.rows) / 2)
        codes = values[0] in (0, 1) and (np.diff(values) == 1).all()
        if few and codes and not covariate.symbol.transform:
            yield Note(
                f"{name!r} has only the values {listing(values.astype(int), 10)} and is analysed "
                f"as a covariate. If they code groups, pass factors={name!r} or write C({name})."
            )


def _far_zeros(plan: Plan) -> Iterator[Note]:
    for name, values in plan.model.values.items():
        covariate = plan.model.covariates[name]
        varying = name in plan.options.varying
        centred = covariate.center is not None or plan.options.center is True
        if centred or (not varying and values.min() <= 0 <= values.max()):
            continue
        affected = []
        for stratum in plan.strata:
            for term, hypothesis in zip(stratum.model.terms, stratum.hypotheses, strict=False):
                models = (hypothesis.adjusted_for, (*hypothesis.adjusted_for, term))
                if hypothesis.df and any(
                    name in t.covariates and not parent_of(t, [name], terms)
                    for terms in models
                    for t in terms
                ):
                    affected.append(term.label)
        if affected:
            where = (
                "" if varying else f", outside its range of {values.min():g} to {values.max():g}"
            )
            yield Note(
                f"The test of {listing(affected)} is made at {name} = 0{where}. "
                "Pass center=True to test at the mean.",
                advice=affected != ["Intercept"],
            )


def _empty_cells(plan: Plan) -> Iterator[Note]:
    model = plan.model
    fixed = [term for term in model.terms if term not in plan.random]
    for term in highest_terms(fixed):
        factors = [name for name in term.factors if name not in plan.within]
        possible = np.prod([float(len(model.factors[name].levels)) for name in factors])
        if possible == len(model.cells(factors)[0]):
            continue
        if possible > MAX_GRID:
            found = "has many empty cells"
        else:
            grid, counts = cell_counts(model, factors)
            empty = grid[counts == 0]
            if not len(empty):
                continue
            shown = "; ".join(model.describe_cell(factors, cell) for cell in empty[:6])
            found = f"has {counted(len(empty), 'empty cell')} ({shown}{'; ...' * (len(empty) > 6)})"
        yield Note(
            f"{':'.join(factors)} {found}. Only what is estimable is tested; fit.hypothesis(term) "
            "shows what that is. Type IV (ss_type=4) compares levels over the cells they share."
        )
    marked = [h.label for stratum in plan.strata for h in stratum.hypotheses if h.nonunique]
    if marked:
        yield Note(
            f"Other Type IV hypotheses exist for {listing(marked)} (marked *), and may give other "
            "sums of squares: the choice depends on the order of the levels.",
            advice=False,
        )


def _lost_df(plan: Plan) -> Iterator[Note]:
    model = plan.model
    for term in model.terms:
        if plan.df[plan.position(term.label)]:
            continue
        text = f"{term.label!r} has no degrees of freedom beyond the other terms, and so no test."
        if len(term.variables) == len(term.factors) == 1:
            outer = term.factors[0]
            for inner in model.factors:
                if inner != outer and determines(model, inner, outer):
                    text += (
                        f" Each level of {inner!r} lies in one level of {outer!r}; if it is "
                        f"nested there, write {outer}/{inner}."
                    )
        yield Note(text)


def _errors(plan: Plan) -> Iterator[Note]:
    for stratum in plan.strata:
        df, scores = stratum.df_residual, stratum.scores
        if not stratum.model.terms or plan.random:
            continue
        if df == 0:
            yield Note(
                f"{stratum.error} has no degrees of freedom: the model has as many parameters as "
                "observations, so there are sums of squares but no F without residual df. Drop "
                "the highest interaction, or add observations."
            )
        elif df < scores:
            yield Note(
                f"{stratum.error} has {scores} contrasts but only {df} df for their covariance, "
                "so Mauchly's test and the multivariate tests are NaN.",
                advice=False,
            )


def _random_terms(plan: Plan) -> Iterator[Note]:
    if not plan.mean_squares:
        return
    model, squares = plan.model, plan.mean_squares
    for row, term in enumerate(model.terms):
        if plan.df[row] and not plan.denominators[row].any():
            yield Note(
                f"{term.label!r} has no test: no combination of mean squares is a valid error.",
                advice=term not in plan.random,
            )
        if term in plan.random and (fixed := squares.fixed_part(plan.tested(row))):
            yield Note(
                f"The mean square of the random term {term.label!r} also holds the fixed effects "
                f"of {listing(fixed)}; tests that use it assume those are "
                "zero. Put the fixed terms first, or use Type III."
            )
    if plan.options.ss_type < 3:
        return
    for unit in plan.random:
        groups = [
            f
            for f in unit.factors
            if any(t.factors == (f,) and t not in plan.random for t in model.terms)
        ]
        lowest = not any(unit.contains(other) for other in plan.random)
        crossed = any(other.contains(unit) for other in plan.random)
        if (
            lowest
            and crossed
            and groups
            and np.ptp(np.bincount(model.cell_map(unit.factors, groups)))
        ):
            yield Note(
                f"The groups of {':'.join(groups)} are unequal in size. As in SAS, Type III tests "
                "of purely within-subject terms then do not weight the groups equally, and differ "
                "from those of subject= (and afex), which do.",
                advice=False,
            )
