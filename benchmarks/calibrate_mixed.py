"""How often a mixed model's tests reject a true hypothesis, at 0.05 and at 0.001.

Each response is a null study of its own, with its own dropout. `count` is in twenties of studies.
"""

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import jaxanova as ja

SUBJECTS, VISITS, LEVELS = 36, 4, (0.05, 0.001)
STUDIES_PER_COUNT = 20
MODELS = {
    "intercept": "~ group * visit + (1 | subject)",
    "slopes": "~ group * time + (1 + time | subject)",
}


class Scenario(NamedTuple):
    patients: int = 18
    dropout: str = ""
    tails: float = np.inf  # The df of the t distribution of every random value.
    patients_sd: float = 1.0


SCENARIOS = {
    "complete": Scenario(),
    "30% drop out at random": Scenario(dropout="random"),
    "30% drop out, by baseline": Scenario(dropout="baseline"),
    "groups of 9 and 27, dropout": Scenario(patients=9, dropout="random"),
    "t(3) tails, dropout": Scenario(tails=3, dropout="random"),
    "the group of 9 has twice the SD": Scenario(patients=9, patients_sd=2),
}


def simulate(scenario: Scenario, slopes: bool, studies: int) -> tuple[pd.DataFrame, Any]:
    rng = np.random.default_rng(0)
    subject, visit = np.divmod(np.arange(SUBJECTS * VISITS), VISITS)
    time, patient = visit + rng.uniform(-0.3, 0.3, len(visit)), subject < scenario.patients
    table = pd.DataFrame({"subject": subject, "visit": np.array(list("abcd"))[visit], "time": time})
    table["group"] = np.where(patient, "patient", "control")

    def draw(rows: int) -> Any:
        if np.isinf(scenario.tails):
            return rng.standard_normal((rows, studies))
        return rng.standard_t(scenario.tails, (rows, studies)) / stats.t.std(scenario.tails)

    y = draw(len(table)) + draw(SUBJECTS)[subject]
    if slopes:
        y += 0.4 * time[:, None] * draw(SUBJECTS)[subject]
    y *= np.where(patient, scenario.patients_sd, 1)[:, None]
    if scenario.dropout:
        risk = y[visit == 0] if scenario.dropout == "baseline" else draw(SUBJECTS)
        leaves = risk > np.quantile(risk, 0.7)
        first_missed = np.where(leaves, rng.integers(1, VISITS, risk.shape), VISITS)
        y[visit[:, None] >= first_missed[subject]] = np.nan
    return table, y


def rates(formula: str, table: pd.DataFrame, y: Any) -> dict[tuple[str, str], float]:
    fit = ja.anova(formula, table, y, min_coverage=0, progress=False)
    fitted = ~np.isnan(fit.log_likelihood)
    found = {("fits", "singular"): fit.singular.mean(), ("fits", "NaN"): 1 - fitted.mean()}
    for term in ("group", *fit.terms[-2:]):
        p = fit[term].p[fitted]
        found |= {(term, str(level)): np.mean(p[~np.isnan(p)] <= level) for level in LEVELS}
    return found


def main(count: int = 1000) -> None:
    warnings.simplefilter("ignore", ja.AnovaWarning)
    studies = STUDIES_PER_COUNT * count
    print(f"Mixed models: the share of {studies:,} null studies of {SUBJECTS} subjects rejected")
    for level in LEVELS:
        low, high = np.array(stats.binom.interval(0.95, studies, level)) / studies
        print(f"An exact test at {level} gives {low:.4f} to {high:.4f} in 95% of runs.")
    for model, formula in MODELS.items():
        rows = {
            name: rates(formula, *simulate(scenario, model == "slopes", studies))
            for name, scenario in SCENARIOS.items()
        }
        print(f"\n{formula}\n{pd.DataFrame(rows).T.round(4).to_string()}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
