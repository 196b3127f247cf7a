"""Error rates where variances are unequal, known or shared: with one residual, and with the remedy.

Each situation is run with normal errors, and with exponential ones, which are strongly skewed.
`count` is the number of null studies behind each family-wise rate.
"""

import sys
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import stats

import jaxanova as ja

RESPONSES = 40_000
VOXELS, FEW_VOXELS, PERMUTATIONS = 200, 10, 100
Errors = Callable[[tuple[int, int]], np.ndarray]
Row = dict[str, object]


def grouped(*sizes: int) -> pd.DataFrame:
    table = pd.DataFrame({"group": np.repeat(list("abcd")[: len(sizes)], sizes)})
    return table.assign(age=np.random.default_rng(0).normal(size=len(table)))


def rates(situation: str, before: np.ndarray, after: np.ndarray) -> Row:
    row: Row = {"situation": situation}
    for alpha in (0.05, 0.001):
        row |= {
            f"before, {alpha}": np.mean(before < alpha),
            f"after, {alpha}": np.mean(after < alpha),
        }
    return row


def unequal(errors: Errors) -> Iterator[Row]:
    for formula, sizes, sds in (
        ("~ group", (10, 40), (2, 1)),
        ("~ group", (6, 12, 24), (3, 2, 1)),
        ("~ group + age", (10, 40), (2, 1)),
    ):
        table, y = grouped(*sizes), errors((sum(sizes), RESPONSES)) * np.repeat(sds, sizes)[:, None]
        fits = (ja.anova(formula, table, y, variance_groups=groups) for groups in (None, "group"))
        yield rates(f"{formula}, n {sizes}, SD {sds}", *(fit["group"].p for fit in fits))


def unequal_repeated(errors: Errors) -> Iterator[Row]:
    mixing = np.array([[1.0, 0, 0], [0.9, 0.4, 0], [0.5, -1, 1.5]])
    for sizes in ((10, 30), (5, 30)):
        table = (
            grouped(*sizes).reset_index(names="id").merge(pd.DataFrame({"t": [*"xyz"]}), "cross")
        )
        y = mixing @ errors((len(table), RESPONSES)).reshape(-1, 3, RESPONSES)
        y = (y * np.repeat([2, 1], sizes)[:, None, None]).reshape(len(table), -1)
        fits = (
            ja.anova("~ group * t", table, y, subject="id", variance_groups=groups)
            for groups in (None, "group")
        )
        yield rates(f"group:time, n {sizes}, SD (2, 1)", *(fit["group:t"].p for fit in fits))


def first_level(
    errors: Errors, rng: np.random.Generator, n: int, responses: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give estimates and their variances, on average as large as that between subjects."""
    v = rng.lognormal(-0.5, 1, (n, responses))
    return errors(v.shape) + np.sqrt(v) * rng.normal(size=v.shape), v


def known(errors: Errors, rng: np.random.Generator) -> Iterator[Row]:
    for formula, term, sizes in (("~ 1", "Intercept", (20,)), ("~ group", "group", (10, 20))):
        table, (y, v) = grouped(*sizes), first_level(errors, rng, sum(sizes), RESPONSES)
        fits = ja.anova(formula, table, y, weights=1 / v), ja.anova(formula, table, y, variances=v)
        yield rates(f"known variances, {formula}, n {sizes}", *(fit[term].p for fit in fits))


def discoveries(situation: str, fit: ja.Fit, real: np.ndarray) -> Row:
    p, found = fit["group"].p, fit["group"].adjust("fdr") < 0.05
    return {
        "situation": situation,
        "null below 0.05": np.mean(p[~real] < 0.05),
        "null below 0.001": np.mean(p[~real] < 0.001),
        "discoveries": found.sum(),
        "share false": (found & ~real).sum() / max(found.sum(), 1),
    }


def genes(errors: Errors, rng: np.random.Generator) -> Iterator[Row]:
    """Simulate three samples a group, with a tenth of the genes changed."""
    table, count = grouped(3, 3), 10_000
    real = np.arange(count) < count // 10
    change = np.outer(table["group"] == "a", real * rng.choice([-1, 1], count))
    variation = errors((6, count)) * 0.2 * np.sqrt(6 / rng.chisquare(6, count))
    for moderate in (False, True):
        fit = ja.anova("~ group", table, change + variation, moderate=moderate)
        yield discoveries(f"log values, moderate={moderate}", fit, real)
    depth = np.array([1.5, 1.7, 1.4, 0.8, 1, 0.9])[:, None]
    counts = rng.poisson(depth * rng.lognormal(5, 1.2, count) * np.exp(change + variation))
    yield discoveries("raw counts", ja.anova("~ group", table, counts), real)
    log_cpm, weights = ja.voom("~ group", table, counts)
    fit = ja.anova("~ group", table, log_cpm, weights=weights, moderate=True)
    yield discoveries("voom, moderated", fit, real)


def family_wise(errors: Errors, rng: np.random.Generator, count: int) -> Row:
    """Give the share of null studies in which some voxel has p_fwe <= 0.05."""
    table, found = grouped(10, 30), []
    for seed in range(count):
        y = errors((40, VOXELS)) * np.repeat([1.5, 1], [10, 30])[:, None]
        estimates, v = first_level(errors, rng, 40, VOXELS)
        fits = {
            "n (10, 30), SD (1.5, 1), one variance": ja.anova("~ group", table, y),
            "the same, variance_groups": ja.anova("~ group", table, y, variance_groups="group"),
            "known variances": ja.anova("~ group", table, estimates, variances=v),
        }
        options = {"n_permutations": PERMUTATIONS, "seed": seed}
        nulls = {name: fit.permute("group", **options)["group"] for name, fit in fits.items()}
        found.append({name: np.nanmin(null.p_fwe) <= 0.05 for name, null in nulls.items()})
    return dict(pd.DataFrame(found).mean())


def few_responses(count: int) -> float:
    """Give the family-wise error of variance groups under exponential errors, in a small family."""
    rng, table, found = np.random.default_rng(1), grouped(10, 30), 0
    for seed in range(count):
        y = (rng.standard_exponential((40, FEW_VOXELS)) - 1) * np.repeat([1.5, 1], [10, 30])[
            :, None
        ]
        fit = ja.anova("~ group", table, y, variance_groups="group")
        null = fit.permute("group", n_permutations=PERMUTATIONS, seed=seed)["group"]
        found += np.nanmin(null.p_fwe) <= 0.05
    return found / count


def main(count: int = 300) -> None:
    warnings.simplefilter("ignore", ja.AnovaWarning)
    rng = np.random.default_rng(0)
    kinds: dict[str, Errors] = {
        "Normal": rng.standard_normal,
        "Exponential": lambda shape: rng.standard_exponential(shape) - 1,
    }
    interval = np.array(stats.binom.interval(0.95, count, 0.05)) / count
    for kind, errors in kinds.items():
        print(f"\n{kind} errors. Share of {RESPONSES:,} null responses below each level")
        rows = [*unequal(errors), *unequal_repeated(errors), *known(errors, rng)]
        print(pd.DataFrame(rows).round(4).to_string(index=False))
        print("\nGenes, with discoveries at a false discovery rate of 0.05")
        print(pd.DataFrame(genes(errors, rng)).round(4).to_string(index=False))
        print(f"\nFamily-wise error at 0.05 in {count} null studies; 95% interval {interval}")
        print(pd.Series(family_wise(errors, rng, count)).to_string(), flush=True)
    print(
        f"variance_groups, with {FEW_VOXELS} responses and not {VOXELS}: {few_responses(count):.3f}"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
