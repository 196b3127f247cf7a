"""Join a table of participants, one row each, to a table of observations."""

from __future__ import annotations

import re
from collections.abc import Collection

import pandas as pd

from jaxanova._design.columns import is_id_name
from jaxanova._messages import InputError, Note, listing
from jaxanova._tables.history import history_of, with_history
from jaxanova._tables.labels import compare, spell
from jaxanova._tables.numerals import number_in
from jaxanova._tables.tables import Table

_USUAL_NAMES = ("participant_id", "participant", "subject", "subject_id", "subj", "sub")
_SUBJECT_IN_NAME = re.compile(r"(?<![A-Za-z0-9])sub-([A-Za-z0-9]+)")


def _participants(column: pd.Series) -> list[str]:
    return [label.removeprefix("sub-") for label in spell(column)]


def _key_of(people: pd.DataFrame, frame: pd.DataFrame) -> str:
    """Find the participants' IDs: by BIDS's name, by any usual one, or in the first column."""
    if "participant_id" in people:
        return "participant_id"
    first = str(people.columns[0])
    if people[first].is_unique and (first in frame or is_id_name(first)):
        return first
    named = [str(name) for name in people.columns if is_id_name(name)]
    distinct = [name for name in [*named, first] if people[name].is_unique]
    if not distinct and not named:
        raise InputError(
            "The participants table has no column of IDs, only "
            f"{listing(map(repr, people.columns))}. Add one named 'participant_id'."
        )
    return (distinct or named)[0]


def _ids_of(frame: pd.DataFrame, key: str, file_columns: Collection[str]) -> list[str]:
    for wanted in (key.lower(), *_USUAL_NAMES):
        for name in frame.columns:
            if name.lower() == wanted:
                return _participants(frame[name])
    for name in file_columns:
        found = [_SUBJECT_IN_NAME.findall(str(entry)) for entry in frame.get(name, ())]
        if any(found):
            return [labels[-1] if labels else "" for labels in found]
    if len(named := [name for name in frame.columns if is_id_name(name)]) == 1:
        return _participants(frame[named[0]])
    raise InputError(
        f"To join participants, the table needs a column named {key!r}, like theirs; or both need "
        "one named 'participant_id'."
    )


def join_participants(table: Table, people: Table, file_columns: Collection[str]) -> Table:
    """Add each row's participant's columns, by an ID column or the sub-<label> in a file's name."""
    frame, others = table.frame, people.frame
    if others.index.name is not None and others.index.name not in others:
        others = others.reset_index()
    if not others.size or others.columns.has_duplicates:
        raise InputError("The participants table is empty, or has two columns of one name.")
    key = _key_of(others, frame)
    listed, ids = pd.Index(_participants(others[key])), _ids_of(frame, key, file_columns)
    if listed.has_duplicates:
        raise InputError(f"The participants table lists {listed[listed.duplicated()][0]!r} twice.")
    compared = compare(list(listed), ids)
    rows = pd.Index(compared.own).get_indexer(compared.given)
    if (rows < 0).any():
        absent = dict.fromkeys(own for own, row in zip(ids, rows, strict=True) if row < 0)
        raise InputError(
            f"The participants table lacks {listing(map(repr, absent))}, first needed in row "
            f"{frame.index[rows.argmin()]}; its {key!r} has {listing(map(repr, listed), 3)}. Add "
            "them, or leave their rows out."
        )
    added = others.iloc[rows].set_axis(frame.index)
    for name in added.columns.intersection(frame.columns).drop(key, errors="ignore"):
        _check_agreement(name, frame[name], added[name])
    added = added.drop(columns=frame.columns, errors="ignore")
    joined = pd.concat([frame, added], axis=1)
    joined.attrs = frame.attrs
    ours, theirs = history_of(frame), history_of(others)
    joined = with_history(
        joined,
        unread={**{n: m for n, m in theirs.unread.items() if n in added}, **ours.unread},
        files=[*ours.files, *theirs.files],
        non_answers={**theirs.non_answers, **ours.non_answers},
        codes={**theirs.codes, **ours.codes},
    )
    notes = list(people.notes)
    for own, row in zip(ids, rows, strict=True):
        if own.lstrip("0") != listed[row].lstrip("0"):
            notes.append(
                Note(f"Participants were joined taking {own!r} for {listed[row]!r}.", False)
            )
            break
    return table.changed(joined, *notes)


def _check_agreement(name: str, ours: pd.Series, theirs: pd.Series) -> None:
    pairs = zip(ours.index, _participants(ours), _participants(theirs), strict=True)
    for row, own, other in pairs:
        if own != other and (number_in(own) is None or number_in(own) != number_in(other)):
            raise InputError(
                f"The table and the participants table disagree on {name!r}: {own!r} against "
                f"{other!r} in row {row}. Remove or rename one."
            )
