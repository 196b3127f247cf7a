"""Faults are found before the long part, and a finished fit is saved whatever follows."""

import io
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from support import AFFINE, close

import jaxanova as ja
from jaxanova._cli import fit as fit_command
from jaxanova._cli import reading
from jaxanova._report import files

FIT = ("fit", "study.csv", "file ~ a * b", "--out", "out", "--no-report")


@pytest.fixture(autouse=True)
def in_the_study(study, monkeypatch):
    monkeypatch.chdir(study[0].parent)


def failing(error):
    def fail(*arguments, **options):
        raise error

    return fail


def is_saved():
    close(ja.load("out")["a"].F, ja.anova("file ~ a * b", "study.csv")["a"].F)
    return Path("out/contrast-a_stat-F_statmap.nii.gz").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--contrast a[x]-a[q]", "no level of 'a' named 'q'"),
        ("--contrast control(a,control=q)", "'q'"),
        ("--contrast consecutive(a,adjust=tukey)", "for all pairwise"),
        ("--contrast pairwise(a,adjust=tuky)", "adjust must be one of"),
        ("--contrast pairwise(a,adjust=tukey) --alternative less", "two-sided"),
        ("--means c", "'c'"),
        ("--means a --at age=3", "'age'"),
        ("--permute c", "no term or contrast 'c'"),
        ("--cluster-threshold 3.1", "pass --cluster-threshold 0.001"),
        ("--cluster-threshold 5", "--cluster-threshold is an uncorrected p"),
        ("--n-permutations 1", "--n-permutations must be"),
        ("--whole-blocks", "--whole-blocks needs --blocks"),
        ("--blocks site", "no column 'site'"),
        ("--tfce --neighbours none.gii", "none.gii"),
        ("--neighbours 18", "--neighbours applies only with --cluster-threshold or --tfce"),
        ("--checkpoint study.csv", "not a checkpoint"),
        ("--checkpoint none/run.npz", "none/run.npz"),
        ("--atlas none.nii", "none.nii"),
        ("--background none.nii", "none.nii"),
        ("--multivariate", "--subject"),
        ("--counts", "--responses"),
        ("--checkpoint out", "outside the folder"),
        ("--blocks a", "constant within blocks"),
        ("--unequal-variances a --effect-size eta2", "partial_eta2"),
    ],
)
def test_faults_are_found_before_any_image_is_read(flags, message, command, monkeypatch):
    monkeypatch.setattr("jaxanova._analysis.image_selection.open_study", failing(AssertionError))
    code, _, errors = command(*FIT, *flags.split())
    assert code == 2 and message in errors and errors.count("\n") == 1
    assert not Path("out").exists()


def test_the_folder_and_the_neighbours_are_checked_before_the_fit(command, monkeypatch):
    assert command(*FIT)[0] == 0
    monkeypatch.setattr(reading, "fit_joined", failing(AssertionError))
    nib.save(nib.Nifti1Image(np.ones((4, 5, 3), "f4"), AFFINE), "mask.nii.gz")
    for flags, message in {
        "--out . --overwrite": "mask.nii.gz, which jaxanova did not write",
        "--overwrite --mask out/mask.nii.gz": "mask.nii.gz, which this analysis reads",
        "--overwrite --tfce --neighbours 7": "7",
    }.items():
        code, _, errors = command(*FIT, *flags.split())
        assert code == 2 and message in errors
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(total=9e9, free=1000))
    code, _, errors = command(*FIT, "--overwrite")
    assert code == 2 and "Make room" in errors


def test_overwriting_spares_an_earlier_output_that_is_now_the_input(command):
    assert command(*FIT, "--residuals")[0] == 0
    before = Path("out/residuals.nii.gz").read_bytes()
    again = ("fit", "study.csv", "~ age", "--responses", "out/residuals.nii.gz", *FIT[3:])
    assert command(*again, "--overwrite")[0] == 0
    assert Path("out/residuals.nii.gz").read_bytes() == before
    assert ja.load("out").terms == ("age",) and not Path("out/fitted.nii.gz").exists()


class BrokenPipe(io.StringIO):
    write = failing(BrokenPipeError())


@pytest.mark.parametrize("stream", [None, BrokenPipe()])
def test_a_closed_terminal_loses_nothing(stream, command, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        patch.setattr(sys, "stderr", stream)
        code = command(*FIT, "--n-permutations", "20", "--progress")[0]
    assert code == 0 and is_saved() and "permutations" in ja.load("out").included


def test_a_failure_in_printing_or_drawing_loses_nothing(command, monkeypatch):
    monkeypatch.setattr(fit_command, "as_text", failing(ValueError("no font")))
    monkeypatch.setattr(files, "page", failing(ValueError("no ink")))
    code, out, errors = command(*FIT[:-1])
    assert code == 0 and is_saved() and "no font" in errors and "no ink" in errors
    assert "Wrote out\n" in out


def test_interrupting_the_report_loses_nothing(command, monkeypatch):
    monkeypatch.setattr(files, "page", failing(KeyboardInterrupt()))
    code, _, errors = command(*FIT[:-1])
    assert code == 130 and is_saved() and "saved in out" in errors


@pytest.mark.parametrize("error", [MemoryError(), ja.InputError("Pass variance_groups='g'.")])
def test_failed_permutations_leave_the_fit(error, command, monkeypatch):
    monkeypatch.setattr("jaxanova._resampling.permuting.permute", failing(error))
    code, _, errors = command(*FIT, "--contrast", "c: a[x] - a[y]", "--tfce")
    assert code == 2 and is_saved() and list(ja.load("out").included) == ["c"]
    assert "out takes it from there" in errors and (
        "--memory" in errors or "--variance-groups g" in errors
    )


def test_a_run_that_fails_does_not_replace_finished_results(command, monkeypatch):
    assert command(*FIT, "--means", "a")[0] == 0
    monkeypatch.setattr("jaxanova._resampling.permuting.permute", failing(MemoryError()))
    code, _, errors = command(*FIT, "--overwrite", "--tfce")
    assert code == 2 and "out-fit-1" in errors and ja.load("out-fit-1").terms == ("a", "b", "a:b")
    assert list(ja.load("out").included) == ["means a"]
