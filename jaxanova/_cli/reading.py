"""From the flags of `jaxanova fit` to a study, read and ready to be fitted."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxanova._analysis import sources
from jaxanova._analysis.array_sources import named
from jaxanova._analysis.coverage import Coverage
from jaxanova._analysis.fit import results_of
from jaxanova._analysis.fitting import fit_joined
from jaxanova._analysis.joining import Joined, join, machine_for
from jaxanova._analysis.preparing import prepare
from jaxanova._analysis.study import Study, open_study
from jaxanova._analysis.voom import prepare_counts
from jaxanova._cli.terminal import Terminal
from jaxanova._design.columns import column_of, id_column
from jaxanova._design.formula import parse_formula
from jaxanova._design.options import Options, make_options
from jaxanova._design.plan import Plan
from jaxanova._images.prepared import Entries, regions, smooth
from jaxanova._messages import InputError, Note, require
from jaxanova._results.results import Results
from jaxanova._tables.tables import Table
from jaxanova._typing import Array

_VOOM = (
    "Library sizes were scaled by TMM (Robinson and Oshlack, 2010), and log counts per million "
    "were given precision weights by voom (Law et al., 2014)."
)
_NOT_WITH_COUNTS = ("weights", "variances", "unequal_variances", "mask", "smooth", "regions")


class Opened(NamedTuple):
    """A study whose responses are not yet read, with notes on how they were prepared."""

    study: Study
    notes: list[Note]


def check_flags(arguments: argparse.Namespace) -> None:
    """Refuse flags that do not go together."""
    if arguments.center and arguments.center_at:
        raise InputError("Pass --center or --center-at, not both.")
    if arguments.labels and not arguments.regions:
        raise InputError("--labels names the regions of --regions, so it needs that flag.")
    if not arguments.counts:
        return
    if arguments.responses is None:
        raise InputError("--counts needs the table of counts, as in '~ group' --responses FILE.")
    for name in _NOT_WITH_COUNTS:
        if getattr(arguments, name):
            raise InputError(f"--counts cannot be combined with --{name.replace('_', '-')}.")
    if arguments.subject or arguments.random:
        raise InputError(
            "--counts gives each sample its own weight, which --subject and --random do not allow "
            "for. Leave them out, and add a random term such as (1 | subject) to the formula."
        )


def _merged(settings: list[tuple[str, list[str]]] | None) -> dict[str, list[str]]:
    """Join what a repeated flag says about each column."""
    merged: dict[str, list[str]] = {}
    for name, values in settings or ():
        merged.setdefault(name, []).extend(values)
    return merged


def _repeated(arguments: argparse.Namespace) -> str | dict[str, list[str]] | None:
    given = arguments.repeated or []
    patterns = [item for item in given if isinstance(item, str)]
    if patterns and len(given) > 1:
        raise InputError("Give --repeated one pattern, with a field for each factor.")
    return patterns[0] if patterns else _merged(given) or None


def _options(arguments: argparse.Namespace) -> Options:
    # A mixed model has its own variances, which are not moderated.
    moderated_counts = arguments.counts and not parse_formula(arguments.formula).random
    return make_options(
        ss_type=arguments.ss_type,
        factors=arguments.factor or (),
        center=dict(arguments.center_at or ()) or arguments.center,
        subject=arguments.subject,
        sphericity=arguments.sphericity,
        random=arguments.random or (),
        restricted=arguments.restricted,
        known_variances=arguments.variances is not None,
        variance_groups=arguments.unequal_variances,
        moderate=arguments.moderate or moderated_counts,
    )


def _with_subjects(arguments: argparse.Namespace, options: Options, table: Table) -> Options:
    """The columns of one row of a sheet are one subject's, unless the model says otherwise."""
    formula, ids = parse_formula(arguments.formula), id_column(table.frame)
    if options.subject or options.random or formula.random or ids in formula.columns:
        return options
    if ids is None:
        raise InputError("--repeated needs the column of the subjects' IDs. Pass --subject COL.")
    return _options(argparse.Namespace(**vars(arguments) | {"subject": [ids]}))


def _prepared_images(
    arguments: argparse.Namespace, table: Table, responses: object
) -> tuple[Table, object]:
    """Have the responses smoothed, or reduced to regions, as they are read."""

    def prepared(entries: Entries) -> Entries:
        if arguments.smooth:
            entries = smooth(entries, arguments.smooth)
        if arguments.regions:
            entries = regions(entries, arguments.regions, arguments.labels)
        return entries

    left = parse_formula(arguments.formula).responses
    if responses is not None:
        source = sources.from_argument(table, responses, "responses")
        if isinstance(source, sources.ImageSource):
            return table, dataclasses.replace(source, entries=[*prepared(source.entries)])
    elif left and isinstance(sources.from_formula(table, left), sources.ImageSource):
        column = prepared(column_of(table.frame, left[0].column))
        return table.changed(table.frame.assign(**{left[0].column: column})), None
    flag = "--smooth" if arguments.smooth else "--regions"
    raise InputError(f"{flag} applies to images, but the responses are not images.")


def open_from(arguments: argparse.Namespace) -> Opened:
    """Read and prepare the table, and find the responses."""
    options, weights, notes = _options(arguments), arguments.weights, list[Note]()
    table, responses = prepare(
        arguments.formula,
        arguments.table,
        arguments.responses,
        participants=arguments.participants,
        levels=_merged(arguments.levels),
        missing=_merged(arguments.missing) or None,
        exclude=_merged(arguments.exclude),
        repeated=_repeated(arguments),
        average=arguments.average,
        subject=options.subject,
        factors=[*options.factors, *options.random],
    )
    if arguments.repeated:
        options = _with_subjects(arguments, options, table)
    if arguments.smooth or arguments.regions:
        table, responses = _prepared_images(arguments, table, responses)
    if arguments.smooth and arguments.variances:
        text = (
            "--smooth makes the effects less variable, but leaves --variances as they are, too "
            "large. Smooth the data before the first-level analysis instead."
        )
        notes.append(Note(text))
    if arguments.counts:
        counts = prepare_counts(
            arguments.formula, table, responses, factors=options.factors, drop_low=True
        )
        # Both are in the table's order now, and need no matching again.
        responses, weights = counts.log_cpm, np.asarray(counts.weights)
        if isinstance(responses, pd.DataFrame):
            responses = sources.ArraySource(responses.to_numpy(), named(list(responses.columns)))
        notes += [*counts.notes, Note(_VOOM, advice=False)]
    study = open_study(
        arguments.formula, table, responses, options, weights=weights, variances=arguments.variances
    )
    return Opened(study, notes)


def read(
    study: Study, arguments: argparse.Namespace, check: Callable[[Plan], None] | None = None
) -> Joined:
    """Read the responses. `check` sees the design before they are read."""

    def planner(no_response: Array) -> Plan:
        plan = study.planner(no_response)
        if check:
            check(plan)
        return plan

    coverage = Coverage(arguments.mask, arguments.min_coverage, arguments.zero_missing)
    machine = machine_for(
        study.inputs.responses,
        arguments.dtype,
        arguments.device,
        arguments.memory,
        arguments.progress,
        arguments.threads,
    )
    return join(planner, study.inputs, coverage, machine)


def fit(opened: Opened, joined: Joined) -> Results:
    results = results_of(fit_joined(joined, opened.study.weights_name))
    return dataclasses.replace(results, notes=(*opened.notes, *results.notes))


@contextlib.contextmanager
def cluster(address: str | None, terminal: Terminal) -> Iterator[None]:
    """Work on a Dask scheduler's workers, if there is an address."""
    if address is None:
        yield
        return
    distributed = require("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    if not client.nthreads():
        terminal.warn(f"Waiting for workers to join {address}.")
    with client:
        yield
