"""Numbers that are not quantities: codes for missing values, and codes for groups."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxanova._design.columns import row_titles
from jaxanova._design.identifiers import names_quantity, names_subjects
from jaxanova._design.plan import Plan
from jaxanova._design.suggestions import written_name
from jaxanova._messages import Note, counted, listing
from jaxanova._typing import Array

_NINES = [10.0**digits - 1 for digits in range(2, 10)]
_SURVEY_CODES = [
    *_NINES,
    *(nines - less for nines in _NINES[:4] for less in (1, 2)),  # 98 and 97: refused, not known
    *(nines / 9 * digit for nines in _NINES[:4] for digit in (7, 8)),  # 77, 888
    *(nines + part for nines in _NINES[:4] for part in (0.9, 0.99)),
    9.0,
    999.25,
]
_INTEGER_LIMITS = [-32768, -32767, 32767, 65535, -(2.0**31), 2.0**31 - 1]
_CODES = np.array([*_SURVEY_CODES, *np.negative(_SURVEY_CODES), *_INTEGER_LIMITS, -1.0])
_CODES = np.unique([_CODES, _CODES.astype(np.float32)])
# Fill values such as NetCDF's 9.97e36, the climate models' 1e20 and float32's largest.
_FILL_SIZE = 9.9e19
_FEWEST_OTHER_VALUES = 5

_LABEL_NAME = re.compile(
    r"(?i)(\w+[_ .])?(site|cent(er|re)|scanner|batch|plate|cohort|clinic|hospital|school|family"
    r"|litter|cage|group|grp|dx|diagnosis|condition|cond|race|ethnicity|region|country)"
    r"[_ .]?(id|code|no|nr|num|number)?|\w+[_ .](id|code)|(?-i:\w*[a-z]I[Dd])"
)
_COUNT_NAME = re.compile(r"(?i)^(n|num|number)[_ .]|[_ .]count$")
_MOST_GROUPS = 10


def is_missing_code(values: Array) -> Array:
    return np.asarray(np.isin(values, _CODES) | (np.abs(values) > _FILL_SIZE) & np.isfinite(values))


def missing_codes(values: Array) -> list[float]:
    """Find the usual codes for 'missing' that lie far outside a variable's other values."""
    values = values[np.isfinite(values)]
    suspect = is_missing_code(values)
    codes = []
    for code in np.unique(values[suspect]):
        # A variable may hold both -9999 and -99, or both 999 and an honest 9.
        others = values[~suspect | (np.abs(values) < np.abs(code) / 2) & (np.abs(values) < 10)]
        if len(others) >= _FEWEST_OTHER_VALUES and _stands_apart(code, others):
            codes.append(float(code))
    return codes


def _stands_apart(code: float, others: Array) -> bool:
    low, high = others.min(), others.max()
    gap, span = max(low - code, code - high), high - low
    if code <= -88 and low >= 0:
        return True  # However wide its range, a variable that is never negative is not -99.
    # Small codes are also honest values, as in doses of 0, 1, 3 and 9.
    in_doubt = abs(code) < 10 and not code < 0 < low
    return bool(span > 0 and gap > (3 if in_doubt else 1) * span)


def missing_code_note(what: str, codes: list[float], where: str, in_table: bool = True) -> Note:
    shown = ", ".join(f"{code:.7g}" if code % 1 else f"{code:.15g}" for code in codes)
    remedy = "make them NaN"
    if in_table:
        remedy = f"empty those cells, or use read_table(..., missing=[{shown}])"
    return Note(
        f"{what} {shown} {where}, far from the other values. If that marks missing values, "
        f"{remedy}."
    )


def rows_with(plan: Plan, marked: Array) -> str:
    """Name the analysed observations that are marked, as in 'in 2 rows (3 (s02), 9 (s07))'."""
    titles = row_titles(plan.table)
    rows = np.sort(plan.rows.ravel()[marked])
    return f"in {counted(len(rows), 'row')} ({listing([titles[row] for row in rows], 4)})"


def covariates_with_missing_codes(plan: Plan) -> Iterator[Note]:
    columns = {item.symbol.column: item.column for item in plan.model.covariates.values()}
    for name, values in columns.items():
        if codes := missing_codes(values):
            yield missing_code_note(f"{name!r} is", codes, rows_with(plan, np.isin(values, codes)))


def levels_that_are_missing_codes(plan: Plan) -> Iterator[Note]:
    """Notice a level such as -999 among words, or among small numbers."""
    for name, factor in plan.model.factors.items():
        if len(factor.levels) > _MOST_GROUPS or name in plan.options.subject:
            continue
        numbers = np.asarray(pd.to_numeric(list(factor.levels), errors="coerce"), float)
        coded = is_missing_code(numbers) & ((numbers <= -9) | (numbers >= 98))
        others = numbers[~coded]
        if coded.any() and len(others) > 1 and not (np.abs(others) > _MOST_GROUPS).any():
            where = rows_with(plan, coded[factor.codes])
            yield missing_code_note(f"Factor {name!r} is", numbers[coded].tolist(), where)


def _codes_groups(name: str, column: Array, crossed: bool) -> bool:
    """Tell whether whole numbers look like labels. Two values alone fit the same either way."""
    values, counts = np.unique(column, return_counts=True)
    if not (2 if crossed else 3) <= len(values) <= len(column) / 2:
        return False
    consecutive, few = (np.diff(values) == 1).all(), len(values) <= _MOST_GROUPS
    if _COUNT_NAME.search(name):
        return False
    if _LABEL_NAME.fullmatch(name) or (few and consecutive and values[0] in (0, 1)):
        return True
    if names_quantity(name) or len(values) < 3:
        return False
    if few:  # Such as 1, 2 and 4, or 101, 102 and 103; but not years.
        return bool(values[0] % 100 == 1 and np.ptp(values) < _MOST_GROUPS and values[0] < 1900)
    in_runs = np.count_nonzero(np.diff(column)) == len(values) - 1
    return bool(consecutive and values[0] == 1 and counts.min() > 2) and (
        in_runs or not np.ptp(counts)
    )


def covariates_that_are_labels(plan: Plan, subjects: str | None) -> Iterator[Note]:
    """Notice IDs and group codes among the covariates, other than the column of `subjects`."""
    slopes = {symbol.column for symbol in plan.formula.slopes}
    for name, covariate in plan.model.covariates.items():
        column = covariate.column
        if covariate.symbol.transform or name == subjects or name in slopes or (column % 1).any():
            continue
        values = np.unique(column)
        crossed = any(name in t.covariates and len(t.variables) > 1 for t in plan.model.terms)
        if _codes_groups(name, column, crossed):
            yield Note(
                f"{name!r} has only the values {listing(map(int, values), 10)} and is analysed as "
                f"a covariate. If they code groups, pass factors={name!r} or write "
                f"C({written_name(name)})."
            )
        elif len(values) > len(column) / 2 and len(values) > 2 and _names_ids(name):
            yield Note(
                f"{name!r} looks like an ID, but is analysed as a covariate, as if its numbers "
                "were a quantity. Remove it from the formula."
            )


def _names_ids(name: str) -> bool:
    return names_subjects(name) or bool(_LABEL_NAME.fullmatch(name))
