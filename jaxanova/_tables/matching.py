"""Match the rows of any labelled input to the rows of the table.

1. Labels that name the table's rows are followed.
2. So are labels that do so once respelled or taken out of file names, and a note says so.
3. Labels that do not agree with the table's give way to the order, with a warning. If they
   contradict that order, the input is refused.
4. Only what has no labels is paired by order in silence.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxanova._design.columns import is_id_name, row_title
from jaxanova._messages import InputError, Note, counted, listing
from jaxanova._tables.history import history_of, rows_in_order
from jaxanova._tables.labels import Labels, are_numerals, count_upwards, numbering, spell
from jaxanova._tables.links import (
    Key,
    Link,
    find_inner_links,
    find_links,
    holds_words,
    keys_of,
    subjects_named_in,
)
from jaxanova._typing import Array


class Given(NamedTuple):
    """An input as matching sees it.

    Attributes
    ----------
    what : what messages call it, such as "weights"
    size : how many rows it has
    labels : each set of labels that those rows carry
    row_numbers : a pandas index of integers without a name, which may only count the rows
    shared : one row may serve several of the table's, as a subject's weight can
    strict : its labels are there to be matched, so one that is absent is an error
    """

    what: str
    size: int
    labels: Sequence[Labels] = ()
    row_numbers: Array | None = None
    shared: bool = False
    strict: bool = False


class Match(NamedTuple):
    """`rows` has the input's row for each row of the table.

    `links` are the labels that were recognised. `labels` are all that the input has, in the table's
    order, so that further inputs can be matched to them.
    """

    rows: Array
    notes: list[Note]
    links: Sequence[Link] = ()
    labels: Sequence[Labels] = ()

    @property
    def moved(self) -> bool:
        return bool((np.diff(self.rows) < 0).any())


class Side(NamedTuple):
    """What messages call the rows that an input is matched to."""

    name: str = "the table"
    item: str = "row"


def index_labels(index: pd.Index, place: str = "the index") -> tuple[list[Labels], Array | None]:
    """Give the labels of a pandas index, or else its row numbers."""
    if index.nlevels == 1 and index.name is None and index.dtype.kind in "iu":
        numbers = np.asarray(index)
        counts_rows = np.array_equal(np.sort(numbers), np.arange(len(numbers)))
        return ([] if counts_rows else [Labels("", spell(index), place)]), numbers
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    return [Labels(str(level.name or ""), spell(level), place) for level in levels], None


def match_rows(table: pd.DataFrame, given: Given, side: Side | None = None) -> Match | None:
    """Find the input's row for each of the table's; None if labels and length both fail."""
    found = _match(table, given, side or Side())
    if found is None:
        return None
    moved = [own._replace(values=[own.values[row] for row in found.rows]) for own in given.labels]
    return found._replace(labels=moved)


def _match(table: pd.DataFrame, given: Given, side: Side) -> Match | None:
    in_order = rows_in_order(table, given.size)
    if _shares_the_index(table, given):
        given = given._replace(labels=[own for own in given.labels if own.place != "the index"])
    keys = keys_of(table, [own.name for own in given.labels]) if given.labels else []
    links = find_links(keys, given.labels)
    if not _identifying(links, given):
        links = _with_inner_links(keys, links, given)
    if chosen := _identifying(links, given):
        return _by_labels(chosen, links, given, side)
    if (by_index := _by_row_numbers(table, given)) is not None:
        return by_index
    if links:
        return _by_checked_order(table, links, given, in_order, side)
    if in_order is None:
        return None
    return Match(in_order, _doubts(keys, given, in_order, side) or _shuffled(table, given))


def _shares_the_index(table: pd.DataFrame, given: Given) -> bool:
    """Row numbers that are the table's own say nothing of its columns."""
    if given.row_numbers is None or history_of(table).by_line:
        return False
    return np.array_equal(np.sort(given.row_numbers), np.sort(_row_numbers(table)))


def _row_numbers(table: pd.DataFrame) -> Array:
    numbered = table.index.dtype.kind in "iu" and not history_of(table).by_line
    return np.asarray(table.index) if numbered else np.arange(len(table))


def _with_inner_links(keys: list[Key], links: list[Link], given: Given) -> list[Link]:
    settled = [link.key for link in links if link.complete]
    loose = [own for own in given.labels if not any(_settles(link, own) for link in links)]
    inner = find_inner_links([key for key in keys if key not in settled], loose)
    replaced = [link.key for link in inner if link.complete]
    kept = [link for link in links if link.key not in replaced]
    return kept + [link for link in inner if link.key not in [other.key for other in kept]]


def _settles(link: Link, labels: Labels) -> bool:
    return link.labels is labels and link.complete and not link.folded


def _joined(columns: Sequence[Sequence[str]]) -> list[tuple[str, ...]]:
    return list(zip(*columns, strict=True))


def _identifying(links: list[Link], given: Given) -> list[Link]:
    """Choose links that lead from each row of the table to one row of the input, IDs first."""
    complete = sorted(
        (link for link in links if link.complete), key=lambda link: not link.key.is_id
    )
    if any(link.key.is_id for link in links) and not any(link.key.is_id for link in complete):
        return []
    choices = [[link] for link in complete if link.key.is_id]
    choices += [complete[:count] for count in range(1, len(complete) + 1)]
    for chosen in choices:
        own = _joined([link.own for link in chosen])
        times = Counter(_joined([link.given for link in chosen]))
        if all(times[key] == 1 for key in own) and (given.shared or len(set(own)) == len(own)):
            return chosen
    return []


def _rows(links: list[Link]) -> Array:
    place = {key: row for row, key in enumerate(_joined([link.given for link in links]))}
    return np.array([place[key] for key in _joined([link.own for link in links])])


def _titles(links: Sequence[Link]) -> str:
    return " and ".join(dict.fromkeys(link.key.title for link in links))


def _by_labels(chosen: list[Link], links: list[Link], given: Given, side: Side) -> Match:
    rows, first = _rows(chosen), chosen[0]
    unused = given.size - len(set(rows.tolist()))
    text = f"{given.what[0].upper()}{given.what[1:]} were matched to {side.item}s"
    text += f" by {_titles(chosen)}"
    if first.labels.place != "a column":
        text += f", in {first.labels.place}"
    if respelled := _respelled(chosen, rows):
        text += f", taking {respelled}"
    if unused:
        text += f"; {counted(unused, 'other')} had no match"
    as_listed = not unused and np.array_equal(rows, np.arange(given.size))
    quiet = as_listed and not given.strict and (first.labels.incidental or not respelled)
    notes = [] if quiet else [Note(f"{text}.", advice=False)]
    for rival in links:
        contests = rival.labels is first.labels and rival not in chosen and rival.key.is_id
        if contests and _identifying([rival], given) and not np.array_equal(_rows([rival]), rows):
            notes.append(
                Note(
                    f"The labels of the {given.what} were matched to {_titles(chosen)}, but fit "
                    f"{rival.key.title} too, in another order. If that is the one meant, give the "
                    "labels its name."
                )
            )
    return Match(rows, notes, links)


def _respelled(links: list[Link], rows: Array) -> str:
    for link in links:
        for own, row in zip(link.key.values, rows, strict=True):
            if link.labels.values[row] != own:
                return f"{_short(link.labels.values[row])!r} for {_short(own)!r}"
    return ""


def _short(label: str) -> str:
    """Keep the end of a long path."""
    return label if len(label) <= 50 else f"...{label[-47:]}"


def _by_row_numbers(table: pd.DataFrame, given: Given) -> Match | None:
    """Follow a pandas index of integers, where it is more than a count of the rows."""
    if given.row_numbers is None or table.index.dtype.kind not in "iu" or history_of(table).by_line:
        return None
    theirs = pd.Index(given.row_numbers)
    if theirs.equals(table.index) or not theirs.is_unique or not table.index.isin(theirs).all():
        return None
    if not theirs.sort_values().equals(pd.RangeIndex(given.size)):
        if not table.index.is_unique and not given.shared:
            return None
        note = Note(f"The {given.what} were matched to rows by the index.", advice=False)
        return Match(theirs.get_indexer(table.index), [note])
    if given.size != len(table) or not table.index.is_unique:
        return None
    # Either of the two may have been sorted so as to line up with the other.
    raise InputError(
        f"The {given.what} and the table have the same index in different orders. Select them "
        "with .loc[table.index] to match by index, or use .to_numpy() to match by position."
    )


def _by_checked_order(
    table: pd.DataFrame, links: list[Link], given: Given, in_order: Array | None, side: Side
) -> Match | None:
    """The labels speak of the table, but do not single out its rows. See if the order can."""
    ids = [link for link in links if link.key.is_id]
    if in_order is None:
        if ids:
            raise _absent_or_repeated(links, given, side)
        return None
    differing = [link for link in links if link.own != [link.given[row] for row in in_order]]
    if not differing:
        text = f"The {given.what} were matched to {side.item}s by their order, checked by "
        notes = [Note(f"{text}{_titles(links)}.", advice=False)] if given.strict else []
        return Match(in_order, notes, links)
    if given.strict and any(_overlaps(link) and link.key.unique for link in ids):
        raise _absent_or_repeated(links, given, side)
    for link in differing:
        row = _first_misplaced(link, in_order)
        if row is not None and (given.strict or (ids and not _numbered_anew(link))):
            raise InputError(
                f"The {given.what} and {side.name} disagree on {link.key.title} in {side.item} "
                f"{row_title(table, row)}: {_pair(link, row, in_order)}. Put them in one order, or "
                f"give both the labels that identify each {side.item}."
            )
    link = differing[0]
    row = next(i for i, own in enumerate(link.own) if own != link.given[in_order[i]])
    text = (
        f"The {given.what} were paired with {side.name} by their order, but disagree with it on "
        f"{link.key.title} in {side.item} {row_title(table, row)}: {_pair(link, row, in_order)}. "
        "Check the order, or make the labels agree."
    )
    return Match(in_order, [Note(text)], links)


def _pair(link: Link, row: int, in_order: Array) -> str:
    theirs = link.labels.values[in_order[row]]
    return f"{_short(theirs)!r} against {_short(link.key.values[row])!r}"


def _overlaps(link: Link) -> bool:
    return not set(link.own).isdisjoint(link.given)


def _first_misplaced(link: Link, in_order: Array) -> int | None:
    """Find a row whose counterpart carries the label of some other row."""
    known = set(link.own) - {""}
    theirs = (link.given[row] for row in in_order)
    pairs = enumerate(zip(link.own, theirs, strict=True))
    return next((row for row, (own, label) in pairs if own and label in known - {own}), None)


def _numbered_anew(link: Link) -> bool:
    """Labels that repeat more than the table's, as sub-01 in each group's folder, prove nothing."""
    return link.key.is_id and len(set(link.given)) < len(set(link.own)) and "" not in link.given


def _absent_or_repeated(links: list[Link], given: Given, side: Side) -> InputError:
    ids = [link for link in links if link.key.is_id and not link.complete]
    used = ids[:1] or [link for link in links if link.complete]
    name = ", ".join(link.key.name or link.key.title for link in used)
    times = Counter(_joined([link.given for link in used]))
    own = _joined([link.own for link in used])
    shown = [", ".join(key) for key in _joined([link.key.values for link in used])]
    spelled = dict(zip(own, shown, strict=True))
    if absent := [label for key, label in spelled.items() if not times[key]]:
        spare = [label for key, label in _spelled_given(used).items() if key not in spelled]
        have = f" Unmatched among them: {listing(map(repr, spare), 3)}." if spare else ""
        return InputError(
            f"The {given.what} lack {name} {listing(map(repr, absent))}.{have} Correct the labels, "
            f"or remove those {side.item}s from {side.name}."
        )
    needed = Counter(own)
    key = next((key for key in spelled if times[key] != needed[key]), None)
    key = key or next(key for key in spelled if times[key] > 1)
    if needed[key] == 1:
        often = "twice" if times[key] == 2 else f"{times[key]} times"
        return InputError(
            f"The {given.what} list {name} {spelled[key]!r} {often}. Keep one, or give both them "
            f"and {side.name} the label that tells these apart."
        )
    return InputError(
        f"The {given.what} have {counted(given.size, side.item)}, {times[key]} of them for {name} "
        f"{spelled[key]!r}; {side.name} has {len(own)}, {needed[key]} of them for that one. Give "
        f"both the labels that identify each {side.item}."
    )


def _spelled_given(links: list[Link]) -> dict[tuple[str, ...], str]:
    keys = _joined([link.given for link in links])
    return dict(zip(keys, map(_short, links[0].labels.values), strict=True))


def _doubts(keys: list[Key], given: Given, in_order: Array, side: Side) -> list[Note]:
    """Warn if both sides have IDs, though none of them agree."""
    ids = [key for key in keys if key.is_id or key.paths]
    for labels in given.labels:
        values = [labels.values[row] for row in in_order]
        numbers = numbering(values)
        alike = [key for key in ids if numbers and _same_set(numbering(key.values), numbers)]
        if _needs_no_ids(labels) and any(numbering(key.values) == numbers for key in alike):
            continue
        doubted = alike or [key for key in ids if _are_ids(labels) and not key.paths]
        if doubted:
            key = doubted[0]
            row = next((i for i, own in enumerate(key.values) if _differ(own, values[i])), 0)
            text = (
                f"The {given.what} were paired with {side.name} by their order, since their labels "
                f"do not match {key.title}: {_short(values[row])!r} went with "
                f"{_short(key.values[row])!r}. Check the order, or make the labels agree."
            )
            return [Note(text)]
    return []


def _shuffled(table: pd.DataFrame, given: Given) -> list[Note]:
    """Warn of a pandas index that has been rearranged, and that the table's cannot vouch for."""
    numbers = given.row_numbers
    if numbers is None or (np.diff(numbers) >= 0).all() or np.array_equal(numbers, table.index):
        return []
    text = (
        f"The {given.what} were paired with the table by their order, though their index "
        f"({listing(numbers, 3)}) has been rearranged. If that order is right, reset the index."
    )
    return [Note(text)]


def _same_set(first: list[int] | None, second: list[int]) -> bool:
    return first is not None and sorted(first) == sorted(second)


def _differ(first: str, second: str) -> bool:
    """Prefer, as an example, labels whose last numbers differ."""
    return numbering([first, second]) is not None


def _needs_no_ids(labels: Labels) -> bool:
    """File names and row numbers that count as the table's IDs do are no cause for doubt."""
    return labels.incidental or are_numerals(labels.values)


def _are_ids(labels: Labels) -> bool:
    if labels.incidental:
        return subjects_named_in(labels)
    if is_id_name(labels.name):
        return True
    if not holds_words(labels.values) or count_upwards(labels.values):
        return False
    return len(set(labels.values)) == len(labels.values)
