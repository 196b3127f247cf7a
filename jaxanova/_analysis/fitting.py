"""Fit a study that has been read."""

from __future__ import annotations

from jaxanova._advice.responses import Sample, advise_on_responses, sampled_columns
from jaxanova._analysis.fit import Fit
from jaxanova._analysis.joining import Joined
from jaxanova._engine.threads import thread_limit
from jaxanova._images.layout import Layout
from jaxanova._messages import Note, issue
from jaxanova._models.choice import error_model
from jaxanova._models.observations import Beside, Observations, Task
from jaxanova._models.variance_check import unequal_variance_notes
from jaxanova._results.results import Results


def fit_joined(joined: Joined, weights_name: str = "") -> Fit:
    """`weights_name` is the column or file that the weights came from, if any."""
    chosen, beside = joined.selection, Beside(joined.weights, joined.covariates)
    plan, layout = chosen.plan, chosen.layout
    task = Task(plan, chosen.rows, chosen.zero_missing, chosen.min_coverage)
    observations = Observations(task, chosen.blocks, joined.machine, joined.names, beside)
    sample = _sample(observations, layout, weights_name)
    with thread_limit(joined.machine.max_threads):
        model, notes = error_model(plan).fit(observations), list(joined.notes)
    if beside.weights is not None and not plan.options.known_variances:
        notes.append(Note("Each response has its own weights.", advice=False))
    notes += model.notes(layout.noun)
    notes += advise_on_responses(plan, sample, list(notes))
    notes += unequal_variance_notes(plan, sample.values, sample.weights)
    issue(notes)
    return Fit(Results(model, layout, tuple(notes), observations, inputs=joined.files))


def _sample(observations: Observations, layout: Layout, weights_name: str) -> Sample:
    """Take the responses that advice looks at, all from the first block."""
    plan, weights = observations.task.plan, observations.beside.weights
    columns = sampled_columns(observations.blocks.widths[0], plan.rows.size)
    own = None if weights is None or plan.options.known_variances else weights[:, columns]
    return Sample(layout, columns, observations.sample(columns), own, weights_name)
