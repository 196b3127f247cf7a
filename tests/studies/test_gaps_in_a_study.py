"""Contrasts along a tract profile with 738 gaps agree with R at every point."""

import numpy as np
import pandas as pd
import pytest
from support import close, fixture, shared

import jaxanova as ja


def cells(scans, profile):
    table = scans[scans["visit"] == 1].astype({"group": pd.CategoricalDtype(["control", "MS"])})
    return (
        ja.anova("~ group * sex", table, profile).means(["group", "sex"]).contrast(adjust="tukey")
    )


def sexes(scans, profile):
    table = scans[(scans["visit"] == 1) & (scans["group"] == "MS")]
    return ja.anova("~ sex * pasat", table, profile).means("sex").contrast()


def visits(scans, profile):
    table = scans[(scans["group"] == "MS") & (scans["visit"] <= 3)]
    fit = ja.anova("~ sex * C(visit)", table, profile, subject="subject")
    return fit.means("visit").contrast(adjust="holm")


@pytest.mark.parametrize("ask", [cells, sexes, visits])
def test_contrasts_agree_with_emmeans(ask):
    study, expected = shared("studies", "dti_ms"), fixture("r_gaps.json")[ask.__name__]
    found = ask(pd.read_csv(study / "table.csv"), study / "rcst.csv")
    assert np.ptp(found.df) > 0
    for ours, name in ((found.estimate, "estimate"), (found.se, "SE"), (found.df, "df")):
        close(ours.T, expected[name], 1e-8)
    # R finds the studentized range's tail to about 1e-8, and its quantile to 1e-4.
    close(found.p.T, expected["p.value"], 1e-6, 1e-8 if ask is cells else 0)
    reach = np.subtract(expected["estimate"], expected["lower.CL"])
    close((found.estimate - found.interval()[0]).T, reach, 1e-4 if ask is cells else 1e-8)
