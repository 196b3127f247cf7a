"""Recognise the columns that identify subjects, by their names and by the pattern of their rows."""

from __future__ import annotations

import enum
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxanova._design.groupings import Grouping, Variables
from jaxanova._design.plan import Plan
from jaxanova._typing import Array

_CERTAIN_NAME = re.compile(r"(?i)(sub|subj|subject|participant)[_ .]?(id)?|id")
_USUAL_NAME = re.compile(
    r"(?i)(\w+[_ .])?"
    r"(sub|subj|subject|participant|patient|person|individual|volunteer|proband|respondent|donor"
    r"|child|infant|student|animal|mouse|rat|monkey|bird|fish|dog|pig)s?"
    r"[_ .-]?(id|ids|label|code|name|key|no|nr|num|number)?"
    r"|ptid|pid|rid|eid|iid|sid|ppt|ppid|usubjid|mrn|record[_ .]?id"
)
# Replicates are numbered afresh in each condition, and so make the pattern that subjects make.
_COUNTER = re.compile(
    r"(?i)(\w+[_ .])?(rep|repl|replicate|replication|repeat|run|trial|order|index|obs|observation"
    r"|row|well|lane)s?[_ .-]?(id|no|nr|num|number|\d+)?"
)
_QUANTITY_NAME = re.compile(
    r"(?i)time|day|week|month|year|hour|(?<![a-z])(min|sec|age)|dose|conc|load|size|score|count"
    r"|total|temp|trial|order|visit|wave|edu|weight|height|bmi|iq|^[txz]\d?$"
)
_GROUP_NAME = re.compile(
    r"(?i)(\w+[_ .])?(group|grp|sex|gender|dx|diagnosis|cohort|genotype|strain)"
)
_BIDS_SUBJECT = re.compile(r"(?<![A-Za-z0-9])sub-[A-Za-z0-9]+")
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}")

# Tables that also hold thousands of responses have their design at one end or the other.
_COLUMNS_AT_EACH_END = 25
_FEWEST_SUBJECTS = 5
_EXAMPLES = 20
# A pattern counts as designed if chance would make it this rarely.
_LOG_CHANCE = math.log(1e-5)
# After one such pattern, a second needs less.
_LOG_CHANCE_OF_SECOND = math.log(1e-2)
# Labels that cross no condition are taken for subjects only if they are many, with few rows each.
_FEWEST_CLUSTERS, _MOST_ROWS_IN_A_CLUSTER = 10, 12


class Likeness(enum.IntEnum):
    """How much a column looks like the IDs of repeatedly measured subjects."""

    NONE = 0
    POSSIBLE = 1  # Subjects or independent replicates: only the responses can tell.
    BY_PATTERN = 2
    BY_NAME = 3


class Candidate(NamedTuple):
    name: str
    rows: Grouping
    likeness: Likeness
    summary: str
    is_id: bool = True  # Or else the column only betrays the subjects, as their ages do.


def names_subjects(name: str) -> bool:
    return bool(_CERTAIN_NAME.fullmatch(name) or _USUAL_NAME.fullmatch(name))


def names_quantity(name: str) -> bool:
    return bool(_QUANTITY_NAME.search(name))


def names_group(name: str) -> bool:
    """Tell whether a factor's name is one of those that hardly ever vary within a subject."""
    return bool(_GROUP_NAME.fullmatch(name))


def _log_chance_of_so_few(found: int, trials: int, chance: float) -> float:
    """Bound log P(at most `found` successes), by Chernoff: -trials * KL(found/trials, chance)."""
    share = found / trials
    if share >= chance:
        return 0.0
    divergence = (1 - share) * math.log((1 - share) / (1 - chance))
    if share:
        divergence += share * math.log(share / chance)
    return -trials * divergence


def _crosses(rows: Grouping, conditions: Grouping, log_chance: float) -> bool:
    """Tell whether two rows of one group share a condition much less often than by chance."""
    n = len(rows.codes)
    chance = conditions.pairs / (n * (n - 1) / 2)
    shared = rows.split(conditions).pairs
    return 0 < chance < 1 and _log_chance_of_so_few(shared, rows.pairs, chance) < log_chance


def _holds_constant(rows: Grouping, variable: Grouping) -> bool:
    """Tell whether a variable is constant in each group, where chance would have it vary."""
    n = len(rows.codes)
    chance = variable.pairs / (n * (n - 1) / 2)
    repeats = n - rows.count
    return rows.determines(variable) and repeats * math.log(chance) < _LOG_CHANCE


def _is_code(label: str) -> bool:
    """Tell whether text is like 'P012': no word, no number and no date."""
    plain_number = re.fullmatch(r"[-+]?([1-9]\d*|0)([.,]\d+)?", label)
    return any(map(str.isdigit, label)) and not plain_number and not _DATE.match(label)


def _by_pattern(name: str, labels: Array, rows: Grouping, variables: Variables) -> Likeness:
    """Subjects meet each condition about once, and keep their group, sex and the like."""
    if rows.count < _FEWEST_SUBJECTS or (rows.sizes > 1).sum() < _FEWEST_SUBJECTS:
        return Likeness.NONE
    within = variables.varying(rows)
    between = [other for other in variables.columns if other != name and other not in within]
    nested = any(_holds_constant(rows, variables.columns[other]) for other in between)
    cells = variables.cells(within)
    complete = rows.split(cells).count == variables.n == rows.count * cells.count
    singly = [variables.columns[other] for other in within]
    rarity = _LOG_CHANCE_OF_SECOND if nested else _LOG_CHANCE
    crossed = complete or any(_crosses(rows, own, rarity) for own in (cells, *singly))
    examples = [str(label) for label in labels[:_EXAMPLES]]
    if _COUNTER.fullmatch(name) or all(map(_COUNTER.fullmatch, examples)):
        return Likeness.POSSIBLE if crossed else Likeness.NONE
    coded = all(map(_is_code, examples))
    if crossed:
        return Likeness.BY_PATTERN if nested or coded else Likeness.POSSIBLE
    small = rows.count >= max(_FEWEST_CLUSTERS, variables.n / _MOST_ROWS_IN_A_CLUSTER)
    return Likeness.BY_PATTERN if coded and nested and small else Likeness.NONE


def _by_name(name: str, rows: Grouping, variables: Variables) -> bool:
    """A column `patient` with a few values in many rows each is a diagnosis, not an ID."""
    if _CERTAIN_NAME.fullmatch(name):
        return True
    if not _USUAL_NAME.fullmatch(name) or rows.count < 3:
        return False
    once_each = rows.split(variables.cells(variables.varying(rows))).count == variables.n
    return rows.count > 2 * _FEWEST_SUBJECTS or rows.sizes.max() <= 2 * rows.count or once_each


def assess(column: pd.Series, variables: Variables) -> Candidate | None:
    """Judge one column, given on the rows analysed."""
    name = str(column.name)
    cells = column.to_numpy(object, na_value=None, copy=True)
    if any(isinstance(cell, float) and cell % 1 for cell in cells[:_EXAMPLES]):
        return None
    try:
        cells[cells == ""] = None
        rows = Grouping.of(cells)
    except (TypeError, ValueError):  # Cells such as lists and arrays cannot be compared.
        return None
    if not rows.pairs:
        return None
    labels = cells[pd.notna(cells)]
    named = _by_name(name, rows, variables)
    likeness = Likeness.BY_NAME if named else _by_pattern(name, labels, rows, variables)
    values = rows.count - (len(column) - len(labels))
    summary = f"{name!r} has {values:,} values in {len(labels):,} rows"
    is_id = named or not names_quantity(name)
    return Candidate(name, rows, likeness, summary, is_id) if likeness else None


def _inside_names(column: pd.Series) -> Candidate | None:
    """Find subjects that repeat inside the names of samples or files, as in 'sub-03_ses-1'."""
    if not isinstance(column.iloc[0], str) or not _BIDS_SUBJECT.search(column.iloc[0]):
        return None
    found = [_BIDS_SUBJECT.findall(str(cell)) for cell in column]
    rows = Grouping.of(np.array([own[-1] if own else None for own in found], object))
    if not rows.pairs or rows.count < 2:
        return None
    summary = f"{column.name!r} names {rows.count:,} subjects in {len(column):,} rows"
    return Candidate(str(column.name), rows, Likeness.BY_PATTERN, summary, is_id=False)


def _positions_to_search(table: pd.DataFrame) -> list[int]:
    """Choose the columns at each end, the first of those that hold text, and those named so."""
    width, most = table.shape[1], _COLUMNS_AT_EACH_END
    if width <= 2 * most:
        return list(range(width))
    chosen = {*range(most), *range(width - most, width)}
    kinds = np.array([dtype.kind for dtype in table.dtypes.to_numpy()])
    chosen.update(np.flatnonzero(kinds == "O")[:most].tolist())
    chosen.update(np.flatnonzero((kinds == "i") | (kinds == "u"))[:most].tolist())
    names = enumerate(table.columns.tolist())
    named = [i for i, name in names if name[-1:].isalpha() and names_subjects(name)]
    return sorted(chosen.union(named[:most]))


def unused_candidates(plan: Plan, variables: Variables) -> Iterator[Candidate]:
    """Find the columns that might identify subjects, among those that the analysis ignores."""
    table, rows = plan.table, plan.rows.ravel()
    responses = {symbol.column for symbol in plan.formula.responses}
    columns = [table.iloc[:, position] for position in _positions_to_search(table)]
    columns += [
        table.index.get_level_values(level).to_series()
        for level, name in enumerate(table.index.names)
        if isinstance(name, str) and name not in table.columns
    ]
    for column in columns:
        if column.name in (*plan.formula.columns, *plan.options.subject):
            continue
        column = column.iloc[rows]
        found = None if column.name in responses else assess(column, variables)
        if found := found or _inside_names(column):
            yield found
