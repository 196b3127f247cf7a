"""Families of contrasts, as named rows of weights over a list of means."""

from __future__ import annotations

import functools
import itertools
import math
import numbers
import re
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from jaxanova._design.variables import level_label
from jaxanova._messages import InputError, Note, choose, listing, unknown
from jaxanova._questions.parameters import spell_sum
from jaxanova._typing import Array

METHODS = ("pairwise", "control", "consecutive", "polynomial", "interaction")
_DEGREES = ("linear", "quadratic", "cubic", "quartic")
Family = tuple[list[str], Array]


def row_names(labels: pd.DataFrame) -> list[str]:
    return [_key(tuple(row)) for row in labels.to_numpy(object)]


def _key(name: object) -> str:
    return ",".join(map(level_label, name)) if isinstance(name, tuple) else level_label(name)


def contrast_family(method: Any, labels: pd.DataFrame, control: object) -> Family:
    """Give the names and the weights, (contrasts, rows of `labels`), that `method` stands for."""
    if isinstance(method, str):
        choose("The contrast", method, METHODS)
        if method != "interaction":
            return _standard(method, row_names(labels), control)
        method = ["pairwise"] * labels.shape[1]
    if isinstance(method, list | tuple) and method and all(isinstance(m, str) for m in method):
        return _interaction(method, labels, control)
    names = row_names(labels)
    several = isinstance(method, Mapping) and not all(
        isinstance(w, numbers.Real) for w in method.values()
    )
    rows = np.array([_weights(w, names) for w in (method.values() if several else [method])])
    return [str(name) for name in method] if several else [spell_sum(rows[0], names)], rows


def _weights(given: Any, names: list[str]) -> Array:
    if isinstance(given, Mapping):
        keyed = {_key(name): weight for name, weight in given.items()}
        for name in keyed:
            if name not in names:
                raise unknown("level", name, names)
        given = [keyed.get(name, 0) for name in names]
    try:
        weights = np.asarray(given, float)
    except (TypeError, ValueError):
        weights = np.zeros(0)
    if weights.shape != (len(names),) or not np.isfinite(weights).all() or not weights.any():
        raise InputError(
            f"A contrast needs finite weights, not all zero, for the {len(names)} levels "
            f"{listing(map(repr, names))}: by name, or as a list in that order."
        )
    return weights


def _standard(method: str, names: list[str], control: object) -> Family:
    size, unit = len(names), np.eye(len(names))
    if method == "polynomial":
        rows = _polynomials(size)
        titles = [*_DEGREES, *(f"degree {k}" for k in range(5, size))]
        return titles[: len(rows)], rows
    if method == "pairwise":
        pairs = list(itertools.combinations(range(size), 2))
    elif method == "consecutive":
        pairs = [(i + 1, i) for i in range(size - 1)]
    else:
        if control is not None and _key(control) not in names:
            raise unknown("level", _key(control), names)
        base = 0 if control is None else names.index(_key(control))
        pairs = [(i, base) for i in range(size) if i != base]
    shown = [f"({name})" if " - " in name else name for name in names]
    weights = np.array([unit[i] - unit[j] for i, j in pairs]).reshape(-1, size)
    return [f"{shown[i]} - {shown[j]}" for i, j in pairs], weights


def trend_notes(methods: Sequence[Any], labels: pd.DataFrame, table: pd.DataFrame) -> list[Note]:
    """Say what polynomial contrasts assume, as advice where the levels give no reason to."""
    notes = []
    for position, method in enumerate(methods):
        if method != "polynomial":
            continue
        own = labels if len(methods) == 1 else labels.iloc[:, [position]]
        names = list(dict.fromkeys(row_names(own)))
        found = [re.search(r"(?:(?<!\w)-)?\d+(?:\.\d+)?", name) for name in names]
        if all(found):
            steps = np.diff([float(match[0]) for match in found if match])
            sound = bool(np.allclose(steps, steps[:1]) and steps.all())
        else:
            sound = str(getattr(table.get(own.columns[0]), "dtype", "")) == "category"
        text = f"The trends take {listing(names, 12)} as equally spaced, in that order."
        remedy = " If they are not, give the weights by name, or order the levels in a Categorical."
        notes.append(Note(text + remedy * (not sound), advice=not sound and len(names) > 2))
    return notes


def _polynomials(size: int) -> Array:
    """Give the textbook integer coefficients for equally spaced levels, up to degree 6."""
    x = np.array([Fraction(2 * i + 1 - size, 2) for i in range(size)])
    older, newer, rows = 0 * x, x**0, []
    for k in range(min(size - 1, 6)):
        older, newer = (
            newer,
            x * newer - Fraction(k * k * (size**2 - k * k), 4 * (4 * k * k - 1)) * older,
        )
        whole = [int(v) for v in newer * math.lcm(*(v.denominator for v in newer))]
        rows.append([v // math.gcd(*whole) for v in whole])
    return np.array(rows, float).reshape(-1, size)


def _interaction(methods: Sequence[str], labels: pd.DataFrame, control: object) -> Family:
    if len(methods) != labels.shape[1] or len(methods) < 2:
        raise InputError(
            "An interaction contrast needs the means of two or more factors, as from "
            "fit.means(['a', 'b']), and one method for each."
        )
    coded = [pd.factorize(column) for _, column in labels.items()]
    if math.prod(len(levels) for _, levels in coded) != len(labels):
        raise InputError(f"{listing(labels.columns)} are not crossed, so they have no interaction.")
    titles, parts = [], []
    for method, (codes, levels) in zip(methods, coded, strict=True):
        choose("A factor's contrast", method, METHODS[:-1])
        names, weights = _standard(method, list(map(_key, levels)), control)
        titles.append([f"({name})" for name in names])
        parts.append(weights[:, codes])
    rows = [functools.reduce(np.multiply, chosen) for chosen in itertools.product(*parts[::-1])]
    names = [" x ".join(chosen[::-1]) for chosen in itertools.product(*titles[::-1])]
    return names, np.array(rows)
