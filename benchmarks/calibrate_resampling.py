"""Family-wise error with gaps, with unequal sphericity, and of the mixed model's bootstrap.

Each study is a smooth 16 x 16 image. With 20 draws, a valid test rejects at 0.05 in one study of
20, as it does with thousands.
"""

import sys
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import ndimage, special, stats

import jaxanova as ja

Floats = NDArray[np.float64]
Study = Callable[[np.random.Generator, int], dict[str, float]]
SIDE, DRAWS = 16, 20
METHODS = ("p_fwe", "p_cluster_mass", "p_tfce")


def smooth(rng: np.random.Generator, count: int) -> Floats:
    noise = ndimage.gaussian_filter(
        rng.normal(size=(count, SIDE, SIDE)), (0, 1.2, 1.2), mode="wrap"
    )
    return noise / noise.std()


def rejected(fit: ja.Fit, term: str, seed: int) -> dict[str, float]:
    null = fit.permute(term, n_permutations=DRAWS, seed=seed, cluster_threshold=0.01, tfce=True)
    return {name: float(np.nanmin(getattr(null[term], name)) <= 0.05) for name in METHODS}


def with_gaps(errors: str, gaps: str) -> Study:
    """20 patients and 20 controls, with an effect of age, which differs between them.

    Discs: 80% of patients and 5% of controls each lack a disc that covers most of the image.
    Scattered: patients lack 25% of their values, and controls 5%.
    """
    patient = np.arange(40) < 20
    age = np.random.default_rng(0).normal(size=40) + patient / 2
    design = ja.Design("~ group + age", {"group": np.where(patient, "p", "c"), "age": age})

    def study(rng: np.random.Generator, seed: int) -> dict[str, float]:
        y = smooth(rng, 40)
        if errors == "t(4)":
            y /= np.sqrt(rng.chisquare(4, (40, 1, 1)) / 4)
        if errors == "exponential":
            y = -np.log(special.ndtr(y))
        if gaps == "discs":
            offsets = np.indices((SIDE, SIDE)) - rng.normal(SIDE / 2, 2, (40, 2, 1, 1))
            missing = np.linalg.norm(offsets, axis=1) < rng.uniform(5, 11, (40, 1, 1))
            missing &= (rng.random(40) < np.where(patient, 0.8, 0.05))[:, None, None]
        else:
            missing = rng.random(y.shape) < np.where(patient, 0.25, 0.05)[:, None, None]
        return rejected(
            design.fit(np.where(missing, np.nan, y + age[:, None, None])), "group", seed
        )

    return study


def unequal_sphericity(correction: str) -> Study:
    """20 subjects at 6 times; 5% of 1,000 null responses vary along one contrast alone.

    Power is the share found of 20 further, spherical responses that have an effect.
    """
    table = pd.DataFrame({"id": np.repeat(range(20), 6), "time": list("pqrstu") * 20})
    design = ja.Design("~ time", table, subject="id", sphericity=correction)
    trend = np.linspace(-1, 1, 6)[:, None]

    def study(rng: np.random.Generator, seed: int) -> dict[str, float]:
        y = rng.normal(size=(20, 6, 1020))
        y[:, :, :50] += 10 * trend * rng.normal(size=(20, 1, 50))
        y[:, :, 1000:] += 0.8 * trend
        fit = design.fit(y.reshape(120, -1))
        null = fit.permute("time", n_permutations=DRAWS, seed=seed)["time"]
        return {
            "p_fwe": float(null.p_fwe[:1000].min() <= 0.05),
            "power": float(np.mean(null.p_fwe[1000:] <= 0.05)),
            "non-spherical past 0.001": float(np.mean(null.z[:50] > stats.norm.isf(0.001))),
        }

    return study


def mixed_model(term: str, unequal: bool) -> Study:
    """10 and 20 subjects at up to 4 visits, with dropout, and an effect of time.

    Subjects have their own slopes, which the model lacks. `unequal` doubles the small group's SD,
    and gives each subject a scale from t(5).
    """
    visits = np.random.default_rng(0).choice([2, 3, 4], 30, p=[0.2, 0.2, 0.6])
    subject, time = np.repeat(range(30), visits), np.concatenate([np.arange(n) for n in visits])
    table = {"id": subject, "group": np.where(subject < 10, "a", "b"), "time": 1.0 * time}
    design, time = ja.Design("~ group * time + (1 | id)", table), time[:, None, None]

    def study(rng: np.random.Generator, seed: int) -> dict[str, float]:
        y = smooth(rng, len(time)) + smooth(rng, 30)[subject] + time * smooth(rng, 30)[subject] / 3
        if unequal:
            scale = np.where(np.arange(30) < 10, 2, 1) / np.sqrt(rng.chisquare(5, 30) / 5)
            y *= scale[subject, None, None]
        return rejected(design.fit(y + time), term, seed)

    return study


def studies() -> Iterator[tuple[str, str, Study]]:
    for errors, gaps in (("normal", "scattered"), ("t(4)", "discs"), ("exponential", "discs")):
        yield "Gaps that differ between the groups", f"{gaps}, {errors}", with_gaps(errors, gaps)
    for correction in ("none", "gg"):
        yield "Unequal sphericity", f"sphericity={correction}", unequal_sphericity(correction)
    for term, unequal in (("group:time", False), ("group", True), ("group:time", True)):
        name = f"{term}, {'unequal and heavy-tailed' if unequal else 'normal'}"
        yield "The mixed model's bootstrap", name, mixed_model(term, unequal)


def main(count: int = 200) -> None:
    warnings.simplefilter("ignore", ja.AnovaWarning)
    low, high = np.array(stats.binom.interval(0.95, count, 0.05)) / count
    print(f"Rates at 0.05 over {count} studies. A valid test gives {low:.3f} to {high:.3f}.")
    for topic, name, study in studies():
        rng = np.random.default_rng(0)
        rates = pd.DataFrame([study(rng, seed) for seed in range(count)]).mean()
        figures = ", ".join(f"{method} {rate:.3f}" for method, rate in rates.items())
        print(f"{topic}; {name}: {figures}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
