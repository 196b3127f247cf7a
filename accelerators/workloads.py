"""Analyses of real heights that between them call every kernel. Each has only a few responses."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxanova as ja

FEW = 8


class Workload(NamedTuple):
    """`permutations` are the options of each call of `permute`. `float64` fits stay off a TPU."""

    name: str
    fit: Callable[[], ja.Fit]
    permutations: tuple[dict[str, Any], ...] = ()
    float64: bool = False


def subjects(count: int, confounds: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(count, confounds))).add_prefix("x")
    a, b = rng.choice(list("xyz"), count), rng.choice(list("pqrs"), count)
    site = rng.choice(list("ABCDEF"), count)
    return table.assign(subject=range(count), a=a, b=b, site=site, age=rng.normal(40, 10, count))


def visits(count: int, times: int, kept: float = 1.0) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    table = subjects(count).merge(pd.DataFrame({"number": range(times)}), "cross")
    table["visit"] = "v" + table["number"].astype(str)
    table["days"] = table["number"] + rng.uniform(-0.3, 0.3, len(table))
    return table[(table["number"] == 0) | (rng.random(len(table)) < kept)].reset_index(drop=True)


def workload(
    name: str,
    formula: str,
    table: pd.DataFrame,
    *permutations: dict[str, Any],
    gaps: bool = False,
    by_response: str = "",
    float64: bool = False,
    **options: Any,
) -> Workload:
    rng = np.random.default_rng(2)
    y = rng.standard_normal((len(table), FEW), np.float32)
    if gaps:
        y[rng.random(y.shape) < 0.02] = np.nan
    if by_response:
        options[by_response] = rng.uniform(0.5, 2, y.shape)
    dtype = "float64" if float64 else "float32"
    return Workload(
        name, lambda: ja.anova(formula, table, y, dtype=dtype, **options), permutations, float64
    )


def workloads() -> Iterator[Workload]:
    study, factorial, small = subjects(120), "~ a * b + age", "~ a + age"
    term, smith = {"terms": "a"}, {"terms": "a", "method": "smith"}
    groups = {"variance_groups": "a"}
    yield workload("120", factorial, study, term, smith | {"tfce": True}, smith | groups)
    yield workload("120", factorial, study, term, float64=True)
    yield workload("120, gaps", small, study, term, smith, term | groups, gaps=True)
    yield workload("120, weights", small, study, term, by_response="weights")
    yield workload("120, variances", small, study, term, by_response="variances")
    yield workload("120, Welch", factorial, study, **groups, float64=True)
    yield workload("120, Welch, gaps", small, study, gaps=True, **groups, float64=True)

    confounds = " + ".join(f"x{i}" for i in range(26))
    biobank = subjects(40_000, 26)
    yield workload("40,000", f"{small} + {confounds}", biobank, term, smith, term | {"tfce": True})
    yield workload("40,000", f"{small} + {confounds}", biobank, float64=True)

    yield workload("40 x 3", "~ a * visit", visits(40, 3), {"terms": "visit"}, subject="subject")

    uneven, mixed = visits(100, 4, kept=0.8), {"float64": True}
    yield workload("intercepts", "~ a * visit + (1 | subject)", uneven, term, **mixed)
    yield workload("intercepts, gaps", "~ a * visit + (1 | subject)", uneven, gaps=True, **mixed)
    weighted = {"by_response": "weights", "float64": True}
    yield workload("intercepts, weights", "~ a * visit + (1 | subject)", uneven, **weighted)
    yield workload("slopes", "~ a * days + (1 + days | subject)", uneven, **mixed)
    yield workload("crossed", "~ a + (1 | subject) + (1 | visit)", visits(30, 20, 0.9), **mixed)
    yield workload(
        "slopes, sites", "~ a * days + (1 + days | subject) + (1 | site)", uneven, **mixed
    )
