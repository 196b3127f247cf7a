"""Slips that a table or its responses reveal are pointed out, and ordinary analyses are not."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from support import repeated, shared

from jaxanova._advice.responses import Sample, advise_on_responses, sampled_columns
from jaxanova._design import identifiers
from jaxanova._design.build import build_plan
from jaxanova._design.formula import parse_formula
from jaxanova._design.options import make_options
from jaxanova._images.layout import Layout

VISITS, _ = repeated(groups=(12, 12))
WHO = np.repeat(np.arange(24), 3)


def advice(formula, table, y=None, weights=None, **options):
    """Give the text of the warnings, without fitting anything."""
    defaults = {"ss_type": 3, "factors": (), "center": True, "subject": None, "random": ()}
    options = make_options(**defaults | options, sphericity="gg", restricted=False)
    by_row = weights if np.ndim(weights) < 2 else None
    plan = build_plan(parse_formula(formula), pd.DataFrame(table), options, by_row)
    notes = list(plan.notes)
    if y is not None:
        layout, rows = Layout(np.shape(y)[1:]), plan.rows.ravel()
        columns = sampled_columns(layout.size, len(rows))
        values = np.reshape(y, (len(y), -1))[rows][:, columns]
        own = weights[rows][:, columns] if np.ndim(weights) == 2 else None
        name = weights if isinstance(weights, str) else ""
        notes += advise_on_responses(plan, Sample(layout, columns, values, own, name))
    return " ".join(note.text for note in notes if note.advice)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.parametrize("name", ["patient", "mouse", "src_subject_id", "PTID", "who", "Versuch"])
@pytest.mark.parametrize("labels", [VISITS["id"], WHO + 500, WHO + 1.0])
def test_repeated_subjects_in_any_column(name, labels):
    table = VISITS.drop(columns="id").assign(**{name: labels})
    assert f"pass subject={name!r}" in advice("~ group * time", table)
    assert f"(1 | {name})" in advice("~ group * time", table.drop([1, 5, 14]))


def test_subjects_seen_at_their_own_times():
    days = np.tile([0, 200, 400], 24) * (1 + 0.2 * noise(72))
    table = {"code": VISITS["id"], "group": VISITS["group"], "days": days}
    assert "'~ group * days + (1 + days | code)'" in advice("~ group * days", table)


def test_the_responses_tell_numbered_subjects_from_numbered_replicates():
    table = {"time": VISITS["time"], "number": WHO + 1}
    assert not advice("~ time", table, noise(72, 300))
    said = advice("~ time", table, noise(72, 300) + noise(24, 300, seed=1)[WHO])
    assert "correlated (r = 0.4" in said and "subject='number'" in said


def test_ordinary_tables_get_no_warning():
    for seed in range(0, 20, 2):
        rng, n = np.random.default_rng(seed), 24 + 12 * seed
        table = {
            "participant_id": [f"sub-{i:03}" for i in range(n)],
            "group": np.resize(["control", "patient"], n),
            "patient": np.resize([0, 1], n),
            "replicate": np.arange(n) // 2 + 1,
            "sex": rng.choice(["f", "m"], n),
            "age": rng.integers(18, 90, n),
            "iq": rng.normal(100, 15, n).round(),
            "education": rng.integers(8, 21, n),
            "dose": np.resize([0, 1, 3, 9], n)[rng.permutation(n)],
            "site": rng.choice([f"site{i}" for i in range(8)], n),
            "date": rng.choice([f"2024-03-{day:02}" for day in range(1, 29)], n),
        }
        y = rng.normal(600, 100, (n, 30)).round()
        assert not advice("~ group * sex + age + iq + education + dose", table, y), seed


def test_thousands_of_columns_are_not_searched(monkeypatch):
    genes = pd.DataFrame(np.zeros((72, 5000))).add_prefix("gene")
    table = pd.concat([genes.iloc[:, :2500], VISITS, genes.iloc[:, 2500:]], axis=1)
    looked, assess = [], identifiers.assess
    monkeypatch.setattr(identifiers, "assess", lambda *a: looked.append(1) or assess(*a))
    assert "subject='who'" in advice("~ group * time", table.rename(columns={"id": "who"}))
    assert len(looked) < 100


def test_a_subject_column_that_never_repeats():
    table = VISITS.assign(scan=VISITS["id"] + "_" + VISITS["time"])
    assert "pass subject='id'" in advice("~ group * time", table, subject="scan")
    alone = table.drop(columns="id")
    assert "IDs hold the levels of 'time'" in advice("~ group * time", alone, subject="scan")
    assert not advice("~ group", VISITS[::3], subject="id")


@pytest.mark.parametrize("name", ["id", "who"])
@pytest.mark.parametrize("formula", ["~ group * time + {}", "~ group / {} + time + group:time"])
def test_subjects_as_a_fixed_factor(name, formula):
    said = advice(formula.format(name), VISITS.rename(columns={"id": name}))
    assert f"anova('~ group + time + group:time', ..., subject={name!r})" in said
    assert "group/" not in said


def test_fixed_subjects_and_blocks_that_are_right():
    assert not advice("~ id + time", VISITS)
    crossed = repeated(groups=(8,), a=2, b=3)[0]
    assert not advice("~ block + a * b", crossed.rename(columns={"id": "block"}))
    assert "no valid test of 'a', 'b':" in advice("~ id + a * b", crossed)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("site", [1, 2, 4]),
        ("scanner_id", [17, 230, 51]),
        ("v", [101, 102, 105]),
        ("v", range(1, 13)),
    ],
)
def test_group_codes_as_a_covariate(name, values):
    assert f"factors={name!r}" in advice(f"~ {name}", {name: np.resize(values, 72)})


def test_ids_as_a_covariate():
    assert "'id' looks like an ID" in advice("~ id", {"id": np.arange(30)})
    said = advice("~ group * time + id", VISITS.assign(id=WHO))
    assert "as a covariate" in said and "subject='id'" in said and "factors=" not in said


def test_random_levels_whose_differences_are_thrown_away():
    aging = VISITS.assign(age=VISITS["age"] + np.tile([0, 1, 2], 24))
    said = advice("~ group + age + group:id", aging, random="id")
    assert "'age' varies both within and between" in said and "(1 + age | id)" in said
    same = VISITS.assign(age=np.tile([20, 21, 23], 24))
    assert not advice("~ group * age + group:id + group:id:age", same, random="id")
    families = {"family": np.r_[:50, np.repeat(np.arange(50, 55), 2)], "dx": ["a", "b"] * 30}
    said = advice("~ dx + family", families, random="family")
    assert "50 of the 55 levels" in said and "'~ dx + (1 | family)'" in said


@pytest.mark.parametrize("code", [-9999, 999, -99, 9999.9, -9, 1e20, -32768])
def test_missing_value_codes_are_named_with_their_rows(code):
    table = VISITS[::3].reset_index(drop=True).assign(iq=noise(24).round(1) * 8 + 100)
    table.loc[[2, 5], "iq"] = code
    if code == -9:
        table["iq"] = table["iq"].where(table["iq"] < 0, np.resize([1, 2, 3, 2.5], 24))
    many = noise(24, 200) + 2
    many[[2, 5], 7] = code
    for said in (advice("~ iq", table), advice("iq ~ group", table, table["iq"].to_numpy())):
        assert f"'iq' is {code:.15g} in 2 rows (2 (s02), 5 (s05))" in said
    if abs(code) > 9:
        assert f"1 response (7) is {code:.15g} in 2 rows" in advice("~ group", table, many)


def test_raw_counts():
    rng, table = np.random.default_rng(0), {"g": list("aaabbb")}
    counts = rng.poisson(rng.gamma(30, np.exp(rng.normal(5, 1, 3000)) / 30, (6, 3000)))
    assert advice("~ g", table, counts).startswith("The responses look like raw counts")
    assert not advice("~ g", table, np.log2(counts + 1))
    assert not advice("~ g", table, rng.binomial(2, rng.uniform(0, 0.5, 3000), (6, 3000)))
    assert not advice("~ g", table, rng.normal(rng.uniform(100, 900, 3000), 9, (6, 3000)).round())


def test_weights_that_are_variances_or_leave_out_the_variance_between_subjects():
    table, v = VISITS.drop(columns="id"), np.exp(noise(72, 100, seed=1))
    y = noise(72, 100) * np.sqrt(v)
    assert "as if the weights were variances" in advice("~ group", table, y, v)
    assert not advice("~ group", table, y, 1 / v)
    assert "variances=" in advice("~ group", table, y + 2 * noise(72, 100, seed=2), 1 / v)
    table, y = table.assign(v=v[:, 0]), noise(72, 100) * np.sqrt(v[:, :1])
    assert "were variances" in advice("~ group", table, y, "v")
    for name, warned in {"varcope": True, "betaSE": True, "inv_var": False, "seats": False}.items():
        said = advice("~ group", table.assign(**{name: 1 / table["v"]}), y, name)
        assert ("named like" in said) == warned == bool(said)
        assert ("their squares" in said) == (name == "betaSE")


@pytest.mark.parametrize(
    ("study", "formula", "options"),
    [
        ("woo_pain_4mm", "~ task * intensity", {"subject": "subject"}),
        ("wager_emotionreg", "~ reappraisal_success", {}),
        ("pain21_4mm", "~ spm + n", {}),
        ("afni_class_cases", "~ id_prefix * tent", {"subject": "subject"}),
        ("afni_class_cases/2.3groups", "~ grp * FD", {"subject": "subject"}),
        ("afni_class_cases/5.basis1", "~ Time + subject", {"random": "subject"}),
        ("dti_ms", "~ group + sex + days + (1 + days | subject)", {}),
        ("gse96870_rnaseq", "~ sex * time * tissue + (1 | subject)", {}),
    ],
)
def test_real_designs_get_no_warning(study, formula, options):
    assert not advice(formula, pd.read_csv(shared("studies", study, "table.csv")), **options)


def test_real_counts_are_recognised_and_their_logarithms_are_not():
    study = shared("studies", "gse96870_rnaseq")
    table = pd.read_csv(study / "table.csv")
    counts = pd.read_csv(study / "counts.csv.gz", index_col=0, usecols=range(1500)).to_numpy()
    one = (table["tissue"] == "Cerebellum").to_numpy()
    said = advice("~ sex * time", table[one], counts[one])
    assert said.startswith("The responses look like raw counts")
    assert not advice("~ sex * time", table[one], np.log2(counts[one] + 1))


def test_subjects_in_the_index_in_names_or_within_sites():
    table = VISITS[["group", "time"]]
    assert "subject='who'" in advice("~ group * time", table.set_axis(VISITS["id"].rename("who")))
    named = table.assign(sample="sub-" + VISITS["id"] + "_ses-" + VISITS["time"])
    assert "a column 'subject', and pass subject='subject'" in advice("~ group * time", named)
    sites = table.assign(who=VISITS["id"], site=np.array(list("uvwx"))[WHO % 4])
    assert "(1 | site) + (1 | who)'" in advice("~ group * time + (1 | site)", sites)
    assert not advice("~ group * time + (1 | site) + (1 | who)", sites, noise(72, 50))
    aged = advice("~ time", table.assign(age=20 + WHO), noise(72, 50) + noise(24, 50, seed=1)[WHO])
    assert "'age' has 24 values" in aged and "='age'" not in aged


def test_ids_that_start_afresh_in_balanced_groups():
    table = VISITS.assign(id=WHO % 12)
    for options in ({}, {"subject": "id"}):
        assert "subject=['group', 'id']" in advice("~ group * time", table, **options)


def test_trials_need_a_random_term_only_if_subjects_differ_in_the_effect():
    table = repeated(groups=(12,), cue=2, trial=3)[0]
    y = noise(72, 100) + np.repeat(noise(12, 100, seed=1), 6, axis=0)
    assert not advice("~ cue + (1 | id)", table, y)
    y += np.repeat(noise(24, 100, seed=2), 3, axis=0)
    assert "'~ cue + (1 | id) + (1 | id:cue)'" in advice("~ cue + (1 | id)", table, y)
    assert not advice("~ cue + (1 + cue | id)", table, y)


def test_copied_rows_and_coded_levels():
    table, y = VISITS[::3].reset_index(drop=True), noise(24, 40)
    y[9] = y[4]
    assert "Rows 4 (s04) and 9 (s09) have the same value" in advice("~ group", table, y)
    table.loc[3, "group"] = "-999"
    assert "Factor 'group' is -999 in 1 row (3 (s03))" in advice("~ group", table)


@pytest.mark.parametrize(
    ("study", "formula", "column"),
    [
        ("wager_emotionreg", "~ reappraisal_success", "file"),
        ("pain21_4mm", "~ 1", "cope"),
        ("brainstat_thickness", "~ age", "file"),
        ("afni_class_cases/4.RanSlp", "~ cond + RT + (1 | subject)", "file"),
    ],
)
def test_real_images_get_no_warning(study, formula, column):
    folder = shared("studies", study)
    table = pd.read_csv(folder / "table.csv")
    table = table.query("hemi == 'lh'") if "hemi" in table else table
    y = np.array([nib.load(folder / name).get_fdata().ravel() for name in table[column]])
    assert not advice(formula, table, y[:, (y != 0).all(axis=0)])


def test_real_tracts_with_gaps_get_no_warning():
    table, y = (pd.read_csv(shared("studies", "dti_ms", f"{n}.csv")) for n in ("table", "rcst"))
    assert not advice(
        "~ group + sex + days + (1 + days | subject)", table, y.iloc[:, 1:].to_numpy()
    )


def test_a_small_study_with_numbered_subjects_and_missed_visits():
    table = repeated(groups=(6, 6))[0].drop(columns="id").assign(s=WHO[:36]).drop([1, 5, 14])
    assert "(1 | s)" in advice("~ group * time", table)
