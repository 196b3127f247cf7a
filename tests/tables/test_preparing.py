"""From a folder or a sheet to a table: patterns, levels, codes, exclusions and averages."""

import warnings

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import close

import jaxanova as ja
from jaxanova._analysis.preparing import prepare

SUBJECTS = ["1", "2", "3", "7", "10", "12"]
TASKS = ["low", "high"]
# Subjects by tasks by runs by voxels.
Y = np.random.default_rng(0).normal(size=(6, 2, 2, 4))
RUNS = pd.MultiIndex.from_product(
    [SUBJECTS, TASKS, [1, 2]], names=["subject", "task", "run"]
).to_frame(index=False)
PATTERN = "data/sub-{subject}/sub-{subject}_{task}_run-{run}.nii"
FIRST_RUNS = PATTERN.replace("{run}", "1")


def paired(y):
    return stats.ttest_rel(y[:, 0], y[:, 1]).statistic ** 2


def task_f(formula, table, responses=None):
    return np.ravel(ja.anova(formula, table, responses, subject="subject")["task"].F)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for row, values in zip(RUNS.to_dict("records"), Y.reshape(-1, 2, 2, 1), strict=True):
        path = tmp_path / PATTERN.format(**row)
        path.parent.mkdir(parents=True, exist_ok=True)
        nib.save(nib.Nifti1Image(values, np.eye(4)), path)
    people = [f"sub-{int(s):02}\t{20 + i}\t{'ab'[i % 2]}" for i, s in enumerate(SUBJECTS)]
    (tmp_path / "participants.tsv").write_text("\n".join(["participant_id\tage\tsite", *people]))
    return tmp_path


def test_a_pattern_is_a_table(folder, monkeypatch):
    with warnings.catch_warnings():
        warnings.simplefilter("error", ja.AnovaWarning)
        close(task_f("file ~ task", FIRST_RUNS), paired(Y[:, :, 0]))
        table = ja.read_table(FIRST_RUNS, participants="participants.tsv", levels={"task": TASKS})
        numbers = ja.read_table(PATTERN.replace("{run}", "{run:d}"))["run"]
    assert list(table["subject"][::2]) == SUBJECTS and list(numbers[:2]) == [1, 2]
    assert list(table["age"][::2]) == [20, 21, 22, 23, 24, 25]
    monkeypatch.chdir(folder / "data")
    fit = ja.anova("file ~ task", table, subject="subject")
    close(fit["task"].F.ravel(), paired(Y[:, :, 0]))
    assert list(fit.cell_counts()["task"]) == TASKS
    assert "matched 12 files" in fit.notes[0] and any("ordered low, high" in n for n in fit.notes)


def test_a_pattern_says_what_it_found(folder):
    with pytest.raises(ja.InputError, match="data/sub-1 is named like.*holds sub-1_high_run-1.nii"):
        ja.read_table(PATTERN + ".gz")
    with pytest.raises(ja.InputError, match="named like 'study': that folder holds data"):
        ja.read_table("study/{subject}.nii")
    with pytest.warns(ja.AnovaWarning, match="could be subject='1_high', rest='run-1'"):
        ja.read_table("data/*/s?b?{subject}_{rest}.nii")
    (folder / PATTERN.format(subject=7, task="low", run=2)).unlink()
    with pytest.warns(ja.AnovaWarning, match="subject '7' has no file for task='low', run='2'"):
        ja.read_table(PATTERN)
    (folder / "data/sub-13").mkdir()
    with pytest.warns(ja.AnovaWarning) as warned:
        ja.read_table(PATTERN, exclude={"subject": 7})
    assert [str(w.message) for w in warned] == ["No file matches the pattern in 1 folder: sub-13."]


def test_paths_of_a_table_file_stay_usable(folder):
    table = RUNS[RUNS["run"] == 1]
    files = [PATTERN.format(**row).removeprefix("data/") for row in table.to_dict("records")]
    table.assign(file=files).to_csv("data/table.csv", index=False)
    table = ja.read_table("data/table.csv")
    assert list(table["subject"][::2]) == SUBJECTS and table.index.equals(pd.RangeIndex(12))
    close(task_f("file ~ task", table), paired(Y[:, :, 0]))


def test_rows_are_excluded(folder):
    table = ja.read_table(
        PATTERN,
        participants=pd.read_csv("participants.tsv", sep="\t")[:-1],
        exclude={"subject": ["sub-12", "03"], "age": 20, "subject:run": "2:1"},
    )
    assert list(table["subject"]) == ["2"] * 2 + ["7"] * 4 + ["10"] * 4
    notes = " ".join(ja.anova("file ~ task", table).notes)
    assert "Excluded 4 rows with age 20" in notes and "2 rows with subject:run 2:1" in notes
    with pytest.raises(ja.InputError, match="no subject to exclude named '8'"):
        ja.read_table(PATTERN, exclude={"subject": 8})


def test_responses_without_labels_lose_the_excluded_rows_too(tmp_path):
    first, y = RUNS[RUNS["run"] == 1], Y[:, :, 0].reshape(12, 4)
    first.to_csv(tmp_path / "t.csv", index=False)
    expected, exclude = paired(np.delete(Y[:, :, 0], 1, axis=0)), {"subject": "2"}
    for source in first, tmp_path / "t.csv":
        table = ja.read_table(source, exclude=exclude)
        close(task_f("~ task", table, y), expected)
        close(
            task_f("~ task", *prepare("~ task", source, pd.DataFrame(y), exclude=exclude)), expected
        )
        with pytest.raises(ja.InputError, match="table has 10 rows"):
            task_f("~ task", table.sort_values("task"), y)


def test_missing_codes(tmp_path):
    (tmp_path / "t.csv").write_text("id,iq,dx\n99,-9999.0,a\n2,unknown,b\n3,99,99\n4,101,a\n")
    for source in tmp_path / "t.csv", pd.read_csv(tmp_path / "t.csv", dtype=str):
        table = ja.read_table(source, missing=[-9999, "unknown", 99])
        close(table["iq"], [np.nan, np.nan, np.nan, 101])
        assert table["id"][0] == "99" and list(table["dx"].isna()) == [False, False, True, False]
        close(ja.read_table(source, missing={"iq": [-9999, "unknown"]})["iq"][2:], [99, 101])
    y = Y[:, :, 0].reshape(12, 4).copy()
    y[0, 0] = -9999
    fit = ja.anova("~ task", ja.read_table(RUNS[::2], missing=-9999), pd.DataFrame(y))
    assert list(fit.n) == [11, 12, 12, 12] and any("in 1 cell" in note for note in fit.notes)


def test_an_ambiguous_column_is_refused_only_when_it_is_used(tmp_path):
    (tmp_path / "t.csv").write_text("g;y;z\na;1;1.234\na;2;2.345\nb;4;3.456\nb;5;4.567\n")
    table = ja.read_table(tmp_path / "t.csv")
    close(ja.anova("y ~ g", table)["g"].F, 18)
    with pytest.raises(ja.InputError, match="could be decimal or one of thousands"):
        ja.anova("y ~ z", table)


def test_levels_must_be_those_of_the_table():
    assert list(ja.read_table(RUNS, levels={"run": [2, "1.0"]})["run"].cat.categories) == ["2", "1"]
    with pytest.raises(ja.InputError, match="leaves out 'high' of 'task', and lists 'hihg'"):
        ja.read_table(RUNS, levels={"task": ["low", "hihg"]})
    with pytest.raises(ja.InputError, match="maps columns to values"):
        ja.read_table(RUNS, levels=TASKS)


def test_a_sheet_with_a_column_for_each_condition(tmp_path):
    names = ["rt_low_1", "rt_low_2", "rt_high_1", "rt_high_2"]
    sheet = pd.DataFrame(Y[..., 0].reshape(6, 4), columns=names)
    sheet.to_csv(tmp_path / "t.csv", sep=";", decimal=",", index=False)
    for source in sheet.assign(subject=SUBJECTS), tmp_path / "t.csv":
        table = ja.read_table(source, repeated="rt_{task}_{run}")
        close(task_f("value ~ task * run", table), paired(Y[..., 0].mean(axis=2)))
        assert list(table["task"].cat.categories) == TASKS
        table, _ = prepare("rt ~ task", source, repeated={"task": names[::2]})
        close(task_f("rt ~ task", table), paired(Y[:, :, 0, 0]))
    with pytest.raises(ja.InputError, match="two or more columns"):
        ja.read_table(sheet, repeated="acc_{task}")


def test_numbers_and_arrays_are_averaged():
    y = Y.reshape(24, 4).copy()
    y[0, 0] = np.nan
    expected, by = paired(np.nanmean(y.reshape(Y.shape), axis=2)), ["subject", "task"]
    table = ja.average(RUNS.assign(rt=y[:, 0], word=list("uv") * 12), by)
    fit = ja.anova("rt ~ task", table, subject="subject")
    close(fit["task"].F, expected[0])
    assert (
        "Averaged 24 rows into 12 cells of subject, task, 2 in each; left out 'word'"
        in fit.notes[0]
    )
    close(task_f("y ~ task", ja.average(RUNS.assign(y=list(y)), by)), expected)
    labelled = pd.DataFrame(y, pd.MultiIndex.from_frame(RUNS), list("pqrs"))[::-1]
    for given in y, labelled, xr.DataArray(y, {"time": [0.1, 0.2, 0.3, 0.4]}, ("trial", "time")):
        table, means = ja.average(RUNS, by, given)
        assert type(means) is type(given)
        close(task_f("~ task", table if given is y else table[::-1], means), expected)


def test_images_are_averaged(folder):
    expected, by = paired(Y.mean(axis=2)), ["subject", "task"]
    table = ja.read_table(PATTERN)
    close(task_f("file ~ task", ja.average(table, by)), expected)
    close(task_f("~ task", *ja.average(RUNS, by, sorted(table["file"]))), expected)
    asked = prepare("file ~ task", PATTERN, average=True, subject="subject")
    close(task_f("file ~ task", *asked), expected)
    with pytest.warns(ja.AnovaWarning, match="weights in 'w' were averaged"):
        ja.anova("file ~ task", ja.average(table.assign(w=np.arange(24) + 1), by), weights="w")


def test_the_cells_to_average_follow_from_the_formula():
    trials = RUNS.assign(task=[0, 0, 1, 1] * 6, y=Y[..., 0].ravel(), rt=Y[..., 1].ravel())
    table, _ = prepare("y ~ task + rt", trials, average=True)
    close(table.frame["y"], Y[..., 0].mean(axis=2).ravel())
    close(table.frame["rt"], Y[..., 1].mean(axis=2).ravel())
    with pytest.raises(ja.InputError, match="subject="):
        prepare("y ~ task", trials.drop(columns="subject"), average=True)


def test_a_word_among_the_numbers_to_average_is_named():
    trials = RUNS.assign(rt=["slow", *map(str, range(23))])
    with pytest.warns(ja.AnovaWarning, match="row 0 has 'slow'.*cannot be averaged"):
        ja.average(trials, ["subject", "task"])
    with pytest.raises(ja.InputError, match="row 0 has 'slow'"):
        prepare("rt ~ task", trials, average=True)
