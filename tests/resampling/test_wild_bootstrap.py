"""The wild bootstrap against building and refitting each draw's data, with H held fixed."""

import numpy as np
import pytest
from scipy import linalg, stats
from support import close
from test_own_designs import AGE, DRAWS, TABLE, A, N, Y, agrees, draws

import jaxanova as ja


def bootstrap_z(y, x, rows, covariance, units, signs, two_sided_t=False):
    """Refit y* = X b0 + sign (y - X b0) by GLS, with the sandwich of its own residuals."""
    present = ~np.isnan(y)
    y, x, units = y[present], x[present], units[present]
    precision = np.linalg.inv(covariance[np.ix_(present, present)])
    c, q = np.linalg.pinv(x.T @ precision @ x, 1e-12), len(rows)
    a = c @ rows.T @ np.linalg.inv(linalg.sqrtm(rows @ c @ rows.T))
    null = x @ (c - a @ a.T) @ x.T @ precision @ y
    members = [units == unit for unit in np.unique(units)]
    information = [x[m].T @ precision[np.ix_(m, m)] @ x[m] for m in members]
    shares = [np.trace(a.T @ m @ a) for m in information]
    leverage = [
        np.trace(a.T @ m @ c @ m @ a) / s if s > 1e-10 else 0
        for m, s in zip(information, shares, strict=True)
    ]
    wald = []
    for _, sign in signs:
        data = null + sign[units] * (y - null)
        total = x.T @ precision @ data
        weighed = precision @ (data - x @ c @ total)
        scores = np.array(
            [a.T @ x[m].T @ weighed[m] / (1 - k) for m, k in zip(members, leverage, strict=True)]
        )
        wald.append(total @ a @ np.linalg.solve(scores.T @ scores, a.T @ total))
    m = len(members)
    p = stats.f.sf(np.array(wald) * (m - q) / (q * (m - 1)), q, m - q)
    return stats.norm.isf(p / 2 if two_sided_t else p)


VARIANCES = np.random.default_rng(3).uniform(0.1, 2, Y.shape)
LEVELS = np.array([[1.0, -1, 0, 0], [0, 1, -1, 0]])


def test_known_variances_with_gaps_and_a_lost_level():
    fit = ja.anova("~ a + age", TABLE, Y, variances=VARIANCES)
    null = fit.permute(["a", {"t": fit.contrast("a[y] - a[z]")}], n_permutations=DRAWS)
    totals, x = VARIANCES + fit.variance_components()["Residual"], np.c_[A, AGE - 40]

    def z(v, rows, **options):
        return bootstrap_z(
            Y[:, v], x, rows, np.diag(totals[:, v]), np.arange(N), draws(True), **options
        )

    agrees(null["a"], [z(v, LEVELS[1:] if v == 4 else LEVELS) for v in range(8)])
    contrast = [z(v, LEVELS[1:], two_sided_t=True) for v in range(8)]
    agrees(null["t"], contrast)
    close(
        null["t"].z, np.copysign(np.array(contrast)[:, 0], fit.contrast("a[y] - a[z]").t[0]), 1e-7
    )
    assert null["t"].scheme.startswith("Approximate wild bootstrap of a sandwich t,")
    assert "sandwich Wald statistic" in null["a"].scheme


def test_a_group_of_one_has_no_sandwich():
    y = Y.copy()
    y[[0, 3, 6, 9], 5] = np.nan
    fit = ja.anova("~ a + age", TABLE, y, variances=VARIANCES)
    with pytest.warns(ja.AnovaWarning, match="too few independent units"):
        result = fit.permute({"t": fit.contrast("a[x] - a[z]")}, n_permutations=DRAWS)["t"]
    assert np.flatnonzero(np.isnan(result.p_fwe)).tolist() == [4, 5]


def test_the_bootstrap_refuses_shuffling_within_blocks():
    fit = ja.anova("~ a + age", TABLE, Y, variances=VARIANCES)
    with pytest.raises(ja.InputError, match="within blocks"):
        fit.permute("a", blocks="site")
    with pytest.raises(ja.InputError, match="more than 2 independent units"):
        fit.permute("a", blocks="site", whole_blocks=True)


def test_a_mixed_model_flips_whole_subjects():
    rng = np.random.default_rng(4)
    subject = np.repeat(range(N), rng.integers(2, 5, N))
    table = TABLE.iloc[subject].assign(id=subject, time=rng.uniform(0, 2, len(subject)))
    y = rng.normal(size=(len(subject), 8)) + rng.normal(size=(N, 8))[subject]
    y[subject == 3, 1] = y[[0, 9], 2] = np.nan
    fit = ja.anova("~ a + time + (1 | id)", table.reset_index(drop=True), y)
    result, variances = fit.permute("a", n_permutations=DRAWS)["a"], fit.variance_components()
    x, same, expected = np.c_[A[subject], table["time"]], subject == subject[:, None], []
    for values, between, within in zip(y.T, variances["id"], variances["Residual"], strict=True):
        covariance = between * same + within * np.eye(len(subject))
        expected.append(bootstrap_z(values, x, LEVELS, covariance, subject, draws(True)))
    agrees(result, expected)
    assert result.scheme.endswith("flipping the signs of whole levels of id")
