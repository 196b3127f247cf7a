"""Fit a study that has been read."""

from __future__ import annotations

from jaxanova._analysis.fit import Fit
from jaxanova._analysis.joining import Joined
from jaxanova._messages import Note, issue
from jaxanova._models.evidence import Evidence
from jaxanova._models.first_pass import Task, first_pass
from jaxanova._models.observations import Observations
from jaxanova._models.ratios import denominator_notes


def fit_joined(joined: Joined) -> Fit:
    plan, rows, zero_missing, min_coverage, blocks, layout, _ = joined.selection
    task = Task(plan, rows, zero_missing, min_coverage)
    arrays = first_pass(joined.machine, task, blocks, joined.weights, joined.covariates)
    evidence, notes = Evidence(plan, layout, arrays), list(joined.notes)
    if joined.weights is not None:
        notes.append(Note("Each response has its own weights.", advice=False))
    notes += [*evidence.reasons(), *denominator_notes(evidence)]
    issue(notes)
    return Fit(evidence, tuple(notes), Observations(blocks, rows, joined.machine, joined.names))
