"""Mixed models against their definition, their invariances and their refusals.

Most designs have the shapes of test_mixed_r.py, so that its kernels serve.
"""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import close, fixture, repeated

import jaxanova as ja
from jaxanova._kernels.reml_blocks import fit_counts, fit_general, fit_pairs
from jaxanova._kernels.reml_spectral import fit_spectral
from jaxanova._kernels.reml_table import fit_table
from jaxanova._models.mixed_blocks import make_counts
from jaxanova._models.mixed_solver import solver_for

R = fixture("r_mixed.json")
TABLE, Y, GAPS = pd.DataFrame(R["table"]), np.array(R["y"]), np.array(R["gaps"], bool)
FIXED = "~ group + cond + time + group:cond"
SUBJECT, ITEM = (pd.factorize(TABLE[name])[0] for name in ("s", "item"))
X = np.column_stack([pd.get_dummies(TABLE["group"] + TABLE["cond"]), TABLE["time"]]).astype(float)

pytestmark = pytest.mark.filterwarnings("ignore::jaxanova.AnovaWarning")


def fit_of(random, y=Y, table=TABLE, **options):
    return ja.anova(f"{FIXED} + {random}", table, y, **options)


def criterion(y, covariance):
    """Give the REML criterion from its definition, for a covariance known but for its scale."""
    root = np.linalg.cholesky(covariance)
    basis, triangle = np.linalg.qr(np.linalg.solve(root, X))
    whitened, df = np.linalg.solve(root, y), len(y) - X.shape[1]
    r = np.square(whitened - basis @ (basis.T @ whitened)).sum()
    determinants = 2 * np.log(np.diag(root)).sum() + 2 * np.log(np.abs(np.diag(triangle))).sum()
    return determinants + df * (1 + np.log(2 * np.pi * r / df))


def same_tests(fit, other, rtol=1e-5, terms=("group", "cond", "time", "group:cond")):
    for term in terms:
        close(fit[term].F, other[term].F, rtol)
        close(fit[term].df_den, other[term].df_den, 10 * rtol)


def test_balanced_data_give_the_f_of_repeated_measures():
    table, y = repeated()
    mixed = ja.anova("~ group * time + (1 | id)", table, y)
    classical = ja.anova("~ group * time", table, y, subject="id", sphericity="none")
    inside = ~mixed.singular
    assert inside.sum() >= 3
    for term in ("group", "time", "group:time"):
        close(mixed[term].F[inside], classical[term].F[inside], 1e-5)
        close(mixed[term].p[inside], classical[term].p[inside], 1e-4)


def test_a_variance_of_zero_is_exact_and_leaves_least_squares():
    y = Y - 0.9 * pd.DataFrame(Y).groupby(SUBJECT).transform("mean").to_numpy()
    fit, plain = fit_of("(1 | s)", y), ja.anova(FIXED, TABLE, y)
    assert fit.singular.all()
    assert (fit.variance_components()["s"] == 0).all()
    assert any("singular for 8" in note for note in fit.notes)
    same_tests(fit, plain, 1e-9)


@pytest.mark.parametrize(("unit", "origin"), [(86_400, 1.7e9), (-1e-6, 0), (1, -40)])
def test_a_slope_has_no_unit_and_no_origin(unit, origin):
    moved = TABLE.assign(time=TABLE["time"] * unit + origin)
    fit, other = fit_of("(1 + time | s)"), fit_of("(1 + time | s)", table=moved)
    same_tests(other, fit)
    assert (fit.singular == other.singular).all()
    slopes = other.variance_components()["time|s"] * unit**2
    close(slopes, fit.variance_components()["time|s"], 1e-5, 1e-9)


def test_an_uncorrelated_slope_is_centred_as_the_fixed_part_is():
    moved = TABLE.assign(time=TABLE["time"] - 1)
    same_tests(fit_of("(time || s)", center={"time": 1}), fit_of("(time || s)", table=moved))


def test_numerals_declared_as_factors_serve_as_slopes():
    table = TABLE.assign(cond=TABLE["cond"].str[1].astype(int))
    design = ja.Design("~ group + (1 + cond | s)", table, factors="cond")
    assert solver_for(design._plan).names[:3] == ["s", "cond[2]|s", "cond[3]|s"]


@pytest.mark.parametrize("ratio", [1e2, 1e5])
def test_large_variance_ratios_reach_the_optimum(ratio):
    rng = np.random.default_rng(0)
    y = Y[:, :3] + np.sqrt(ratio) * rng.normal(size=(24, 3))[SUBJECT]
    time, same = TABLE["time"].to_numpy(), SUBJECT[:, None] == SUBJECT
    parts = {
        "s": same,
        "time|s": same * np.outer(time, time),
        "Intercept,time|s": same * (time[:, None] + time),
        "Residual": np.eye(len(y)),
    }
    simple, slopes = fit_of("(1 | s)", y), fit_of("(1 + time | s)", y)
    assert (slopes.log_likelihood >= simple.log_likelihood - 1e-5).all()
    components = slopes.variance_components()
    covariance = sum(components[name][0] * part for name, part in parts.items())
    close(-2 * slopes.log_likelihood[0], criterion(y[:, 0], covariance), 0, 1e-4)
    best = optimize.minimize_scalar(
        lambda x: criterion(y[:, 0], np.eye(len(y)) + np.exp(x) * same), bounds=(0, 20)
    )
    close(-2 * simple.log_likelihood[0], best.fun, 0, 1e-5)


def test_a_ratio_beyond_the_table_goes_to_the_general_solver():
    y = Y[:, :2] + np.outer(np.random.default_rng(0).normal(size=24)[SUBJECT], [0, 300])
    fit = fit_of("(1 | item) + (1 | s)", y)
    parts = [SUBJECT[:, None] == SUBJECT, ITEM[:, None] == ITEM]
    best = optimize.minimize(
        lambda x: criterion(y[:, 1], np.eye(len(y)) + np.exp(x[0]) * parts[0] + x[1] * parts[1]),
        [10, 0.1],
        bounds=[(0, 20), (0, 10)],
    )
    assert -1e-2 < -2 * fit.log_likelihood[1] - best.fun < 1e-6


def test_what_cannot_be_fitted_is_nan_with_a_counted_reason():
    y = Y.copy()
    y[:, 0], y[:, 1], y[:, 2] = 5, X @ np.arange(10), np.sin(SUBJECT)
    y[TABLE.duplicated("s"), 3] = np.nan
    y[11:, 4] = np.nan
    for random in ("(1 | s)", "(1 + time | s)"):
        fit = fit_of(random, y if "time" not in random else y[:, [0, 1, 2, 7]], min_coverage=0)
        failed = np.isnan(fit.log_likelihood)
        assert failed[:3].all() and not failed[-1]
        assert np.isnan(fit["time"].p[failed]).all()
        assert np.isnan(fit.variance_components()["s"][failed]).all()
        counts = [int(note.split()[2]) for note in fit.notes if note.startswith("NaN for")]
        assert sum(counts) == failed.sum()


def test_gaps_that_leave_no_replication_are_not_fitted():
    y = Y[:, :2].copy()
    y[TABLE.duplicated(["s", "visit"]) | (TABLE["visit"] == "v3"), 0] = np.nan
    y[0, 1] = np.nan
    fit = ja.anova(f"{FIXED} + (1 | s) + (1 | s:visit)", TABLE, y, min_coverage=0)
    assert np.isnan(fit["time"].F).tolist() == [True, False]
    assert any("too few observations" in note for note in fit.notes)


def test_gaps_give_what_leaving_the_rows_out_gives():
    y = np.where(GAPS[:, :1], np.nan, Y[:, :3])
    fit = fit_of("(1 | s)", y, center=True, ss_type=1, min_coverage=0)
    kept = ~GAPS[:, 0]
    other = fit_of("(1 | s)", y[kept], TABLE[kept], center=True, ss_type=1)
    same_tests(fit, other)
    close(fit.means("group").se, other.means("group").se, 1e-5)


def test_the_scale_of_weights_and_responses_changes_no_test():
    fit = fit_of("(1 + time | s)", weights="w")
    other = fit_of("(1 + time | s)", 1e-9 * Y + 1e-6, weights=1e5 * TABLE["w"])
    same_tests(other, fit)
    residual = fit.variance_components()["Residual"]
    close(other.variance_components()["Residual"], 1e-13 * residual, 1e-5)


def test_compare_tests_what_the_smaller_fixed_part_lacks():
    fit = fit_of("(1 | s)")
    close(fit.compare("~ group + cond + time + (1 | s)").F, fit["group:cond"].F)
    with pytest.raises(ja.InputError, match="same random terms"):
        fit.compare("~ group + cond + time + (1 | site)")


def test_saved_results_answer_new_questions(tmp_path):
    fit = fit_of("(1 | s)", np.where(GAPS & (np.arange(8) > 3), np.nan, Y), min_coverage=0)
    fit.save(tmp_path / "results")
    loaded = ja.load(tmp_path / "results")
    same_tests(loaded, fit, 1e-12)
    close(loaded.means("cond").contrast().df, fit.means("cond").contrast().df)
    close(loaded.variance_components()["s"], fit.variance_components()["s"])
    with pytest.raises(ja.InputError, match="need the responses"):
        loaded.fitted()


def test_cohens_d_divides_by_the_whole_sd():
    fit = fit_of("(1 | s)")
    pairs = fit.means("cond").contrast()
    close(pairs.effect_size(), pairs.estimate / np.sqrt(sum(fit.variance_components().values())))


def test_crossed_terms_cannot_be_resampled():
    with pytest.raises(ja.InputError, match=r"crossed.*FDR"):
        fit_of("(1 | item) + (1 | s)").permute()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ s + (1 | s)", "either fixed or random"),
        ("~ cond + (1 | row)", "has one row"),
        ("~ cond + (1 | s:visit:cond)", "has one row"),
        ("~ cond + (1 | s) + (1 | group:s)", r"\(1 \| s\), \(1 \| group:s\) cannot be told apart"),
        ("~ cond + (1 | s) + (1 + time | s)", "cannot be told apart"),
        ("~ cond + (1 + group | s)", "must vary within the levels"),
        ("~ cond + (1 + cond || s)", "does not separate the levels of a factor"),
        ("~ cond + (1 + cond | s:visit)", "no level of 's:visit' has more than 3 rows"),
        ("~ cond + (1 + time + twice | s)", "twice adds nothing"),
        ("~ cond + (1 | one)", "only one level"),
        ("~ cond + (1 + item * cond | s)", "the limit is 36"),
    ],
)
def test_what_is_not_identified_is_refused_with_the_reason(formula, message):
    table = TABLE.assign(row=range(len(TABLE)), twice=2 * TABLE["time"], one="x")
    with pytest.raises(ja.InputError, match=message):
        ja.Design(formula, table)


def test_a_slope_that_never_varies_within_a_level_is_warned_of():
    with pytest.warns(ja.AnovaWarning, match="'age' does not vary within any level of 's'"):
        ja.Design("~ cond + (1 + age | s)", TABLE.assign(age=np.sqrt(SUBJECT)))


def test_size_is_limited_by_what_is_crossed_and_not_by_what_is_nested():
    rows = np.arange(6000)
    table = pd.DataFrame({"s": rows // 3, "family": rows // 6, "item": rows % 601})
    ja.Design("~ 1 + (1 | family/s)", table)
    with pytest.raises(ja.InputError, match=r"601 random effects beside .* the limit is 500"):
        ja.Design("~ 1 + (1 | s) + (1 | item)", table)


@pytest.mark.parametrize("random", ["(1 | s)", "(1 + time | s)", "(1 | item) + (1 | s)"])
def test_another_study_of_the_same_size_compiles_nothing(random, caplog):
    fit_of(random)
    shuffled = TABLE.sample(frac=1, random_state=0).reset_index(drop=True)
    with jax.log_compiles():
        assert np.isfinite(fit_of(random, table=shuffled.assign(time=Y[:, 0] ** 2))["time"].p).any()
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("kernel", [fit_spectral, fit_table, fit_pairs, fit_counts, fit_general])
def test_kernels_lower_for_cuda_at_full_precision(kernel):
    random = {fit_table: "(1 | s) + (1 | item)", fit_pairs: "(time | s)"}.get(kernel, "(1 | s)")
    solver = solver_for(ja.Design(f"~ 1 + {random}", TABLE)._plan)
    x = np.zeros((len(solver.names), 8))
    arguments = {
        fit_spectral: lambda: (solver._spectrum, Y),
        fit_table: lambda: (solver._table, Y),
        fit_pairs: lambda: (solver._pairs, Y, x),
        fit_counts: lambda: (make_counts(solver.blocks), Y, Y, x),
        fit_general: lambda: (solver.blocks, Y, Y, x),
    }[kernel]()
    with jax.enable_x64(True):
        traced = jax.jit(kernel).trace(*arguments)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "custom_call" not in text
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
