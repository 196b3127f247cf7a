"""Real studies from the command line, against metafor and limma."""

import nibabel as nib
import numpy as np
import pandas as pd
from support import close, fixture, shared

import jaxanova as ja

R = fixture("r_variance_studies.json")


def test_pain_studies_agree_with_metafor(command, tmp_path):
    study, expected = shared("studies", "pain21_4mm"), R["pain"]
    options = "--variances", "varcope", "--mask", study / "mask.nii.gz", "--no-report"
    code, _, errors = command("fit", study / "table.csv", "cope ~ spm", *options, "--out", tmp_path)
    assert code == 0, errors
    test = ja.load(tmp_path)["spm"]
    for name in ("F", "p", "df_den"):
        close(getattr(test, name).ravel("F")[expected["voxel"]], expected[name], 1e-7)
    (tau2,) = tmp_path.rglob("*Residual*.nii.gz")
    # The map is float32, and where the optimum is 0, metafor stops just short of it.
    close(nib.load(tau2).get_fdata().ravel("F")[expected["voxel"]], expected["tau2"], 1e-6, 1e-6)


def test_counts_agree_with_edger_and_limma(command, tmp_path):
    study, expected = shared("studies", "gse96870_rnaseq"), R["genes"]
    options = "--responses", study / "counts.csv.gz", "--counts", "--no-report", "--out", tmp_path
    code, output, errors = command("fit", study / "table.csv", "~ tissue + sex + time", *options)
    assert code == 0, errors
    assert f"Dropped {41_786 - expected['kept']:,} of 41,786 genes" in output + errors
    assert "--unequal-variances" not in output + errors
    fit = ja.load(tmp_path)
    genes = pd.Index(fit.to_frame()["response"].unique()).get_indexer(expected["gene"])
    close(fit["sex"].t[genes], expected["t"], 1e-7)
    close(fit["sex"].p[genes], expected["p"], 1e-7)
    assert np.count_nonzero(fit["sex"].adjust("fdr") < 0.05) == expected["discoveries"]
