"""Read a table and put it in shape for an analysis."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxanova._analysis.averaging import average_cells
from jaxanova._analysis.image_sources import absolute, entries_of, holds_images
from jaxanova._analysis.mne_sources import with_evoked
from jaxanova._design.columns import column_of, names_subjects
from jaxanova._design.formula import Formula, parse_formula
from jaxanova._design.options import names_of
from jaxanova._design.variables import is_numeric, numbers_of
from jaxanova._messages import InputError
from jaxanova._tables.history import history_of, index_checksum, with_history, with_notes
from jaxanova._tables.participants import join_participants
from jaxanova._tables.patterns import FILE, is_pattern, unevenness
from jaxanova._tables.sheets import Repeated, stack_conditions
from jaxanova._tables.steps import (
    Missing,
    Values,
    by_column,
    columns_of,
    exclude_rows,
    mark_missing,
    order_levels,
)
from jaxanova._tables.tables import (
    Table,
    as_table,
    is_text,
    open_table,
    restore_codes,
    with_numbers,
)


class _Steps(NamedTuple):
    participants: object = None
    levels: Mapping[str, Values] | None = None
    missing: Missing | None = None
    exclude: Mapping[str, Values] | None = None
    repeated: Repeated | None = None


def read_table(
    source: object,
    *,
    participants: object = None,
    levels: Mapping[str, Values] | None = None,
    missing: Missing | None = None,
    exclude: Mapping[str, Values] | None = None,
    repeated: Repeated | None = None,
) -> pd.DataFrame:
    """Read a table as `anova` does, or make one from the names of files.

    IDs stay text, and paths of images become absolute. What was done is kept in the frame's
    ``attrs``, and becomes part of a fit's notes.

    Parameters
    ----------
    source : path, pattern, DataFrame or mapping of columns
        A pattern such as ``"data/sub-{subject}_{task}.nii.gz"`` gives a row for each file that
        matches, a column for each field, and the paths in ``file``.
    participants : path or DataFrame, optional
        A table with a row for each subject, to be joined by ID.
    levels : mapping, optional
        The order of a factor's levels, as in ``{"dose": ["low", "high"]}``.
    missing : value, list or mapping, optional
        Codes for a missing value: in every column but IDs, or as in ``{"iq": [-9999]}``.
    exclude : mapping, optional
        Rows to leave out, as in ``{"subject": ["07", "12"]}`` or ``{"subject:run": "03:2"}``.
    repeated : mapping or pattern, optional
        For a sheet with a column for each condition: ``{"time": ["pre", "post"]}``, or a pattern of
        their names, such as ``"rt_{task}_{load}"``. Their values go to the column ``value``.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> import jaxanova as ja
    >>> sheet = {"id": ["07", "08"], "pre": [3, 4], "post": [5, -9]}
    >>> ja.read_table(sheet, repeated={"time": ["pre", "post"]}, missing=-9)
       id  time  value
    0  07   pre    3.0
    1  07  post    5.0
    2  08   pre    4.0
    3  08  post    NaN
    """
    table = _prepared(source, _Steps(participants, levels, missing, exclude, repeated), "value")
    frame = _with_absolute_paths(with_numbers(table))
    history = history_of(frame)
    if history.by_line:
        frame = frame.set_axis(
            np.delete(np.arange(len(frame) + len(history.excluded)), history.excluded)
        )
        frame = frame if history.excluded else frame.reset_index(drop=True)
        frame = with_history(frame, by_line=False, index_after=index_checksum(frame))
    return with_notes(frame, table.notes)


def prepare(
    formula: str,
    source: object,
    responses: object = None,
    *,
    participants: object = None,
    levels: Mapping[str, Values] | None = None,
    missing: Missing | None = None,
    exclude: Mapping[str, Values] | None = None,
    repeated: Repeated | None = None,
    average: bool = False,
    subject: str | Iterable[str] | None = None,
    factors: str | Iterable[str] | None = None,
) -> tuple[Table, object]:
    """Give a table and responses for `anova`, as the command line asks for them."""
    parsed = parse_formula(formula)
    left = [symbol.column for symbol in parsed.responses]
    steps = _Steps(participants, levels, missing, exclude, repeated)
    table = _prepared(source, steps, left[0] if left else "value")
    if not average:
        return table, responses
    named = [part for name in names_of(factors) for part in columns_of(name, table.frame)]
    labels = {*parsed.factors, *named, *names_of(subject)}
    used = {*parsed.columns, *left, *labels}
    table = with_evoked(restore_codes(as_table(table, used, labels), left, ()), left)
    for name in left:
        column = column_of(table.frame, name)
        if is_text(column) and not is_numeric(column) and not holds_images(column, table.folder):
            numbers_of(column, "a response", table.frame)  # Says which cell is not a number.
    table = with_numbers(table)
    return average_cells(table, _cell(parsed, table, names_of(subject), labels), responses)


def open_source(source: object) -> Table:
    """Open a table or a pattern, to be used as it is."""
    return _prepared(source, _Steps(), "value")


def _prepared(source: object, steps: _Steps, value: str) -> Table:
    table = open_table(source)
    fields = [name for name in table.frame.columns if name != FILE] if is_pattern(source) else []
    missing = steps.missing
    if steps.repeated is not None:
        table, missing = _stacked(table, steps.repeated, value, missing)
    exclude = by_column("exclude", steps.exclude or {}, "{'subject': ['07', '12']}")
    if exclude:
        table = _joined_and_excluded(table, steps.participants, exclude)
    else:
        table = _joined(table, steps.participants)
    table = mark_missing(table.changed(table.frame, *unevenness(table.frame, fields)), missing)
    return order_levels(table, by_column("levels", steps.levels or {}, "{'dose': ['low', 'high']}"))


def _stacked(
    sheet: Table, repeated: Repeated, value: str, missing: Missing | None
) -> tuple[Table, Missing | None]:
    """Stack a sheet, having applied the codes of its own columns. Gives the codes that are left."""
    if isinstance(missing, Mapping):
        own = {name: codes for name, codes in missing.items() if name in sheet.frame}
        sheet = mark_missing(sheet, own or None)
        missing = {name: codes for name, codes in missing.items() if name not in own} or None
    return stack_conditions(sheet, repeated, value), missing


def _joined(table: Table, participants: object) -> Table:
    if participants is None:
        return table
    images = [name for name, column in table.frame.items() if holds_images(column, table.folder)]
    return join_participants(table, open_table(participants), images)


def _joined_and_excluded(
    table: Table, participants: object, exclude: dict[str, list[str]]
) -> Table:
    """Exclude what can be before the join, so that the participants may lack those subjects."""
    place = pd.RangeIndex(len(table.frame))
    own = [name for name in exclude if set(columns_of(name, table.frame)) <= set(table.frame)]
    table, kept = exclude_rows(table, {name: exclude[name] for name in own})
    rest = {name: values for name, values in exclude.items() if name not in own}
    table, still = exclude_rows(_joined(table, participants), rest)
    excluded = place.delete(place[kept][still]).tolist()
    frame = with_history(table.frame, excluded=excluded, index_after=index_checksum(table.frame))
    return table.changed(frame)


def _with_absolute_paths(table: Table) -> pd.DataFrame:
    frame = table.frame.copy(deep=False)
    for position, (_, column) in enumerate(table.frame.items()):
        if holds_images(column, table.folder):
            paths = [absolute(entry, table.folder) for entry in entries_of(column)]
            frame.isetitem(position, pd.Series(paths, frame.index, object))
    return frame


def _cell(
    formula: Formula, table: Table, subject: Collection[str], labels: Collection[str]
) -> list[str]:
    """Name the columns that make a subject's cell: the subject, and the formula's conditions."""
    frame = table.frame
    ids = [name for name in frame.columns if names_subjects(name)]
    by = list(subject or formula.groups or (ids if len(ids) == 1 else []))
    if not by:
        raise InputError("To average a subject's rows, name its column with subject=.")
    numbers = []
    for name in dict.fromkeys([*by, *formula.columns]):
        column = column_of(frame, name)
        if name in by or holds_images(column, table.folder):
            continue
        if name in labels or not is_numeric(column):
            by.append(name)
        else:
            numbers.append(name)
    for name in numbers:
        # A number whose values recur within cells, such as a dose or a day, marks conditions too.
        varies = frame.groupby(by, observed=True)[name].nunique().max() > 1
        if varies and frame.groupby([*by, name], observed=True).size().median() > 1:
            by.append(name)
    return by
