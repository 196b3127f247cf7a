"""Mixed models against lmerTest and emmeans; see fixtures/make_mixed_fixtures.R."""

import functools

import numpy as np
import pandas as pd
import pytest
from support import close, fixture

import jaxanova as ja

R = fixture("r_mixed.json")
TABLE, Y = pd.DataFrame(R["table"]), np.array(R["y"])
TERMS = ("group", "cond", "time", "group:cond")
CASES = [f"{c['random']}, {c['weights']} weights, {c['gaps'] * 'gaps'}" for c in R["cases"]]

pytestmark = pytest.mark.filterwarnings("ignore::jaxanova.AnovaWarning")
each_case = pytest.mark.parametrize("number", range(len(CASES)), ids=CASES)


@functools.cache
def fitted(number, ss_type=3):
    case = R["cases"][number]
    y = np.where(np.array(R["gaps"], bool) & case["gaps"], np.nan, Y)
    weights = {"none": None, "rows": "w", "own": np.array(R["own"])}[case["weights"]]
    formula = f"~ {' + '.join(TERMS)} + {case['random']}"
    return ja.anova(formula, TABLE, y, weights=weights, ss_type=ss_type, min_coverage=0)


def same_optima(number):
    """Yield the responses in which lme4 did not stop short of our optimum, with its results."""
    theirs = R["cases"][number]["fits"]
    excess = [fit["criterion"] for fit in theirs] + 2 * fitted(number).log_likelihood
    assert (excess > -1e-6).all(), "the criterion is worse than lme4's"
    assert (excess < 1e-6).sum() >= 6
    return [(j, theirs[j]) for j in np.flatnonzero(excess < 1e-6)]


def test_boundary_fits_are_among_the_cases():
    singular = [fit["singular"] for case in R["cases"] for fit in case["fits"]]
    assert 0.2 < np.mean(singular) < 0.8


@each_case
def test_tables_are_lmertests(number):
    for j, theirs in same_optima(number):
        for ss_type, table in enumerate(theirs["tables"], start=1):
            fit = fitted(number, ss_type)
            close([fit[term].F[j] for term in TERMS], table["F"], 1e-4, 1e-5)
            close([fit[term].df_den[j] for term in TERMS], table["df"], 1e-3)


@each_case
def test_means_and_contrasts_are_emmeans(number):
    means = fitted(number).means("cond")
    pairs = means.contrast("pairwise", adjust="tukey")
    for j, theirs in same_optima(number):
        for own, stored, name in [(means, "means", "emmean"), (pairs, "differences", "estimate")]:
            close(own.estimate[:, j], theirs[stored][name], 0, 1e-5)
            close(own.se[:, j], theirs[stored]["SE"], 1e-4)
            close(own.df[:, j], theirs[stored]["df"], 1e-3)
        close(pairs.p[:, j], theirs["differences"]["p.value"], 1e-3)


def our_name(row):
    if row["grp"] == "Residual":
        return "Residual"
    group = {"s:site": "site:s"}.get(row["grp"], row["grp"].removesuffix(".1"))
    effects = [row[key].strip("()") for key in ("var1", "var2") if row.get(key)]
    effects = [f"cond[{e[4:]}]" if e.startswith("cond") else e for e in effects]
    return group if effects == ["Intercept"] else f"{','.join(effects)}|{group}"


@each_case
def test_components_are_lme4s(number):
    fit = fitted(number)
    components = fit.variance_components()
    for j, theirs in same_optima(number):
        expected = {our_name(row): row["vcov"] for row in theirs["components"]}
        assert set(components) == set(expected)
        close([components[name][j] for name in expected], list(expected.values()), 1e-4, 1e-5)
        assert fit.singular[j] == theirs["singular"]


@pytest.mark.parametrize("number", [1, 2, len(CASES) - 1], ids=CASES.__getitem__)
def test_fitted_values_include_the_random_effects(number):
    predicted, residuals = fitted(number).fitted(), fitted(number).residuals()
    for j, theirs in same_optima(number):
        present = ~np.isnan(predicted[:, j])
        close(predicted[present, j][:6], theirs["fitted"], 0, 1e-4)
        close((predicted + residuals)[present, j], Y[present, j])
