"""Linear hypotheses, contrasts and their refusals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import close, repeated, two_way

import jaxanova as ja

TABLE, Y = two_way()
HOLED = TABLE[(TABLE["a"] != "x") | (TABLE["b"] != "v")]


def test_a_redundant_row_counts_once():
    fit = ja.anova("~ a + b", TABLE, Y)
    test = fit.test([{"a[x]": 1, "a[y]": -1}, {"a[y]": 1, "a[z]": -1}, {"a[x]": 2, "a[z]": -2}])
    assert test.df == 2
    close(test.F, fit["a"].F)


def test_what_is_not_estimable_is_refused_or_marked():
    fit = ja.anova("y ~ a * b", HOLED)
    with pytest.raises(ja.InputError, match=r"Row 1 of L, a\[x\] - a\[y\], is not estimable"):
        fit.test({"a[x]": 1, "a[y]": -1})
    with pytest.raises(ja.InputError, match=r"cell mu\[x,v\] is empty"):
        fit.test({"mu[x,v]": 1, "mu[y,v]": -1})
    pairs = fit.means("a").contrast()
    assert list(pairs.estimable) == [False, False, True] == list(np.isfinite(pairs.p))
    assert "estimable" in repr(pairs)
    with pytest.raises(ja.InputError, match="'x - y', 'x - z' is not estimable"):
        pairs.test()


def test_a_contrast_of_means_that_are_not_estimable_may_be():
    table = HOLED.assign(c=list("mn" * 20)[: len(HOLED)])
    fit = ja.anova("y ~ a * b + c", table)
    assert not fit.means("c").estimable.any()
    close(fit.means("c").contrast().t ** 2, fit["c"].F)


def test_a_contrast_that_the_model_forces_to_zero_has_no_t():
    interaction = ja.anova("y ~ a + b", TABLE).means(["a", "b"]).contrast("interaction")
    assert (interaction.estimate == 0).all() and np.isnan(interaction.t).all()


def test_contrasts_chain():
    means = ja.anova("~ a * b", TABLE, Y).means("a", by="b")
    chained = means.contrast().contrast(by="contrast")
    close(chained.t, means.contrast("interaction", by=()).t)
    named = means.contrast({"first": {("x", "u"): 1, ("y", "u"): -1, "x,v": -1, "y,v": 1}}, by=())
    close(named.t, chained.t[:1])
    assert named.to_frame().shape[0] == 6 and named.t.shape == (1, 6)


def test_a_large_mean_does_not_leak_into_contrasts():
    y = np.round(Y * 64) / 64
    plain, lifted = (ja.anova("~ a * b", TABLE, y + k).means("a").contrast() for k in (0, 2.0**40))
    close(lifted.t, plain.t, 1e-12)


def test_coefficients_are_those_of_last_level_coding():
    ours = ja.anova("y ~ a * age", TABLE).coefficients().table().set_index("parameter")
    theirs = smf.ols("y ~ C(a, Treatment('z')) * age", TABLE).fit()
    close(ours["estimate"].drop(["a[z]", "a[z]:age"]), theirs.params)
    close(ours["se"].dropna(), theirs.bse)
    assert (ours["estimate"][["a[z]", "a[z]:age"]] == 0).all()


def test_effects_are_the_coefficients_of_sum_to_zero_coding():
    table = TABLE[TABLE["a"] != "z"]
    signs = table.assign(a=2 * (table["a"] == "y") - 1, b=2 * (table["b"] == "v") - 1)
    effects, theirs = ja.anova("y ~ a * b", table).effects(), smf.ols("y ~ a * b", signs).fit()
    close(effects.estimate, theirs.params)
    close(effects.p, theirs.pvalues)
    with pytest.raises(ja.InputError, match="two levels, but a has more"):
        ja.anova("y ~ a * b", TABLE).effects()


@pytest.mark.parametrize("ss_type", [1, 2, 3, 4])
def test_hypotheses_of_repeated_measures(ss_type):
    table, y = repeated(time=3, task=2)
    fit = ja.anova("~ group * time * task", table, y, subject="id", ss_type=ss_type)
    for term in fit.terms:
        for over in ("parameters", "cells"):
            test = fit.test(fit.hypothesis(term, over=over))
            close([test.ss, test.p], [fit[term].ss, fit[term].p], 1e-8)
    close(fit.compare("~ group * time * task - group:time:task").p, fit["group:time:task"].p)
    cells = table.assign(y=y[:, 1]).groupby(["group", "time", "task"])["y"].transform("mean")
    close(fit.fitted()[:, 1], cells)
    close(fit.residuals()[:, 1], y[:, 1] - cells)


def test_a_simple_effect_is_tested_against_its_own_variability():
    table, y = repeated()
    simple = ja.anova("~ group * time", table, y, subject="id").means("group", by="time").contrast()
    for row, (_, part) in enumerate(table.groupby("time")):
        close(simple.t[row] ** 2, ja.anova("~ group", part, y[part.index])["group"].F)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f["c"], "no term 'c'"),
        (lambda f: f.table(), "6 responses. Choose one"),
        (lambda f: f.table(9), "outside"),
        (lambda f: f.means("aa"), "Did you mean 'a'"),
        (lambda f: f.means("a", at={"weight": 3}), "no covariate 'weight'"),
        (lambda f: f.means("a").contrast({"q": 1}), "Choose from: 'x', 'y', 'z'"),
        (lambda f: f.means("a").contrast([1, -1]), "for the 3 levels"),
        (lambda f: f.means("a").contrast("control", adjust="tukey"), "all pairwise"),
        (lambda f: f.means("a").contrast(adjust="tukey", alternative="less"), "two-sided"),
        (lambda f: f.means("a").contrast("interaction"), "two or more factors"),
        (lambda f: f.means().contrast(), "nothing to compare"),
        (lambda f: f.contrast("a[x] - a[q]"), "Choose from: 'x', 'y', 'z'"),
        (lambda f: f.contrast("a[x] a[y]"), "Cannot read the contrast"),
        (lambda f: f.contrast(""), "Cannot read the contrast"),
        (lambda f: f.test([1, 2]), "one column for each of the 13 parameters"),
        (lambda f: f.compare("~ a + w"), "not nested"),
        (lambda f: f.compare(ja.anova("~ a", TABLE, Y[::-1])), "different responses"),
        (lambda f: f.hypothesis("a", over="cells"), "factors alone"),
        (lambda f: f["a"].multivariate, "manova"),
        (lambda f: f["Residual"].effect_size(), "not tested"),
        (lambda f: f.variance_components(), "random="),
        (lambda f: f.to_image(f["a"].F), "fit of images"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ja.InputError, match=message):
        call(ja.anova("~ a * b + age", TABLE, Y))


@pytest.mark.parametrize(
    ("levels", "order"),
    [
        (["low", "medium", "high"], "high, low, medium"),
        ([0, 1, 10], "0, 1, 10"),
        (["t6", "t9", "t12"], "t12, t6, t9"),
        (["1-back", "2-back", "3-back"], None),
        ([-0.5, 0, 0.5], None),
        (pd.Categorical(["low", "medium", "high"], ["low", "medium", "high"]), None),
    ],
)
def test_trends_over_doubtful_levels_are_reported(levels, order, recwarn):
    table = {"dose": pd.Series(levels).repeat(2), "y": [1, 2, 4, 3, 7, 9]}
    trends = ja.anova("y ~ C(dose)", table).means("dose").contrast("polynomial")
    assert f"{order or ''} as equally spaced, in that order" in repr(trends)
    assert [w.category for w in recwarn] == [ja.AnovaWarning] * bool(order)
