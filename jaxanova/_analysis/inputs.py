"""Gather what a call names: the table, the responses, and what goes beside them."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxanova._analysis import sources
from jaxanova._analysis.mne_sources import is_epochs, is_evoked, with_evoked
from jaxanova._analysis.preparing import open_source
from jaxanova._analysis.sources import ArraySource, ImageSource, Source
from jaxanova._design.formula import Formula
from jaxanova._design.options import names_of
from jaxanova._design.variables import check_no_stray_words, is_numeric
from jaxanova._images.layout import Layout
from jaxanova._images.references import Reference, names_image
from jaxanova._messages import InputError, Note
from jaxanova._tables.containers import is_table
from jaxanova._tables.history import history_of
from jaxanova._tables.participants import join_participants
from jaxanova._tables.patterns import is_pattern
from jaxanova._tables.rows import is_flat_mapping, per_row
from jaxanova._tables.tables import Table, as_table, open_table, restore_codes
from jaxanova._typing import Array


class Inputs(NamedTuple):
    """Everything is in the order of the table's rows.

    Weights are either `row_weights`, a column's name or one for each row, or differ by response.
    `called` is what messages call them. `notes` say how they and the covariates were matched.
    `files` has the file of the row weights, if they came from one.
    """

    table: Table
    responses: Source
    row_weights: str | Array | None
    weights: Source | None
    covariates: Mapping[str, Source]
    called: str = "weights"
    notes: Sequence[Note] = ()
    files: Sequence[str | Path] = ()


def read_table(
    formula: Formula,
    data: object,
    participants: object,
    weights: object,
    *labels: str | Iterable[str] | None,
) -> Table:
    """Read the table. Each of `labels` is an option that names columns of levels."""
    named = [name for option in labels for name in names_of(option)]
    levels = {*formula.factors, *named, *(part for name in named for part in name.split(":"))}
    responses = [symbol.column for symbol in formula.responses]
    transformed = [symbol.column for symbol in formula.symbols if symbol.transform]
    numbers = {*responses, *transformed, *([weights] if isinstance(weights, str) else [])}
    used = {*formula.columns, *numbers, *levels}
    table = as_table(open_source(data), used, levels)
    if participants is not None:
        people = as_table(open_table(participants), used, levels)
        _check_numbers(people.frame, used - levels)
        table = join_participants(table, people, responses)
    return with_evoked(restore_codes(table, numbers, used - levels), responses)


def _check_numbers(people: pd.DataFrame, names: Collection[str]) -> None:
    """A word in a row that the join leaves out would otherwise turn numbers into levels."""
    for name, column in people.items():
        if name in names and not is_numeric(column):
            check_no_stray_words(column, ", in the participants table", people)


def gather(
    formula: Formula,
    table: Table,
    responses: object,
    weights: object,
    covariates: Mapping[str, object] | None,
    called: str = "weights",
) -> Inputs:
    """Find the responses, the weights and the covariates that differ by response."""
    if not isinstance(covariates, Mapping | None):
        raise InputError("covariates must map names in the formula to values by response.")
    if responses is None:
        source = sources.from_formula(table, formula.responses)
    else:
        source = sources.from_argument(table, responses, "responses")
    # Labels that only the responses carry serve to match the rest.
    labelled = table._replace(frame=_with_labels(table.frame, source))
    layout = source.layout if isinstance(source, ArraySource) else Layout(())
    varying: dict[str, Source] = {
        name: sources.from_column(table, name)
        for name in formula.columns
        if _is_image_column(table, name)
    }
    for name, values in (covariates or {}).items():
        varying[name] = sources.from_argument(labelled, values, f"values of {name!r}", layout)
    row_weights, own_weights, notes = _weights(table, labelled, weights, called, source)
    beside = {f"values of {name!r}": other for name, other in varying.items()}
    for what, other in (beside | ({called: own_weights} if own_weights else {})).items():
        notes += [*other.notes, *_left_behind(source, other, what)]
    in_a_file = isinstance(weights, str | os.PathLike) and isinstance(row_weights, np.ndarray)
    files = [str(weights)] if in_a_file else []
    return Inputs(table, source, row_weights, own_weights, varying, called, notes, files)


def _is_image_column(table: Table, name: str) -> bool:
    column = table.frame.get(name)
    return isinstance(column, pd.Series) and sources.holds_images(column, table.folder)


def _with_labels(frame: pd.DataFrame, source: Source) -> pd.DataFrame:
    labels = source.match.labels if source.match else ()
    columns = {own.name or f"{own.place} of the responses": own.values for own in labels}
    new = {name: values for name, values in columns.items() if name not in frame}
    return frame.assign(**{n: np.array(values, object) for n, values in new.items()})


def _weights(
    table: Table, labelled: Table, weights: object, called: str, responses: Source
) -> tuple[str | Array | None, Source | None, list[Note]]:
    """Give weights by row or else by response, and notes on them."""
    if weights is None:
        return None, None, []
    if isinstance(weights, str) and not _names_files(table, weights):
        notes = _averaged_weights(table.frame, weights, called)
        if _is_image_column(table, weights):
            return None, sources.from_column(table, weights), notes
        return weights, None, notes
    if _one_for_each_row(table, weights):
        values, notes = per_row(labelled.frame, weights, called)
        return values, None, notes
    layout = responses.layout if isinstance(responses, ArraySource) else Layout(())
    own = sources.from_argument(labelled, weights, called, layout)
    if isinstance(own, ArraySource) and own.layout.shape in ((), (1,)) and layout.shape != (1,):
        return np.asarray(own.values).ravel(), None, list(own.notes)
    return None, own, []


def _names_files(table: Table, text: str) -> bool:
    if text in table.frame:
        return False
    return names_image(text, table.folder) or is_pattern(text) or os.path.isfile(text)


def _one_for_each_row(table: Table, weights: object) -> bool:
    if is_flat_mapping(weights):
        weights = pd.Series(weights)
    if isinstance(weights, str | os.PathLike) or is_table(weights) or is_epochs(weights):
        return False
    first = weights
    if isinstance(weights, list | tuple | pd.Series) or (
        isinstance(weights, np.ndarray) and weights.ndim == 1
    ):
        first = next((entry for entry in weights if entry is not None), None)
    if isinstance(first, Reference) or names_image(first, table.folder) or is_evoked(first):
        return False
    return np.ndim(weights) <= 1  # type: ignore[arg-type]


def _averaged_weights(frame: pd.DataFrame, name: str, called: str) -> list[Note]:
    if name not in history_of(frame).averaged:
        return []
    text = (
        f"The {called} in {name!r} were averaged like any column, but the mean of k independent "
        "values has 1/k of their mean variance. Give those of the means, or do not average."
    )
    return [Note(text)]


def _left_behind(responses: Source, other: Source, what: str) -> list[Note]:
    """Warn if the responses were put in another order, and what goes with them could not be."""
    followed = other.match is not None and (other.match.links or other.match.moved)
    from_the_table = isinstance(other, ImageSource) and other.in_the_table
    if responses.match is None or not responses.match.moved or followed or from_the_table:
        return []
    text = (
        f"The responses were reordered by their labels. The {what} have none that match, and were "
        "taken to be in the table's order. If they are in the responses' order, label them alike."
    )
    return [Note(text)]
