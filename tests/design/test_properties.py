"""What holds for every design, on seeded random ones."""

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space
from support import close, indicators, projector

import jaxanova as ja

SEEDS = st.integers(0, 10**6)
FORMULAS = st.sampled_from(["a * b", "a * b + x", "x + a * c", "a * x + b", "a / b", "a * b * c"])


def layout(seed, least=0, most=3):
    """A 3 x 3 x 2 layout."""
    rng = np.random.default_rng(seed)
    cells = pd.MultiIndex.from_product([list("pqr"), list("stu"), list("vw")], names=list("abc"))
    counts = rng.integers(least, most + 1, len(cells))
    counts[[0, 9, 17]] = np.maximum(counts[[0, 9, 17]], 1)
    table = cells.repeat(counts).to_frame(index=False)
    return table.assign(x=rng.normal(size=len(table)), y=rng.normal(size=len(table)))


def sums(formula, table, ss_type, **options):
    design = ja.Design(f"~ {formula}", table, ss_type=ss_type, **options)
    return ja.sums_of_squares(design, table["y"])


def same(left, right):
    close(left, right, 1e-8, 1e-10)


@given(SEEDS, FORMULAS)
def test_type_one_adds_up(seed, formula):
    table = layout(seed)
    same(sums(formula, table, 1).sum(), table["y"].var() * (len(table) - 1))


@given(SEEDS)
def test_the_types_agree_on_balanced_data(seed):
    table = layout(seed, 2, 2)
    for ss_type in (2, 3, 4):
        same(sums("a * b * c", table, ss_type), sums("a * b * c", table, 1))


@given(SEEDS)
def test_two_three_and_four_agree_without_interactions(seed):
    table = layout(seed)
    for ss_type in (3, 4):
        same(sums("a + b + x + c", table, ss_type), sums("a + b + x + c", table, 2))


@given(SEEDS, FORMULAS)
def test_three_and_four_agree_when_all_cells_are_filled(seed, formula):
    table = layout(seed, 1, 2)
    same(sums(formula, table, 4), sums(formula, table, 3))


@given(SEEDS, FORMULAS, st.integers(1, 3))
def test_row_order_and_level_names_change_nothing(seed, formula, ss_type):
    table = layout(seed)
    other = table.sample(frac=1, random_state=seed).replace({"p": "z", "u": "a", "v": "y"})
    same(sums(formula, other, ss_type), sums(formula, table, ss_type))


@given(SEEDS, FORMULAS, st.integers(1, 4))
def test_whole_weights_are_repeated_rows(seed, formula, ss_type):
    table = layout(seed)
    weights = np.random.default_rng(seed).integers(1, 4, len(table))
    same(
        sums(formula, table, ss_type, weights=weights),
        sums(formula, table.loc[table.index.repeat(weights)], ss_type),
    )


def contains(outer, inner):
    big, small = set(outer.split(":")), set(inner.split(":"))
    return big > small and ("x" in big) == ("x" in small)


@given(SEEDS, FORMULAS, st.integers(1, 3))
def test_each_sum_is_a_difference_of_projections(seed, formula, ss_type):
    table = layout(seed)
    terms, y = ["1", *ja.Design(f"~ {formula}", table).terms], table["y"].to_numpy()
    for term, ss in zip(terms[1:], sums(formula, table, ss_type), strict=False):
        containing = [t for t in terms if contains(t, term)]
        others = [t for t in terms if t != term and t not in containing]
        if ss_type < 3:
            before = terms[: terms.index(term)] if ss_type == 1 else others
            difference = projector(table, [*before, term]) - projector(table, before)
        else:
            # Estimable functions, as vectors of observations, that vanish on the given terms.
            x = np.hstack([indicators(table, t) for t in terms])

            def vanishing(on, x=x):
                return x @ null_space(np.hstack([indicators(table, t) for t in on]).T @ x, 1e-10)

            free, wide = (x.T @ vanishing(on) for on in ([*others, term], others))
            rows = (
                wide - free @ np.linalg.pinv(free, 1e-9) @ wide
                if np.abs(free).max(initial=0) > 1e-9
                else wide
            )
            u, singular, _ = np.linalg.svd(np.linalg.pinv(x.T, 1e-10) @ rows, full_matrices=False)
            difference = u[:, singular > 1e-8] @ u[:, singular > 1e-8].T
        same(ss, y @ difference @ y)


@given(SEEDS, FORMULAS, st.integers(1, 4))
def test_the_sum_computed_from_l_is_the_same(seed, formula, ss_type):
    table = layout(seed)
    fit = ja.anova(f"y ~ {formula}", table, ss_type=ss_type)
    x = np.hstack([indicators(table, term) for term in ["1", *fit.terms]])
    inverse = np.linalg.pinv(x, 1e-10)
    for term in (term for term in fit.terms if fit[term].df):
        matrix = fit.hypothesis(term).to_numpy()
        assert len(matrix) == fit[term].df
        same(matrix @ inverse @ x, matrix)
        value = matrix @ inverse @ table["y"].to_numpy()
        same(value @ np.linalg.solve(matrix @ inverse @ inverse.T @ matrix.T, value), fit[term].ss)
        same(fit.test(matrix).ss, fit[term].ss)
        if "x" not in formula:
            same(fit.test(fit.hypothesis(term, over="cells")).ss, fit[term].ss)


@given(SEEDS)
def test_type_four_always_has_type_threes_df(seed):
    table = layout(seed, 0, 1)
    assert ja.Design("~ a * b * c", table, ss_type=4).df == ja.Design("~ a * b * c", table).df
