"""Moderated F and t, against limma."""

import numpy as np
import pandas as pd
import pytest
from support import close, fixture

import jaxanova as ja

R = fixture("r_variances.json")
TABLE = pd.DataFrame({"group": list("aaabbbccc")})


@pytest.fixture(scope="module")
def cases():
    log_cpm, weights = ja.voom("~ group", TABLE, np.array(R["counts"]), drop_low=True)
    gaps = log_cpm.copy()
    gaps[tuple(np.array(R["gaps"]).T)] = np.nan
    return {
        "plain": (log_cpm, None, True),
        "trend": (log_cpm, None, "trend"),
        "weights": (log_cpm, weights, True),
        "gaps": (gaps, None, True),
        "all": (gaps, weights, "trend"),
        "even": (np.array(R["even"]), None, True),
    }


@pytest.mark.parametrize("name", R["limma"])
def test_agrees_with_limma(cases, name):
    (y, weights, moderate), expected = cases[name], R["limma"][name]
    fit = ja.anova("~ group", TABLE, y, weights=weights, moderate=moderate)
    contrast = fit.contrast("group[b] - group[a]")
    close(fit.variance_components()["Residual"][:40], expected["variance"], 1e-7)
    for field in ("df", "t", "p"):
        close(getattr(contrast, field)[0, :40], expected[field], 1e-7)
    close(fit["group"].F[:40], expected["F"], 1e-7)
    assert f"{float(expected['prior_df']):.4g} prior df" in str(fit)
    assert "No F" not in str(fit)
    if name in ("plain", "trend", "even"):
        close(fit["group"].F[:40], expected["limma_F"], 1e-7)


def test_effect_sizes_describe_each_responses_own_data(cases):
    y = cases["plain"][0]
    moderated, plain = (ja.anova("~ group", TABLE, y, moderate=m)["group"] for m in (True, False))
    close(moderated.effect_size("partial_eta2"), plain.effect_size("partial_eta2"))


def test_constant_responses_have_no_test_and_no_part_in_the_prior(cases):
    y = cases["plain"][0]
    fit = ja.anova("~ group", TABLE, np.hstack([np.ones((9, 30)), y]), moderate="trend")
    assert np.isnan(fit["group"].p[:30]).all()
    close(fit["group"].F[30:70], R["limma"]["trend"]["F"], 1e-7)


def test_one_response_has_nothing_to_share(cases):
    with pytest.raises(ja.InputError, match="many responses"):
        ja.anova("~ group", TABLE, cases["plain"][0][:, 0], moderate=True)
