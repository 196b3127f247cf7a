"""subject=, against afex and car (see fixtures/make_r_fixtures.R) and first principles."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, fixture, repeated, same_tables
from test_r_fixed import agree

import jaxanova as ja

CASES = fixture("r_repeated.json")["cases"]


def fit_case(case, ss_type, **options):
    between = " + ".join(filter(None, [" * ".join(case["between"]), *case["covariate"]]))
    formula = f"y ~ {f'({between}) * ' * bool(between)}{' * '.join(case['within'])}"
    table = pd.DataFrame(case["data"]).sample(frac=1, random_state=0)
    return ja.anova(formula, table, subject="id", ss_type=ss_type, **options)


def rows(table):
    frame = pd.DataFrame(table)
    return [(row["term"].strip("()"), row) for _, row in frame.iterrows()]


@pytest.mark.parametrize("ss_type", [2, 3])
@pytest.mark.parametrize("case", CASES, ids=lambda c: "-".join(c["between"] + c["within"]))
def test_against_afex_and_car(case, ss_type):
    fit, r = fit_case(case, ss_type), case["results"][ss_type - 2]
    assert set(fit.within) == set(case["within"])
    for term, row in rows(r["univariate"]):
        test = fit[term]
        ours = [
            test.ss,
            test.df,
            fit[test.error].ss,
            test.df_den,
            test.F,
            test.sphericity.p("none"),
        ]
        close(ours, row.iloc[1:], 1e-8)
    for term, row in rows(r["epsilon"]):
        found = fit[term].sphericity
        close([found.gg, fit[term].p, found.p("hf")], row.iloc[[1, 2, 4]], 1e-8)
        close(found.hf, min(row["HF eps"], 1), 1e-8)
    for term, row in rows(r["mauchly"]):
        close([fit[term].sphericity.mauchly_w, fit[term].sphericity.mauchly_p], row.iloc[1:], 1e-8)
    for term, row in rows(r["afex"]):
        sizes = [fit[term].effect_size(kind) for kind in ("generalized_eta2", "partial_eta2")]
        close([*sizes, fit[term].p], row[["ges", "pes", "Pr(>F)"]], 1e-8)
    for term, tests in r["multivariate"].items():
        for name, row in fit[term.strip("()")].multivariate.table().iterrows():
            close(row.iloc[:5], tests[name], 1e-8)


@pytest.mark.parametrize("case", CASES[2:4], ids=["plain", "covariate"])
def test_means_against_emmeans(case):
    fit, r = fit_case(case, 3), case["results"][1]
    means = fit.means("u", by="g")
    agree(means, r["means"])
    agree(means.contrast(), r["pairs"])
    agree(means.contrast(adjust="tukey"), r["tukey"], tukey=True)
    agree(means.contrast(by="u"), r["groups"])
    joint = fit.means("u").contrast().test()
    close([joint.F, joint.p], [fit["u"].F, fit["u"].p])
    # emmeans reports Wald's F, to three decimals.
    wald = joint.multivariate.hotelling_lawley.value * joint.df_den / joint.df**2
    close(wald, r["joint"]["F.ratio"], 0, 5e-4)
    omega = [fit[term].effect_size("partial_omega2") for term in r["omega"]["term"]]
    close(omega, r["omega"]["value"], 1e-8)


def test_the_option_chooses_the_correction():
    corrected = {
        name: fit_case(CASES[2], 3, sphericity=name)["g:u"] for name in ("gg", "hf", "none")
    }
    for name, test in corrected.items():
        close(test.p, corrected["gg"].sphericity.p(name))
        close(test.z, stats.norm.isf(test.p))
    assert corrected["gg"].p != corrected["none"].p


def test_two_by_two_is_paired_t_tests():
    table, y = repeated(groups=(11,), a=2, b=2)
    fit = ja.anova("~ a * b", table, y, subject="id")
    for term, weights in {"a": [1, 1, -1, -1], "b": [1, -1, 1, -1], "a:b": [1, -1, -1, 1]}.items():
        result = stats.ttest_1samp(np.tensordot(weights, y.reshape(11, 4, -1), (0, 1)), 0)
        close(fit[term].F, result.statistic**2)
        close(fit[term].p, result.pvalue)


def test_an_absent_row_and_a_missing_value_both_lose_the_subject():
    table, _ = repeated()
    expected = ja.anova("y ~ group * time", table[table["id"] != "s02"], subject="id")
    for data in (table.drop(7), table.assign(y=table["y"].mask(table.index == 7))):
        with pytest.warns(ja.AnovaWarning) as caught:
            same_tables(ja.anova("y ~ group * time", data, subject="id"), expected)
        text = " ".join(str(warning.message) for warning in caught)
        assert "'s02' lacks time='t1'" in text
        assert "anova('y ~ group * time + (1 | id)', ...)" in text
        assert ja.anova("y ~ group * time + group:id", data, random="id").n == 38


def test_subjects_numbered_afresh_in_each_group():
    table, _ = repeated()
    expected = ja.anova("y ~ group * time", table, subject="id")
    table["id"] = table.groupby("group")["id"].transform(lambda ids: pd.factorize(ids)[0])
    with pytest.warns(ja.AnovaWarning, match=r"subject=\['group', 'id'\]"):
        fit = ja.anova("y ~ group * time", table, subject="id")
    assert "Within subjects: group" in repr(fit)
    right = ja.anova("y ~ group * time", table, subject=["group", "id"])
    close(right.table()["F"], expected.table()["F"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda t: pd.concat([t, t.iloc[[4]]], ignore_index=True),
            "'s01' has more than one row for time='t1'.*average",
        ),
        (
            lambda t: t.assign(age=t["age"] + (t.index == 4)),
            r"'age' varies within subjects.*'s01'.*\(1 \+ age \| id\)",
        ),
        (
            lambda t: t.assign(group=t["group"].mask(t.index == 4, "g1")),
            "'group' changes within only 1 of 13.*'s01'",
        ),
    ],
)
def test_faulty_tables(change, message):
    with pytest.raises(ja.InputError, match=message):
        ja.anova("y ~ (group + age) * time", change(repeated()[0]), subject="id")


def test_more_levels_than_subjects():
    table, y = repeated(groups=(4,), time=7)
    test = ja.anova("y ~ time", table, subject="id")["time"]
    cells = y[:, 0].reshape(4, 7)
    residual = cells - cells.mean(0) - cells.mean(1)[:, None] + cells.mean()
    close(test.F, 4 * cells.mean(0).var(ddof=1) / (np.square(residual).sum() / 18))
    roots = np.linalg.eigvalsh(residual.T @ residual)
    close(test.sphericity.gg, roots.sum() ** 2 / (6 * np.square(roots).sum()))
    assert np.isnan([test.sphericity.mauchly_p, test.multivariate.pillai.p]).all()
    assert "fewer df than the 6 variables" in test.multivariate.notes[0]


@pytest.mark.parametrize("ss_type", [1, 2, 3, 4])
def test_strata_are_fixed_analyses_of_scores(ss_type):
    """With an empty between-subject cell, and weights."""
    table, y = repeated(groups=(5, 6, 4), time=2)
    table["sex"] = np.where(
        table["id"].str[1:].astype(int) % 2 | (table["group"] == "g0"), "f", "m"
    )
    table["w"] = table["age"] / 40
    fit = ja.anova("~ group * sex * time", table, y, subject="id", ss_type=ss_type, weights="w")
    for suffix, scores in (("", y[::2] + y[1::2]), (":time", y[::2] - y[1::2])):
        alone = ja.anova("~ group * sex", table[::2], scores, ss_type=ss_type, weights="w")
        for term in alone.terms:
            close(fit[term + suffix].F, alone[term].F)
    close(fit["time"].F, alone["Intercept"].F)


def test_corrections_hold_their_level_without_sphericity():
    table, rng = repeated(groups=(12, 18), time=4)[0], np.random.default_rng(1)
    y = rng.normal(size=(30, 4, 8000)) + 3 * np.array([0, 0, 1, 2])[:, None] * rng.normal(
        size=(30, 1, 8000)
    )
    fit = ja.anova("~ group * time", table, y.reshape(120, -1), subject="id")
    low, high = np.array(stats.binom.interval(0.999, 8000, 0.05)) / 8000
    for term in ("time", "group:time"):
        for p in (fit[term].p, fit[term].sphericity.p("hf"), fit[term].multivariate.pillai.p):
            assert low < np.mean(p < 0.05) < high
        assert np.mean(fit[term].sphericity.p("none") < 0.05) > 0.08


def test_a_forgotten_subject_column_is_pointed_out():
    table, y = repeated()
    with pytest.warns(ja.AnovaWarning, match="'id' has 13 values in 39 rows.* subject='id'"):
        ja.anova("~ group * time", table, y)
    assert not ja.anova("~ id + time", table, y).notes
    for blank in ("", pd.NA):
        assert not ja.anova("~ group", table.assign(id=blank), y).notes
    numbered = table.assign(id=pd.array([None, *range(38)], "Int64"))
    assert not ja.anova("~ group", numbered, y).notes
    assert not ja.anova("~ group", table[::3], y[::3]).notes
