"""Families of contrasts, as named rows of weights over a list of means."""

from __future__ import annotations

import functools
import itertools
import math
import numbers
import re
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from jaxanova._design.variables import level_label
from jaxanova._messages import InputError, Note, choose, listing, unknown
from jaxanova._questions.parameters import spell_sum
from jaxanova._typing import Array

METHODS = ("pairwise", "control", "consecutive", "polynomial", "interaction")
_DEGREES = ("linear", "quadratic", "cubic", "quartic")
MAX_CONTRASTS = 1_000_000
# Weights were meant to sum to zero if they miss it by less than this share of the largest.
_NEARLY_ZERO = 0.05

Method: TypeAlias = str | Sequence[str] | Mapping[object, object] | ArrayLike


class Contrasts(NamedTuple):
    """`weights` is (contrasts, means)."""

    names: list[str]
    weights: sparse.csr_array
    notes: Sequence[Note] = ()


def row_names(labels: pd.DataFrame) -> list[str]:
    return [_key(tuple(row)) for row in labels.to_numpy(object)]


def _key(name: object) -> str:
    return ",".join(map(level_label, name)) if isinstance(name, tuple) else level_label(name)


def _words(method: Method) -> list[str]:
    given = method if isinstance(method, list | tuple) else [method]
    return [word for word in given if isinstance(word, str)]


def check_method(method: Method, control: object, adjust: str) -> None:
    """Refuse options that do not apply to a method."""
    words = _words(method)
    if adjust == "tukey" and words != ["pairwise"]:
        raise InputError("adjust='tukey' is for all pairwise contrasts. Use 'holm' or 'sidak'.")
    if adjust == "dunnett" and words != ["control"]:
        raise InputError("adjust='dunnett' is for the method 'control'. Use 'holm' or 'sidak'.")
    if control is not None and "control" not in words:
        raise InputError("control= applies only to the method 'control'.")


def contrasts_by_group(
    method: Method,
    labels: pd.DataFrame,
    by: Sequence[str],
    groups: Sequence[Array],
    control: object,
    table: pd.DataFrame,
) -> tuple[pd.DataFrame, sparse.csr_array, list[Note]]:
    """Compare the rows inside each group. Gives the contrasts' labels, weights and notes."""
    compared, column = labels.drop(columns=list(by)), "contrast"
    while column in by:
        column += " of contrasts"
    frames, blocks, notes, count = [], [], list[Note](), 0
    for rows in groups:
        family = contrast_family(method, compared.iloc[rows], control)
        check_count(count := count + len(family.names))
        shared = {name: labels[name].iloc[rows[0]] for name in by}
        frames.append(pd.DataFrame({column: family.names, **shared}))
        blocks.append(family.weights)
        notes += family.notes
    if not count:
        raise InputError("Each group has one row, so there is nothing to compare.")
    weights = sparse.csr_array(sparse.block_diag(blocks))[:, np.argsort(np.concatenate(groups))]
    notes += trend_notes(_words(method), compared, table)
    return pd.concat(frames, ignore_index=True), weights, list(dict.fromkeys(notes))


def contrast_family(method: Method, labels: pd.DataFrame, control: object) -> Contrasts:
    """Give the contrasts among the rows of `labels` that `method` stands for."""
    if isinstance(method, str):
        choose("The contrast", method, METHODS)
        if method != "interaction":
            return _standard(method, row_names(labels), control)
        method = ["pairwise"] * labels.shape[1]
    if isinstance(method, list | tuple) and method and all(isinstance(m, str) for m in method):
        return _interaction(method, labels, control)
    names = row_names(labels)
    if isinstance(method, Mapping) and not all(
        isinstance(weight, numbers.Real) for weight in method.values()
    ):
        titles, rows = (
            list(map(str, method)),
            np.array([_weights(w, names) for w in method.values()]),
        )
    else:
        rows = _weights(method, names)[None]
        titles = [spell_sum(rows[0], names)]
    return Contrasts(titles, sparse.csr_array(rows), near_contrast_notes(titles, rows))


def near_contrast_notes(names: Sequence[str], rows: Array) -> list[Note]:
    """Notice weights, such as 0.33 three times and -1, that just fail to sum to zero."""
    misses = np.abs(rows.sum(axis=1)) / np.abs(rows).max(axis=1).clip(min=1e-300)
    return [
        Note(
            f"The weights of {name!r} sum to {row.sum():.3g}, not 0, so the estimate also holds "
            "that share of the overall level. For a contrast, write fractions such as 1/3."
        )
        for name, row, miss in zip(names, rows, misses, strict=True)
        if 1e-9 < miss < _NEARLY_ZERO
    ]


def check_count(count: int) -> None:
    if count > MAX_CONTRASTS:
        raise InputError(
            f"That is {count:,} contrasts; the limit is {MAX_CONTRASTS:,}. Compare each level with "
            "a 'control', or inside groups with by=."
        )


def _weights(given: object, names: list[str]) -> Array:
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


def _standard(method: str, names: list[str], control: object) -> Contrasts:
    size = len(names)
    if method == "polynomial":
        rows = _polynomials(size)
        titles = [*_DEGREES, *(f"degree {k}" for k in range(5, size))]
        return Contrasts(titles[: len(rows)], sparse.csr_array(rows))
    if method == "pairwise":
        check_count(math.comb(size, 2))
        plus, minus = np.triu_indices(size, 1)
    elif method == "consecutive":
        plus, minus = np.arange(1, size), np.arange(size - 1)
    else:
        if control is not None and _key(control) not in names:
            raise unknown("level", _key(control), names)
        base = 0 if control is None else names.index(_key(control))
        plus, minus = np.delete(np.arange(size), base), np.full(size - 1, base)
    shown = [f"({name})" if " - " in name else name for name in names]
    titles = [f"{shown[i]} - {shown[j]}" for i, j in zip(plus, minus, strict=True)]
    unit = sparse.eye_array(size, format="csr")
    return Contrasts(titles, unit[plus] - unit[minus])


def trend_notes(methods: Sequence[str], labels: pd.DataFrame, table: pd.DataFrame) -> list[Note]:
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
        notes.append(Note(text if sound else text + remedy, advice=not sound and len(names) > 2))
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


def _interaction(methods: Sequence[str], labels: pd.DataFrame, control: object) -> Contrasts:
    if len(methods) != labels.shape[1] or len(methods) < 2:
        raise InputError(
            "An interaction contrast needs the means of two or more factors, as from "
            "fit.means(['a', 'b']), and one method for each."
        )
    coded = [pd.factorize(column) for _, column in labels.items()]
    if math.prod(len(levels) for _, levels in coded) != len(labels):
        raise InputError(f"{listing(labels.columns)} are not crossed, so they have no interaction.")
    families = []
    for method, (_, levels) in zip(methods, coded, strict=True):
        choose("A factor's contrast", method, METHODS[:-1])
        families.append(_standard(method, list(map(_key, levels)), control))
    check_count(math.prod(len(family.names) for family in families))
    # In a Kronecker product the last factor runs fastest, and here the first does.
    families, coded = families[::-1], coded[::-1]
    weights = functools.reduce(sparse.kron, [family.weights for family in families])
    cells = np.ravel_multi_index([c for c, _ in coded], [len(levels) for _, levels in coded])
    chosen = itertools.product(*(family.names for family in families))
    names = [" x ".join(f"({name})" for name in reversed(parts)) for parts in chosen]
    return Contrasts(names, sparse.csr_array(weights)[:, cells])
