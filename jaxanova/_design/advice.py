"""What a statistician would point out about a design."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jaxanova._design import codes, subject_advice
from jaxanova._design.groupings import Variables
from jaxanova._design.model import Term, parent_of
from jaxanova._design.nesting import MAX_GRID, cell_counts, determines, highest_terms
from jaxanova._design.plan import Plan
from jaxanova._design.suggestions import written_name
from jaxanova._messages import Note, counted, listing

_CELLS_SHOWN = 6


def advise(plan: Plan) -> Iterator[Note]:
    """Run every check that needs only the table. Those on the responses are in `_advice`."""
    variables = Variables.of_plan(plan)
    found = subject_advice.subjects_in_formula(plan, variables)
    subjects = found.name if found else None
    yield from subject_advice.unmodelled_subjects(plan, variables)
    if found:
        yield from subject_advice.fixed_subjects(plan, variables, found)
    yield from subject_advice.information_between_subjects(plan, variables)
    yield from codes.covariates_that_are_labels(plan, subjects)
    yield from codes.covariates_with_missing_codes(plan)
    yield from codes.levels_that_are_missing_codes(plan)
    yield from _far_zeros(plan)
    yield from _empty_cells(plan)
    yield from _other_hypotheses(plan)
    yield from _lost_df(plan, subjects)
    yield from _errors(plan)
    yield from _random_terms(plan)
    yield from _unequal_groups(plan)


def _tested_at_zero(plan: Plan, covariate: str) -> list[str]:
    """List the terms whose hypotheses change with a covariate's origin."""
    affected = []
    for stratum in plan.strata:
        for term, hypothesis in zip(stratum.model.terms, stratum.hypotheses, strict=False):
            models = (hypothesis.adjusted_for, (*hypothesis.adjusted_for, term))
            if hypothesis.df and any(
                covariate in other.covariates and not parent_of(other, [covariate], terms)
                for terms in models
                for other in terms
            ):
                affected.append(term.label)
    return affected


def _far_zeros(plan: Plan) -> Iterator[Note]:
    for name, values in plan.model.values.items():
        covariate = plan.model.covariates[name]
        varying = name in plan.options.varying
        centred = covariate.center is not None or plan.options.center is True
        if centred or (not varying and values.min() <= 0 <= values.max()):
            continue
        if affected := _tested_at_zero(plan, name):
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
            shown = [model.describe_cell(factors, cell) for cell in empty[:_CELLS_SHOWN]]
            if len(empty) > _CELLS_SHOWN:
                shown.append("...")
            found = f"has {counted(len(empty), 'empty cell')} ({'; '.join(shown)})"
        yield Note(
            f"{':'.join(factors)} {found}. Only what is estimable is tested; fit.hypothesis(term) "
            "shows what that is. Type IV (ss_type=4) compares levels over the cells they share."
        )


def _other_hypotheses(plan: Plan) -> Iterator[Note]:
    marked = [h.label for stratum in plan.strata for h in stratum.hypotheses if h.nonunique]
    if marked:
        yield Note(
            f"Other Type IV hypotheses exist for {listing(marked)} (marked *), and may give other "
            "sums of squares: the choice depends on the order of the levels.",
            advice=False,
        )


def _lost_df(plan: Plan, subjects: str | None) -> Iterator[Note]:
    for term in plan.model.terms:
        if not plan.df[plan.position(term.label)]:
            text = (
                f"{term.label!r} has no degrees of freedom beyond the other terms, and so no test."
            )
            yield Note(" ".join([text, *_nestings(plan, term, subjects)]))


def _nestings(plan: Plan, term: Term, subjects: str | None) -> Iterator[str]:
    """Explain a factor that another determines. Nesting alone tests it against the residual."""
    if not len(term.variables) == len(term.factors) == 1:
        return
    outer = term.factors[0]
    for inner in plan.model.factors:
        if inner == outer or not determines(plan.model, inner, outer):
            continue
        found = f"Each level of {inner!r} lies in one level of {outer!r}"
        nested = f"{written_name(outer)}/{written_name(inner)}"
        if inner == subjects:
            yield f"{found}."  # The advice on subjects gives the call.
        elif determines(plan.model, outer, inner) or plan.options.subject or plan.formula.random:
            yield f"{found}, so keep only one of them in the fixed terms."
        elif inner in plan.options.random:
            yield f"{found}; write {nested}."
        else:
            yield (
                f"{found}; if it is nested there, write {nested} and pass random={inner!r}. Only "
                f"if those levels are all that matter, and no sample, does {inner!r} stay fixed."
            )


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


def _unequal_groups(plan: Plan) -> Iterator[Note]:
    """Explain why random= differs from subject= in Type III, where groups differ in size."""
    if plan.options.ss_type < 3:
        return
    model = plan.model
    main_effects = [term.factors for term in model.terms if term not in plan.random]
    for unit in plan.random:
        groups = [name for name in unit.factors if (name,) in main_effects]
        lowest = not any(unit.contains(other) for other in plan.random)
        crossed = any(other.contains(unit) for other in plan.random)
        if not (lowest and crossed and groups):
            continue
        if np.ptp(np.bincount(model.cell_map(unit.factors, groups))):
            yield Note(
                f"The groups of {':'.join(groups)} are unequal in size. As in SAS, Type III tests "
                "of purely within-subject terms then do not weight the groups equally, and differ "
                "from those of subject= (and afex), which do.",
                advice=False,
            )
