"""Every follow-up of a response with gaps, weights or covariates of its own is that of it alone."""

import functools

import numpy as np
import pandas as pd
import pytest
from support import close, repeated, two_way, with_gaps

import jaxanova as ja

STATISTICS = ["estimate", "se", "df", "lower", "upper", "t", "p"]


def same_rows(together, alone, column):
    """Rows that the response alone does not have must be NaN."""
    labels = list(together.labels.columns)
    ours, theirs = together.table(column), alone.table()
    expected = ours[labels].merge(theirs, "left", on=labels) if labels else theirs
    assert len(theirs) <= len(ours)
    np.testing.assert_allclose(ours[STATISTICS], expected[STATISTICS], 1e-7, 1e-9)


def same_test(together, alone, column):
    for name in ("ss", "df", "df_den", "F", "p"):
        close(
            np.broadcast_to(getattr(together, name), together.F.shape)[column],
            getattr(alone, name),
            1e-7,
        )


@functools.lru_cache(32)
def answer(ask, fit):
    return ask(fit)


def check(fit, alone, column, estimates, tests=()):
    for ask in estimates:
        same_rows(answer(ask, fit), ask(alone), column)
    for ask in tests:
        same_test(answer(ask, fit), ask(alone), column)
    close(fit.fitted()[:, column], alone.fitted(), 1e-7, 1e-9)
    close(fit.residuals()[:, column], alone.residuals(), 1e-7, 1e-9)
    for term in ("Intercept", *fit.terms):
        if np.max(fit[term].df) == 1 == alone[term].df:
            close(
                [fit[term].estimate[column], fit[term].t[column]],
                [alone[term].estimate, alone[term].t],
                1e-7,
            )


ESTIMATES = [
    lambda f: f.means("a"),
    lambda f: f.means("b", weights="proportional"),
    lambda f: f.means("a", by="b", at={"age": [30, 50]}),
    lambda f: f.means("a", slope="age"),
    lambda f: f.coefficients(),
    *(
        lambda f, adjust=adjust: f.means("a", by="b").contrast(adjust=adjust)
        for adjust in ("tukey", "holm", "sidak", "scheffe")
    ),
    lambda f: f.means("a").contrast("control", adjust="dunnett", alternative="less"),
    lambda f: f.contrast("a[x]:b[u] - 1/2*a[z]:b[u] + age"),
]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("~ a * b + age", {"ss_type": 1}),
        ("~ a * age + b", {"weights": "w", "ss_type": 2}),
        ("~ a * age + b + log(w) + I(age**2)", {"center": True}),
        ("~ b * poly(age, 2) + a", {"center": {"age": 35}}),
    ],
)
def test_gaps(formula, options):
    table, y = with_gaps()
    fit = ja.anova(formula, table, y, **options)
    for column in (1, 5, 6):
        tests = [
            lambda f: f.compare("~ b"),
            lambda f: f.means("b", at={"age": 45}).contrast().test(),
            lambda f: f.means(slope="age").test(),
        ]
        emptied = column == 5 and "a * b" in formula
        alone = ja.anova(formula, table, y[:, column], **options)
        check(fit, alone, column, ESTIMATES, tests[:1] if emptied else tests)


def test_what_a_response_cannot_estimate_is_nan_and_counted():
    table, y = with_gaps()
    fit = ja.anova("~ a * b", table, y[:, :7])
    pairs = fit.means("a").contrast()
    assert np.isnan(pairs.t).sum(axis=1).tolist() == [3, 2, 1] and pairs.estimable.all()
    assert "NaN in some rows for 3 responses" in pairs.notes[0] and pairs.notes[0] in repr(pairs)
    assert "In 1 response a level has no observation" in pairs.notes[1]
    for test, lost in (
        (pairs.test(), [4, 5]),
        (fit.test({"mu[x,v]": 1, "mu[y,v]": -1}), [4, 5, 6]),
    ):
        assert np.flatnonzero(np.isnan(test.F)).tolist() == lost
        assert f"NaN for {len(lost)} responses" in test.notes[0]
    steps = fit.means("a").contrast("consecutive").test()
    same_test(steps, ja.anova("~ a * b", table, y[:, 6])["a"], 6)
    kept = {"mu[x,u]": 1, "mu[z,u]": -1}
    same_test(fit.test(kept), ja.anova("~ a * b", table, y[:, 4]).test(kept), 4)


@pytest.mark.parametrize("own", ["weights", "covariates", "both"])
@pytest.mark.parametrize("formula", ["~ a * b + gm + age", "~ a + b * gm"])
def test_weights_and_covariates(formula, own, tmp_path):
    """The larger model recomputes each response's factor, and the smaller one keeps it."""
    table, y = with_gaps()
    rng, y = np.random.default_rng(0), y[:, :6]
    weights, gm = rng.lognormal(0, [1, 4, 1, 1, 1, 1], y.shape), rng.normal(500, 30, y.shape)
    if own == "weights":
        table["gm"] = gm[:, 0]
        gm[:] = gm[:, :1]
    if own == "covariates":
        weights[:] = 1
    given = {"weights": weights, "covariates": {"gm": gm}}
    fit = ja.anova(
        formula, table, y, center=True, **(given if own == "both" else {own: given[own]})
    )
    asked = [
        lambda f: f.means("b", by="a").contrast(),
        lambda f: f.means("b", at={"gm": 520}),
        lambda f: f.means("b", slope="gm"),
        lambda f: f.coefficients(),
    ]
    tests = [lambda f: f.test({"gm": 1}) if "a * b" in formula else f.compare("~ a + gm")]
    fit.save(tmp_path, include={"pairs": asked[0](fit)})
    loaded = ja.load(tmp_path)
    for column in (0, 1, 5):
        own_table = table.assign(gm=gm[:, column])
        alone = ja.anova(formula, own_table, y[:, column], weights=weights[:, column], center=True)
        check(fit, alone, column, asked, tests)
        same_rows(loaded.included["pairs"], asked[0](alone), column)
        same_rows(asked[1](loaded), asked[1](alone), column)
    close(loaded.fitted(), fit.fitted())


@pytest.mark.parametrize(
    "formula", ["~ (group + age) * time * task", "~ group * time * task + age"]
)
def test_subjects(formula):
    table, y = repeated(groups=(5, 8, 3), time=3, task=2)
    y[[3, 40], 1] = y[np.flatnonzero(table["group"] == "g2")[::6], 2] = np.nan
    weights = np.random.default_rng(0).uniform(1, 3, (16, 4)).repeat(6, axis=0)
    asked = [
        lambda f: f.means("time", by="group"),
        lambda f: f.means("group", by="time").contrast(adjust="tukey"),
        lambda f: f.means("time", weights="proportional").contrast("polynomial"),
    ]
    tests = [
        lambda f: f.means("time").contrast().test(),
        lambda f: f.compare(f"{formula} - group:time:task"),
    ]
    for own in (None, weights):
        fit = ja.anova(formula, table, y, subject="id", center=True, weights=own)
        for column in (1, 2):
            options = {
                "subject": "id",
                "center": True,
                "weights": own if own is None else own[:, column],
            }
            alone = ja.anova(formula, table, y[:, column], **options)
            check(fit, alone, column, asked, tests)
            close(
                tests[0](fit).multivariate.table(column), tests[0](alone).multivariate.table(), 1e-7
            )


@pytest.mark.parametrize(
    "formula", ["~ group * time + group:id", "~ group * x + group:id + group:id:x"]
)
def test_random_terms(formula):
    table, y = repeated(time=5)
    table["x"] = np.tile(np.arange(20.0, 25), 13)
    y[[3, 17], 1] = y[:5, 2] = np.nan
    fit = ja.anova(formula, table, y, random="id")
    asked = [lambda f: f.means("group"), lambda f: f.means("group").contrast(adjust="tukey")]
    for column in range(3):
        alone = ja.anova(formula, table, y[:, column], random="id")
        check(fit, alone, column, asked, [lambda f: f.means("group").test()])


def test_manova_uses_the_rows_that_have_every_variable():
    table, y = two_way(responses=6)
    y[[2, 7], 0] = y[9, 2] = np.nan
    tests = ja.anova("~ a * b", table, y.reshape(40, 2, 3), ss_type=2).manova("a")
    for group, values in enumerate(np.split(y, 2, axis=1)):
        rows = ~np.isnan(values).any(axis=1)
        close(
            tests.table(group),
            ja.anova("~ a * b", table[rows], values[rows], ss_type=2).manova("a").table(),
        )


def test_blocks_and_a_small_budget_change_nothing():
    import dask.array

    table, y = with_gaps()
    whole = ja.anova("~ a * b + age", table, y)
    blocks = ja.anova("~ a * b + age", table, dask.array.from_array(y, (40, 2)), memory="1MB")
    pd.testing.assert_frame_equal(blocks.means("a").to_frame(), whole.means("a").to_frame())
    close(blocks.residuals(), whole.residuals(), 1e-9, 1e-12)


def test_a_changed_response_with_gaps_is_noticed():
    table, y = with_gaps()
    fit = ja.anova("~ a * b + age", table, y)
    y[np.isfinite(y[:, 1]).argmax(), 1] += 0.01
    with pytest.raises(ja.InputError, match="have changed"):
        fit.residuals()
