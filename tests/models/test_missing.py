"""A response with gaps, weights or covariates of its own equals that response fitted alone."""

import numpy as np
import pytest
from support import close, repeated, same_tables, with_gaps

import jaxanova as ja


@pytest.mark.parametrize("ss_type", [1, 2, 3, 4])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("~ a * b + age", {}),
        ("~ a * age + b", {"weights": "w"}),
        ("~ a * age + log(w) + I(age**2)", {"center": True}),
        ("~ b * poly(age, 2) + a", {}),
        ("~ b * poly(age, 2)", {"center": {"age": 35}}),
        ("~ 0 + age + w", {}),
    ],
)
def test_gaps(formula, options, ss_type):
    table, y = with_gaps()
    fit = ja.anova(formula, table, y, ss_type=ss_type, **options)
    assert list(fit.n) == list(np.isfinite(y).sum(axis=0))
    for column in range(y.shape[1]):
        alone = ja.anova(formula, table, y[:, column], ss_type=ss_type, **options)
        same_tables(fit, alone, column)
        if ss_type == 4:
            assert list(fit.table(column)["nonunique"]) == list(alone.table()["nonunique"])


def test_gaps_with_a_centred_covariate_that_is_aliased():
    table, y = with_gaps()
    table["dose"] = table["a"].map({"x": 1.0, "y": 2.5, "z": 7.0})
    fit = ja.anova("~ dose + a + b:dose", table, y[:, :4], ss_type=1, center=True)
    for column in range(4):
        same_tables(
            fit,
            ja.anova("~ dose + a + b:dose", table, y[:, column], ss_type=1, center=True),
            column,
        )


@pytest.mark.parametrize("ss_type", [1, 2, 3, 4])
def test_gaps_lose_subjects(ss_type):
    table, y = repeated(groups=(5, 8, 3), time=3, task=2)
    y[[3, 40], 1] = y[np.flatnonzero(table["group"] == "g2")[::6], 2] = np.nan
    options = {"subject": "id", "ss_type": ss_type, "center": True}
    fit = ja.anova("~ (group + age) * time * task", table, y, **options)
    assert list(fit.n) == [96, 84, 78, 96]
    for column in range(3):
        alone = ja.anova("~ (group + age) * time * task", table, y[:, column], **options)
        same_tables(fit, alone, column)
        for term in ("time", "group:time:task"):
            close(fit[term].multivariate.table(column), alone[term].multivariate.table(), 1e-8)
            close(fit[term].sphericity.mauchly_p[column], alone[term].sphericity.mauchly_p, 1e-8)


@pytest.mark.parametrize("ss_type", [1, 3])
def test_gaps_with_random_terms(ss_type):
    table, y = repeated()
    y[[3, 17], 1] = y[:3, 2] = np.nan
    fit = ja.anova("~ group * time + group:id", table, y, random="id", ss_type=ss_type)
    for column in range(3):
        alone = ja.anova(
            "~ group * time + group:id", table, y[:, column], random="id", ss_type=ss_type
        )
        same_tables(fit, alone, column)
        for name, variance in alone.variance_components().items():
            close(fit.variance_components()[name][column], variance, 1e-8)


@pytest.mark.parametrize("options", [{"ss_type": 1}, {"ss_type": 4}, {"random": "b"}])
def test_weights_by_response(options):
    table, y = with_gaps()
    weights = np.random.default_rng(0).lognormal(0, [1, 1, 5, 1, 1, 1], (40, 6)) * [
        1,
        1e-9,
        1,
        1e9,
        1,
        1,
    ]
    weights[[2, 9], 0] = 0, np.nan
    fit = ja.anova("~ a * b + age", table, y[:, :6], weights=weights, **options)
    for column in range(6):
        same_tables(
            fit,
            ja.anova("~ a * b + age", table, y[:, column], weights=weights[:, column], **options),
            column,
        )


@pytest.mark.parametrize("center", [False, True, {"gm": 3.0}])
@pytest.mark.parametrize("ss_type", [1, 2, 3])
def test_covariates_by_response(center, ss_type):
    table, y = with_gaps()
    gm = np.random.default_rng(0).normal(size=(40, 7)) * [1, 1e-6, 1, 1, 1, 1, 0] + [
        0,
        0,
        1e4,
        2,
        2,
        2,
        2,
    ]
    gm[5, 0] = np.nan
    options = {"center": center, "ss_type": ss_type}
    formula = "~ a * b + b * gm + age:gm"
    fit = ja.anova(formula, table, y[:, :7], covariates={"gm": gm}, **options)
    for column in [0, 2, 3, 4, 5] + [1] * isinstance(center, bool):
        same_tables(
            fit,
            ja.anova(formula, table.assign(gm=gm[:, column]), y[:, column], **options),
            column,
            1e-7,
        )
    assert np.isnan(fit["gm"].F[6]) and any("constant or aliased" in note for note in fit.notes)


def test_values_by_response_with_subjects():
    table, y = repeated()
    own = np.random.default_rng(0).uniform(1, 3, (2, 13, 4)).repeat(3, axis=1)
    formula = "~ (group + gm) * time"
    fit = ja.anova(formula, table, y, subject="id", weights=own[0], covariates={"gm": own[1]})
    alone = ja.anova(
        formula, table.assign(gm=own[1, :, 2]), y[:, 2], subject="id", weights=own[0, :, 2]
    )
    same_tables(fit, alone, 2)
    with pytest.raises(ja.InputError, match="weights vary within subjects"):
        ja.anova("~ time", table, y, subject="id", weights=np.abs(y))


def test_zeros_coverage_and_masked_arrays():
    table, y = with_gaps()
    expected = ja.anova("~ a + b", table, y)["a"].F
    close(ja.anova("~ a + b", table, np.nan_to_num(y), zero_missing=True)["a"].F, expected)
    close(
        ja.anova("~ a + b", table, np.ma.array(np.nan_to_num(y), mask=np.isnan(y)))["a"].F, expected
    )
    fit = ja.anova("~ a + b", table, y, min_coverage=0.8)
    close(fit["a"].F, np.where(np.isfinite(y).sum(axis=0) >= 32, expected, np.nan))
