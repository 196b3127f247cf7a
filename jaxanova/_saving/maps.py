"""The statistics that are saved, one by one, each with what a viewer needs to know about it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxanova._distributions.multiplicity import adjust_p
from jaxanova._distributions.multivariate import STATISTICS
from jaxanova._images.spaces import Intent
from jaxanova._models.answers import PerResponse
from jaxanova._results.multivariate import ROY_IS_A_BOUND
from jaxanova._results.numbers import Numbers
from jaxanova._results.permutations import CORRECTED, PermutationTest, arrays_of
from jaxanova._results.t_tests import Rows
from jaxanova._typing import Array

PLAIN: Intent = ("none", ())
ESTIMATE: Intent = ("estimate", ())
P: Intent = ("p value", ())
Z: Intent = ("z score", ())
# The effect size of a mean or contrast; the others are of terms.
COHENS_D = "d"


class Map(NamedTuple):
    """`about` goes into the folder's list of files."""

    statistic: str
    values: Array
    intent: Intent = PLAIN
    about: Mapping[str, str] = {}


class Extras(NamedTuple):
    adjust: tuple[str, ...] = ()
    effect_size: tuple[str, ...] = ()
    multivariate: bool = False
    residuals: bool = False
    report: bool = False


def _intent(kind: str, *dfs: PerResponse) -> Intent:
    """Stamp df only where all responses share them."""
    if all(np.size(df) == 1 and np.all(np.greater(df, 0)) for df in dfs):
        return kind, tuple(float(np.ravel(df)[0]) for df in dfs)
    return PLAIN


def _varying(**dfs: PerResponse) -> Iterator[Map]:
    return (Map(name, np.asarray(df)) for name, df in dfs.items() if np.size(df) > 1)


def term_maps(numbers: Numbers, extras: Extras) -> Iterator[Map]:
    ratio = numbers.ratio
    if numbers.model.has_sums_of_squares:
        yield Map("ss", numbers.ss)
    # After a correction, a viewer that used the df would not get the p that we report.
    plain = numbers.correction == "none"
    yield Map("F", numbers.f, _intent("f test", ratio.df, ratio.df_den) if plain else PLAIN)
    yield from _varying(df=ratio.df, df_den=ratio.df_den)
    yield Map("p", numbers.p, P)
    yield Map("z", numbers.z, Z)
    if ratio.scores > 1:
        yield Map("gg", numbers.gg)
        yield Map("hf", numbers.hf)
        yield Map("mauchly_p", numbers.mauchly[1], P)
    yield from term_extras(numbers, extras)


def term_extras(numbers: Numbers, extras: Extras) -> Iterator[Map]:
    """Give what a term has beyond the columns of its table."""
    if numbers.has_sign:
        about = {"direction": numbers.signed.direction.estimate}
        yield Map("effect", numbers.signed.estimate, ESTIMATE, about)
        yield Map("t", numbers.signed.t, _intent("t test", numbers.ratio.df_den), about)
    for method in extras.adjust:
        yield Map(f"p_{method}", adjust_p(numbers.p, method), P)
    for kind in extras.effect_size:
        if kind != COHENS_D and numbers.ratio.label != "Intercept":
            yield Map(kind, numbers.effect_size(kind), ESTIMATE)
    if extras.multivariate and numbers.ratio.within:
        for name in STATISTICS:
            found = numbers.multivariate.statistic(name)
            bound = name == "roy" and numbers.multivariate.roy_is_a_bound
            about = {"note": ROY_IS_A_BOUND} if bound else {}
            yield Map(name, found.value)
            yield Map(f"{name}_p", found.p, P, about)
            yield Map(f"{name}_z", found.z, Z, about)


def estimate_maps(rows: Rows, row: int, extras: Extras) -> Iterator[Map]:
    tests = rows.tests
    yield Map("effect", tests.estimate[row], ESTIMATE)
    yield Map("se", tests.se[row])
    yield Map("t", tests.t[row], _intent("t test", tests.df[row]))
    yield from _varying(df=tests.df[row])
    yield Map("z", tests.z[row], Z)
    yield Map("p", rows.p[row], P)
    yield from estimate_extras(rows, row, extras)


def estimate_extras(rows: Rows, row: int, extras: Extras) -> Iterator[Map]:
    for method in extras.adjust:
        yield Map(f"p_{method}", adjust_p(rows.p[row], method), P)
    if COHENS_D in extras.effect_size:
        yield Map(COHENS_D, rows.cohens_d[row], ESTIMATE)


def permutation_maps(test: PermutationTest) -> Iterator[Map]:
    arrays = arrays_of(test)
    yield Map("p_permutation", arrays["p"], P)
    yield from (Map(name, arrays[name], P) for name in CORRECTED if name in arrays)
    yield from (Map(name, arrays[name]) for name in ("tfce", "cluster") if name in arrays)
