"""Smith's scheme against a plain least-squares fit of every rearranged design."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import tfce
from scipy import linalg, stats
from support import close, repeated
from test_own_designs import AGE, DRAWS, ONE, TABLE, WHOLE, A, Y, agrees, destinations, draws, hat

import jaxanova as ja
from jaxanova._resampling import planning

SMITH = {"method": "smith", "n_permutations": DRAWS}


def moved(columns, present, places, signs):
    """Give each unit the row of its destination."""
    result = np.zeros_like(columns)
    result[present] = signs[present, None] * columns[destinations(present, places)]
    return result


def refitted_z(y, larger, smaller, arrangements, weights=1.0, full=None, corrected=False):
    """Give z of one response, (units, scores), fitted to the nuisance and the moved columns."""
    y = y.reshape(len(y), -1)
    present, d = ~np.isnan(y).any(axis=1), y.shape[1]
    root = (np.sqrt(weights) * present)[:, None]
    y, tested = root * np.nan_to_num(y), hat(root * larger) - hat(root * smaller)
    nuisance = hat(root * (larger if full is None else full)) - tested
    columns, found = linalg.orth(tested, 1e-9), []
    df = columns.shape[1]
    df_error = present.sum() - df - round(np.trace(nuisance))
    y = y - nuisance @ y
    for arrangement in arrangements:
        model = hat(np.c_[nuisance, moved(columns, present, *arrangement)])
        error = (y - model @ y).T @ (y - model @ y)
        f = np.square(model @ y).sum() / df / (np.trace(error) / df_error)
        scale = np.trace(error) ** 2 / np.square(error).sum() if corrected else d
        found.append((f, df * scale, df_error * scale))
    return stats.norm.isf(stats.f.sf(*np.transpose(found)))


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("y", [WHOLE, Y], ids=["complete", "gaps"])
def test_a_term_beside_a_covariate(y, weights):
    fit, w = ja.anova("~ a + age", TABLE, y, weights=weights), np.asarray(TABLE.get(weights, 1.0))
    result = fit.permute("a", **SMITH)["a"]
    agrees(result, [refitted_z(v, np.c_[A, AGE], np.c_[ONE, AGE], draws(False), w) for v in y.T])
    close(result.z, fit["a"].z)
    assert result.scheme.startswith("Smith, permuting observations")


def test_weights_by_response():
    weights = np.random.default_rng(1).uniform(1, 4, Y.shape)
    result = ja.anova("~ a + age", TABLE, Y, weights=weights).permute("a", **SMITH)["a"]
    models = np.c_[A, AGE], np.c_[ONE, AGE]
    pairs = zip(Y.T, weights.T, strict=True)
    agrees(result, [refitted_z(y, *models, draws(False), w) for y, w in pairs])


@pytest.mark.parametrize("y", [WHOLE - 1000, Y - 1000], ids=["complete", "gaps"])
def test_an_intercept_flips_signs(y):
    result = ja.anova("~ age", TABLE, y).permute("Intercept", **SMITH)["Intercept"]
    agrees(result, [refitted_z(v, np.c_[ONE, AGE], AGE, draws(True)) for v in y.T])


@pytest.mark.parametrize("ss_type", [1, 2, 3, 4])
def test_every_type(ss_type):
    b = np.where(TABLE[["b"]] == "u", 1.0, -1)
    a = A[:, :2] - A[:, 2:]
    full = np.c_[ONE, a, b, a * b]
    smaller = {1: ONE, 2: np.c_[ONE, b]}.get(ss_type, np.c_[ONE, b, a * b])
    result = ja.anova("~ a * b", TABLE, WHOLE, ss_type=ss_type).permute("a", **SMITH)["a"]
    agrees(
        result,
        [refitted_z(y, np.c_[smaller, a], smaller, draws(False), full=full) for y in WHOLE.T],
    )


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
def test_a_contrast_with_tfce(alternative):
    y = np.random.default_rng(2).normal(size=(len(TABLE), 4, 3, 3))
    fit = ja.anova("~ a + age", TABLE, y)
    slope = {"slope": fit.contrast("age", alternative=alternative)}
    result = fit.permute(slope, tfce=True, cluster_threshold=0.05, **SMITH)["slope"]
    column, flat, z = AGE - hat(A) @ AGE, y.reshape(len(y), -1), []
    for places, _ in draws(False):
        x = np.c_[column[places], A]
        beta, squares = np.linalg.lstsq(x, flat)[:2]
        t = beta[0] / np.sqrt(squares / 12 * np.linalg.inv(x.T @ x)[0, 0])
        z.append(stats.norm.isf(stats.t.sf(t, 12)))
    z = np.array(z) * (-1 if alternative == "less" else 1)
    maps = np.asfortranarray(z.T.reshape(4, 3, 3, -1), np.float32)
    enhanced = tfce.tfce(maps, connectivity=6)
    z, enhanced = (np.abs(z), np.abs(enhanced)) if alternative == "two-sided" else (z, enhanced)
    close(result.null["z"], z.max(axis=1), 1e-8)
    close(result.null["tfce"], enhanced.max(axis=(0, 1, 2)), 1e-4)


@pytest.mark.parametrize("sphericity", ["gg", "none"])
def test_subjects(sphericity):
    table, y = repeated(groups=(6, 10))
    fit = ja.anova("~ group * time", table, y, subject="id", sphericity=sphericity)
    null, cells = fit.permute(**SMITH), y.reshape(16, 3, -1).transpose(2, 0, 1)
    group = np.repeat([[1.0], [-1]], [6, 10], 0)
    full, corrected = np.c_[ONE, group], sphericity == "gg"
    for term, smaller, flip in (("time", group, True), ("group:time", ONE, False)):
        scores = cells @ linalg.helmert(3).T
        z = [refitted_z(v, full, smaller, draws(flip), corrected=corrected) for v in scores]
        agrees(null[term], z)


@pytest.mark.parametrize("whole", [False, True])
def test_blocks(whole):
    blocks = np.arange(len(TABLE)) // (2 if whole else 8)
    fit = ja.anova("~ a + age", TABLE, WHOLE)
    result = fit.permute("age", blocks=blocks, whole_blocks=whole, **SMITH)["age"]
    arrangements = draws(False, blocks=blocks, whole=whole)
    agrees(result, [refitted_z(y, np.c_[A, AGE], A, arrangements) for y in WHOLE.T])


def test_all_arrangements_of_the_tested_column_are_listed():
    """Some of them coincide with the other factor, and so explain nothing."""
    a, b = np.repeat([1.0, -1], 4), np.tile([1.0, -1], 4)
    fit = ja.anova("~ C(a) + C(b)", {"a": a, "b": b}, WHOLE[:8])
    result = fit.permute("a", method="smith")["a"]
    assert result.exhaustive and result.n_permutations == 70
    residuals = WHOLE[:8] - hat(np.c_[b, np.ones(8)]) @ WHOLE[:8]
    columns = [np.isin(range(8), chosen) for chosen in itertools.combinations(range(8), 4)]
    ss = np.array([np.square(hat(np.c_[x, b, np.ones(8)]) @ residuals).sum(0) for x in columns])
    close(result.p, (ss >= ss[0] * (1 - 1e-9)).mean(axis=0), 1e-12)


def test_tests_that_are_corrected_together_share_one_list():
    fit = ja.anova("~ a + age", TABLE[:6], WHOLE[:6])
    null = fit.permute(method="smith", across_terms=True)
    assert all(test.exhaustive and test.n_permutations == 720 for test in null.values())


def test_without_confounds_the_two_schemes_are_one():
    fit = ja.anova("~ a", TABLE, Y)
    smith, usual = fit.permute(**SMITH)["a"], fit.permute(n_permutations=DRAWS)["a"]
    close(smith.null, usual.null, 1e-9)
    close(smith.p, usual.p, 1e-12)


def test_variance_groups_give_winklers_g():
    groups, y = (TABLE["b"] == "u").to_numpy(), WHOLE - 1000
    fit = ja.anova("~ b + age", TABLE, y)
    result = fit.permute("b", variance_groups="b", **SMITH)["b"]
    nuisance, z = np.c_[ONE, AGE], []
    column = groups - hat(nuisance) @ groups
    for _, signs in draws(True):
        x = np.c_[signs * column, nuisance]
        beta, residuals, df = np.linalg.lstsq(x, y)[0][0], y - hat(x) @ y, 1 - np.diag(hat(x))
        weights = sum(
            g[:, None] * df[g].sum() / np.square(residuals[g]).sum(0) for g in (groups, ~groups)
        )
        variance = [np.linalg.inv(x.T * w @ x)[0, 0] for w in weights.T]
        z.append(stats.norm.isf(stats.f.sf(beta**2 / variance, 1, 13)))
    agrees(result, np.transpose(z))


def test_what_it_cannot_do_is_refused(tmp_path):
    plain = ja.anova("~ a + age", TABLE, WHOLE)
    with pytest.raises(ja.InputError, match="'freedman-lane', 'smith'"):
        plain.permute(method="dekker")
    with pytest.raises(ja.InputError, match="variance groups with gaps"):
        ja.anova("~ a + age", TABLE, Y).permute(variance_groups="b", **SMITH)
    with pytest.raises(ja.InputError, match="wild bootstrap"):
        ja.anova("~ a + age", TABLE, Y, variances=WHOLE / 1000).permute(**SMITH)
    plain.permute(n_permutations=DRAWS, checkpoint=tmp_path / "run.npz")
    with pytest.raises(ja.InputError, match="another value of method"):
        plain.permute(checkpoint=tmp_path / "run.npz", **SMITH)


@pytest.mark.parametrize(
    ("confounds", "options", "told"),
    [
        (30, {}, True),
        (30, {"method": "smith"}, False),
        (30, {"n_permutations": 100}, False),
        (30, {"tfce": True}, False),
        (1, {"n_permutations": 10**7}, False),
    ],
)
def test_a_long_run_that_would_gain_is_told_at_its_start(confounds, options, told, monkeypatch):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(120, confounds + 1))).add_prefix("x")
    fit = ja.anova(f"~ {' + '.join(table)}", table, rng.normal(size=(120, 2000)))
    monkeypatch.setattr("jaxanova._resampling.permuting._run_test", lambda *_: 1 / 0)
    with warnings.catch_warnings(record=True) as caught, pytest.raises(ZeroDivisionError):
        warnings.simplefilter("always")
        fit.permute("x0", **{"n_permutations": 10**6} | options)
    assert ["method='smith'" in str(one.message) for one in caught] == [True] * told


def test_the_command(study, tmp_path, command, monkeypatch):
    flags = ["fit", study[0], "file ~ a * b + age", "--no-report", "--permute", "age", "--out"]
    assert command(*flags, tmp_path / "out", "--method", "smith")[0] == 0
    saved = ja.load(tmp_path / "out").included["permutations"]["age"]
    expected = ja.anova("file ~ a * b + age", study[0]).permute("age", method="smith")["age"]
    assert saved.scheme == expected.scheme and np.array_equal(saved.p_fwe, expected.p_fwe)
    monkeypatch.setattr(planning, "_LONG_WORK", 0)
    monkeypatch.setattr(planning, "_WORTHWHILE", 1)
    assert "With --method smith it" in command(*flags, tmp_path / "usual")[2]
