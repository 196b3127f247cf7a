"""Which of an input's labels speak of which of the table's columns."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from jaxanova._design.columns import is_id_name, names_subjects
from jaxanova._tables.history import history_of
from jaxanova._tables.labels import (
    Compared,
    Labels,
    are_numerals,
    compare,
    count_upwards,
    find_within,
    numbering,
    parts_of,
    spell,
    words,
)

_SUBJECT_WORDS = ("sub", "subj", "subject", "participant")
_ID_LETTERS = ("s", "p", "id")
_FILE_NAME = re.compile(r"[/\\]|\.[A-Za-z]\w{1,6}(\.gz)?(\W?\[.*\]\W?)?$|\+(tlrc|orig)")
_NUMBER = re.compile(r"(?i)[-+]?[\d.,]+(e[-+]?\d+)?|-?inf|na|nan|n/a|null|true|false|#.*|")
# Some IDs may be absent or mistyped; with fewer than this share found, the likeness is chance.
_SHARE_BEYOND_CHANCE = 0.5
# Further to the right, IDs have to be called so: a table may hold thousands of measurements.
_MOST_COLUMNS_SEARCHED = 200


class Key:
    """A column of the table, or a level of its index, as labels."""

    def __init__(self, name: str, values: list[str], title: str = "") -> None:
        self.name, self.values, self.title = name, values, title or repr(name)

    @cached_property
    def distinct(self) -> set[str]:
        return set(self.values) - {""}

    @cached_property
    def unique(self) -> bool:
        return len(self.distinct) == len(self.values) - self.values.count("")

    @cached_property
    def numerals(self) -> bool:
        return are_numerals(self.distinct)

    @cached_property
    def paths(self) -> bool:
        return all(map(_FILE_NAME.search, self.distinct)) and holds_words(self.values)

    @cached_property
    def is_id(self) -> bool:
        """IDs are called so, or are words that no two rows share."""
        if is_id_name(self.name):
            return self.unique or (len(self.distinct) > 2 and names_subjects(self.name))
        return self.unique and len(self.distinct) == len(self.values) and holds_words(self.values)


class Link(NamedTuple):
    """`own` and `given` are the key's and the labels' values in one spelling."""

    key: Key
    labels: Labels
    own: list[str]
    given: list[str]
    folded: bool

    @property
    def complete(self) -> bool:
        return set(self.own) <= set(self.given)


def holds_words(values: Sequence[str]) -> bool:
    """Tell labels from measurements: most are not numbers, or some are padded as 007 is."""
    present = [value for value in values if value]
    numbers = sum(bool(_NUMBER.fullmatch(value)) for value in present)
    return 2 * numbers < len(present) or any(re.fullmatch(r"0\d+", value) for value in present)


def keys_of(table: pd.DataFrame, named: Collection[str] = ()) -> list[Key]:
    """List what can label the table's rows, likeliest IDs first. Fractions must be `named`."""
    keys = []
    for position, name in enumerate(table.columns):
        if position >= _MOST_COLUMNS_SEARCHED and name not in named and not is_id_name(name):
            continue
        column = table.iloc[:, position]
        if name in named or _can_label(column):
            keys.append(Key(str(name), spell(column)))
    if not history_of(table).by_line:
        for level, name in enumerate(table.index.names):
            index = table.index.get_level_values(level)
            if name is not None and name not in table.columns:
                keys.append(Key(str(name), spell(index)))
            elif name is None and index.dtype.kind not in "iuf":
                keys.append(Key("", spell(index), "the index"))
    keys = [key for key in keys if key.distinct]
    return sorted(keys, key=lambda key: (not is_id_name(key.name), not key.is_id))


def _can_label(column: pd.Series) -> bool:
    if column.dtype.kind == "f":
        return not (column.to_numpy(float, na_value=0).clip(-1e18, 1e18) % 1 > 0).any()
    if column.dtype != object:
        return True
    first = next(iter(column.dropna()), "")
    return bool(pd.api.types.is_scalar(first)) or isinstance(first, os.PathLike)


def find_links(keys: list[Key], given: Sequence[Labels]) -> list[Link]:
    """Link labels to keys as wholes: by their names, or else by their values."""
    by_name = {key.name.casefold(): key for key in keys} | {key.name: key for key in keys}
    links = []
    for labels in given:
        key = by_name.get(labels.name) or by_name.get(labels.name.casefold())
        if key and labels.name:
            link = Link(key, labels, *compare(key.values, labels.values))
            if not _only_count(link):
                links.append(link)
        else:
            links += _links_by_value(keys, labels)
    return links


def _only_count(link: Link) -> bool:
    """A coordinate `trial` may number all the rows, while the column numbers each subject's."""
    key, values = link.key, link.labels.values
    if key.unique or not count_upwards(values):
        return False
    return not link.complete or (not key.is_id and len(key.distinct) < len(values))


def _links_by_value(keys: list[Key], labels: Labels) -> Iterator[Link]:
    different = len(set(labels.values))
    for key in keys:
        may_be_ids = key.is_id or (key.numerals and key.unique and not labels.incidental)
        if len(key.distinct) < 2 or not (may_be_ids or len(key.distinct) == different):
            continue
        compared = compare(key.values, labels.values)
        if _beyond_chance(key, labels, compared):
            yield Link(key, labels, *compared)


def _beyond_chance(key: Key, labels: Labels, compared: Compared) -> bool:
    if not are_numerals(compared.own):
        some = key.is_id and not (key.paths and labels.incidental)
        return compared.found > 0 if some else compared.found == 1
    if is_id_name(labels.name) and key.is_id:
        if not count_upwards(compared.given):
            return compared.found > 0
        return compared.found == 1 and int(compared.given[0]) == 1  # Programs count from 0.
    # Small numbers also count rows, files and ranks.
    if count_upwards(compared.given) and not labels.values[0].lower().startswith("sub"):
        return False
    if are_large(compared.own, len(labels.values)):
        return compared.found >= _SHARE_BEYOND_CHANCE if key.unique else compared.found == 1
    return compared.found == 1 and (key.is_id or is_id_name(labels.name))


def are_large(numerals: list[str], count: int) -> bool:
    """Tell whether numbers go well beyond a count of so many rows."""
    return max(int(numeral or 0) for numeral in numerals) > 2 * count


def find_inner_links(keys: list[Key], given: Sequence[Labels]) -> list[Link]:
    """Link keys to pieces of longer labels, such as 'sub-01_task-go.nii' or 'S1_pre.bam'."""
    links: list[Link] = []
    for labels in given:
        if are_numerals(labels.values):
            continue
        found = [*_links_by_words(keys, labels)]
        done = [link.key for link in found if link.complete]
        by_parts = [*_links_by_parts([key for key in keys if key not in done], labels)]
        better = [link.key for link in by_parts]
        links += [link for link in found if link.key not in better] + by_parts
    return links


def _links_by_words(keys: list[Key], labels: Labels) -> Iterator[Link]:
    names = [words(value) for value in labels.values]
    for key in keys:
        if len(key.distinct) < 2 or key.numerals or not holds_words(key.values):
            continue
        compared = Compared(key.values, find_within(key.values, names), False)
        everywhere = len(names) - compared.given.count("") >= len(key.values)
        partly = key.is_id and not key.paths and compared.found >= _SHARE_BEYOND_CHANCE
        if partly or (compared.found == 1 and everywhere):
            yield Link(key, labels, *compared)


def _links_by_parts(keys: list[Key], labels: Labels) -> Iterator[Link]:
    parts = parts_of(labels.values)
    keys = [*keys, *_parts_of_paths(keys)]
    for word, values in parts.items():
        candidates = [
            Link(key, labels, *compared)
            for key in keys
            if (compared := _compare_part(key, word, values)) is not None
        ]
        # One part speaks of one column: that of which it has most.
        if candidates:
            yield max(candidates, key=lambda link: Compared(link.own, link.given, False).found)


def _parts_of_paths(keys: list[Key]) -> Iterator[Key]:
    """A column of files labels the rows too: by its sub-<label>, its ses-<label> and so on."""
    for key in keys:
        if key.paths:
            for word, values in parts_of(key.values).items():
                if word:
                    yield Key(word, values, f"the {word}- in {key.title}")


def _compare_part(key: Key, word: str, values: list[str]) -> Compared | None:
    """Compare a key with one part of some names; None unless they are evidently the same thing."""
    if key.paths or len(key.distinct) < 2:
        return None
    if word in _SUBJECT_WORDS:
        return _compare_subjects(key, values) if key.is_id else None
    if not key.is_id:
        as_many = len(set(values) - {""}) == len(key.distinct)
        abbreviates = (
            bool(word) and key.name.lower().startswith(word) and (len(word) > 2 or as_many)
        )
        compared = compare(key.values, values) if abbreviates else None
        return compared if compared and compared.found == 1 else None
    if _ends_with_prefix(word, key):
        by_number = _compare_subjects(key, values)
        return by_number if by_number and by_number.found == 1 else None
    compared = compare(key.values, values)
    if compared.found < 1 or not are_numerals(compared.own):
        return compared if compared.found == 1 else None
    called_ids = word in _ID_LETTERS or word == key.name.lower()
    meant = called_ids and not count_upwards(compared.given)
    return compared if meant or are_large(compared.own, len(values)) else None


def _ends_with_prefix(word: str, key: Key) -> bool:
    """SPM puts a letter before a name at each step, so that S1 becomes swS1."""
    prefixes = {words(value)[:-1] for value in key.distinct}
    if len(prefixes) != 1 or len(prefix := prefixes.pop()) != 1:
        return False
    return bool(re.fullmatch(rf"[swram]+{re.escape(prefix[0])}", word))


def _compare_subjects(key: Key, values: list[str]) -> Compared | None:
    compared = compare(key.values, values)
    if compared.found == 0 and (numbers := numbering(key.values)):
        # The table's s07 is the files' sub-07, if that holds for all of them.
        by_number = compare(list(map(str, numbers)), values)
        if len(set(numbers)) == len(key.distinct) and by_number.found == 1:
            return by_number._replace(folded=True)
    return compared if compared.found > 0 else None


def subjects_named_in(labels: Labels) -> bool:
    return any(word in _SUBJECT_WORDS for word in parts_of(labels.values))
