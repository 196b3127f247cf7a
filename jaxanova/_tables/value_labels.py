"""The labels that SPSS, Stata and SAS give to a column's values."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping

import pandas as pd

from jaxanova._messages import Note, listing
from jaxanova._tables.history import history_of, with_history

_NON_ANSWER = re.compile(
    r"(?i)\b(missing|refus|declined|do(n.?t| not) know|unknown|not (applic|answer|asked|avail)"
    r"|no (answer|response)|inapplic|prefer not|skipped)|^(n/?a|dk)$"
)


def with_value_labels(
    frame: pd.DataFrame, labels: Mapping[str, Mapping[float | str, str]]
) -> pd.DataFrame:
    """Make a factor of each column in which every value has a label, in the order of the codes."""
    frame, codes, non_answers = frame.copy(), {}, {}
    for name, names_by_code in labels.items():
        occurring = sorted(frame[name].dropna().unique()) if name in frame else []
        numbers = [float(code) for code in occurring if not isinstance(code, str)]
        if suspects := _non_answers(numbers, names_by_code):
            non_answers[name] = suspects
        levels = [names_by_code.get(code) for code in occurring]
        if not levels or None in levels or len(set(levels)) < len(levels):
            continue
        if numbers:
            codes[name] = dict(zip(levels, numbers, strict=True))
        frame[name] = pd.Categorical(frame[name].map(names_by_code), levels)
    return with_history(frame, codes=codes, non_answers=non_answers)


def _non_answers(values: list[float], labels: Mapping[float | str, str]) -> dict[str, float]:
    """Find labels that say so, or whose values stand apart from the unlabelled ones.

    The labelled ends of a rating scale do not stand apart: they are one step away.
    """
    plain = [value for value in values if value not in labels]
    found = {}
    for value in values:
        apart = len(plain) > 2 and not min(plain) - 1 <= value <= max(plain) + 1
        if value in labels and (apart or _NON_ANSWER.search(labels[value])):
            found[labels[value]] = value
    return found


def as_codes(
    frame: pd.DataFrame, numbers: Collection[str], undeclared: Collection[str]
) -> tuple[pd.DataFrame, list[Note]]:
    """Turn labels back into `numbers`, and remark on the labels of the other columns in use."""
    history, frame, notes = history_of(frame), frame.copy(deep=False), []
    for name, codes in history.codes.items():
        if name not in frame or not set(frame[name].dropna()) <= set(codes):
            continue
        if name in numbers:
            frame[name] = frame[name].astype(object).map(codes).astype(float)
        elif name in undeclared:
            text = f"{name!r} has a label for each of its values, and is analysed as a factor."
            notes.append(Note(text, advice=False))
    for name, suspects in history.non_answers.items():
        present = set(frame[name]) if name in frame and name in (*numbers, *undeclared) else set()
        if found := {label: code for label, code in suspects.items() if {label, code} & present}:
            shown = listing(f"{code:g}, labelled {label!r}" for label, code in found.items())
            codes_text = ", ".join(f"{code:g}" for code in found.values())
            notes.append(
                Note(
                    f"{name!r} has the value {shown}, which is analysed like any other. If it "
                    f"marks missing values, name {codes_text} in missing=."
                )
            )
    return frame, notes
