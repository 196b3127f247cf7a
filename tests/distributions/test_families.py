"""Tails, adjustments and critical values whose df and correlations differ by response."""

import numpy as np
import pytest
from scipy import integrate, special, stats
from support import close, fixture

from jaxanova._distributions import dunnett, tails, tukey
from jaxanova._distributions.families import ADJUSTMENTS, Family

COUNT = 30_000


def varying_df(kind):
    rng = np.random.default_rng(0)
    epsilon, gaps = rng.uniform(0.4, 1, COUNT), rng.choice([0, 0, 0, 1, 2, 7], COUNT)
    return {
        "Satterthwaite": (1, rng.uniform(0.7, 9, COUNT)),
        "gaps": (6, 107.0 - gaps),
        "lost cells": (6.0 - (gaps > 0), 107.0 - gaps),
        "sphericity": (3 * epsilon, 57 * epsilon),
        "sphericity and gaps": (3 * epsilon, 3 * (19 - gaps) * epsilon),
        "large": (40, rng.uniform(2e4, 4e4, COUNT)),
        "fractional": (1.37, 20.2),
    }[kind]


@pytest.mark.parametrize(
    "kind",
    [
        "Satterthwaite",
        "gaps",
        "lost cells",
        "sphericity",
        "sphericity and gaps",
        "large",
        "fractional",
    ],
)
def test_f_tails_with_df_by_response_keep_their_digits(kind):
    df, df_den = varying_df(kind)
    f = np.random.default_rng(1).f(df, df_den, COUNT)
    f[:500] *= 10
    f[500:504] = 0, np.inf, np.nan, 1e-12
    log_p = tails.f_log_p(f, df, df_den)
    close(np.exp(log_p), stats.f.sf(f, df, df_den), 1e-9)
    close(-np.expm1(log_p), stats.f.cdf(f, df, df_den), 1e-6)


@pytest.mark.parametrize(("groups", "df"), [(500, 1.5), (500, 12.3), (500, 1000), (3, 2.5)])
def test_tukey_matches_scipy_for_many_groups_and_fractional_df(groups, df):
    t = np.array([3.0, 4.2, 4.8, 5.6])
    expected = stats.studentized_range.sf(t * np.sqrt(2), groups, df)
    close(tukey.tukey_p(t, groups, df), expected, 1e-7)
    close(tukey.tukey_p(np.tile(t, 1000), groups, df)[:4], expected, 1e-7)


def test_tukey_interpolates_in_df():
    rng = np.random.default_rng(2)
    t, df = rng.normal(0, 2, COUNT), rng.uniform(4, 30, COUNT)
    close(tukey.tukey_p(t, 2, df), 2 * stats.t.sf(np.abs(t), df), 1e-7)
    close(tukey.tukey_p(t, 7, df)[:200], tukey.tukey_p(t[:200], 7, df[:200]), 1e-7)


@pytest.mark.parametrize("case", fixture("r_dunnett.json"), ids=lambda case: str(len(case["t"])))
def test_dunnett_matches_mvtnorm(case):
    t, correlation = np.array(case["t"])[:, None], np.array(case["correlation"])[..., None]
    family = Family("dunnett", len(t), len(t), np.full(t.shape, float(case["df"])), correlation)
    rtol = 1e-5 if len(t) <= 4 else 3e-4
    close(family.adjusted(t, t)[:, 0], case["two_sided"], rtol)
    close(family.adjusted(t, t, "greater")[:, 0], case["greater"], rtol)
    close(family.adjusted(-t, t, "less")[:, 0], case["greater"], rtol)


@pytest.mark.parametrize(
    ("k", "df", "one_sided", "two_sided"), [(2, 5, 2.44, 3.03), (9, 20, 2.60, 2.95)]
)
def test_dunnetts_published_critical_values(k, df, one_sided, two_sided):
    family = Family("dunnett", k, k, np.full((k, 1), float(df)), (np.eye(k)[..., None] + 1) / 2)
    close(family.critical(0.05, False), one_sided, 0, 0.005)
    close(family.critical(0.05, True), two_sided, 0, 0.005)


def product_form_tail(t, loadings):
    """With correlations l_i l_j and infinite df, the tail is a single integral."""

    def outside(z):
        rest = np.sqrt(1 - loadings**2)
        each = special.ndtr((-t - loadings * z) / rest) + special.ndtr((loadings * z - t) / rest)
        return -np.expm1(np.log1p(-np.minimum(each, 1 - 1e-16)).sum()) * stats.norm.pdf(z)

    return 2 * integrate.quad(outside, 0, t + 9, epsabs=0, epsrel=1e-8)[0]


@pytest.mark.parametrize(("k", "rtol"), [(2, 1e-5), (3, 1e-3), (4, 1e-3), (7, 5e-3)])
def test_dunnett_with_a_matrix_for_each_response_is_accurate_far_into_the_tail(k, rtol):
    loadings = np.random.default_rng(3).uniform(0.3, 0.95, (k, 100))
    correlation = np.where(np.eye(k)[..., None], 1, loadings[:, None] * loadings)
    t = np.tile(np.resize([2.0, 2.7, 4.0, 9.0], 100), (k, 1))
    p = dunnett.dunnett_p(t, np.array(1e9), correlation, True)
    close(p[0, :8], [product_form_tail(t[0, i], loadings[:, i]) for i in range(8)], rtol)


def test_dunnett_counts_identical_contrasts_once():
    t = np.full((3, 1), 2.4)
    close(
        dunnett.dunnett_p(t, np.array(9.0), np.ones((3, 3, 1)), True), 2 * stats.t.sf(2.4, 9), 1e-3
    )


@pytest.mark.parametrize("method", ADJUSTMENTS)
def test_each_response_gets_what_it_would_alone(method):
    rng = np.random.default_rng(4)
    t, df = rng.normal(0, 2, (3, 5000)), rng.uniform(8, 20, (3, 5000))
    correlation = np.repeat((np.eye(3)[..., None] + 1) / 2, 5000, axis=2)
    size, rank = np.full(5000, 3), np.full(5000, 2)
    # Response 1 has lost a level, response 2 cannot estimate one contrast, response 3 has nothing.
    t[1:, 1] = df[1:, 1] = t[0, 2] = df[0, 2] = t[:, 3] = df[:, 3] = np.nan
    size[1], rank[1], size[3], rank[3] = 1, 1, 0, 0
    family = Family(method, size, rank, df, correlation)
    p = 2 * stats.t.sf(np.abs(t), df)
    adjusted, critical = family.adjusted(t, p), family.critical(0.05, True)
    assert (np.isnan(adjusted) == np.isnan(t)).all() and (np.isnan(critical) == np.isnan(t)).all()
    close(adjusted[0, 1], p[0, 1], 1e-7)
    for column in range(3):
        rows = np.flatnonzero(~np.isnan(t[:, column]))
        own = np.ix_(rows, [column])
        alone = Family(
            method, size[column], rank[column], df[own], correlation[np.ix_(rows, rows, [0])]
        )
        close(adjusted[own], alone.adjusted(t[own], p[own]), 1e-7)
        close(critical[own], alone.critical(0.05, True), 1e-7)
    close(family.select(slice(2, 3)).critical(0.05, True), critical[:, 2:3], 1e-7)
    if method != "holm":
        at_limit = family.adjusted(critical, 2 * stats.t.sf(critical, df))
        close(at_limit[~np.isnan(t)], 0.05, 1e-6)
