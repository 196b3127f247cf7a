"""random=: error terms by the textbook rules, and agreement with subject=."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.stats import studentized_range
from support import close, repeated

import jaxanova as ja

# GroupAna's 17 designs and 3dANOVA3's two others: the formula, the random factors, and nesting.
DESIGNS = [
    ("A", "", {}),
    *(("A * B", random, {}) for random in ("", "B", "AB")),
    *(("A * B * C", random, {}) for random in ("", "C", "BC", "ABC")),
    *(("(A / C) * B", random, {"C": "A"}) for random in "CB"),
    *(("A * B * C * D", random, {}) for random in ("", "D")),
    *(("(A / D) * B * C", random, {"D": "A"}) for random in "DC"),
    ("((A * B) / D) * C", "D", {"D": "AB"}),
    *(("A * B * C * D * E", random, {}) for random in ("", "E")),
    *(("(A / E) * B * C * D", random, {"E": "A"}) for random in "ED"),
]


def balanced(formula, replicates=2):
    sizes = {
        name: size for name, size in zip("ABCDE", (2, 3, 2, 2, 3), strict=True) if name in formula
    }
    rows = itertools.product(*([f"l{i}" for i in range(size)] for size in sizes.values()))
    table = pd.DataFrame(list(rows) * replicates, columns=list(sizes))
    return table.assign(y=np.random.default_rng(0).normal(size=len(table))), sizes


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize(("formula", "random", "nests"), DESIGNS)
def test_denominators_follow_cornfield_and_tukey(formula, random, nests, restricted):
    table, sizes = balanced(formula)
    fit = ja.anova(
        f"y ~ {formula}", table, random=list(random), restricted=restricted and bool(random)
    )
    factors = {term: set(term.split(":")) for term in fit.terms}
    components = [term for term in fit.terms if factors[term] & set(random)]

    def expectation(term):
        def enters(other):
            live = factors[other] - {p for name in factors[other] for p in nests.get(name, "")}
            return factors[other] >= factors[term] and (
                not restricted or live - factors[term] <= set(random)
            )

        counts = [len(table) / np.prod([sizes[name] for name in factors[c]]) for c in components]
        return np.array([*(n * enters(c) for n, c in zip(counts, components, strict=True)), 1])

    system = np.array([*map(expectation, components), np.eye(len(components) + 1)[-1]])
    ms, df = (
        np.array([getattr(fit[s], k) for s in [*components, "Residual"]]) for k in ("ms", "df")
    )
    for term in fit.terms:
        target = expectation(term) * [*(other != term for other in components), True]
        parts = np.linalg.solve(system.T, target) * ms
        close(fit[term].ms_den, parts.sum())
        close(fit[term].df_den, parts.sum() ** 2 / (parts**2 / df).sum())
        assert np.isnan(fit[term].F) == (parts.sum() <= 0)
        if random:
            close(fit.expected_mean_squares().loc[term].iloc[:-2], expectation(term), atol=1e-12)


def test_the_two_models_differ_as_textbooks_say():
    table, _ = balanced("A * B")
    for restricted, error in ((False, "A:B"), (True, "Residual")):
        fit = ja.anova("y ~ A * B", table, random="B", restricted=restricted)
        assert (fit["A"].error, fit["B"].error) == ("A:B", error)
    with pytest.raises(ja.InputError, match="only for balanced"):
        ja.anova("y ~ A * B", table[1:], random="B", restricted=True)


@pytest.mark.parametrize("within", [{"b": 3}, {"b": 3, "c": 2}])
@pytest.mark.parametrize("groups", [(5, 5), (4, 7)])
@pytest.mark.parametrize("ss_type", [1, 2, 3, 4])
def test_subject_and_random_agree(within, groups, ss_type):
    table, y = repeated(groups=groups, **within)
    crossed = " * ".join(within)
    strata = ja.anova(
        f"~ group * {crossed}", table, y, subject="id", ss_type=ss_type, sphericity="none"
    )
    errors = " + ".join(f"group:id:{term}" for term in [*within, "b:c"][: 2 * len(within) - 1])
    mixed = ja.anova(
        f"~ group * {crossed} + group:id + {errors}", table, y, random="id", ss_type=ss_type
    )
    differ = ss_type > 2 and groups[0] != groups[1]
    for term in strata.terms:
        if differ and "group" not in term:
            assert not np.allclose(mixed[term].F, strata[term].F)
        else:
            close(mixed[term].F, strata[term].F, 1e-8)
            close(mixed[term].p, strata[term].p, 1e-8)
    assert any("subject=" in note for note in mixed.notes) == differ


def test_variance_components_of_an_unbalanced_one_way_design():
    sizes, y = np.array([2, 3, 5, 8]), np.random.default_rng(0).normal(size=(18, 5))
    fit = ja.anova("~ g", {"g": np.repeat(list("abcd"), sizes)}, y, random="g")
    n0 = (18 - np.square(sizes).sum() / 18) / 3
    close(fit.variance_components()["g"], (fit["g"].ms - fit["Residual"].ms) / n0)
    close(fit.variance_components()["Residual"], fit["Residual"].ms)


def test_a_denominator_that_is_not_positive_gives_a_reason():
    table, _ = balanced("A * B * C")
    y = np.random.default_rng(0).normal(size=(len(table), 50))
    fit = ja.anova("~ A * B * C", table, y, random=["B", "C"])
    negative = fit["A:B"].ms + fit["A:C"].ms - fit["A:B:C"].ms < 0
    assert negative.any() and (np.isnan(fit["A"].p) == negative).all()
    assert any(f"'A' in {negative.sum()} responses" in note for note in fit.notes)


def test_contrasts_use_the_error_of_their_term():
    table, y = repeated(groups=(4, 7), time=2)
    fit = ja.anova("~ group * time + group:id", table, y, random="id")
    between = fit.contrast("group[g0] - group[g1]")
    close(between.t[0] ** 2, fit["group"].F)
    close(between.df, 9)
    close(fit.test(fit.hypothesis("group")).p, fit["group"].p)
    close(
        fit.means("time").contrast().t[0] ** 2,
        ja.anova("~ group * time", table, y, subject="id")["time"].F,
    )
    # A cell mean has the variance (MS of subjects + MS residual) / (2 x its subjects).
    close(fit.means(["group", "time"]).se[0] ** 2, (fit["group:id"].ms + fit["Residual"].ms) / 8)
    with pytest.raises(ja.InputError, match="'id' is random"):
        fit.means("id")
    pairs = fit.means(["group", "time"]).contrast(adjust="tukey")
    close(pairs.p[:, 0], studentized_range.sf(2**0.5 * abs(pairs.t[:, 0]), 4, pairs.df[:, 0]), 1e-6)
