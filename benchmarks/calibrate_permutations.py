"""Family-wise error of the permutation tests over null data sets.

In each simulated data set the tested term is null, the other effects are present, the groups are
unequal, and the errors are spatially smooth, heavy-tailed and far from spherical.
"""

import os
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage, stats

import jaxanova as ja

METHODS = ("p_fwe", "p_cluster_size", "p_cluster_mass", "p_tfce")
Rejections = Counter[tuple[str, str]]


def _rejected(fit: ja.Fit, term: str, n_permutations: int, seed: int) -> dict[tuple[str, str], int]:
    null = fit.permute(
        term, n_permutations=n_permutations, seed=seed, cluster_threshold=0.01, tfce=True
    )
    return {(term, name): int(np.nanmin(getattr(null[term], name)) <= 0.05) for name in METHODS}


def simulated(
    count: int, n_permutations: int = 100, shape: tuple[int, ...] = (12, 12, 10)
) -> Rejections:
    rng, rejections = np.random.default_rng(0), Rejections()
    group, time = np.repeat([1.0, -1], [10, 16]), np.array([-1.0, 0, 1])
    age = rng.normal(size=26) + group / 2
    table = pd.DataFrame({"id": np.arange(26), "group": group, "age": age}).merge(
        pd.DataFrame({"time": time}), "cross"
    )
    options: dict[str, Any] = {"subject": "id", "factors": ["group", "time"]}
    design = ja.Design("~ (group + age) * time", table, **options)
    effects = {"group": np.outer(group, [1, 1, 1]), "time": np.outer(np.ones(26), time)}
    effects |= {"group:time": np.outer(group, time), "age": np.outer(age, 2 + time)}
    mixing = np.array([[1.0, 0, 0], [0.9, 0.4, 0], [0.5, -1, 2.5]])
    for seed in range(count):
        for term in ("group", "time", "group:time"):
            noise = ndimage.gaussian_filter(
                rng.standard_t(5, (26, 3, *shape)), (0, 0, 1.2, 1.2, 1.2), mode="wrap"
            )
            noise = np.einsum("ij,sj...->si...", mixing, noise / noise.std())
            others = sum(effect for name, effect in effects.items() if name != term)
            y = noise + np.multiply.outer(others, rng.normal(size=shape))
            rejections.update(
                _rejected(design.fit(y.reshape(78, *shape)), term, n_permutations, seed)
            )
    return rejections


def real(count: int, study: Path, n_permutations: int = 100) -> Rejections:
    """Split the subjects of a real study into random groups, in which its own effects remain."""
    table = pd.read_csv(study / "table.csv")
    y = np.array([nib.load(study / name).get_fdata(dtype=np.float32) for name in table["file"]])
    rng, rejections, subject = (
        np.random.default_rng(0),
        Rejections(),
        pd.factorize(table["subject"])[0],
    )
    mask = (y != 0).all(axis=0)
    for seed in range(count):
        table["group"] = np.where(rng.permutation(subject.max() + 1) < 24, "a", "b")[subject]
        fit = ja.anova("~ group * task * intensity", table, y, subject="subject", mask=mask)
        for term in ("group", "group:intensity"):
            rejections.update(_rejected(fit, term, n_permutations, seed))
    return rejections


def main(count: int = 1000) -> None:
    warnings.simplefilter("ignore", ja.AnovaWarning)

    def runs() -> Iterator[tuple[str, Rejections]]:
        yield "simulated", simulated(count)
        if data := os.environ.get("JAXANOVA_TEST_DATA"):
            yield "woo_pain_4mm", real(count, Path(data, "studies", "woo_pain_4mm"), 20)

    intervals = {
        level: np.array(stats.binom.interval(level, count, 0.05)) / count for level in (0.95, 0.99)
    }
    print(f"Family-wise error at 0.05 over {count} null data sets. Binomial intervals: {intervals}")
    for name, rejections in runs():
        print(f"\n{name}\n{(pd.Series(rejections) / count).unstack(sort=False)}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
