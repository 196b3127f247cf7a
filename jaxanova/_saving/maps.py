"""The statistics that are saved, one by one, each with what a viewer needs to know about it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxanova._distributions.multiplicity import adjust_p
from jaxanova._distributions.multivariate import STATISTICS
from jaxanova._images.spaces import Intent
from jaxanova._models.effect_sizes import effect_size
from jaxanova._results.estimates import Estimates
from jaxanova._results.permutations import CORRECTED, PermutationTest
from jaxanova._results.test import Test
from jaxanova._typing import Array

PLAIN: Intent = ("none", ())
ESTIMATE: Intent = ("estimate", ())
P: Intent = ("p value", ())
Z: Intent = ("z score", ())


class Map(NamedTuple):
    statistic: str
    values: Array
    intent: Intent = PLAIN


class Extras(NamedTuple):
    adjust: tuple[str, ...] = ()
    effect_size: tuple[str, ...] = ()
    multivariate: bool = False
    residuals: bool = False
    report: bool = False


def _with_df(
    name: str, values: Array, kind: str, dfs: dict[str, Any], exact: bool = True
) -> Iterator[Map]:
    """Stamp df only where a viewer that uses them gets the p that we report."""
    varying = {label: df for label, df in dfs.items() if np.size(df) > 1}
    known = exact and not varying and all(np.all(df > 0) for df in dfs.values())
    yield Map(
        name,
        values,
        (kind, tuple(float(np.ravel(df)[0]) for df in dfs.values())) if known else PLAIN,
    )
    yield from (Map(label, df) for label, df in varying.items())


def term_maps(test: Test, extras: Extras) -> Iterator[Map]:
    numbers, ratio = test._numbers, test._numbers.ratio
    yield Map("ss", ratio.ss)
    dfs = {"df": ratio.df, "df_den": ratio.df_den}
    yield from _with_df("F", numbers.f, "f test", dfs, numbers.correction == "none")
    yield Map("p", numbers.p, P)
    yield Map("z", numbers.z, Z)
    if ratio.scores > 1:
        yield from (
            Map("gg", numbers.gg),
            Map("hf", numbers.hf),
            Map("mauchly_p", numbers.mauchly[1], P),
        )
    yield from term_extras(test, extras)


def term_extras(test: Test, extras: Extras) -> Iterator[Map]:
    numbers, ratio = test._numbers, test._numbers.ratio
    for method in extras.adjust:
        yield Map(f"p_{method}", adjust_p(numbers.p, method), P)
    for kind in extras.effect_size if ratio.label != "Intercept" else ():
        yield Map(kind, effect_size(numbers.evidence, ratio, kind), ESTIMATE)
    for name in STATISTICS if extras.multivariate and ratio.within else ():
        value, *_, p, z = test.multivariate._flat(name)
        yield from (Map(name, value), Map(f"{name}_p", p, P), Map(f"{name}_z", z, Z))


def estimate_maps(estimates: Estimates, row: int, extras: Extras) -> Iterator[Map]:
    yield Map("effect", estimates._estimate[row], ESTIMATE)
    yield Map("se", estimates._error[0][row])
    yield from _with_df("t", estimates._t[row], "t test", {"df": estimates._error[1][row]})
    yield Map("z", estimates._z[row], Z)
    yield Map("p", estimates._p[row], P)
    yield from (
        Map(f"p_{method}", adjust_p(estimates._p[row], method), P) for method in extras.adjust
    )


def permutation_maps(test: PermutationTest) -> Iterator[Map]:
    arrays = test._arrays
    yield Map("p_permutation", arrays["p"], P)
    yield from (Map(name, arrays[name], P) for name in CORRECTED if name in arrays)
    yield from (Map(name, arrays[name]) for name in ("tfce", "cluster") if name in arrays)
