"""A variance for each group: against oneway.test, gls with emmeans, and textbook formulas."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from support import close, fixture, repeated, same_tables

import jaxanova as ja
from jaxanova._models import variance_check, variance_groups, variance_groups_shares

R = fixture("r_variances.json")
TABLE, Y = pd.DataFrame(R["table"]), np.array(R["y"], float)


def stored(results, name):
    return np.array([result[name] for result in results]).T


@pytest.fixture(scope="module")
def one_way():
    return ja.anova("~ group", TABLE, Y, variance_groups="group")


def test_one_way_it_is_welchs_test(one_way):
    for name in ("F", "df_den", "p"):
        close(getattr(one_way["group"], name), stored(R["welch"], name))


def test_tukey_becomes_games_howell(one_way):
    pairs = one_way.means("group").contrast(adjust="tukey")
    close(pairs.t, stored(R["welch"], "t"))
    close(pairs.df, stored(R["welch"], "df"))
    close(pairs.p, stored(R["welch"], "games_howell"), 1e-6)
    close(pairs.interval()[1] - pairs.estimate, stored(R["welch"], "reach"), 1e-6)


def test_cohens_d_uses_the_mean_of_the_groups_variances(one_way):
    groups = pd.DataFrame(Y).groupby(TABLE["group"])
    means, variances = groups.mean().to_numpy(), groups.var().to_numpy()
    close(one_way.variance_components()["Residual[b]"], variances[1])
    d = one_way.means("group").contrast("control").effect_size()
    close(d, (means[1:] - means[0]) / np.sqrt(variances.mean(axis=0)))


@pytest.mark.parametrize(
    ("formula", "weights"),
    [
        ("group * sex", None),
        ("group + sex + age", None),
        ("group + sex + age", "w"),
        ("group + sex + age", np.tile(TABLE["w"], (3, 1)).T),
    ],
)
def test_contrasts_agree_with_gls_and_emmeans(formula, weights):
    expected = R["gls"][formula] if weights is None else R["weighted_gls"]
    fit = ja.anova(f"~ {formula}", TABLE, Y, variance_groups="group", weights=weights)
    pairs = fit.means("group").contrast()
    close(list(fit.variance_components().values()), stored(expected, "variances"), 1e-5)
    close(pairs.estimate, stored(expected, "estimate"), 1e-5, 1e-6)
    close(pairs.se, stored(expected, "se"), 1e-5)
    # emmeans differentiates numerically, from nlme's approximate Hessian.
    close(pairs.df, stored(expected, "df"), 2e-3)
    close(pairs.test().F, fit["group"].F)


def test_f_with_shared_effects_follows_from_the_dense_formulas():
    """Both the complete responses and the one with gaps, which take different routes."""
    fit = ja.anova("~ group + sex + age", TABLE, Y, variance_groups="group")
    for j, variances in enumerate(np.transpose(list(fit.variance_components().values()))):
        kept = ~np.isnan(Y[:, j])
        table, y = TABLE[kept], Y[kept, j]
        members = pd.get_dummies(table["group"]).to_numpy(float)
        x = np.column_stack([members, table["sex"] == "m", table["age"]])
        w = np.diag(1 / (members @ variances))
        solver = np.linalg.solve(x.T @ w @ x, x.T @ w)
        p, parts = w - w @ x @ solver, [np.diag(column) for column in (members * variances).T]
        hessian = np.array(
            [
                [2 * y @ p @ g @ p @ h @ p @ y - np.trace(p @ g @ p @ h) for g in parts]
                for h in parts
            ]
        )
        rows, covariance = solver[1:3] - solver[0], 2 * np.linalg.inv(hessian)
        precision = np.linalg.inv(rows @ sum(parts) @ rows.T)
        m = np.array([precision @ rows @ part @ rows.T for part in parts])
        a = np.einsum("gh,gij,hji", covariance, m, m)
        b = np.einsum("gh,gii,hjj", covariance, m, m)
        f = y @ rows.T @ precision @ rows @ y / (2 + (2 * a - b) / 4)
        close([fit["group"].F[j], fit["group"].df_den[j]], [f, 16 / (2 * a + b)], 1e-6)


@pytest.mark.parametrize("formula", ["~ group", "~ group + sex + age"])
def test_the_route_for_many_groups_gives_the_same_f(formula, monkeypatch):
    fit = ja.anova(formula, TABLE, Y, variance_groups="group")
    tests = []
    for small in (True, False):
        monkeypatch.setattr(variance_groups_shares, "is_small", lambda *_, small=small: small)
        test = fit.means("group").test()
        tests.append([test.F, test.df_den])
    close(*tests)


@pytest.mark.parametrize("formula", ["~ group", "~ group + sex + age"])
def test_every_route_gives_the_same_f(formula, monkeypatch):
    fit = ja.anova(formula, TABLE, Y, variance_groups="group")
    tests = []
    for constrained, small in [(False, True), (False, False), (True, True)]:
        monkeypatch.setattr(variance_groups, "is_smaller", lambda _, use=constrained: use)
        monkeypatch.setattr(variance_groups_shares, "is_small", lambda *_, small=small: small)
        test = fit.means("group").contrast().test()
        tests.append([test.F, test.df_den])
    close(tests[1], tests[0])
    close(tests[2], tests[0])


@pytest.mark.parametrize("formula", ["~ a * b", "~ a * b + x + z"])
def test_an_interaction_keeps_its_digits_however_unequal_the_variances(formula):
    """Responses with weights of their own, even of 1, never go by the constrained model."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame([(a, b) for a in "wxyz" for b in "pqrs"] * 4, columns=["a", "b"])
    table = table.assign(x=rng.normal(size=64), z=rng.normal(size=64))
    y = rng.normal(size=(64, 6))
    y[table["a"] == "x"] *= [1, 3, 1e-2, 1e2, 1e-4, 1e4]
    shared, own = (
        ja.anova(formula, table, y, variance_groups="a", weights=weights)["a:b"]
        for weights in (None, np.ones_like(y))
    )
    assert np.isfinite(shared.F).all()
    close([shared.F, shared.df_den], [own.F, own.df_den], 1e-6)


def test_units_and_offsets_change_nothing():
    fits = [
        ja.anova("~ group + sex + age", TABLE, y, variance_groups="group")
        for y in (Y, Y * 1e-40, Y * 1e30, Y + 1e6)
    ]
    for fit in fits[1:]:
        close(fit["group"].p, fits[0]["group"].p, 1e-7)


def test_a_lost_group_is_left_out_and_an_unknown_variance_gives_a_reason():
    y = np.tile(Y[:, :1], 3)
    y[:7, 0], y[1:7, 1], y[:7, 2] = np.nan, np.nan, 1.0
    fit = ja.anova("~ group", TABLE, y, variance_groups="group")
    welch = stats.ttest_ind(y[7:19, 0], y[19:, 0], equal_var=False)
    close(fit["group"].p, [welch.pvalue, np.nan, np.nan])
    assert np.isnan(fit.variance_components()["Residual[a]"]).all()
    assert "too few observations" in str(fit) and "fitted exactly" in str(fit)


def test_a_group_outside_the_formula_may_be_missing_from_a_response():
    table = TABLE.assign(site=[*"pqrqr" * 7, "p"])
    y, kept, formula = Y.copy(), table["site"] != "p", "~ group + sex + age"
    y[~kept, 0] = np.nan
    fit = ja.anova(formula, table, y, variance_groups="site")
    same_tables(fit, ja.anova(formula, table[kept], y[kept, 0], variance_groups="site"), 0, 1e-7)


@pytest.mark.parametrize(
    ("groups", "message"),
    [(["a"] * 36, "two groups or more"), (["a"] + ["b"] * 35, "site='a' has one observation")],
)
def test_groups_without_a_variance_are_refused(groups, message):
    with pytest.raises(ja.InputError, match=message):
        ja.anova("~ group", TABLE.assign(site=groups), Y, variance_groups="site")


def johansen(groups, contrasts):
    """The Welch-James test as Keselman, Carriere and Lix (1993) state it."""
    means = np.concatenate([group.mean(axis=0) for group in groups])
    covariance = linalg.block_diag(*(np.cov(group.T) / len(group) for group in groups))
    middle = contrasts.T @ np.linalg.inv(contrasts @ covariance @ contrasts.T) @ contrasts
    q, a = len(contrasts), 0
    for j, group in enumerate(groups):
        part = covariance @ middle @ np.diag(np.arange(len(means)) // group.shape[1] == j)
        a += (np.trace(part @ part) + np.trace(part) ** 2) / (len(group) - 1) / 2
    return means @ middle @ means / (q + 2 * a - 6 * a / (q + 2)), q * (q + 2) / (3 * a)


@pytest.fixture(scope="module")
def repeated_study():
    table, y = repeated(groups=(8, 11, 15), responses=2)
    y[:24] *= 2
    y[[4, 40], 1] = np.nan
    return table, y


def test_with_subjects_it_is_the_welch_james_test(repeated_study):
    table, y = repeated_study
    fit = ja.anova("~ group * time", table, y, subject="id", variance_groups="group")
    differences, mean = np.diff(np.eye(3), axis=0), np.ones((1, 3))
    terms = {"group": (differences, mean), "time": (mean, differences)}
    terms["group:time"] = (differences, differences)
    for j in range(2):
        groups = [g[~np.isnan(g).any(axis=1)] for g in np.split(y[:, j].reshape(-1, 3), [8, 19])]
        for term, parts in terms.items():
            close([fit[term].F[j], fit[term].df_den[j]], johansen(groups, np.kron(*parts)))
        simple = fit.means("group", by="time").contrast()
        welch = stats.ttest_ind(groups[0][:, 0], groups[1][:, 0], equal_var=False)
        close([simple.t[0, j], simple.df[0, j]], [welch.statistic, welch.df])
        paired = stats.ttest_rel(groups[0][:, 0], groups[0][:, 1])
        close(fit.means("time", by="group").contrast().p[0, j], paired.pvalue)


def test_with_subjects_covariates_and_weights_gaps_are_as_if_fitted_alone(repeated_study):
    table, y = repeated_study
    options = {"subject": "id", "variance_groups": "group", "weights": "age"}
    fit = ja.anova("~ group * time + age", table, y, **options)
    kept = ~table["id"].isin(table["id"][[4, 40]])
    alone = ja.anova("~ group * time + age", table[kept], y[kept, 1], **options)
    same_tables(fit, alone, 1)
    close(fit.means(["group", "time"]).se[:, 1], alone.means(["group", "time"]).se)


def test_small_groups_of_subjects_get_advice_or_no_test():
    options = {"subject": "id", "variance_groups": "group"}
    with pytest.warns(ja.AnovaWarning, match="'g0' has 4 residual df"):
        ja.anova("~ group * time", *repeated(), **options)
    with pytest.warns(ja.AnovaWarning, match="No F for terms with time"):
        fit = ja.anova("~ group * time", *repeated(time=6), **options)
    assert np.isnan(fit["time"].p).all() and np.isfinite(fit["group"].p).all()
    with pytest.raises(ja.InputError, match="varies within subjects"):
        ja.anova("~ group * time", *repeated(), subject="id", variance_groups="time")


def advice(sizes, sds, noise=None):
    table = pd.DataFrame({"group": np.repeat(["patient", "control"], sizes)})
    if noise is None:
        noise = np.random.default_rng(0).normal(size=(sum(sizes), 300))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ja.anova("~ group", table, noise * np.repeat(sds, sizes)[:, None])
    return " ".join(str(w.message) for w in caught if "variance_groups" in str(w.message))


def test_groups_unequal_in_size_and_variance_are_noticed():
    text = advice((10, 40), (2, 1))
    assert "'patient' (n = 10) is typically 2.0 times" in text and "variance_groups='group'" in text
    assert "about 18%" in text or "about 19%" in text
    assert advice((15, 35), (1.5, 1)) and "power lost" in advice((10, 40), (1, 2))


def test_the_check_is_silent_where_the_test_is_sound():
    assert not advice((25, 25), (3, 1)) and not advice((24, 26), (2, 1))
    assert not advice((10, 40), (1.05, 1))
    for seed in range(6):
        rng = np.random.default_rng(seed)
        # Responses that are all alike, or subjects who differ in noise, are no evidence of groups.
        alike = rng.normal(size=(50, 1)) + 0.1 * rng.normal(size=(50, 300))
        assert not advice((10, 40), (1, 1), alike)
        noisiness = rng.permutation(np.geomspace(0.5, 2, 50))[:, None]
        assert not advice((10, 40), (1, 1), noisiness * rng.normal(size=(50, 300)))


def test_the_check_fits_complete_responses_together_and_few_others_at_once(monkeypatch):
    widths, alone = [], variance_check._residuals

    def counted(stratum, scores, weights):
        widths.append(weights.shape[1])
        return alone(stratum, scores, weights)

    monkeypatch.setattr(variance_check, "_residuals", counted)
    monkeypatch.setattr(variance_check, "_MOST_VALUES", 1000)
    monkeypatch.setattr(variance_check, "_MOST_WORK", 6000)
    groups = np.repeat(["small", "large"], [10, 40])
    y = np.random.default_rng(0).normal(size=(50, 100)) * (1 + (groups == "small"))[:, None]
    for expected in ([], [10, 10, 10]):
        with pytest.warns(ja.AnovaWarning, match="differ in size and in variance"):
            ja.anova("~ g", {"g": groups}, y)
        assert widths == expected
        y[10 + np.arange(100) % 40, np.arange(100)] = np.nan
