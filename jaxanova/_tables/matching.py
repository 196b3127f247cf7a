"""Match the rows of any labelled input to the rows of the table.

1. Labels that name the table's rows are followed.
2. So are labels that do so once respelled or taken out of file names, and a note says so.
3. Labels that do not agree with the table's give way to the order, with a warning. If they
   contradict that order, the input is refused.
4. Only what has no labels is paired by order in silence.
"""

from __future__ import annotations

from collections import Counter

import numpy as np
import pandas as pd

from jaxanova._design.columns import is_id_name
from jaxanova._messages import InputError, Note, counted, listing
from jaxanova._tables.by_order import by_checked_order, doubts, shuffled
from jaxanova._tables.given import Given as Given
from jaxanova._tables.given import Match as Match
from jaxanova._tables.given import Side as Side
from jaxanova._tables.given import joined, short, titles
from jaxanova._tables.history import history_of, rows_in_order
from jaxanova._tables.labels import Labels, are_numerals, spell, words
from jaxanova._tables.links import (
    Key,
    Link,
    are_large,
    find_inner_links,
    find_links,
    keys_of,
)
from jaxanova._typing import Array

_USUAL_SHARE = 0.75
_MOST_SPARE = 10  # Rows of a wide table, for each that is needed.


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
    # Among thousands of genes, some name will hold any short ID.
    hardly_samples = given.strict and given.size > _MOST_SPARE * len(table)
    if not _identifying(links, given) and not hardly_samples:
        links = _with_inner_links(keys, links, given)
    if chosen := _identifying(links, given):
        return _by_labels(chosen, links, given, side)
    if (by_index := _by_row_numbers(table, given)) is not None:
        return by_index
    if links:
        return by_checked_order(table, links, given, in_order, side)
    if in_order is None:
        return None
    return Match(in_order, doubts(keys, given, in_order, side) or shuffled(table, given))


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
        own = joined([link.own for link in chosen])
        times = Counter(joined([link.given for link in chosen]))
        if all(times[key] == 1 for key in own) and (given.shared or len(set(own)) == len(own)):
            return chosen
    return []


def _rows(links: list[Link]) -> Array:
    place = {key: row for row, key in enumerate(joined([link.given for link in links]))}
    return np.array([place[key] for key in joined([link.own for link in links])])


def _by_labels(chosen: list[Link], links: list[Link], given: Given, side: Side) -> Match:
    rows, first = _rows(chosen), chosen[0]
    unused = np.setdiff1d(np.arange(given.size), [*rows, *given.annotation])
    text = f"{given.what[0].upper()}{given.what[1:]} were matched to {side.item}s"
    text += f" by {titles(chosen)}"
    if first.labels.place != "a column":
        text += f", in {first.labels.place}"
    if respelled := _respelled(chosen, rows):
        text += f", taking {respelled}"
    if len(unused):
        names = listing((repr(short(first.labels.values[row])) for row in unused), 3)
        text += f"; {counted(len(unused), 'other')} had no match: {names}"
    as_listed = np.array_equal(rows, np.arange(given.size))
    quiet = as_listed and not given.strict and (first.labels.incidental or not respelled)
    notes = [] if quiet else [Note(f"{text}.", advice=False)]
    return Match(rows, [*notes, *_other_readings(chosen, links, given)], links)


def _other_readings(chosen: list[Link], links: list[Link], given: Given) -> list[Note]:
    """Warn if the labels that were followed could be values, or another column's."""
    rows, first, notes = _rows(chosen), chosen[0], []
    name = first.labels.name
    by_chance = are_numerals(first.labels.values) and not are_large(first.given, given.size)
    called_so = is_id_name(name) or name in ("", "index", "Unnamed: 0", first.key.name)
    if by_chance and not called_so and first.labels.place == "a column":
        notes.append(
            Note(
                f"Column {name!r} of the {given.what} has the numbers of {first.key.title}, and "
                f"was taken for IDs. If so, call it {first.key.title}; if it holds values, move "
                "it away from the left."
            )
        )
    notes += _odd_one_out(first, rows, given) if len(chosen) == 1 else []
    for rival in links:
        contests = rival.labels is first.labels and rival not in chosen and rival.key.is_id
        if contests and _identifying([rival], given) and not np.array_equal(_rows([rival]), rows):
            notes.append(
                Note(
                    f"The labels of the {given.what} were matched to {titles(chosen)}, but fit "
                    f"{rival.key.title} too, in another order. If that is the one meant, give the "
                    "labels its name."
                )
            )
    return notes


def _odd_one_out(link: Link, rows: Array, given: Given) -> list[Note]:
    """Warn of a label that has more to it than the rest have, as S3b among S1, S2 and S4."""
    theirs = [link.labels.values[row] for row in rows]
    if link.folded or theirs == link.key.values:
        return []
    pairs = list(zip(theirs, link.key.values, strict=True))
    extras = [tuple((Counter(words(a)) - Counter(words(b))).elements()) for a, b in pairs]
    usual, times = Counter(extras).most_common(1)[0]
    longer = [i for i, extra in enumerate(extras) if len(extra) > len(usual)]
    if not longer or times < _USUAL_SHARE * len(rows):
        return []
    label, own = pairs[longer[0]]
    text = (
        f"Among the {given.what}, {short(label)!r} was taken for {own!r}, though its name has more "
        "to it than the others have. If it is that one, rename it."
    )
    return [Note(text)]


def _respelled(links: list[Link], rows: Array) -> str:
    for link in links:
        for own, row in zip(link.key.values, rows, strict=True):
            if link.labels.values[row] != own:
                return f"{short(link.labels.values[row])!r} for {short(own)!r}"
    return ""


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
