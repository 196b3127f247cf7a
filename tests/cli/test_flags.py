"""The flags that prepare a study or choose its variances give what Python, or SciPy, gives."""

import json
import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import AFFINE, close, repeated, two_way, write_images

import jaxanova as ja
from jaxanova._cli import values


@pytest.fixture
def fitted(command, tmp_path, monkeypatch):
    """Run `fit` in a folder of its own, and open what it saved."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code, _, errors = command("fit", *arguments, "--out", "out", "--overwrite", "--no-report")
        assert code == 0 and not errors, errors
        return ja.load("out")

    return run


def test_lists_may_hold_intervals_and_quoted_commas():
    assert values.list_setting('g=(0, 5], (5, 10],"a, b",c') == (
        "g",
        ["(0, 5]", "(5, 10]", "a, b", "c"],
    )
    assert values.missing_codes("-9,-99") == (None, ["-9", "-99"])


def test_a_sheet_with_codes_exclusions_and_ordered_levels(fitted):
    y = np.random.default_rng(0).normal(50, 5, (10, 2)).round(1)
    sheet = pd.DataFrame({"id": [f"{i:02}" for i in range(10)], "pre": y[:, 0], "post": y[:, 1]})
    sheet.loc[3, "post"] = -9999
    sheet.to_csv("sheet.csv", index=False)
    flags = ["--repeated", "time=pre,post", "--exclude", "id=07,08", "--levels", "time=post,pre"]
    fit = fitted("sheet.csv", "score ~ time", *flags)
    assert any("pass --missing=-9999" in note for note in fit.notes)
    fit = fitted("sheet.csv", "score ~ time", *flags, "--missing", "-9999,-888")
    close(fit["time"].F, stats.ttest_rel(*np.delete(y, [3, 7, 8], 0).T).statistic ** 2)
    assert list(fit.means("time").labels["time"]) == ["post", "pre"]
    notes = " ".join(fit.notes)
    assert "-9999" in notes and "07" in notes and "'03'" in notes
    assert "leave out --subject and use the formula 'score ~ time + (1 | id)'" in notes
    record = json.loads(Path("out/results.json").read_text())
    assert record["record"]["commands"][0].startswith("jaxanova fit sheet.csv 'score ~ time' --")


def test_runs_in_a_folder_are_averaged_smoothed_and_reduced_to_regions(fitted):
    y = np.random.default_rng(0).normal(size=(6, 2, 2, 4, 5, 3)).astype("f4")
    for subject, task, run in np.ndindex(6, 2, 2):
        name = f"sub-0{subject}_{'ab'[task]}_run{run}.nii.gz"
        nib.save(nib.Nifti1Image(y[subject, task, run], AFFINE), name)
    study = ("sub-{subject}_{task}_run{run}.nii.gz", "file ~ task", "--subject", "subject")
    means = y.mean(axis=2, dtype=float)
    paired = stats.ttest_rel(means[:, 0], means[:, 1]).statistic
    close(fitted(*study, "--average")["task"].F, paired**2, 1e-4, 1e-6)

    table = {"subject": np.repeat(list("uvwxyz"), 2), "task": list("ab" * 6)}
    images = [nib.Nifti1Image(volume, AFFINE) for volume in means.reshape(12, 4, 5, 3)]
    smoothed = ja.anova("~ task", table, ja.smooth(images, 5), subject="subject")
    fit = fitted(*study, "--average", "--smooth", "5")
    close(fit["task"].F, smoothed["task"].F, 1e-4, 1e-6)
    assert "5 mm" in " ".join(fit.notes)

    atlas = np.repeat([1, 2], 30).reshape(4, 5, 3)
    nib.save(nib.Nifti1Image(atlas.astype("i2"), AFFINE), "atlas.nii.gz")
    Path("names.tsv").write_text("index\tname\n1\tfront\n2\tback\n")
    fit = fitted(*study, "--average", "--regions", "atlas.nii.gz", "--labels", "names.tsv")
    back = means[:, :, atlas == 2].mean(axis=-1)
    close(fit.table("back").loc["task", "F"], stats.ttest_rel(*back.T).statistic ** 2, 1e-4)


def test_contrasts_may_name_intervals_and_share_a_terms_name(fitted):
    table, _ = two_way()
    table["a"] = table["a"].map({"x": "(0, 5]", "y": "(5, 10]", "z": "(10, 20]"})
    table.to_csv("t.csv", index=False)
    asked = [
        "age: age",
        "up: a[(5, 10]] - a[(0, 5]]",
        "d: control(a, control=(0, 5], adjust=dunnett)",
    ]
    flags = [part for text in asked for part in ("--contrast", text)]
    fit = fitted("t.csv", "y ~ a + age", *flags, "--permute", "age", "--n-permutations", "20")
    close(fit.included["age contrast"].t ** 2, [fit["age"].F])
    assert list(fit.included["permutations"]) == ["age", "age contrast"]
    expected = fit.means("a").contrast("control", control="(0, 5]", adjust="dunnett")
    close(fit.included["d"].p, expected.p)
    close(fit.included["up"].t, expected.t[-1:])


def test_variances(fitted, study):
    path, table, y = study
    welch = fitted(path, "file ~ b", "--unequal-variances", "b")
    halves = [y[table["b"] == level].astype(float) for level in "uv"]
    close(welch["b"].p, stats.ttest_ind(*halves, equal_var=False).pvalue, 1e-6)
    for flags, moderate in (([], True), (["trend"], "trend")):
        expected = ja.anova("file ~ b", path, moderate=moderate)["b"].p
        close(fitted(path, "file ~ b", "--moderate", *flags)["b"].p, expected)
    table["varcope"] = write_images(path.parent, 0.2 + y[::-1] ** 2, "_var.nii.gz")
    table.to_csv(path, index=False)
    known = fitted(path, "file ~ b", "--variances", "varcope")
    close(known["b"].p, ja.anova("file ~ b", path, variances="varcope")["b"].p)
    notes = " ".join(fitted(path, "file ~ b", "--weights", "varcope").notes)
    assert "leave out --weights and give them to --variances" in notes


def test_counts(fitted, command):
    rng, table = np.random.default_rng(0), repeated(groups=(2, 2), time=2)[0]
    table["sample"] = [f"S{i}" for i in range(8)]
    depth = rng.uniform(1, 2, (8, 1))
    counts = rng.poisson(depth * np.r_[np.full(20, 0.5), np.geomspace(40, 4000, 280)])
    genes = pd.DataFrame(counts, table["sample"]).add_prefix("g")
    genes[::-1].T.rename_axis("gene").to_csv("counts.csv")
    table.drop(columns="id").to_csv("t.csv", index=False)
    study = ("t.csv", "~ group", "--responses", "counts.csv")
    assert "For sequencing counts, pass --counts." in " ".join(fitted(*study).notes)
    fit = fitted(*study, "--counts")
    log_cpm, weights = ja.voom("~ group", table, counts[:, 20:])
    close(
        fit["group"].p,
        ja.anova("~ group", table, log_cpm, weights=weights, moderate=True)["group"].p,
    )
    assert "Dropped 20 of 300 genes" in fit.notes[0] + fit.notes[1]
    assert "(1 | subject)" in command("fit", *study, "--counts", "--subject", "sample")[2]


def test_what_is_saved_and_reported_names_flags(command, study, tmp_path):
    path, table, _ = study
    table.assign(site=table["b"], ones=np.resize([1, 2, 3], 40)).to_csv(path, index=False)
    nib.save(nib.Nifti1Image(np.ones((4, 5, 3), "i2"), AFFINE), tmp_path / "atlas.nii")
    anatomy = ["--atlas", tmp_path / "atlas.nii", "--background", tmp_path / "atlas.nii"]
    flags = ["--blocks", "site", "--n-permutations", "20", "--out", tmp_path / "out", *anatomy]
    code, out, _ = command("fit", path, "file ~ a * age + ones", *flags)
    assert code == 0
    for text in (
        out,
        *((tmp_path / "out" / n).read_text() for n in ("results.json", "report.html")),
    ):
        assert "--center" in text and "--factor" in text and "site" in text
        assert not re.search(
            r"\b(center|factors|blocks|variance_groups)=", text.split("<script")[0]
        )
