"""Tail probabilities and adjustments."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import special, stats
from statsmodels.stats.multitest import multipletests
from support import close, two_way

import jaxanova as ja
from jaxanova._distributions import tails, tukey


@pytest.mark.parametrize("df", [1, 2, 7, 300])
@pytest.mark.parametrize("df_den", [1, 4, 107, 40_000])
def test_tables_match_scipy(df, df_den):
    upper = special.betaincinv(df_den / 2, df / 2, np.geomspace(1e-100, 0.5, 6000))
    lower = special.betaincinv(df / 2, df_den / 2, np.geomspace(1e-7, 0.5, 6000))
    f = np.r_[(1 - upper) / upper, lower / (1 - lower)] * df_den / df
    log_p = tails.f_log_p(f, df, df_den)
    close(np.exp(log_p), stats.f.sf(f, df, df_den), 1e-8)
    close(tails.z_of(log_p)[6000:], stats.norm.ppf(stats.f.cdf(f, df, df_den))[6000:], 0, 1e-7)


@pytest.mark.parametrize(("f", "df", "df_den"), [(3000, 4, 1000), (10**40, 2, 20), (200, 40, 4000)])
def test_tails_beyond_underflow(f, df, df_den):
    """With even df the tail is a finite binomial sum, which fractions give exactly."""
    x, n = Fraction(df_den, df_den + df * f), (df + df_den) // 2 - 1
    p = sum(math.comb(n, k) * x**k * (1 - x) ** (n - k) for k in range(df_den // 2, n + 1))
    expected = math.log(p.numerator) - math.log(p.denominator)
    assert expected < -750
    close(tails.f_log_p(np.array([float(f)]), df, df_den), expected, 1e-12)


def test_a_huge_effect_of_either_sign_has_a_finite_z():
    table, y = two_way(responses=1)
    y = 1e-11 * y + (table["b"] == "u").to_numpy()[:, None]
    fit = ja.anova("~ b", table, np.hstack([y, -y]))
    z = fit.contrast("b[u] - b[v]").z[0]
    assert (fit["b"].p == 0).all() and (fit["b"].z > 40).all() and np.isfinite(fit["b"].z).all()
    assert z[0] == -z[1] > 40
    close(special.log_ndtr(-z[0]) + np.log(2), special.log_ndtr(-fit["b"].z[0]))


@pytest.mark.parametrize(("groups", "df"), [(2, 5), (3, 1), (4, 107), (10, 12), (50, 3000)])
def test_tukey_matches_scipy(groups, df):
    t = np.array([0.05, 0.7, 1.5, 2.5, 3.5, 4.5, 5.5])
    expected = stats.studentized_range.sf(t * np.sqrt(2), groups, df)
    assert expected.min() > 1e-7
    close(tukey.tukey_p(t, groups, df), expected, 1e-5)
    close(tukey.tukey_p(np.array([tukey.tukey_critical(0.05, groups, df)]), groups, df), 0.05)


def test_tukey_of_two_means_is_the_t_test_far_into_the_tail():
    t = np.geomspace(0.01, 1e4, 50)
    close(tukey.tukey_p(t, 2, 30), 2 * stats.t.sf(t, 30), 1e-8)


@pytest.mark.parametrize("method", ["fdr", "fdr_by", "holm", "bonferroni"])
def test_adjustments_count_only_what_was_tested(method):
    table, y = two_way(responses=200)
    y[:, 10:20], y[:, 20] = 1, y[:, 21]
    test = ja.anova("~ a", table, y.reshape(40, 10, 20))["a"]
    tested = np.isfinite(test.p)
    assert tested.sum() == 190 and np.isnan(test.adjust(method)[~tested]).all()
    expected = multipletests(
        test.p[tested], method=method.replace("fdr", "fdr_bh").replace("bh_by", "by")
    )[1]
    close(test.adjust(method)[tested], expected, 1e-12)
