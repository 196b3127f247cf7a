"""Advice on subjects: repeated measures that the analysis ignores, or gives the wrong error."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from jaxanova._design.groupings import Grouping, Variables
from jaxanova._design.identifiers import (
    Candidate,
    Likeness,
    assess,
    names_group,
    names_subjects,
    unused_candidates,
)
from jaxanova._design.model import Term
from jaxanova._design.plan import Plan
from jaxanova._design.suggestions import (
    Units,
    fixed_terms,
    is_replicated,
    mixed_call,
    repeated_measures,
)
from jaxanova._messages import Note, listing
from jaxanova._typing import Array

# A covariate whose subjects' means carry less of its variance than this is purely within subjects.
_NEGLIGIBLE_SHARE = 0.01


def subjects_in_formula(plan: Plan, variables: Variables) -> Candidate | None:
    """Find a fixed factor or a covariate that identifies repeatedly measured subjects."""
    if plan.options.subject or plan.random or plan.formula.random:
        return None
    for name in plan.formula.columns:
        found = assess(plan.table[name].iloc[plan.rows.ravel()], variables)
        if found is None or found.likeness < Likeness.BY_PATTERN:
            continue
        # An ordinary factor or covariate may be crossed with another, but is not also nested.
        nested = len(variables.varying(found.rows)) + 1 < len(variables.columns)
        if found.likeness == Likeness.BY_NAME or (nested and name in variables.factors):
            return found
    return None


def ignored_subjects(plan: Plan, variables: Variables) -> list[Candidate]:
    """List the columns of repeated IDs that the analysis makes no use of, the likeliest first."""
    if plan.rows.shape[1] > 1:
        return []
    found = [
        candidate
        for candidate in unused_candidates(plan, variables)
        if not any(
            column.count == candidate.rows.count and column.determines(candidate.rows)
            for column in variables.columns.values()
        )
    ]
    if not found or _models_subjects(plan, variables):
        return []
    if plan.random or plan.formula.random:
        # Subjects within sites are more numerous than the sites; trials or items need not be.
        finest = max(units.rows.count for units in random_units(plan, variables))
        found = [
            candidate
            for candidate in found
            if candidate.likeness == Likeness.BY_NAME
            or (candidate.likeness == Likeness.BY_PATTERN and candidate.rows.count > finest)
        ]
    return sorted(found, key=lambda own: (-own.likeness, not own.is_id, -own.rows.count))


def _models_subjects(plan: Plan, variables: Variables) -> bool:
    """Tell whether the formula has the subjects already, in whatever role."""
    grouped = [name for term in plan.random for name in term.factors] + [*plan.formula.groups]
    return any(map(names_subjects, grouped)) or subjects_in_formula(plan, variables) is not None


def remedy(plan: Plan, variables: Variables, subjects: Candidate) -> str:
    """Say how to analyse a column as the subjects, keeping any random terms that are there."""
    if not subjects.is_id:
        name = "subject" if "subject" not in plan.table.columns else "subject_id"
        advice = _remedy(plan, variables, Units((name,), subjects.rows))
        return f"give the subjects' IDs a column {name!r}, and {advice}"
    advice = _remedy(plan, variables, Units((subjects.name,), subjects.rows))
    for name in filter(names_group, variables.varying(subjects.rows)):
        split = Units((name, subjects.name), subjects.rows.split(variables.columns[name]))
        instead = _remedy(plan, variables, split) if split.rows.pairs else "all is well"
        return f"{advice}. But if the IDs start afresh in each level of {name!r}, {instead}"
    return advice


def _remedy(plan: Plan, variables: Variables, units: Units) -> str:
    if plan.random:
        call = mixed_call(variables, *random_units(plan, variables), units)
        return f"leave out random= and call {call}"
    return _in_place_of_options(plan, repeated_measures(variables, units))


def _in_place_of_options(plan: Plan, advice: str) -> str:
    """Put before a suggestion the options of this analysis that do not go with it."""
    options, is_mixed = plan.options, "subject=" not in advice
    clashes = {
        "subject=": options.subject and is_mixed,
        "variance_groups=": options.variance_groups and is_mixed,
        "variances=": options.known_variances,
        "moderate=": options.moderate,
    }
    names = " and ".join(name for name, clash in clashes.items() if clash)
    return f"leave out {names} and {advice}" if names else advice


def unmodelled_subjects(plan: Plan, variables: Variables) -> Iterator[Note]:
    """Notice subjects who are measured repeatedly while their rows count as independent."""
    found = next(iter(ignored_subjects(plan, variables)), None)
    lone = ""
    if plan.options.subject and plan.rows.shape[1] == 1:
        lone = f"No value of {listing(map(repr, plan.options.subject))} repeats"
    if found and found.likeness >= Likeness.BY_PATTERN:
        start = f"{lone}, so every row is its own subject. " if lone else ""
        yield Note(
            f"{start}{found.summary}, but the rows are analysed as independent. For repeated "
            f"measures, {remedy(plan, variables, found)}."
        )
    elif lone:
        named = _condition_in_ids(plan)
        text = f"{lone}, so every row is its own subject and the rows are analysed as independent."
        if named:
            text += (
                f" The IDs hold the levels of {named!r}. If one subject has several of those, "
                "give all of that subject's rows the same ID."
            )
        yield Note(text, advice=bool(named))


def _condition_in_ids(plan: Plan) -> str | None:
    """Find a factor whose levels end the IDs, as in 's01_pre', and leave stems that repeat."""
    ids = plan.table[plan.options.subject[-1]].iloc[plan.rows.ravel()].astype(str).tolist()
    for name, factor in plan.model.factors.items():
        levels = [factor.levels[code] for code in factor.codes]
        stems = [
            re.fullmatch(rf"(.+[-_. ].*){re.escape(level)}", text)
            for text, level in zip(ids, levels, strict=True)
        ]
        if all(stems) and len({stem[1] for stem in stems if stem}) < len(ids):
            return name
    return None


def fixed_subjects(plan: Plan, variables: Variables, found: Candidate) -> Iterator[Note]:
    """Notice subjects in the formula as a covariate, or as a fixed factor where that is wrong.

    Fixed subjects serve for a single within-subject term with one row per condition. Any other
    term needs the subjects, or their interaction with it, as its error.
    """
    if found.name not in variables.factors:
        yield Note(
            f"{found.summary} and looks like an ID, but is analysed as a covariate. For repeated "
            f"measures, {remedy(plan, variables, found)}."
        )
        return
    units = _fixed_units(plan, variables, found)
    within = variables.varying(units.rows)
    affected = []
    for term in fixed_terms(plan.formula, [units]):
        conditions = [symbol.column for symbol in term if symbol.column in within]
        is_slope = not set(conditions) <= variables.factors
        if term and not is_slope and is_replicated(units.rows.split(variables.cells(conditions))):
            affected.append(repr(":".join(symbol.label for symbol in term)))
    if affected:
        yield Note(
            f"{found.name!r} looks like the subjects, and as a fixed factor it leaves no valid "
            f"test of {listing(affected)}: the residual holds no differences among subjects. For "
            f"repeated measures, {_in_place_of_options(plan, repeated_measures(variables, units))}."
        )


def _fixed_units(plan: Plan, variables: Variables, subjects: Candidate) -> Units:
    """Identify the subjects by their lowest term, if their labels start afresh in each group."""
    terms = [term for term in plan.model.terms if subjects.name in term.factors]
    return _units(min(terms, key=lambda term: len(term.variables)), variables)


def _units(term: Term, variables: Variables) -> Units:
    """Name a term's cells by one of its factors, if that one tells them all apart."""
    cells = variables.cells(term.factors)
    enough = [name for name in term.factors if variables.columns[name].count == cells.count]
    return Units(tuple(enough[-1:]) or term.factors, cells)


def random_units(plan: Plan, variables: Variables) -> list[Units]:
    """List the random factors, as opposed to their interactions with conditions."""
    terms = [*plan.random, *(Term(term.label, term.group) for term in plan.formula.random)]
    found: dict[tuple[str, ...], Units] = {}
    for term in terms:
        units = _units(term, variables)
        lower = [other for other in terms if set(other.factors) < set(term.factors)]
        if len(units.columns) == 1 or not lower:
            found.setdefault(units.columns, units)
    return list(found.values())


def _share_between(values: Array, units: Grouping) -> float:
    """Give the share of a covariate's variance that lies between the units' means."""
    means = np.bincount(units.codes, values) / units.sizes
    return float(means[units.codes].var() / values.var())


def information_between_subjects(plan: Plan, variables: Variables) -> Iterator[Note]:
    """Notice where expected mean squares throw away what lies between the random levels.

    They fit each level as if it were fixed, so whatever varies within levels is estimated from
    that variation alone.
    """
    everyone = random_units(plan, variables) if plan.random else []
    fixed = {symbol.column for term in fixed_terms(plan.formula, everyone) for symbol in term}
    for units in everyone:
        if fixed.isdisjoint(variables.varying(units.rows)):
            continue
        if cause := _mostly_singletons(units) or _covariate_within(plan, variables, units):
            yield Note(
                f"{cause} A mixed model uses all the information: leave out random= and call "
                f"{mixed_call(variables, *everyone)}."
            )
            return


def _mostly_singletons(units: Units) -> str:
    alone = int((units.rows.sizes == 1).sum())
    if not units.rows.pairs or alone <= units.rows.count / 2:
        return ""
    return (
        f"{alone:,} of the {units.rows.count:,} levels of {':'.join(units.columns)!r} have a "
        "single row. With random=, whatever varies within levels is tested on the others alone."
    )


def _covariate_within(plan: Plan, variables: Variables, units: Units) -> str:
    within = variables.varying(units.rows)
    fixed = [term for term in plan.model.terms if term not in plan.random]
    has_groups = any(name not in within for term in fixed for name in term.factors)
    for covariate in plan.model.covariates.values():
        name = covariate.symbol.column
        share = _share_between(covariate.column, units.rows) if name in within else 0
        if share > (_NEGLIGIBLE_SHARE if has_groups else 0.5):
            return (
                f"{name!r} varies both within and between the levels of "
                f"{':'.join(units.columns)!r}. With random=, its slope comes from the variation "
                "within them alone, which can make the other tests far too weak."
            )
    return ""
