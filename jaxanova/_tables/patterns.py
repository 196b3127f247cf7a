"""A pattern with named fields, such as "data/sub-{subject}_{task}.nii.gz", as a table of files."""

from __future__ import annotations

import glob
import math
import os
import re
from pathlib import Path

import pandas as pd

from jaxanova._design.columns import is_id_name
from jaxanova._messages import InputError, Note, counted, listing
from jaxanova._tables.labels import are_numerals, natural_order
from jaxanova._tables.numerals import number_in

FILE = "file"
_PIECE = re.compile(r"(\{[^{}/]*\}|\*\*/|\*|\?)")
_FIELD = re.compile(r"\{([^\W\d]\w*)(:[dfg])?\}")
_SELECTOR = re.compile(r"""(.*?)(['"]?\[[^][]*\]['"]?)?""", re.DOTALL)
_WILDCARDS = {"**/": "(?:[^/]+/)*", "*": "[^/]*", "?": "[^/]"}
_NUMBER = r"[-+]?\d+(?:\.\d+)?"


def is_pattern(source: object) -> bool:
    if not isinstance(source, str | os.PathLike):
        return False
    return bool(_PIECE.search(os.fspath(source))) and not os.path.exists(source)


class Pattern:
    """A field matches part of one name. `{days:g}` matches a number, and gives one."""

    def __init__(self, text: str, longest: bool = False) -> None:
        self.text = text
        self.pieces = _PIECE.split(text)
        self.fields: dict[str, bool] = {}  # Whether each is a number.
        expression = [self._expression(piece, longest) for piece in self.pieces]
        self._compiled = re.compile("".join(expression))

    def _expression(self, piece: str, longest: bool) -> str:
        if not _PIECE.fullmatch(piece):
            return re.escape(piece)
        if piece in _WILDCARDS:
            return _WILDCARDS[piece]
        field = _FIELD.fullmatch(piece)
        if field is None:
            raise InputError(
                f"{piece} in the pattern {self.text!r} is not a field. Write a name, such as "
                "{subject}, or {days:g} for a number."
            )
        name, numeric = field[1], bool(field[2])
        if name in self.fields:
            return f"(?P={name})"
        self.fields[name] = numeric
        anything = "[^/]+" if longest else "[^/]+?"
        return f"(?P<{name}>{_NUMBER if numeric else anything})"

    def read(self, name: str) -> dict[str, str] | None:
        found = self._compiled.fullmatch(name)
        return found.groupdict() if found else None

    def paths(self) -> list[str]:
        """List what the pattern matches on disk, in natural order."""
        wild = "".join(map(_as_glob, self.pieces))
        found = {path.replace(os.sep, "/") for path in glob.glob(wild, recursive=True)}
        return sorted((path for path in found if self.read(path) is not None), key=natural_order)

    def columns(self, names: list[str]) -> pd.DataFrame:
        """Give the fields of names that match. Numerals stay as written, in natural order."""
        frame = pd.DataFrame([self.read(name) for name in names], dtype=object)
        for name, numeric in self.fields.items():
            if numeric:
                frame[name] = frame[name].map(number_in).astype(float)
            elif are_numerals(frame[name]) and not is_id_name(name):
                frame[name] = pd.Categorical(frame[name], sorted(set(frame[name]), key=int))
        return frame


def _as_glob(piece: str) -> str:
    if piece in _WILDCARDS:
        return piece
    return "?*" if _FIELD.fullmatch(piece) else glob.escape(piece)


def read_pattern(source: str | os.PathLike[str]) -> tuple[pd.DataFrame, list[Note]]:
    """Give a row for each file that matches, with its fields and its path."""
    parts = _SELECTOR.fullmatch(os.path.expanduser(source).replace(os.sep, "/"))
    assert parts is not None
    pattern, selector = Pattern(re.sub("(?<=.)/+", "/", parts[1])), parts[2] or ""
    if FILE in pattern.fields:
        raise InputError(f"The column {FILE!r} holds the paths. Give that field another name.")
    paths = [path for path in pattern.paths() if not os.path.isdir(path)]
    if not paths:
        raise _nothing_matches(pattern)
    frame = pattern.columns(paths)
    frame[FILE] = pd.Series([path + selector for path in paths], dtype=object)
    found = [f"{frame[name].nunique():,} of {name}" for name in pattern.fields]
    text = f"The pattern {os.fspath(source)!r} matched {counted(len(paths), 'file')}"
    text += f"; distinct values: {', '.join(found)}." if found else "."
    notes = [Note(text, advice=False), *_ambiguity(pattern, paths), *_empty_folders(pattern, paths)]
    return frame, notes


def _nothing_matches(pattern: Pattern) -> InputError:
    """Follow the pattern as far as it leads, and say what is there."""
    steps = pattern.text.split("/")
    for count in range(len(steps) - 1, 0, -1):
        above = "/".join(steps[:count]) or "/"
        if folders := [path for path in Pattern(above).paths() if os.path.isdir(path)]:
            folder = folders[0]
            break
    else:
        count, folder = 0, os.getcwd()
    names = sorted((name for name in os.listdir(folder) if name[0] != "."), key=natural_order)
    holds = f"holds {listing(names, 5)}" if names else "is empty"
    return InputError(
        f"No file matches the pattern {pattern.text!r}. Nothing in {folder} is named like "
        f"{steps[count]!r}: that folder {holds}."
    )


def _ambiguity(pattern: Pattern, paths: list[str]) -> list[Note]:
    """Warn of a name that splits in two ways. A BIDS label, as after sub-, ends at the first _."""
    before_the_last_field = pattern.text.rpartition("{")[0]
    if not re.search(r"(?<![a-z]-)\{", before_the_last_field):
        return []
    other = Pattern(pattern.text, longest=True)
    for path in paths:
        ours, theirs = pattern.read(path), other.read(path)
        if ours and theirs and ours != theirs:
            text = (
                f"{path} was read as {_spelled(ours)}, but could be {_spelled(theirs)}. If that is "
                "meant, spell out more of the name in the pattern."
            )
            return [Note(text)]
    return []


def _spelled(values: dict[str, str]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in values.items())


def _empty_folders(pattern: Pattern, paths: list[str]) -> list[Note]:
    """Warn of a folder, such as a subject's, that fits the pattern but has no file that does."""
    steps = pattern.text.split("/")
    first = next((i for i, step in enumerate(steps[:-1]) if _FIELD.search(step)), None)
    if first is None or "**" in steps[:first]:
        return []
    above = Pattern("/".join(steps[: first + 1]))
    bare = _FIELD.fullmatch(steps[first]) is not None  # That would fit any folder at all.
    used = {"/".join(path.split("/")[: first + 1]) for path in paths}
    empty = [Path(path).name for path in above.paths() if os.path.isdir(path) and path not in used]
    text = f"No file matches the pattern in {counted(len(empty), 'folder')}: {listing(empty)}."
    return [Note(text, advice=not bare)] if empty else []


def unevenness(frame: pd.DataFrame, fields: list[str]) -> list[Note]:
    """Warn if some subjects lack files that others have, or have more of them."""
    if not fields:
        return []
    unit = max(fields, key=lambda name: (is_id_name(name), frame[name].nunique()))
    text = frame[fields].astype(str)
    within = [name for name in fields if (text.groupby(unit)[name].nunique() > 1).any()]
    cells = [_spelled(row) for row in text[within].to_dict("records")] or [""] * len(text)
    counts = pd.crosstab(text[unit].to_numpy(), pd.Series(cells).to_numpy())
    usual = counts.median().map(math.ceil)
    odd = []
    for subject, own in counts[(counts != usual).any(axis=1)].iterrows():
        found = [
            f"{counted(own[cell], 'file') if own[cell] else 'no file'}{cell and ' for '}{cell}"
            for cell in counts.columns[own != usual]
        ]
        odd.append(f"{unit} {subject!r} has {listing(found, 3)}")
    more = f"; and {len(odd) - 5:,} more" if len(odd) > 5 else ""
    summary = f"The pattern matches unevenly. Unlike most, {'; '.join(odd[:5])}{more}."
    return [Note(summary)] if odd else []
