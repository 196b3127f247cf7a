"""Real studies and public format samples."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import io, stats
from support import close, fixture, shared

import jaxanova as ja
from jaxanova._analysis.fit import results_of
from jaxanova._images.formats import open_image
from jaxanova._tables.tables import as_table


def test_wager_gives_the_square_of_the_reference_t(command, tmp_path):
    study = shared("studies", "wager_emotionreg")
    assert (
        command(
            "fit",
            study / "table.csv",
            "file ~ reappraisal_success",
            "--out",
            tmp_path,
            "--no-report",
        )[0]
        == 0
    )
    f = nib.load(tmp_path / "contrast-reappraisalSuccess_stat-F_statmap.nii.gz").get_fdata()
    t, mask = (
        nib.load(study / "reference" / name).get_fdata().squeeze()
        for name in ("ols_tmap_0002.img", "mask.img")
    )
    inside = (mask > 0) & np.isfinite(f)
    assert (np.isfinite(f).sum(), inside.sum()) == (75_919, 31_079)
    close(f[inside], t[inside] ** 2, 1e-6, 1e-9)


def test_woo_gives_the_squares_of_paired_t(command, tmp_path):
    study = shared("studies", "woo_pain_4mm")
    assert (
        command(
            "fit",
            study / "table.csv",
            "file ~ task * intensity",
            "--subject",
            "subject",
            "--out",
            tmp_path,
            "--no-report",
        )[0]
        == 0
    )
    table = pd.read_csv(study / "table.csv").sort_values(["subject", "task", "intensity"])
    y = np.array([nib.load(study / name).get_fdata() for name in table["file"]])
    inside = (y != 0).all(axis=0)
    for name, weights in {
        "task": [1, 1, -1, -1],
        "intensity": [1, -1, 1, -1],
        "taskByIntensity": [1, -1, -1, 1],
    }.items():
        f = nib.load(tmp_path / f"contrast-{name}_stat-F_statmap.nii.gz").get_fdata()
        assert (np.isfinite(f) == inside).all()
        close(
            f[inside],
            stats.ttest_1samp(weights @ y[:, inside].reshape(59, 4, -1), 0).statistic ** 2,
            1e-6,
        )


def agrees_with_afex(fit, index, expected):
    for term, f, p in zip(expected["term"], expected["F"], expected["p"], strict=True):
        close(fit.table(index).loc[results_of(fit).plan.term(term).label, ["F", "p"]], [f, p], 1e-8)


def test_genes_agree_with_afex():
    study, genes = shared("studies", "gse96870_rnaseq"), fixture("r_studies.json")["genes"]
    counts = pd.read_csv(study / "counts.csv.gz", index_col=0, usecols=["sample", *genes])
    fit = ja.anova(
        "~ sex * time * tissue", study / "table.csv", np.log2(counts + 1)[::-1], subject="subject"
    )
    for gene, expected in genes.items():
        agrees_with_afex(fit, gene, expected)


def test_tents_agree_with_afex_and_show_their_outlier():
    study = shared("studies", "afni_class_cases")
    table = pd.read_csv(study / "table.csv")
    files = [
        f"{study / file}[{brick}]"
        for file, brick in zip(table["file"], table["subbrick"], strict=True)
    ]
    fit = ja.anova(
        "~ id_prefix * tent",
        table,
        files,
        subject="subject",
        factors="tent",
        mask=np.ones((3, 3, 3)),
    )
    for expected in fixture("r_studies.json")["voxels"]:
        agrees_with_afex(fit, expected["index"], expected)
    found = fit.outliers()
    assert found["outlier"].iloc[0] and "SS004" in found["name"].iloc[0]
    others = found[~found["name"].str.contains("SS004")]
    assert found["distance"].iloc[0] > 10 * others["distance"].max()


@pytest.mark.parametrize("name", ["MVM.tbl", "dataTable.txt"])
def test_afni_tables_run_as_they_are(name, command, tmp_path):
    study = shared("studies", "afni_class_cases", "2.3groups")
    assert (
        command(
            "fit",
            study / name,
            "InputFile ~ grp * FD",
            "--center",
            "--out",
            tmp_path,
            "--no-report",
        )[0]
        == 0
    )
    table = pd.read_csv(study / "table.csv")
    y = np.array([nib.load(study / file).get_fdata()[..., 0] for file in table["file"]])
    close(ja.load(tmp_path)["grp"].F, ja.anova("~ grp * FD", table, y, center=True)["grp"].F)


def test_thickness_matches_surfstat():
    study = shared("studies", "brainstat_thickness")
    reference = io.loadmat(study / "reference/thickness_slm.mat", simplify_cells=True)["slm"]
    for side, (hemi, table) in enumerate(pd.read_csv(study / "table.csv").groupby("hemi")):
        fit = ja.anova("~ age", table, [study / name for name in table["file"]], zero_missing=False)
        part = slice(10_242 * side, 10_242 * (side + 1))
        tested = np.isfinite(fit["age"].F)
        assert (tested == (reference["SSE"][part] > 0)).all() and fit["age"].df_den == reference[
            "df"
        ]
        close(
            fit.coefficients().estimate[:, tested],
            reference["coef"][:, part][:, tested],
            1e-9,
            1e-13,
        )
        close(fit["Residual"].ss[tested], reference["SSE"][part][tested])
        null = fit.permute(
            n_permutations=9, cluster_threshold=0.01, neighbours=study / f"{hemi}.surf.gii"
        )
        assert null["age"].clusters()["size"].sum() == (fit["age"].p < 0.01).sum()


def test_every_format_sample_loads():
    root = shared("studies", "formats")
    listed = pd.read_csv(root / "table.csv")
    images = listed[listed["loads_as"].str.contains(r"\(")]
    assert len(images) == 11
    for path in (root / name for name in images["file"]):
        opened = open_image(path, path.name)
        maps = np.column_stack(list(opened.read(range(opened.maps))))
        if path.name == "lh.thickness":
            expected = nib.freesurfer.read_morph_data(path)
        elif path.suffix == ".gii":
            expected = np.column_stack([array.data for array in nib.load(path).darrays])
        else:
            expected = nib.load(path).get_fdata()
        close(
            maps,
            (expected.T if "dscalar" in path.name else expected).reshape(maps.shape, order="F"),
            1e-7,
        )
        assert opened.space.files(
            "copy", maps[:, 0].reshape(opened.space.shape, order="F").astype("f4"), ("none", ())
        )
    for path in root.glob("bids_*/participants.tsv"):
        expected = pd.read_csv(path, sep="\t", na_values="n/a", keep_default_na=False).dropna(
            how="all"
        )
        table = as_table(path, list(expected.columns), ()).frame
        pd.testing.assert_frame_equal(table.reset_index(drop=True), expected, check_dtype=False)
