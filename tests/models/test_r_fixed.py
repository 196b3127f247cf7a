"""Fixed designs against car, emmeans and effectsize; see fixtures/make_r_fixtures.R."""

import numpy as np
import pandas as pd
import pytest
from support import close, fixture

import jaxanova as ja

R = fixture("r_fixed.json")
DATA = pd.DataFrame(R["data"])
HOLED = DATA[~((DATA["a"] == "a1") & (DATA["b"] == "b2"))]
RENAMED = {"(Intercept)": "Intercept", "Residuals": "Residual"}
MODEL = "y ~ a * b + x"


@pytest.mark.parametrize("case", R["tables"], ids=lambda c: f"{c['formula']}, {c['type']}")
def test_tables(case):
    data, weights = HOLED if case["holed"] else DATA, "w" if case["weighted"] else None
    fit = ja.anova(case["formula"], data, ss_type=case["type"], weights=weights)
    for _, row in pd.DataFrame(case["table"]).iterrows():
        test = fit[RENAMED.get(row["term"], row["term"])]
        close([test.ss, test.df, test.F, test.p], row[["Sum Sq", "Df", "F value", "Pr(>F)"]], 1e-8)


def agree(ours, theirs, tukey=False):
    table = ours.table()
    estimate = next(theirs[k] for k in ("emmean", "estimate", "x.trend") if k in theirs)
    close(table["estimate"], estimate, 1e-8)
    close(table["se"], theirs["SE"], 1e-8)
    close(table["t"], theirs["t.ratio"], 1e-8)
    close(table["df"].where(table["estimable"]), theirs["df"], 1e-12)
    close(table["p"], theirs["p.value"], 1e-6 if tukey else 1e-8)
    close(table["lower"], theirs["lower.CL"], 1e-8, 1e-5 if tukey else 0)


MEANS = {
    "a": lambda fit: fit.means("a"),
    "a_by_b": lambda fit: fit.means("a", by="b"),
    "proportional": lambda fit: fit.means("a", weights="proportional"),
    "weighted": lambda _: ja.anova("y ~ a * c + b + x", DATA, weights="w").means(
        "a", weights="proportional"
    ),
    "at": lambda _: ja.anova("y ~ a * x + b + I(x**2)", DATA).means("a", at={"x": [3, 8]}),
    "slopes": lambda _: ja.anova("y ~ a * x + b", DATA).means("a", slope="x"),
    "holed": lambda _: ja.anova("y ~ a * b", HOLED).means("a"),
    "control": lambda fit: fit.means("b").contrast("control", control="b2"),
    "consecutive": lambda fit: fit.means("b").contrast("consecutive"),
    "polynomial": lambda fit: fit.means("b").contrast("polynomial"),
    "interaction": lambda fit: fit.means(["a", "b"]).contrast("interaction"),
    "mixed": lambda fit: fit.means(["a", "b"]).contrast(["consecutive", "polynomial"]),
    "custom": lambda fit: fit.means("b").contrast({"b1": 1, "b2": -0.5, "b4": -0.5}),
    "greater": lambda fit: fit.means("b").contrast(adjust="holm", alternative="greater"),
}


@pytest.mark.parametrize("name", MEANS)
def test_means_and_contrasts(name):
    agree(MEANS[name](ja.anova(MODEL, DATA)), R["means"][name], "tukey" in name)


def test_contrast_as_text():
    fit = ja.anova(MODEL, DATA)
    agree(fit.contrast("b[b1] - 1/2*b[b2] - 0.5 * b['b4']"), R["means"]["custom"])
    close(fit.contrast("a[a2]:b[b3]").estimate, R["means"]["a_by_b"]["emmean"][7])
    slopes = R["means"]["slopes"]["x.trend"]
    difference = ja.anova("y ~ a * x + b", DATA).contrast("x:a[a1] - x:a[a3]")
    close(difference.estimate, slopes[0] - slopes[2], 1e-8)


@pytest.mark.parametrize("adjust", ["none", "tukey", "holm", "bonferroni", "sidak", "scheffe"])
def test_adjustments(adjust):
    pairs = ja.anova(MODEL, DATA).means("b", by="a").contrast("pairwise", adjust=adjust)
    assert list(pairs.labels["contrast"]) == R["means"][f"pairs_{adjust}"]["contrast"]
    agree(pairs, R["means"][f"pairs_{adjust}"], adjust == "tukey")
    holed = ja.anova("y ~ a * b", HOLED).means("b", by="a").contrast("pairwise", adjust=adjust)
    agree(holed, R["means"][f"holed_{adjust}"], adjust == "tukey")


def test_joint_test_and_model_comparison():
    fit = ja.anova(MODEL, DATA)
    tests = [
        fit.means("b").contrast().test(),
        fit.compare("~ a"),
        ja.anova("y ~ a", DATA).compare(fit),
    ]
    for test, row in zip(tests, [R["means"]["joint"], R["compare"], R["compare"]], strict=True):
        close(
            [[test.df], [test.ss], [test.F], [test.p]],
            [np.ravel(row[k]) for k in ("Df", "Sum of Sq", "F", "Pr(>F)")],
            1e-8,
        )


@pytest.mark.parametrize("ss_type", [1, 2, 3])
def test_effect_sizes(ss_type):
    fit, theirs = ja.anova("y ~ a + b + x + a:b", DATA, ss_type=ss_type), R["sizes"][ss_type - 1]
    # effectsize divides eta2 by the sum of the table's rows, which is the total only in Type I.
    for kind in ["partial_eta2", "generalized_eta2", "partial_omega2", "eta2"][
        : 3 + (ss_type == 1)
    ]:
        close([fit[term].effect_size(kind) for term in theirs["term"]], theirs[kind], 1e-8)
    close(fit["a"].effect_size("eta2"), fit["a"].ss / (DATA["y"].var() * (len(DATA) - 1)))
    close(fit.r_squared, R["r_squared"])


def test_residuals_and_fitted_values():
    fit = ja.anova("y ~ a * c + b + x", DATA, weights="w")
    close(fit.residuals(), R["residuals"], 1e-8)
    close(fit.fitted(), DATA["y"] - R["residuals"], 1e-8)


@pytest.mark.parametrize("ss_type", [2, 3])
def test_manova(ss_type):
    fit = ja.anova("y + y2 + y3 ~ a * b + x", DATA, ss_type=ss_type)
    stacked = np.stack([DATA[["y", "y2", "y3"]], 2 * DATA[["y3", "y", "y2"]]], axis=1)
    many = ja.anova("~ a * b + x", DATA, stacked, ss_type=ss_type)
    for term, theirs in R["manova"][ss_type - 2].items():
        ours = fit.manova(RENAMED.get(term, term))
        close(ours.hypothesis, theirs["H"], 1e-8)
        close(ours.error, theirs["E"], 1e-8)
        for name, row in ours.table().iterrows():
            close(row[["value", "F", "df", "df_den", "p"]], theirs[name], 1e-8)
        close(many.manova(RENAMED.get(term, term)).wilks.p, [theirs["wilks"][4]] * 2, 1e-8)
