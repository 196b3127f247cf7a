"""What the report says, and the files that go with it."""

import json
import subprocess
import sys

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import reports
from reports import CONTROL, HOSTILE, Page
from scipy import stats
from support import close, repeated

import jaxanova as ja
from jaxanova._analysis.fit import results_of
from jaxanova._findings import collect
from jaxanova._findings.answer import short_answer
from jaxanova._report import charts, markup, record


@pytest.fixture
def undrawn(monkeypatch):
    """Spare the time of rendering, where only the words are tested."""
    from PIL import Image

    monkeypatch.setattr(markup, "_render", lambda *_: Image.new("RGB", (1, 1)))


def page_of(fit, folder, **options):
    fit.report(folder / "report.html", overwrite=True, **options)
    return Page(folder / "report.html")


def test_the_page_the_csv_and_the_map_show_the_same_clusters(tmp_path, undrawn):
    fit = reports.volume()
    fit.save(tmp_path / "out", report=True)
    page, table = Page(tmp_path / "out/report.html"), tmp_path / "out/contrast-group_peaks.csv"
    peaks = pd.read_csv(table)
    y = reports.noise(*reports.SHAPE).astype(float)
    y[CONTROL, 3, 9, 5] += 20
    at_peak = y[(slice(None), *reports.HIGHER)]
    expected = stats.ttest_ind(at_peak[CONTROL], at_peak[~CONTROL])
    close(peaks.loc[0, ["t", "df", "p"]], [expected.statistic, 14, expected.pvalue], 1e-4)
    close(peaks.loc[0, "estimate"], at_peak[CONTROL].mean() - at_peak[~CONTROL].mean(), 1e-5)
    assert peaks[["x_mm", "y_mm", "z_mm", "volume_mm3"]].to_numpy()[:2].tolist() == [
        [42, 4, 20, 2 * 12**3],
        [-42, -56, 32, 12**3],
    ]
    assert list(peaks["direction"][:2]) == [f"control > {HOSTILE}", f"{HOSTILE} > control"]
    assert list(page.table("effect-1")["x (mm)"].astype(float)) == list(peaks["x_mm"])

    name = "contrast-group_stat-zThresholded_statmap.nii.gz"
    kept = nib.load(tmp_path / "out" / name).get_fdata()
    assert np.count_nonzero(kept) == peaks["size"].sum()
    assert kept[reports.HIGHER] > 0 > kept[reports.LOWER]
    threshold = json.loads((tmp_path / "out/results.json").read_text())["files"][name]["threshold"]
    assert "false discovery rate ≤ 0.05" in threshold and threshold in page.text
    assert "MNI152" in page.text and str(reports.HIGHER) not in page.text and not page.faults


def test_the_short_answer_counts_each_direction_and_gives_millimetres():
    fit = reports.volume()
    kept, t = fit["group"].adjust("fdr") <= 0.05, fit["group"].t
    up, down = (kept & (t > 0)).sum(), (kept & (t < 0)).sum()
    assert short_answer(results_of(fit)).splitlines() == [
        "What survives at false discovery rate <= 0.05:",
        f"  group: {up + down} voxels (control > {HOSTILE}: {up}; {HOSTILE} > control: {down})",
        f"      peak t = {t[reports.HIGHER]:.2f} at (42, 4, 20) mm, control > {HOSTILE}",
    ]


def test_only_clusters_that_survive_permutation_are_listed(tmp_path, undrawn):
    fit = reports.channels()
    null = fit.permute(n_permutations=100, cluster_threshold=0.05, neighbours=np.ones((7, 7), bool))
    formed = null["group"].clusters()
    page = page_of(fit, tmp_path, include={"null": null})
    table, (first,) = page.table("effect-1"), formed.query("p_cluster_mass <= 0.05").itertuples()
    assert len(formed) > 1 and list(table["Points"]) == [str(first.size)]
    assert 0.19 < float(table["Onset"][0]) <= 0.2 and 0.298 <= float(table["Offset"][0]) < 0.31
    assert "Cz" in table["Channels"][0] and table["Direction"][0].startswith("control > ")
    assert "by cluster mass, from 100 arrangements" in page.text
    assert "false discovery" not in page.text


def test_a_corrected_p_stands_beside_its_corrected_df(tmp_path, undrawn):
    table, _ = repeated()
    fit = ja.anova("y ~ group * time", table, subject="id")
    pairs = fit.means("time").contrast(adjust="holm")
    page = page_of(fit, tmp_path, include={"pairs": pairs})
    row = page.table("tests").set_index("term").loc["time"]
    f, df, df_den = (float(row[name]) for name in ("F", "df, corrected", "df_den, corrected"))
    assert df < 2 and float(row["p"]) == pytest.approx(stats.f.sf(f, df, df_den), abs=0.005)
    for phrase in ("Greenhouse-Geisser", "t0 - t1; t0 - t2; t1 - t2", "Holm's", "g1 - g0"):
        assert phrase in page.text.split("Methods")[-1]


def test_the_methods_say_what_was_done_to_the_data(tmp_path, command, undrawn):
    y = reports.noise(*reports.SHAPE)
    turned = reports.AFFINE[:, [2, 0, 1, 3]] * [0.5, 1, 1, 1]
    for number, image in enumerate(y):
        name = f"sub-{number // 2}_run-{number % 2}.nii"
        nib.save(nib.Nifti1Image(image, turned), tmp_path / name)
    nib.save(nib.Nifti1Image(np.ones_like(y[0]), turned), tmp_path / "mask.nii")
    flags = ["--subject=subject", "--exclude=subject=7", "--average", "--smooth=8"]
    flags += ["--mask", tmp_path / "mask.nii", "--out", tmp_path / "out"]
    assert command("fit", tmp_path / "sub-{subject}_run-{run}.nii", "file ~ 1", *flags)[0] == 0
    methods, typed = (
        Page(tmp_path / "out/report.html").text.split("Methods")[-1].split("jaxanova fit")
    )
    for phrase in ("Excluded 2 rows", "Averaged 14 rows", "8 mm FWHM", "voxels in the mask"):
        assert phrase in methods
    assert (
        "12 x 12 x 6 mm" in methods.replace("\N{MULTIPLICATION SIGN}", "x")
        and "--smooth=8" in typed
    )


def test_many_main_effects_are_counted_apart(tmp_path, undrawn):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({f"f{i}": rng.choice(list("abc"), 120) for i in range(14)})
    page = page_of(ja.anova("~ " + " + ".join(table), table, rng.normal(size=120)), tmp_path)
    counts = [int(row[1]) for row in page.rows["design"] if row[1] != "n"]
    assert counts == [n for name in table for n in table[name].value_counts().sort_index()]
    assert not page.faults and "Marginal means of f13" in page.pictures


def test_a_failure_in_one_picture_or_section_loses_nothing_else(tmp_path, monkeypatch):
    def fail(*_):
        raise RuntimeError("<no ink>")

    monkeypatch.setattr(charts, "draw_volcano", fail)
    monkeypatch.setattr(record, "design", fail)
    page = page_of(reports.genes(), tmp_path)
    assert page.faults == 2 and page.text.count("RuntimeError: <no ink>") == 2
    assert "Marginal means of group" in page.pictures and "was fitted to" in page.text
    assert {HOSTILE, "=Xist()", "gene0"} == set(page.table("effect-1")["Response"][:3])


def test_a_failure_in_one_effect_loses_no_other(tmp_path, monkeypatch, undrawn):
    monkeypatch.setattr(collect, "_of_term", lambda *_: 1 / 0)
    fit = reports.genes()
    page = page_of(fit, tmp_path, include={"pair": fit.means("group").contrast()})
    assert page.faults == 1 and "group could not be worked out. ZeroDivisionError" in page.text
    assert list(page.table("summary")["Effect"]) == ["pair"]


def test_saved_tfce_keeps_its_mesh_and_its_regions(tmp_path, undrawn):
    fit = reports.surface()
    null = fit.permute(n_permutations=100, tfce=True, neighbours=reports.sphere())
    fit.save(tmp_path / "saved", include={"null": null})
    page = page_of(ja.load(tmp_path / "saved"), tmp_path)
    table, planted = page.table("effect-1"), (reports.sphere()[0][:, 0] < -58).sum()
    sizes = [int(size) for size in table["Points"] if size]
    assert sum(sizes) == (null["group"].p_tfce <= 0.05).sum() and sizes[0] >= planted
    assert "Map of group" in page.pictures and float(table["x (mm)"][0]) <= -58


def test_an_existing_report_is_not_replaced_unasked(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(ja.InputError, match="overwrite=True"):
        reports.genes().report(tmp_path / "report.html")


def test_the_short_answer_imports_nothing_that_draws():
    code = (
        "import sys, jaxanova._findings.answer; print({'matplotlib', 'nilearn'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    "label, words",
    [
        ("old - young", "old > young"),
        ("group[1-back]-group[2-back]", "1-back > 2-back"),
        ("a[x]:b[u] - a[x]:b[v]", "x, u > x, v"),
        ("2*a[x] - a[y]", "2*a[x] > a[y]"),
        ("a[x] - b[x]", "a[x] > b[x]"),
        ("a[x] - a[y] + a[z]", "positive"),
        ("a[x] - a[y]-a[z]", "positive"),
        ("x - y,u - v", "positive"),
        ("linear", "positive"),
    ],
)
def test_a_contrast_is_put_in_words_only_where_they_are_true(label, words):
    assert collect._directions(label)[0] == words
