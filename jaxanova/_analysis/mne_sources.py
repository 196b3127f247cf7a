"""MNE's Epochs, Evoked and time-frequency objects, with their channels and times."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxanova._analysis.array_sources import ArraySource, Piece, Role, take_rows
from jaxanova._images.layout import Layout
from jaxanova._messages import InputError, MissingExtraError, Note, listing
from jaxanova._tables.containers import library_of
from jaxanova._tables.history import history_of, with_history
from jaxanova._tables.labels import Labels, spell
from jaxanova._tables.matching import match_rows
from jaxanova._tables.tables import Table, existing
from jaxanova._typing import Array

if TYPE_CHECKING:
    from mne import Epochs, Evoked


def is_epochs(value: object) -> bool:
    return library_of(value) == "mne" and hasattr(value, "events") and hasattr(value, "ch_names")


def is_evoked(value: object) -> bool:
    return library_of(value) == "mne" and hasattr(value, "nave") and hasattr(value, "ch_names")


def with_evoked(table: Table, names: Iterable[str]) -> Table:
    """Read the files of those named columns that list FIF files, each with one Evoked."""
    frame = table.frame
    for name in names:
        given = frame[name].dropna() if name in frame else []
        cells = [cell for cell in given if not (isinstance(cell, str) and not cell)]
        if not cells or not all(str(cell).endswith((".fif", ".fif.gz")) for cell in cells):
            continue
        paths = {cell: existing(table.folder / Path(cell).expanduser(), "file") for cell in cells}
        found = {cell: _read_evoked(path) for cell, path in paths.items()}
        column = np.fromiter((found.get(cell) for cell in frame[name]), object, len(frame))
        files = [*history_of(frame).files, *map(str, paths.values())]
        frame = with_history(frame.assign(**{name: column}), files=files)
    return table.changed(frame)


def _read_evoked(path: Path) -> Evoked:
    try:
        from mne import read_evokeds
    except ImportError:
        raise MissingExtraError(f"Reading {path.name} needs MNE: run pip install mne.") from None
    try:
        recordings = read_evokeds(path, verbose="error")
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot read an Evoked from {path} ({error}). If it holds epochs, save their average."
        ) from None
    if len(recordings) != 1:
        raise InputError(
            f"{path} holds the conditions {listing(repr(one.comment) for one in recordings)}. Save "
            "each in a file of its own, or give anova a list of them from mne.read_evokeds."
        )
    return recordings[0]


def _layout(recording: Epochs | Evoked) -> Layout:
    """Channels, then frequencies in Hz if it has them, then times in seconds."""
    axes = {"channel": np.array(recording.ch_names, object)}
    if hasattr(recording, "freqs"):
        axes["frequency"] = np.asarray(recording.freqs)
    if hasattr(recording, "times"):
        axes["time"] = np.asarray(recording.times)
    shape = tuple(map(len, axes.values()))
    return Layout(shape, None, tuple(axes), {name: ((name,), axes[name]) for name in axes})


def _values(recording: Epochs | Evoked, what: str) -> Array:
    # Unlike get_data(), these keep the channels that are marked bad.
    values = np.asarray(recording.data if hasattr(recording, "data") else recording.get_data("all"))
    if values.dtype.kind == "c":
        raise InputError(f"The {what} are complex. Pass their power or amplitude.")
    return values


def evoked_piece(evoked: Evoked, what: str) -> Piece:
    return Piece(_values(evoked, what), _layout(evoked))


def evoked_like(recording: Epochs | Evoked, values: Array) -> Evoked:
    """Give an average that has these values, and a recording's channels and times."""
    if hasattr(recording, "freqs"):
        mean = recording.average() if is_epochs(recording) else recording.copy()
        mean.data = values
        return mean
    from mne import EvokedArray

    return EvokedArray(values, recording.info, recording.times[0], verbose=False)


def bad_channels(recordings: Iterable[Epochs | Evoked]) -> list[Note]:
    bad = dict.fromkeys(name for recording in recordings for name in recording.info["bads"])
    text = (
        f"Channels marked bad ({listing(bad)}) are analysed like the others. Interpolate or drop "
        "them first."
    )
    return [Note(text)] if bad else []


def from_epochs(epochs: Epochs, frame: pd.DataFrame, role: Role) -> ArraySource:
    """Take one row for each epoch. Their metadata and the names of their events label them."""
    if not getattr(epochs, "preload", True):
        epochs = epochs.copy().load_data()  # Loading drops bad epochs, so spare the user's own.
    values = _values(epochs, role.what)
    names = {code: name for name, code in epochs.event_id.items()}
    events = [names.get(code, "") for code in epochs.events[:, 2]]
    labels = [Labels("", events, "the names of their events", incidental=True)]
    if epochs.metadata is not None:
        shared = [name for name in epochs.metadata.columns if name in frame]
        labels += [Labels(name, spell(epochs.metadata[name]), "their metadata") for name in shared]
    match = match_rows(frame, role.given(len(values), labels))
    if match is None:
        raise InputError(
            f"There are {len(values)} epochs, but the table has {len(frame)} rows. If epochs were "
            "dropped, keep the rows of epochs.selection, or use epochs.metadata as the table."
        )
    notes = [*match.notes, *bad_channels([epochs])]
    return ArraySource(take_rows(values, match.rows), _layout(epochs), notes, match)
