"""Mixed models of real studies; see fixtures/make_mixed_study_fixtures.R."""

import numpy as np
import pandas as pd
import pytest
from support import close, fixture, shared

import jaxanova as ja

R = fixture("r_mixed_studies.json")
pytestmark = pytest.mark.filterwarnings("ignore::jaxanova.AnovaWarning")


def agrees(fit, index, terms, theirs, offset=0.0):
    """Compare one response with lmerTest's, unless lme4 stopped short of the optimum."""
    excess = theirs["criterion"] + offset + 2 * fit.log_likelihood[index]
    assert excess > -1e-6
    assert fit.n[index] == theirs["n"]
    if excess < 1e-6:
        close([fit[term].F[index] for term in terms], theirs["F"], 1e-4, 1e-5)
        close([fit[term].df_den[index] for term in terms], theirs["df"], 1e-2)
    return excess < 1e-6


def test_tract_profiles_with_gaps_and_irregular_days_reach_a_report(command, tmp_path):
    study, out = shared("studies", "dti_ms"), tmp_path / "results"
    formula = "~ group + sex + days + (1 + days | subject)"
    code, _, errors = command(
        "fit", study / "table.csv", formula, "--responses", study / "rcst.csv", "--out", out,
        "--min-coverage", 0.5,
    )  # fmt: skip
    assert code == 0, errors
    page = (out / "report.html").read_text()
    assert "restricted maximum likelihood" in page
    assert "142 levels of subject" in page

    fit = ja.load(out)
    assert np.isfinite(fit["days"].p).all()
    same = [
        agrees(fit, int(name[5:]) - 1, ("group", "sex", "days"), theirs, 2 * np.log(365))
        for name, theirs in R["dti"].items()
    ]
    assert sum(same) >= 6


def test_a_whole_brain_with_a_fifth_of_its_images_left_out():
    study = shared("studies", "woo_pain_4mm")
    table = pd.read_csv(study / "table.csv")
    table = table[np.arange(1, len(table) + 1) % 5 != 0]
    table = table.assign(file=[str(study / name) for name in table["file"]])
    fit = ja.anova("file ~ task * intensity + (1 | subject)", table)
    assert np.isfinite(fit["intensity"].p).sum() >= 27_228
    terms = ("task", "intensity", "task:intensity")
    assert all(agrees(fit, tuple(theirs["voxel"]), terms, theirs) for theirs in R["pain"])
