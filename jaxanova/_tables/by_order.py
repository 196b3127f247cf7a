"""Pairing by order, where labels do not settle the rows: when to warn, and when to refuse."""

from __future__ import annotations

from collections import Counter

import numpy as np
import pandas as pd

from jaxanova._design.columns import is_id_name, row_title
from jaxanova._messages import InputError, Note, counted, listing
from jaxanova._tables.given import Given, Match, Side, joined, short, titles
from jaxanova._tables.labels import Labels, are_numerals, count_upwards, numbering
from jaxanova._tables.links import (
    Key,
    Link,
    holds_words,
    subjects_named_in,
)
from jaxanova._typing import Array


def by_checked_order(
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
        notes = [Note(f"{text}{titles(links)}.", advice=False)] if given.strict else []
        return Match(in_order, notes, links)
    if given.strict and any(_overlaps(link) and link.key.unique for link in ids):
        raise _absent_or_repeated(links, given, side)
    for link in differing:
        row = _first_misplaced(link, in_order)
        if row is not None and (given.strict or (ids and not _proves_nothing(link))):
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
    return f"{short(theirs)!r} against {short(link.key.values[row])!r}"


def _overlaps(link: Link) -> bool:
    return not set(link.own).isdisjoint(link.given)


def _first_misplaced(link: Link, in_order: Array) -> int | None:
    """Find a row whose counterpart carries the label of some other row."""
    known = set(link.own) - {""}
    theirs = (link.given[row] for row in in_order)
    pairs = enumerate(zip(link.own, theirs, strict=True))
    return next((row for row, (own, label) in pairs if own and label in known - {own}), None)


def _proves_nothing(link: Link) -> bool:
    """Files may be numbered by row, as s0, s1 and so on, or anew in each group's folder."""
    if link.labels.incidental and link.key.is_id and not subjects_named_in(link.labels):
        numbers = numbering(link.labels.values)
        if numbers and count_upwards(list(map(str, numbers))):
            return True
    return link.key.is_id and len(set(link.given)) < len(set(link.own)) and "" not in link.given


def _absent_or_repeated(links: list[Link], given: Given, side: Side) -> InputError:
    ids = [link for link in links if link.key.is_id and not link.complete]
    used = ids[:1] or [link for link in links if link.complete]
    name = ", ".join(link.key.name or link.key.title for link in used)
    times = Counter(joined([link.given for link in used]))
    own = joined([link.own for link in used])
    shown = [", ".join(key) for key in joined([link.key.values for link in used])]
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
    keys = joined([link.given for link in links])
    return dict(zip(keys, map(short, links[0].labels.values), strict=True))


def doubts(keys: list[Key], given: Given, in_order: Array, side: Side) -> list[Note]:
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
                f"do not match {key.title}: {short(values[row])!r} went with "
                f"{short(key.values[row])!r}. Check the order, or make the labels agree."
            )
            return [Note(text)]
    return []


def shuffled(table: pd.DataFrame, given: Given) -> list[Note]:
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
    if count_upwards(labels.values):
        return False
    if is_id_name(labels.name):
        return True
    return holds_words(labels.values) and len(set(labels.values)) == len(labels.values)
