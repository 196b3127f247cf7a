"""Smith's scheme beside Freedman and Lane's, on the same null data and the same draws.

The tested regressor is correlated with confounds that have large effects. Each study has 50
independent responses, so the rate of `p` rests on 50 times as many tests as that of `p_fwe`.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxanova as ja

RESPONSES, DRAWS = 50, 100


class Situation(NamedTuple):
    rows: int
    confounds: int
    skewed_regressors: bool = False
    skewed_errors: bool = False


SITUATIONS = {
    "n = 12, 2 confounds": Situation(12, 2),
    "n = 12, 2 confounds, skewed regressors": Situation(12, 2, True),
    "n = 12, 2 confounds, skewed regressors and errors": Situation(12, 2, True, True),
    "n = 24, 10 confounds, skewed errors": Situation(24, 10, False, True),
    "n = 24, 10 confounds, skewed regressors and errors": Situation(24, 10, True, True),
    "n = 120, 2 confounds, skewed regressors and errors": Situation(120, 2, True, True),
    "n = 120, 30 confounds, skewed errors": Situation(120, 30, False, True),
    "n = 120, 30 confounds, skewed regressors and errors": Situation(120, 30, True, True),
}


def study(situation: Situation, rng: np.random.Generator) -> ja.Fit:
    """All regressors have correlation 0.5, before any are made lognormal."""
    n, k = situation.rows, situation.confounds
    x = (rng.normal(size=(n, 1)) + rng.normal(size=(n, 1 + k))) / np.sqrt(2)
    x = np.exp(x) if situation.skewed_regressors else x
    draw = rng.exponential if situation.skewed_errors else rng.normal
    y = x[:, 1:] @ rng.normal(size=(k, RESPONSES)) + draw(size=(n, RESPONSES))
    table = pd.DataFrame(x).add_prefix("x")
    return ja.anova(f"~ {' + '.join(table)}", table, y)


def rates(situation: Situation, count: int) -> dict[tuple[str, str], float]:
    rng, found = np.random.default_rng(0), []
    for seed in range(count):
        fit, row = study(situation, rng), {}
        for method in ("freedman-lane", "smith"):
            test = fit.permute("x0", method=method, n_permutations=DRAWS, seed=seed)["x0"]
            row["p", method] = np.mean(test.p <= 0.05)
            row["p_fwe", method] = test.p_fwe.min() <= 0.05
        found.append(row)
    return {key: float(np.mean([row[key] for row in found])) for key in sorted(found[0])}


def main(count: int = 1000) -> None:
    warnings.simplefilter("ignore", ja.AnovaWarning)
    print(f"Shares rejected at 0.05, over {count} null studies")
    table = pd.DataFrame({name: rates(one, count) for name, one in SITUATIONS.items()}).T
    print(table.round(3).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
