"""Responses with designs of their own, and sphericity, against refitting each arrangement."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, ndimage, stats
from statsmodels.stats.oneway import anova_oneway
from support import close

import jaxanova as ja
from jaxanova._analysis.fit import results_of
from jaxanova._resampling.schemes import Scheme

N = 16
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"a": list("xyz" * 5 + "z"), "b": list("uv" * 8), "age": RNG.normal(40, 9, N)})
TABLE["w"], TABLE["site"] = RNG.uniform(1, 3, N), list("ppppqqqq" * 2)
A, B = (pd.get_dummies(TABLE[name]).to_numpy(float) for name in "ab")
ONE, AGE = np.ones((N, 1)), TABLE[["age"]].to_numpy()
WHOLE = RNG.normal(size=(N, 8)) + 0.2 * AGE + 1000
Y = WHOLE.copy()
Y[[0, 1], 1] = Y[[2, 3, 4, 6, 7, 9, 11], 2] = Y[5, 3] = np.nan
Y[TABLE["a"] == "x", 4] = np.nan
DRAWS = 150
# Rearranged maps are interpolated in a table.
Z_ERROR = 1e-5


def draws(flip, units=N, blocks=None, whole=False):
    scheme = Scheme.of(flip, np.arange(units), blocks, whole)
    return list(zip(*scheme.arrangements(0, DRAWS, seed=0), strict=True))


def destinations(present, places):
    """Give each present unit's place; one that meets a gap goes on to where the gap would go."""
    found = places[present]
    while not present[found].all():
        found = np.where(present[found], found, places[found])
    return found


def rearranged(residuals, present, places, signs):
    """Send each residual to its destination."""
    moved = np.zeros_like(residuals)
    moved[destinations(present, places)] = (signs * residuals.T).T[present]
    return moved


def hat(x):
    basis = linalg.orth(x, 1e-9)
    return basis @ basis.T


def refitted_z(y, larger, smaller, arrangements, weights=1.0, full=None, sphericity="none"):
    """Give one response's z under each arrangement. `y` is (units, scores)."""
    y = y.reshape(len(y), -1)
    present, d = ~np.isnan(y).any(axis=1), y.shape[1]
    root = (np.sqrt(weights) * present)[:, None]
    model = hat(root * (larger if full is None else full))
    tested = hat(root * larger) - hat(root * smaller)
    y = root * np.nan_to_num(y)
    df, df_error = round(np.trace(tested)), present.sum() - round(np.trace(model))
    found = []
    for arrangement in arrangements:
        data = rearranged(y - (model - tested) @ y, present, *arrangement)
        error = (data - model @ data).T @ (data - model @ data)
        f = np.square(tested @ data).sum() / df / (np.trace(error) / df_error)
        gg = np.trace(error) ** 2 / (d * np.square(error).sum())
        hf = min(1, ((df_error + 1) * d * gg - 2) / (d * (df_error - d * gg)))
        scale = d * {"none": 1, "gg": gg, "hf": hf}[sphericity]
        found.append((f, df * scale, df_error * scale))
    return stats.norm.isf(stats.f.sf(*np.transpose(found)))


def agrees(result, z):
    """`z` is (responses, arrangements), NaN where there is no test."""
    z = np.transpose(z)
    tested, largest = ~np.isnan(z[0]), np.nanmax(z, axis=1)
    close(result.null["z"], largest, 0, Z_ERROR)
    close(result.p, np.where(tested, (z >= z[0] - 1e-9).mean(axis=0), np.nan), 1e-12)
    close(result.p_fwe[tested], (largest[:, None] >= z[0, tested] - 1e-9).mean(axis=0), 1e-12)


@pytest.mark.parametrize("weights", [None, "w"])
def test_gaps_and_a_lost_level(weights):
    fit = ja.anova("~ a + age", TABLE, Y, weights=weights)
    result, w = fit.permute("a", n_permutations=DRAWS)["a"], TABLE.get(weights, 1.0)
    models = np.c_[A, AGE], np.c_[ONE, AGE]
    agrees(result, [refitted_z(y, *models, draws(False), np.asarray(w)) for y in Y.T])
    close(result.z, fit["a"].z)
    assert "own gaps; assumes exchangeable errors" in result.scheme and "missing" in str(result)


def test_each_response_has_the_exact_test_of_its_own_rows():
    table, y = pd.DataFrame({"g": list("aabbbb")}), RNG.exponential(size=(6, 4))
    y[2, 1] = y[[3, 4], 2] = np.nan
    result = ja.anova("~ g", table, y).permute("g")["g"]
    assert result.exhaustive and result.n_permutations == 720
    for p, values in zip(result.p, y.T, strict=True):
        groups = values[:2], values[2:][~np.isnan(values[2:])]
        exact = stats.permutation_test(
            groups, lambda a, b: abs(a.mean() - b.mean()), alternative="greater"
        )
        close(p, exact.pvalue)


def test_types_and_centring_follow_each_response():
    fit = ja.anova("~ a + age", TABLE, Y, ss_type=1)
    expected = [refitted_z(y, A, ONE, draws(False), full=np.c_[A, AGE]) for y in Y.T]
    agrees(fit.permute("a", n_permutations=DRAWS)["a"], expected)

    fit, expected = ja.anova("~ b * age", TABLE, Y, center=True), []
    for y in Y.T:
        slopes = B * (AGE - AGE[~np.isnan(y)].mean())
        expected.append(refitted_z(y, np.c_[B, slopes], np.c_[ONE, slopes], draws(False)))
    agrees(fit.permute("b", n_permutations=DRAWS)["b"], expected)


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
def test_a_contrast_that_one_response_cannot_estimate(alternative):
    fit = ja.anova("~ a + age", TABLE, Y)
    contrast = fit.contrast("a[x] - a[y]", alternative=alternative)
    result = fit.permute({"c": contrast}, n_permutations=DRAWS)["c"]
    close(result.z, contrast.z[0])
    expected, full = np.full((8, DRAWS), np.nan), np.c_[A, AGE]
    for column in (0, 1, 2, 3, 5, 6, 7):
        y, present = np.nan_to_num(Y[:, column]), ~np.isnan(Y[:, column])
        x = full * present[:, None]
        residuals = y - hat(np.c_[x[:, 0] + x[:, 1], x[:, 2:]]) @ y
        data = np.transpose([rearranged(residuals, present, *draw) for draw in draws(False)])
        beta, ss, *_ = np.linalg.lstsq(x, data)
        row, df = np.array([1, -1, 0, 0]), present.sum() - 4
        t = row @ beta / np.sqrt(row @ np.linalg.inv(x.T @ x) @ row * ss / df)
        expected[column] = stats.norm.isf(stats.t.sf(-t if alternative == "less" else abs(t), df))
    agrees(result, expected)


def test_weights_and_covariates_of_their_own():
    weights, gm = RNG.uniform(0.2, 5, Y.shape), RNG.normal(size=Y.shape)
    fit = ja.anova("~ b + gm", TABLE, Y, weights=weights, covariates={"gm": gm})
    null, sign = fit.permute(["b", "gm", "Intercept"], n_permutations=DRAWS), B[:, :1] - B[:, 1:]
    for term, flip, nuisance in [
        ("b", False, lambda own: np.c_[ONE, own]),
        ("gm", False, lambda own: B),
        ("Intercept", True, lambda own: np.c_[sign, own]),
    ]:
        responses = zip(Y.T, gm.T, weights.T, strict=True)
        z = [refitted_z(y, np.c_[B, x], nuisance(x), draws(flip), w) for y, x, w in responses]
        close(null[term].z, fit[term].z, 1e-8)
        if term == "Intercept":
            close(null[term].null["z"], np.max(z, axis=0), 1e-6, Z_ERROR)
        else:
            agrees(null[term], z)


def test_blocks_with_gaps():
    site, fit = pd.factorize(TABLE["site"])[0], ja.anova("~ a + site", TABLE, Y)
    sites = np.eye(2)[site]
    expected = [refitted_z(y, np.c_[A, sites], sites, draws(False, blocks=site)) for y in Y.T]
    agrees(fit.permute("a", blocks="site", n_permutations=DRAWS)["a"], expected)

    family = np.arange(N) // 2
    result = fit.permute("a", blocks=family, whole_blocks=True, n_permutations=DRAWS)["a"]
    moves = draws(True, blocks=family, whole=True)
    agrees(result, [refitted_z(y, np.c_[A, sites], sites, moves) for y in Y.T])


def test_blocks_that_the_formula_lacks_are_warned_of():
    def warned(formula, table=TABLE):
        result = ja.anova(formula, table, WHOLE).permute("b", blocks="site", n_permutations=DRAWS)
        return "Add site to the formula" in str(result)

    with pytest.warns(ja.AnovaWarning, match="Add site to the formula"):
        assert warned("~ b + age")
    assert not warned("~ b + site") and not warned("~ b")


def test_variance_groups_with_gaps_give_welchs_statistic():
    y = Y.copy()
    y[[0, 3, 6, 9], 5] = np.nan  # One observation is left of a group.
    with pytest.warns(ja.AnovaWarning, match="NaN in a for 1 response:"):
        result = ja.anova("~ a", TABLE, y).permute("a", variance_groups="a", n_permutations=DRAWS)
    expected = np.full((8, DRAWS), np.nan)
    for column in (0, 1, 2, 3, 4, 6, 7):
        present = ~np.isnan(y[:, column])
        residuals, groups = (y[:, column] - np.nanmean(y[:, column]))[present], TABLE["a"][present]
        f = [anova_oneway(residuals * s[present], groups).statistic for _, s in draws(True)]
        levels = groups.nunique()
        expected[column] = stats.norm.isf(stats.f.sf(f, levels - 1, present.sum() - levels))
    agrees(result["a"], expected)


def test_clusters_with_gaps_take_the_larger_of_two_p():
    fit, threshold = ja.anova("~ a + age", TABLE, Y), stats.norm.isf(0.3)
    result = fit.permute("a", n_permutations=DRAWS, cluster_threshold=0.3)["a"]

    def masses(z):
        labels, count = ndimage.label(z > threshold)
        return ndimage.sum(z, labels, range(1, count + 1))

    shares, observed = [], np.sort(masses(fit["a"].z))[::-1]
    for flip in (False, True):
        z = [refitted_z(y, np.c_[A, AGE], np.c_[ONE, AGE], draws(flip)) for y in Y.T]
        largest = np.array([masses(row).max(initial=0) for row in np.transpose(z)])
        shares.append((largest[:, None] >= observed - 1e-9).mean(axis=0))
    assert not np.array_equal(*shares)
    close(result.clusters()["p_cluster_mass"], np.max(shares, axis=0))


VISITS = TABLE.assign(id=range(N)).merge(pd.DataFrame({"time": list("123")}), "cross")
CELLS = RNG.normal(size=(N, 3, 8)) * [[1], [0.3], [3]]
HOLED = np.where(np.isnan(Y)[:, None] & (np.arange(3) == 1)[:, None], np.nan, CELLS)


@pytest.mark.parametrize(("sphericity", "cells"), [("gg", HOLED), ("hf", CELLS)])
def test_every_rearranged_map_has_its_own_sphericity_correction(sphericity, cells):
    fit = ja.anova("~ b * time", VISITS, cells.reshape(-1, 8), subject="id", sphericity=sphericity)
    null = fit.permute(["time", "b:time"], n_permutations=DRAWS)
    scores = np.einsum("ct,utv->vuc", linalg.helmert(3), cells)
    for term, flip, nuisance in (("time", True, B[:, :1] - B[:, 1:]), ("b:time", False, ONE)):
        z = [refitted_z(y, B, nuisance, draws(flip), sphericity=sphericity) for y in scores]
        agrees(null[term], z)
        close(null[term].z, fit[term].z)


def test_variance_groups_with_several_scores():
    fit = ja.anova("~ b * time", VISITS, CELLS.reshape(-1, 8), subject="id")
    result = fit.permute("b:time", variance_groups="b", n_permutations=DRAWS)["b:time"]
    scores = np.einsum("ct,utv->vuc", linalg.helmert(3), CELLS)
    expected = np.empty((8, DRAWS))
    for (column, y), (draw, (_, signs)) in itertools.product(
        enumerate(scores), enumerate(draws(True))
    ):
        data = (y - y.mean(axis=0)) * signs[:, None]
        u, v = data[::2], data[1::2]
        covariance = (np.cov(u.T) + np.cov(v.T)) / 8
        f = np.square(u.mean(axis=0) - v.mean(axis=0)).sum() / np.trace(covariance)
        df = np.trace(covariance) ** 2 / np.square(covariance).sum()
        expected[column, draw] = stats.norm.isf(stats.f.sf(f, df, 14 * df))
    agrees(result, expected)


def test_float32_and_a_small_budget_change_only_rounding():
    y = np.random.default_rng(1).normal(size=(N, 6000))
    y[np.random.default_rng(2).random(y.shape) < 0.03] = np.nan
    exact, tight = (
        ja.anova("~ a + age", TABLE, y, memory=memory).permute("a", n_permutations=40, dtype=dtype)
        for memory, dtype in ((None, "float64"), ("1MB", "float32"))
    )
    close(tight["a"].null, exact["a"].null, 0, 1e-4)
    close(tight["a"].z, exact["a"].z)
    assert np.nanmean(tight["a"].p != exact["a"].p) < 0.005


def test_a_fits_variance_groups_are_inherited():
    inherited = ja.anova("~ a", TABLE, Y, variance_groups="a").permute("a", n_permutations=DRAWS)
    given = ja.anova("~ a", TABLE, Y).permute("a", variance_groups="a", n_permutations=DRAWS)
    close(inherited["a"].null, given["a"].null)
    assert inherited["a"].scheme == given["a"].scheme


@pytest.mark.parametrize("spread", [0, 1])
def test_the_moderated_statistic_keeps_its_prior(spread):
    """Without `spread`, all variances are equal, and the prior has infinitely many df."""
    full, smaller = np.c_[A, AGE], np.c_[ONE, AGE]
    y = (
        Y
        / np.sqrt(ja.anova("~ a + age", TABLE, Y)["a"].ms_den)
        * 2.0 ** (spread * np.arange(8) / 3)
    )
    fit, expected = ja.anova("~ a + age", TABLE, y, moderate=True), []
    prior_df, prior = results_of(fit).model.prior
    assert np.isinf(prior_df) != spread
    for values, df, df_den in zip(y.T, fit["a"].df, fit["a"].df_den, strict=True):
        present = ~np.isnan(values)
        model, null = (hat(x * present[:, None]) for x in (full, smaller))
        residuals = np.nan_to_num(values) - null @ np.nan_to_num(values)
        data = np.transpose([rearranged(residuals, present, *draw) for draw in draws(False)])
        error, own_df = np.square(data - model @ data).sum(axis=0), present.sum() - np.trace(model)
        variance = (prior_df * prior[0] + error) / (prior_df + own_df) if spread else prior[0]
        f = np.square((model - null) @ data).sum(axis=0) / df / variance
        expected.append(stats.norm.isf(stats.f.sf(f, df, df_den)))
    result = fit.permute("a", n_permutations=DRAWS)["a"]
    agrees(result, expected)
    close(result.z, fit["a"].z)
