"""Saved results: maps, names, opening them again, and that nothing is lost."""

import errno
import json
import os
import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from support import AFFINE, FIXTURES, close, repeated, two_way

import jaxanova as ja
from jaxanova._saving import folder, saving

sys.path.append(str(FIXTURES))

TABLE, Y = two_way()


def contents(path):
    return {item.name: item.read_bytes() for item in path.iterdir() if item.is_file()}


def test_maps_carry_their_intents_and_codes(tmp_path):
    table, y = repeated(responses=24)
    y[:, 0] += 1e5 * (table["group"] == "g0")
    images = [nib.Nifti1Image(row.reshape(2, 3, 4), AFFINE) for row in y]
    images[0].set_sform(AFFINE, "mni")
    images[0].set_qform(AFFINE, "scanner")
    fit = ja.anova(
        "~ group * time", table, images, subject="id", mask=np.arange(24).reshape(2, 3, 4) < 20
    )
    fit.save(tmp_path, include={"pairs": fit.means("group").contrast()})
    expected = {
        "group_stat-F": (4, 1, 11),
        "groupByTime_stat-F": (0, 0, 0),
        "groupByTime_stat-z": (5, 0, 0),
        "Intercept_stat-p": (22, 0, 0),
        "pairs_stat-t": (3, 11, 0),
        "pairs_stat-effect": (1001, 0, 0),
    }
    for name, intent in expected.items():
        image = nib.load(tmp_path / f"contrast-{name}_statmap.nii.gz")
        assert (
            tuple(image.header[key] for key in ("intent_code", "intent_p1", "intent_p2")) == intent
        )
        assert (image.header["sform_code"], image.header["qform_code"], image.ndim) == (4, 1, 3)
        assert np.isnan(image.get_fdata()[1, 2]).all()
    assert 0 < fit["group"].p[0, 0, 0] < 1e-45
    close(
        nib.load(tmp_path / "contrast-group_stat-p_statmap.nii.gz").get_fdata(),
        fit["group"].p,
        1e-6,
    )
    record = json.loads((tmp_path / "results.json").read_text())
    assert {*record["files"], "results.json"} == set(contents(tmp_path))
    assert record["format_version"] == 2 and record["versions"]["numpy"] == np.__version__


def test_users_names_stay_text(tmp_path):
    table = TABLE.rename(columns={"a": "../x", "b": "a/b", "age": "A b", "w": "=1+1"})
    formula = "~ `../x` + `a/b` + `A b` + `=1+1`"
    fit = ja.anova(formula, table, nib.Nifti1Image(Y.T.reshape(1, 2, 3, 40), AFFINE))
    fit.save(tmp_path / "maps", include={"../../up": fit.means("a/b")})
    files = json.loads((tmp_path / "maps/results.json").read_text())["files"]
    labels = {about["term"]: name.split("_")[0] for name, about in files.items() if "term" in about}
    assert [labels[term] for term in fit.terms] == [
        f"contrast-{s}" for s in ("x", "aB", "AB2", "11")
    ]
    assert [item.name for item in tmp_path.iterdir()] == ["maps"]
    ja.anova(formula, table, pd.DataFrame(Y[:, :2], columns=["@cmd", "-1"])).save(
        tmp_path / "tables"
    )
    cells = pd.read_csv(tmp_path / "tables/anova.csv", dtype=str)
    assert set(cells["response"]) == {"'@cmd", "-1"} and "'=1+1" in set(cells["term"])


def test_results_open_in_another_basis(tmp_path):
    """Another linear algebra library may choose another basis of the same model."""
    fit = ja.anova("~ a * b + age", TABLE, Y, weights="w", center=True)
    pairs = fit.means("a", by="b").contrast(adjust="tukey")
    fit.save(tmp_path, include={"pairs": pairs})
    arrays = dict(np.load(tmp_path / "fit.npz"))
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(7, 7)))[0]
    arrays["model/basis 0"] = arrays["model/basis 0"] @ turn
    arrays["fit/coordinates"] = turn.T @ arrays["fit/coordinates"]
    np.savez(tmp_path / "fit.npz", **arrays)
    again = ja.load(tmp_path)
    close(again.included["pairs"].p, pairs.p)
    close(again.means("b").t, fit.means("b").t)
    close(again.fitted(), fit.fitted())


def test_format_one_opens_whole(tmp_path):
    """make_saved_result.py wrote the fixture for the first release. Never write it again."""
    from make_saved_result import study

    fit, included = study()
    old = ja.load(shutil.copytree(FIXTURES / "saved_format_1", tmp_path / "old"))
    pd.testing.assert_frame_equal(old.to_frame(), fit.to_frame(), rtol=1e-9)
    close(old["time"].multivariate.wilks.p, fit["time"].multivariate.wilks.p)
    close(old.means("group", by="time").se, fit.means("group", by="time").se)
    pd.testing.assert_frame_equal(
        old.included["pairs"].to_frame(), included["pairs"].to_frame(), rtol=1e-9
    )
    # Format 1's permutations are of the F without a sphericity correction.
    pd.testing.assert_frame_equal(
        old.included["null"]["time"].clusters(),
        study("none")[1]["null"]["time"].clusters(),
        check_dtype=False,
    )
    close(old.to_image(old["time"].z).affine, AFFINE)
    assert any("'s02' lacks" in note for note in old.notes)


def test_format_one_with_gaps_opens_whole_and_asks_for_a_refit(tmp_path):
    """The first release wrote this fixture too. It centred a lone power before squaring."""
    from make_saved_result import TABLE, gappy

    old = ja.load(shutil.copytree(FIXTURES / "saved_format_1_gaps", tmp_path / "old"))
    centred = TABLE.assign(x=(TABLE["age"] - 3) ** 2)
    expected = ja.anova("~ group * time + x", centred, gappy(), subject="id")
    close(old.to_frame()[["ss", "df", "p"]], expected.to_frame()[["ss", "df", "p"]])
    close(old["time"].multivariate.wilks.p, expected["time"].multivariate.wilks.p)
    old.save(tmp_path / "again")
    for fit in (old, ja.load(tmp_path / "again")):
        for ask in (fit.means, fit.fitted, lambda fit=fit: fit["group"].t):
            with pytest.raises(ja.InputError, match="format 1.*Refit"):
                ask()


@pytest.mark.parametrize("name", sorted(p.name for p in FIXTURES.glob("saved_format_2/*")))
def test_format_two_opens_whole(name, tmp_path):
    """make_saved_result.py wrote the fixtures. Never write them again."""
    from make_saved_result import every_model

    fit, included = every_model(name)
    old = ja.load(shutil.copytree(FIXTURES / "saved_format_2" / name, tmp_path / "old"))
    pairs = [(old, fit), (old.means("time", by="group"), fit.means("time", by="group"))]
    for theirs, ours in [*pairs, (old.included["pairs"], included["pairs"])]:
        pd.testing.assert_frame_equal(theirs.to_frame(), ours.to_frame(), rtol=1e-6, atol=1e-9)
    if "null" in included:
        close(old.included["null"]["group"].p_fwe, included["null"]["group"].p_fwe)


def test_a_saved_p_map_keeps_what_its_threshold_keeps(tmp_path):
    fit = ja.anova("~ a", TABLE, nib.Nifti1Image(Y.T.reshape(1, 2, 3, 40), AFFINE))
    null = fit.permute(n_permutations=20)
    fit.save(tmp_path, include={"null": null})
    stored = nib.load(tmp_path / "contrast-a_stat-pPermutation_statmap.nii.gz")
    assert (null["a"].p == 0.05).any()
    for values in (stored.get_fdata(), np.asarray(stored.dataobj)):
        assert np.array_equal(values <= 0.05, null["a"].p <= 0.05)


def test_what_cannot_be_opened(tmp_path):
    with pytest.raises(FileNotFoundError, match="no saved results"):
        ja.load(tmp_path)
    ja.anova("y ~ a", TABLE).save(tmp_path)
    with pytest.raises(ja.InputError, match="saved results do not hold"):
        ja.load(tmp_path).permute()
    np.savez(tmp_path / "fit.npz", x=np.array([{}]))
    with pytest.raises(ja.InputError, match="damaged"):
        ja.load(tmp_path)
    (tmp_path / "results.json").write_text('{"format_version": 99}')
    with pytest.raises(ja.InputError, match="newer jaxanova"):
        ja.load(tmp_path)


def test_overwriting_touches_only_our_files(tmp_path):
    out, fit = tmp_path / "out", ja.anova("~ a * b", TABLE, Y)
    fit.save(out, include={"old": fit.means("a")})
    (out / "notes.txt").write_text("mine")
    (tmp_path / "outside.txt").write_text("mine")
    record = json.loads((out / "results.json").read_text())
    record["files"] |= {"../outside.txt": {}, str(tmp_path / "outside.txt"): {}}
    (out / "results.json").write_text(json.dumps(record))
    with pytest.raises(ja.InputError, match="--overwrite"):
        fit.save(out)
    fit.save(out, overwrite=True)
    assert set(contents(out)) == {"anova.csv", "fit.npz", "notes.txt", "results.json"}
    assert (tmp_path / "outside.txt").exists()
    (out / "residuals.csv").write_text("mine")
    before = contents(out)
    with pytest.raises(ja.InputError, match="residuals.csv, which jaxanova did not write"):
        fit.save(out, overwrite=True, residuals=True)
    assert contents(out) == before and len(list(out.iterdir())) == 5


def test_a_full_disk_harms_nothing(tmp_path, monkeypatch):
    ja.anova("~ a", TABLE, Y).save(tmp_path / "old")
    before = contents(tmp_path / "old")

    def full(path, content):
        folder.write_file(path, b"a part")
        if path.name == "results.json":
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(saving, "write_file", full)
    for name in ("old", "new"):
        with pytest.raises(OSError, match="No space"):
            ja.anova("~ b", TABLE, Y).save(tmp_path / name, overwrite=True)
    assert contents(tmp_path / "old") == before
    assert sorted(path.name for path in tmp_path.rglob("*")) == sorted([*before, "old"])


KILLED = """
import os, shutil, sys
from pathlib import Path
from jaxanova._saving import folder

source, target, steps = Path(sys.argv[1]), Path(sys.argv[2]), [int(sys.argv[3])]
def die(event, _):
    if event in ("os.rename", "os.remove", "shutil.copyfile"):
        steps[0] -= 1
        if steps[0] < 0:
            os._exit(9)
sys.addaudithook(die)
with folder.staged(target, True) as stage:
    for item in source.iterdir():
        shutil.copyfile(item, stage / item.name)
"""


def test_a_kill_at_any_step_leaves_one_whole_result(tmp_path):
    old = ja.anova("~ a", TABLE, Y)
    old.save(tmp_path / "old", include={"means": old.means("a")})
    ja.anova("~ b", TABLE, Y).save(tmp_path / "new")
    whole, seen = {name: contents(tmp_path / name) for name in ("old", "new")}, []
    for step in range(30):
        target = shutil.copytree(tmp_path / "old", tmp_path / f"target{step}")
        code = subprocess.run(
            [sys.executable, "-c", KILLED, tmp_path / "new", target, str(step)]
        ).returncode
        assert not (target / "results.json").exists() or contents(target) in whole.values()
        seen.append("old" if ja.load(target).terms == ("a",) else "new")
        assert contents(target) == whole[seen[-1]]
        old.save(target, overwrite=True)
        assert len(os.listdir(target)) == 3
        if code == 0:
            break
    assert code == 0 and seen.count("old") > 2 and seen.count("new") > 2
