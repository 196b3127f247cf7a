"""Statistics that must not depend on how things are coded, labelled or named."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import close, repeated, two_way

import jaxanova as ja

TABLE, Y = two_way()


@pytest.mark.parametrize("origin", [0, 20, -1990])
def test_random_slopes_give_the_t_test_of_each_subjects_own_line(origin):
    table, y = repeated(groups=(6, 6), time=4)
    table["x"] = np.tile([20.0, 21, 22, 25], 12) - origin
    fit = ja.anova("y ~ group * x + group:id + group:id:x", table, random="id")
    slope, start = np.polyfit(table["x"][:4], y[:, 0].reshape(12, 4).T, 1)
    for at, values in (
        (None, start + slope * table["x"].mean()),
        ({"x": 24 - origin}, start + slope * (24 - origin)),
    ):
        found, expected = (
            fit.contrast("group[g0] - group[g1]", at=at),
            stats.ttest_ind(*values.reshape(2, 6)),
        )
        close(
            [found.t[0], found.df[0], found.test().p],
            [expected.statistic, 10, expected.pvalue],
            1e-6,
        )
    close(
        fit.contrast("x:group[g0] - x:group[g1]").t, stats.ttest_ind(*slope.reshape(2, 6))[0], 1e-6
    )


@pytest.mark.parametrize("center", [True, {"age": 30}])
@pytest.mark.parametrize(
    "formula", ["I(age**2)", "age + I(age**3)", "b * I(age**2) + age", "b * (age + I(age**2))"]
)
def test_centring_never_changes_a_model_of_powers(formula, center):
    fit = ja.anova(f"y ~ {formula}", TABLE, center=center)
    close(fit["Residual"].ss, smf.ols(f"y ~ {formula}", TABLE).fit().ssr)


def test_a_power_beside_its_lower_ones_is_centred_first():
    fit = ja.anova("y ~ age + I(age**2)", TABLE, center={"age": 30})
    close(fit["age"].t, smf.ols("y ~ I(age - 30) + I((age - 30)**2)", TABLE).fit().tvalues.iloc[1])


@pytest.mark.parametrize("unique", [False, True])
def test_proportional_means_of_a_nested_design_are_the_plain_means(unique):
    table = TABLE.assign(b=TABLE["a"] + TABLE["b"]) if unique else TABLE
    means = ja.anova("y ~ a / b", table).means("a", weights="proportional")
    close(means.estimate, table.groupby("a")["y"].mean())


def test_means_among_many_main_effects():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({f"f{i}": rng.choice(list("abc"), 120) for i in range(15)})
    formula, table["y"] = "y ~ " + " + ".join(table), rng.normal(size=120)
    contrast = ja.anova(formula, table).contrast("f3[b] - f3[a]")
    close(contrast.t, smf.ols(formula, table).fit().tvalues["f3[T.b]"])


def test_compare_heeds_the_left_side():
    fit = ja.anova("w ~ a", TABLE)
    close(fit.compare("w ~ 1").F, fit["a"].F)
    for formula in ("log(w) ~ 1", "age ~ 1"):
        with pytest.raises(ja.InputError, match="another left side"):
            fit.compare(formula)


def test_variables_named_like_our_columns_stay_apart(tmp_path):
    table = TABLE.rename(columns={"a": "t", "b": "n", "age": "z"})
    fit = ja.anova("y ~ t + n + z", table)
    means = fit.means("t", at={"z": [31.25, 47.75]})
    assert "31.25" in repr(means) and list(means.table()["t_"][:3]) == ["x", "y", "z"]
    close(means.table()["t"], means.t)
    assert list(fit.cell_counts("n").columns) == ["n_", "n", "empty"]
    named = ja.anova("~ p_fdr", TABLE.rename(columns={"a": "p_fdr"}), Y)
    named.save(tmp_path, include={"m": named.means("p_fdr")}, adjust="fdr")
    assert set(pd.read_csv(tmp_path / "estimates-m.csv")["p_fdr_"]) == {"x", "y", "z"}


def test_levels_with_brackets_in_a_contrast():
    table = TABLE.assign(a=TABLE["a"].map({"x": "(0, 5]", "y": "(5, 10]", "z": "[a] - b[c"}))
    fit, plain = ja.anova("y ~ a * b", table), ja.anova("y ~ a * b", TABLE)
    for text in ("a[(5, 10]]:b[u] - a[[a] - b[c]", "a['(5, 10]'] : b[ u ] - a[\"[a] - b[c\"]"):
        close(fit.contrast(text).t, plain.contrast("a[y]:b[u] - a[z]").t)


def test_weights_that_nearly_sum_to_zero_are_reported(recwarn):
    fit = ja.anova("y ~ a", TABLE)
    fit.contrast("a[x] - 1/2*a[y] - 1/2*a[z]"), fit.contrast("a[x] + a[y]"), fit.contrast("a[x]")
    assert not recwarn
    for ask in (
        lambda: fit.contrast("0.33*a[x] + 0.66*a[y] - a[z]"),
        lambda: fit.means("a").contrast([0.33, 0.66, -1]),
    ):
        with pytest.warns(ja.AnovaWarning, match="sum to -0.01, not 0"):
            assert "sum to -0.01" in repr(ask())


def test_roys_p_is_called_a_bound_where_it_is_one():
    fit = ja.anova("~ a + b", TABLE, Y)
    assert "lower bound" in repr(fit.manova("a")) and "lower bound" not in repr(fit.manova("b"))


def test_all_pairs_of_many_levels():
    y = np.random.default_rng(0).normal(size=(150, 2))
    means = ja.anova("~ a", {"a": np.repeat([f"l{i:03}" for i in range(150)], 2)}, y.ravel()).means(
        "a"
    )
    pairs, (first, second) = means.contrast(), np.triu_indices(150, 1)
    close(pairs.t, (y.mean(1)[first] - y.mean(1)[second]) / np.sqrt(y.var(1, ddof=1).mean()), 1e-8)
    close(pairs.test().F, stats.f_oneway(*y).statistic)
    with pytest.raises(ja.InputError, match="62,434,725 contrasts; the limit is 1,000,000"):
        pairs.contrast()


@pytest.mark.parametrize("ss_type", [1, 2, 3])
def test_a_term_with_one_df_has_a_sign(ss_type):
    table = TABLE[TABLE["a"] != "z"]
    fit, theirs = (
        ja.anova("y ~ age + a * b", table, ss_type=ss_type),
        smf.ols("y ~ age + a * b", table).fit(),
    )
    close(
        [fit["a:b"].estimate, fit["a:b"].t],
        [theirs.params["a[T.y]:b[T.v]"], theirs.tvalues["a[T.y]:b[T.v]"]],
    )
    assert [fit[t].direction for t in ("Intercept", "age", "a", "a:b")] == [
        "the mean",
        "the slope of age",
        "y - x",
        "y - x in (v - u)",
    ]
    smaller = {1: "y ~ age + a", 2: "y ~ age + a + b", 3: "y ~ age + a * C(b, Sum)"}[ss_type]
    close(fit["a"].estimate, smf.ols(smaller, table).fit().params["a[T.y]"])


def test_signs_of_means_and_of_paired_differences():
    table, y = repeated(groups=(9,), time=2)
    fit = ja.anova("~ time", table, y - 1, subject="id")
    close(fit["time"].t, stats.ttest_rel(y[1::2], y[::2]).statistic)
    close(fit["Intercept"].estimate, y.mean(axis=0) - 1)
    spread = np.sqrt((y[::2].var(axis=0, ddof=1) + y[1::2].var(axis=0, ddof=1)) / 2)
    close(fit.contrast("time[t1] - time[t0]").effect_size()[0], fit["time"].estimate / spread)
    with pytest.raises(ja.InputError, match="2 df, so it has no single estimate"):
        _ = ja.anova("y ~ a", TABLE)["a"].t
