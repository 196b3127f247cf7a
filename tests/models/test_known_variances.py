"""Known variances: against metafor, and against the REML criterion on a fine grid."""

import numpy as np
import pandas as pd
import pytest
from support import close, fixture

import jaxanova as ja

R = fixture("r_variances.json")
TABLE, Y, V = pd.DataFrame(R["table"]), np.array(R["effects"]), np.array(R["v"], float)
FORMULA = "~ group + age"


def stored(name):
    return np.array([result[name] for result in R["known"]])


@pytest.fixture(scope="module")
def fit():
    return ja.anova(FORMULA, TABLE, Y, variances=V)


def test_agrees_with_metafor_with_gaps_and_a_lost_group(fit):
    close(fit.variance_components()["Residual"], stored("tau2"), 1e-7)
    assert fit.variance_components()["Residual"][0] == 0
    for name in ("F", "p", "df_den"):
        close(getattr(fit["group"], name), stored(name), 1e-7)
    close(fit["age"].estimate, stored("slope"), 1e-7)
    close(fit["age"].t, stored("slope") / stored("se"), 1e-7)
    close(fit.coefficients().interval()[0][-1], stored("lower"), 1e-7)


def test_a_variance_of_zero_is_a_gap_and_a_column_serves_all_responses(fit):
    close(ja.anova(FORMULA, TABLE, Y, variances=np.nan_to_num(V))["age"].p, fit["age"].p)
    by_column = ja.anova(FORMULA, TABLE.assign(v=V[:, 4]), Y, variances="v")
    close(by_column["group"].F[4], stored("F")[4], 1e-7)
    with pytest.raises(ja.InputError, match="variances are negative"):
        ja.anova(FORMULA, TABLE, Y, variances=-V)


@pytest.mark.parametrize("unit", [1e-40, 1e30])
def test_the_unit_changes_nothing(fit, unit):
    scaled = ja.anova(FORMULA, TABLE, (Y + 1e4) * unit, variances=V * unit**2)
    close(scaled["group"].F, fit["group"].F, 1e-8)
    close(scaled.variance_components()["Residual"] / unit**2, stored("tau2"), 1e-7)


def criterion(x, y, v, tau2):
    """Give -2 times the restricted log likelihood, for arrays that end in the observations."""
    w = 1 / (v + tau2[..., None])
    gram, right = (x.T * w[..., None, :]) @ x, (w * y) @ x
    residuals = y - np.linalg.solve(gram, right[..., None])[..., 0] @ x.T
    return np.linalg.slogdet(gram)[1] + (w * residuals**2 - np.log(w)).sum(axis=-1)


def test_the_lowest_of_several_minima_is_found():
    rng = np.random.default_rng(0)
    v = np.exp(rng.normal(0, 3, (36, 150)))
    y = rng.normal(size=v.shape) * np.sqrt(v) * np.where(v > 3, rng.uniform(1, 5, 150), 1)
    tau2 = ja.anova(FORMULA, TABLE, y, variances=v).variance_components()["Residual"]
    x = np.column_stack([pd.get_dummies(TABLE["group"]), TABLE["age"]]).astype(float)
    on_grid = criterion(x, y.T, v.T, np.r_[0, np.geomspace(1e-5, 1e5, 150)][:, None])
    slopes = np.diff(on_grid, axis=0, prepend=np.inf) > 0
    minima = (slopes[1:] & ~slopes[:-1]).sum(axis=0)
    assert (minima > 1).sum() > 20
    assert (criterion(x, y.T, v.T, tau2) <= on_grid.min(axis=0) + 1e-8).all()


def test_a_variance_of_almost_zero_gives_the_limit_or_a_reason():
    rng = np.random.default_rng(1)
    v = rng.lognormal(size=(36, 200))
    y = rng.normal(size=v.shape) * np.sqrt(v + 1)
    fits = []
    for tiny in (1e-6, 1e-30):
        v[5] = tiny
        fits.append(ja.anova(FORMULA, TABLE, y, variances=v.copy()))
    limit, tested = fits[0]["group"].F, np.isfinite(fits[1]["group"].F)
    close(fits[1]["group"].F[tested], limit[tested], 1e-3)
    assert tested[fits[0].variance_components()["Residual"] > 0.1].mean() > 0.95
    assert tested.all() or "almost 0" in " ".join(fits[1].notes)


def test_what_cannot_be_tested_has_a_reason():
    y, v = Y[:, :3].copy(), V[:, :3].copy()
    y[:, 0] = TABLE["age"]
    v[~np.isin(np.arange(36), [0, 1, 10, 30]), 1] = 0
    fit = ja.anova(FORMULA, TABLE, y, variances=v)
    close(fit["group"].F, [np.nan, np.nan, stored("F")[2]], 1e-7)
    assert "fitted exactly" in str(fit) and "too few observations" in str(fit)
    with pytest.raises(ja.InputError, match="no SD"):
        fit.means("group").contrast().effect_size()
