"""`jaxanova add` puts more questions to saved results."""

import json
import os
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import stats
from support import FIXTURES, close, shared

import jaxanova as ja
from jaxanova._cli import followups
from jaxanova._saving import folder

CONTRAST = ("--contrast", "xy: a[x] - a[y]", "--no-report")
TFCE = ("--tfce", "--n-permutations", "30")


def contents(path):
    return {item.name: item.read_bytes() for item in Path(path).iterdir() if item.is_file()}


@pytest.fixture
def saved(study, command, monkeypatch, tmp_path_factory):
    """Results of a fit by relative paths, seen from another directory."""
    monkeypatch.chdir(study[0].parent)
    flags = ("--out", "out", "--no-report", "--adjust", "fdr", "--residuals", "--means", "b")
    assert command("fit", "study.csv", "file ~ a * b", *flags)[0] == 0
    monkeypatch.chdir(tmp_path_factory.mktemp("elsewhere"))
    return study[0].parent / "out"


def test_adding_gives_what_one_command_gives(saved, study, command):
    before = contents(saved)
    assert command("add", saved, *CONTRAST)[0] == 0
    code, out, _ = command("add", saved, *TFCE, "--no-report")
    assert code == 0 and "xy: " in out.split("What survives")[-1]
    flags = ("--out", "whole", "--adjust", "fdr", "--residuals", "--means", "b", *CONTRAST, *TFCE)
    assert command("fit", study[0], "file ~ a * b", *flags)[0] == 0
    added, whole = contents(saved), contents("whole")
    for files in (before, added, whole):
        manifest = json.loads(files.pop("results.json"))
        assert set(manifest["files"]) == set(files) and files.pop("fit.npz")
    assert added == whole and before.items() <= added.items()
    commands = json.loads((saved / "results.json").read_text())["record"]["commands"]
    assert [line.split()[1] for line in commands] == ["fit", "add", "add"]
    (saved / "report.html").touch()
    assert "from before" in command("add", saved, "--means", "a", "--no-report")[2]
    assert "The name 'xy' is taken" in command("add", saved, *CONTRAST)[2]


def test_contrasts_need_no_input_and_permutations_the_same(saved, study, command):
    image = study[0].parent / "image7.nii.gz"
    original = image.read_bytes()
    shutil.copy(study[0].parent / "image8.nii.gz", image)
    assert command("add", saved, *CONTRAST)[0] == 0
    before = contents(saved)
    code, _, errors = command("add", saved, *TFCE, "--no-report")
    assert code == 2 and "have changed" in errors and "image7.nii.gz" in errors
    image.unlink()
    code, _, errors = command("add", saved, *TFCE, "--no-report")
    assert code == 2 and "image7.nii.gz" in errors and contents(saved) == before
    image.write_bytes(original)
    moved = shutil.move(study[0].parent, "moved")
    assert command("add", Path(moved, "out"), *TFCE, "--permute", "xy", "--no-report")[0] == 0
    assert list(ja.load("moved/out").included["permutations"]) == ["xy"]


def test_a_change_that_no_digest_sees_is_found_by_the_numbers(study, command, monkeypatch):
    monkeypatch.setattr("jaxanova._cli.record._LARGEST_DIGESTED", 0)
    monkeypatch.chdir(study[0].parent)
    np.save("y.npy", study[2])
    flags = ("--responses", "y.npy", "--out", "out", "--no-report")
    assert command("fit", "study.csv", "~ a * b", *flags)[0] == 0
    np.save("y.npy", study[2][::-1])
    assert "have changed" in command("add", "out", "--permute", "--no-report")[2]


def test_stopping_at_any_step_leaves_whole_results(saved, command, monkeypatch):
    """Nothing is cleaned up after the stop, as if the process had been killed."""
    before, seen = contents(saved), []
    patiently = folder._patiently
    for step in range(20):
        target, left = shutil.copytree(saved, f"copy{step}"), [step]

        def stop_in_time(operation, left=left):
            left[0] -= 1
            if left[0] < 0:
                raise KeyboardInterrupt
            patiently(operation)

        with monkeypatch.context() as patch:
            patch.setattr(folder, "_patiently", stop_in_time)
            code = command("add", target, *CONTRAST)[0]
        seen.append("xy" in ja.load(target).included)
        now = contents(target)
        assert {*json.loads(now["results.json"])["files"], "results.json"} == set(now)
        assert all(now[name] == before[name] for name in before if name.endswith(".gz"))
        if code == 0:
            break
    assert code == 0 and seen[0] is False and all(seen[1:])


def test_two_commands_at_once_do_not_undo_each_other(saved, command, monkeypatch):
    estimate = followups.with_estimates

    def meanwhile(*arguments):
        monkeypatch.setattr(followups, "with_estimates", estimate)
        assert command("add", saved, "--means", "a", "--no-report")[0] == 0
        return estimate(*arguments)

    monkeypatch.setattr(followups, "with_estimates", meanwhile)
    code, _, errors = command("add", saved, *CONTRAST)
    assert code == 2 and "Another command" in errors
    assert list(ja.load(saved).included) == ["means b", "means a"]


def test_results_of_the_first_release_take_contrasts(command, tmp_path):
    old = shutil.copytree(FIXTURES / "saved_format_1", tmp_path / "old")
    before, fit = contents(old), ja.load(old)
    assert command("add", old, "--contrast", "steps: consecutive(time)", "--no-report")[0] == 0
    again, now = ja.load(old), contents(old)
    close(again.included["steps"].t, fit.means("time").contrast("consecutive").t)
    close(again.included["pairs"].p, fit.included["pairs"].p)
    close(again.included["null"]["time"].p_fwe, fit.included["null"]["time"].p_fwe)
    assert all(now[name] == before[name] for name in set(before) - {"fit.npz", "results.json"})
    assert "Run jaxanova fit" in command("add", old, "--permute")[2]


def test_a_real_study_from_its_folder_alone(command, tmp_path):
    images = shared("studies", "woo_pain_4mm", "images")
    pattern = os.path.join(images, "{condition}_sub_{subject}.nii.gz")
    flags = ("--subject", "subject", "--out", tmp_path, "--no-report")
    assert command("fit", pattern, "file ~ condition", *flags)[0] == 0
    pain = ("--contrast", "pain: condition[heat] - condition[warmth]")
    code, out, errors = command("add", tmp_path, *pain, "--tfce", "--n-permutations", "40")
    assert code == 0 and not errors

    def read(condition):
        return np.array([nib.load(f).get_fdata() for f in sorted(images.glob(f"{condition}_*"))])

    def saved_map(statistic):
        return nib.load(tmp_path / f"contrast-pain_stat-{statistic}_statmap.nii.gz").get_fdata()

    inside = np.isfinite(saved_map("t"))
    expected = stats.ttest_rel(read("heat")[:, inside], read("warmth")[:, inside])
    assert inside.sum() == 27_228
    close(saved_map("t")[inside], expected.statistic, 1e-6)
    close(saved_map("p")[inside], expected.pvalue, 1e-6)
    surviving = int((saved_map("pTfce") <= 0.05).sum())
    answer = out.split("TFCE")[-1]
    assert surviving > 1000 and f"pain: {surviving:,} voxels" in answer and "8.90" in answer
    page = (tmp_path / "report.html").read_text()
    assert "TFCE" in page and "jaxanova add" in page and "condition[heat]" in page
    assert not [
        note for note in ja.load(tmp_path).notes if "Analysed" not in note and "match" not in note
    ]
