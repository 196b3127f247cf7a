"""Labels, and what programs do to them: respell them, and wrap them in file names."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

_WORD = re.compile(r"\d+|[^\W\d_]+")
_EXTENSIONS = re.compile(r"(\.[A-Za-z][A-Za-z0-9]*)+$")
_ENTITY = re.compile(r"(?<![A-Za-z0-9])([A-Za-z]+)-([A-Za-z0-9]+)")
_NUMBERED = re.compile(r"(?:([A-Za-z]+)[_ .-]?)?(\d+)")


class Labels(NamedTuple):
    """One label for each of some rows; an empty text stands for none.

    `name` is that of the column, level or coordinate, and may be empty. `place` says where the
    labels were found, for messages. `incidental` marks texts that need not be meant as labels, such
    as the names of files.
    """

    name: str
    values: list[str]
    place: str
    incidental: bool = False


def spell(values: Iterable[object]) -> list[str]:
    """Give each label as text, so that 7, 7.0 and '7' are one, whatever container held them."""
    if isinstance(values, pd.Series | pd.Index):
        values = values.tolist()
    return [value.strip() if isinstance(value, str) else _spell(value) for value in values]


def _spell(value: object) -> str:
    if isinstance(value, int):
        return str(value)
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    if isinstance(value, tuple):
        return "_".join(spell(value))
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating):
        # Seven digits survive a stay in float32.
        return str(int(value)) if float(value).is_integer() else f"{value:.7g}"
    if isinstance(value, np.datetime64 | datetime.date):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    return str(value)


def words(text: str) -> tuple[str, ...]:
    """Split into runs of letters and of digits, without case, punctuation or leading zeros."""
    found = _WORD.findall(unicodedata.normalize("NFKC", text).casefold())
    return tuple(word.lstrip("0") or "0" if word.isdecimal() else word for word in found)


def fold(text: str) -> str:
    """Undo respelling: that of `words`, R's X before a digit, and BIDS's sub-."""
    return ".".join(words(re.sub(r"^(X(?=\d)|(?i:sub)[-._])", "", text)))


def fold_file_name(text: str) -> str:
    return fold(_EXTENSIONS.sub("", re.split(r"[/\\]", text)[-1]))


class Compared(NamedTuple):
    """Two lists of labels in one spelling. `found` is the share of `own` that `given` has."""

    own: list[str]
    given: list[str]
    folded: bool

    @property
    def found(self) -> float:
        wanted = set(self.own) - {""}
        return len(wanted.intersection(self.given)) / max(len(wanted), 1)


def compare(own: list[str], given: list[str]) -> Compared:
    """Fold no further than helps, and never so far that two of `own` become one."""
    best = Compared(own, given, False)
    for folding in (fold, fold_file_name):
        if best.found == 1:
            break
        folded = Compared(_each(folding, own), _each(folding, given), True)
        if len(set(folded.own)) == len(set(own)) and folded.found > best.found:
            best = folded
    return best


def _each(function: Callable[[str], str], texts: list[str]) -> list[str]:
    results = {text: function(text) for text in set(texts)}
    return [results[text] for text in texts]


def find_within(own: Sequence[str], names: Sequence[tuple[str, ...]]) -> list[str]:
    """Give the one label of `own` that each name holds as whole words; else an empty text.

    `names` are split by `words`. What every name holds, such as their folder, counts for nothing.
    """
    labels = {words(label): label for label in set(own) if words(label)}
    if len(labels) < len(set(own) - {""}):
        return [""] * len(names)
    lengths = sorted({len(key) for key in labels}, reverse=True)
    held = [_labels_in(name, labels, lengths) for name in names]
    everywhere = held[0].copy()
    for counts in held:
        everywhere &= counts
    own_to_each = [list(counts - everywhere) for counts in held]
    return [found[0] if len(found) == 1 else "" for found in own_to_each]


def _labels_in(
    name: tuple[str, ...], labels: dict[tuple[str, ...], str], lengths: list[int]
) -> Counter[str]:
    """Count the labels in a name, from the left and longest first."""
    counts, start = Counter[str](), 0
    while start < len(name):
        stretches = (name[start : start + length] for length in lengths)
        stretch = next((stretch for stretch in stretches if stretch in labels), None)
        if stretch is not None:
            counts[labels[stretch]] += 1
        start += len(stretch) if stretch else 1
    return counts


def parts_of(names: Sequence[str]) -> dict[str, list[str]]:
    """Take names apart into the BIDS entities and the numbers that differ among them.

    'sub-01/run2_7.nii' has the parts sub = '01', run = '2' and, with no word before it, '' = '7'.
    """
    each = [
        {word.lower(): value for word, value in (*_NUMBERED.findall(name), *_ENTITY.findall(name))}
        for name in names
    ]
    counts = Counter(word for parts in each for word in parts)
    usual = [word for word, count in counts.items() if 2 * count > len(names)]
    columns = {word: [parts.get(word, "") for parts in each] for word in usual}
    return {word: values for word, values in columns.items() if len(set(values) - {""}) > 1}


def numbering(labels: Sequence[str]) -> list[int] | None:
    """Give the one number in which labels differ, as in s1, s2 and s3; None if there is not one."""
    numbers = [[word for word in words(label) if word.isdecimal()] for label in labels]
    if len({len(found) for found in numbers}) != 1:
        return None
    differing = {column for column in zip(*numbers, strict=True) if len(set(column)) > 1}
    return list(map(int, differing.pop())) if len(differing) == 1 else None


def are_numerals(labels: Iterable[str]) -> bool:
    return all(label.isdecimal() for label in labels if label)


def count_upwards(labels: Sequence[str]) -> bool:
    """Tell whether labels are 0, 1, 2, ... or 1, 2, 3, ..., as the numbers of rows are."""
    if not all(label.isdecimal() for label in labels):
        return False
    numbers = list(map(int, labels))
    return numbers in (list(range(len(labels))), list(range(1, len(labels) + 1)))


def natural_order(text: str) -> list[str | int]:
    """A sorting key under which s2 comes before s10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", text))]
