"""The command line, the demo and the report."""

import html
import json
import re
import subprocess
import sys

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from support import AFFINE, close, repeated

import jaxanova as ja
from jaxanova._analysis.fit import results_of
from jaxanova._cli.demo import PLANTED


def test_help_imports_nothing_heavy():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxanova", "fit", "--help"],
        capture_output=True,
        text=True,
    )
    assert "--ss-type" in run.stdout
    assert not {"jax", "numpy", "pandas"} & set(re.findall(r"\| +(\w+)\n", run.stderr))


def test_a_plain_table_needs_no_folder(command, study):
    code, out, _ = command(
        "fit",
        study[0],
        "y ~ a * b",
        "--ss-type",
        "II",
        "--contrast",
        "pairwise(a, adjust=tukey)",
        "--effect-size",
        "eta2",
    )
    fit = ja.anova("y ~ a * b", study[0], ss_type=2)
    assert code == 0 and repr(fit) in out and repr(fit.means("a").contrast(adjust="tukey")) in out
    assert f"{fit['a'].effect_size('eta2'):.6g}" in out


def test_flags_mirror_the_options(command, study, tmp_path):
    flags = (
        "--ss-type 1 --weights w --center-at age=35 --means a --at age=50 --effect-size "
        "partial_eta2 --adjust fdr --n-permutations 50 --seed 4 --tfce --cluster-threshold "
        "0.01 --neighbours 18 --blocks b --permute a diff --across-terms --alternative greater "
        "--no-report --progress"
    )
    contrasts = [
        "--contrast",
        "diff: a[x] - a[y]",
        "--contrast",
        "trend:age",
        "--contrast",
        "pairs: control(a | b, control=y)",
    ]
    code, _, err = command(
        "fit", study[0], "file ~ a * age + b", "--out", tmp_path / "out", *flags.split(), *contrasts
    )
    assert code == 0 and "50/50" in err
    fit = ja.anova("file ~ a * age + b", study[0], ss_type=1, weights="w", center={"age": 35})
    diff = fit.contrast("a[x] - a[y]", at={"age": 50}, alternative="greater")
    options = {"seed": 4, "tfce": True, "cluster_threshold": 0.01, "neighbours": 18, "blocks": "b"}
    null = fit.permute(["a", {"diff": diff}], n_permutations=50, across_terms=True, **options)
    expected = {
        "aByAge_stat-z": fit["a:age"].z,
        "a_stat-pFdr": fit["a"].adjust("fdr"),
        "a_stat-partialEta2": fit["a"].effect_size(),
        "a_stat-pTfce": null["a"].p_tfce,
        "meansAY_stat-effect": fit.means("a", at={"age": 50}).estimate[1],
        "diff_stat-t": diff.t[0],
        "diff_stat-p": diff.p[0],
        "diff_stat-pClusterMass": null["diff"].p_cluster_mass,
        "trend_stat-z": fit.means(slope="age").z[0],
        "pairsZMinusYV_stat-effect": fit.contrast("a[z] - a[y]", at={"age": 50}).estimate[0],
    }
    for name, values in expected.items():
        close(nib.load(tmp_path / f"out/contrast-{name}_statmap.nii.gz").get_fdata(), values, 1e-6)


def test_a_wide_file_and_a_four_d_image(command, tmp_path):
    table, y = repeated()
    table.assign(row=[f"r{i}" for i in range(39)]).to_csv(tmp_path / "table.csv", index=False)
    pd.DataFrame(y, [f"r{i}" for i in range(39)], list("pqrs"))[::-1].to_csv(tmp_path / "wide.csv")
    nib.save(nib.Nifti1Image(y.T.reshape(2, 2, 1, 39), AFFINE), tmp_path / "all.nii")
    for name in ("wide.csv", "all.nii"):
        flags = [
            "--responses",
            tmp_path / name,
            "--out",
            tmp_path / name[:3],
            "--subject",
            "id",
            "--multivariate",
            "--no-report",
        ]
        assert command("fit", tmp_path / "table.csv", "~ group * time", *flags)[0] == 0
    test = ja.anova("~ group * time", table, y, subject="id")["time"]
    tidy = pd.read_csv(tmp_path / "wid/anova.csv").query("term == 'time'")
    assert list(tidy["response"]) == list("pqrs")
    close(tidy[["p", "wilks_p"]].T, [test.p, test.multivariate.wilks.p])
    close(
        nib.load(tmp_path / "all/contrast-time_stat-p_statmap.nii.gz").get_fdata().ravel(),
        test.p,
        1e-6,
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["file ~ aa", "--out", "out"], "Did you mean 'a'"),
        (["file ~ a"], "--out DIR"),
        (["file ~ a", "--out", "out", "--contrast", "c: a[x] - a[q]"], "'x', 'y', 'z'"),
        (["file ~ a", "--out", "out", "--mask", "none.nii"], "none.nii"),
        (["file ~ a", "--out", "out", "--device", "abacus"], "device must be"),
        (["file ~ a", "--out", "out", "--random", "a", "--tfce"], "no valid permutation"),
        (["nothing ~ a", "--out", "."], "already holds files"),
        (["nothing ~ a", "--out", "study.csv/out"], "not a folder"),
    ],
)
def test_bad_input_exits_two(arguments, message, command, study, monkeypatch):
    monkeypatch.chdir(study[0].parent)
    code, _, err = command("fit", "study.csv", *arguments)
    assert code == 2 and message in err and err.count("\n") == 1
    assert not (study[0].parent / "out").exists()


def test_without_the_plot_extra_maps_are_still_written(command, study, tmp_path, monkeypatch):
    for name in ("nilearn", "matplotlib"):
        monkeypatch.setitem(sys.modules, name, None)
    code, _, err = command("fit", study[0], "file ~ a", "--out", tmp_path / "out")
    assert code == 0 and 'pip install ".[plot]"' in err and err.count("\n") == 1
    assert ja.load(tmp_path / "out").terms == ("a",)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        ja.load(tmp_path / "out").report(tmp_path / "report.html")


def test_the_demo_finds_what_it_planted(command, tmp_path):
    code, out, _ = command("demo", "--out", tmp_path / "demo")
    assert code == 0 and "simulated" in out and "Error(subject:load)" in out
    saved = ja.load(tmp_path / "demo")
    null = saved.included["permutations"]
    assert not [note for note in results_of(saved).notes if note.advice]
    for term, where in PLANTED.items():
        found = null[term].clusters().query("p_cluster_mass < 0.05")
        assert (
            len(found) == 1
            and np.linalg.norm(found[["x_mm", "y_mm", "z_mm"]].to_numpy() - where) < 10
        )
    page = (tmp_path / "demo/report.html").read_text()
    text = html.unescape(re.sub(r"(?s)<(script|style).*?</\1>|<[^>]*>", "", page))
    for phrase in (
        "simulated",
        "Type III",
        "Greenhouse-Geisser",
        "1,000 arrangements",
        "seed 0",
        "p < 0.001",
    ):
        assert phrase in text
    assert "TFCE" not in text and "false discovery" not in text
    assert "simulated.csv" in json.loads((tmp_path / "demo/results.json").read_text())["files"]
    more = ["--permute", "patients", "--n-permutations", "20", "--no-report"]
    assert command("add", tmp_path / "demo", *more)[0] == 0
    assert (tmp_path / "demo/simulated.nii.gz").exists()
