"""Smoothing, averaging, resampled masks and region means, against nilearn and plain sums."""

import doctest

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn import image as nilearn_image
from nilearn.maskers import NiftiLabelsMasker
from support import AFFINE, close, two_way, write_images

import jaxanova as ja
from jaxanova._images import prepared
from jaxanova._images.atlases import read_atlas
from jaxanova._images.formats import open_image
from jaxanova._images.layout import Layout
from jaxanova._images.masks import place_mask
from jaxanova._images.prepared import mean_of
from jaxanova._images.references import map_labels
from jaxanova._images.smoothing import smoothed

TABLE, Y = two_way(responses=60)
VOLUMES = Y.reshape(40, 4, 5, 3)
PARCELS = np.repeat([0, 3, 7, 12], 15).reshape(4, 5, 3).astype("i2")
NAMES = {3: "Left insula", 7: "Right insula", 12: "Pons"}


def image(values, affine=AFFINE):
    return nib.Nifti1Image(values, affine)


def same_f(fit, values, table=TABLE):
    close(fit["a"].F, ja.anova("~ a", table, values)["a"].F, 1e-7)


def weighted_means(volumes, fwhm):
    """Smooth by the definition: weights halve at half the FWHM, and NaN gets and gives nothing."""
    where = np.indices(volumes.shape[1:]).reshape(3, -1).T * [2, 2, 3]
    squared = ((where[:, None] - where) ** 2).sum(axis=-1)
    kernel, flat = 0.5 ** (squared / (fwhm / 2) ** 2), volumes.reshape(len(volumes), -1)
    means = np.nan_to_num(flat) @ kernel / (np.isfinite(flat) @ kernel)
    return np.where(np.isfinite(flat), means, np.nan).reshape(volumes.shape)


def test_smoothing_is_nilearns_away_from_the_edges():
    volume = np.random.default_rng(0).normal(size=(20, 22, 16))
    found = smoothed(volume, np.ones(volume.shape, bool), np.array([2.0, 2, 3]), 6)
    expected = nilearn_image.smooth_img(image(volume), 6).get_fdata()
    close(found[5:-5, 5:-5, 3:-3], expected[5:-5, 5:-5, 3:-3], 1e-9)


def test_nothing_leaks_from_outside_the_mask_or_from_gaps(tmp_path):
    inside, values = PARCELS > 0, VOLUMES.copy()
    values[:, ~inside], values[:3, 1, 1, 1], values[5, 2, 2, 2] = 1e6, 0, np.nan
    table = TABLE.assign(file=[tmp_path / name for name in write_images(tmp_path, values)])
    table["file"] = ja.smooth(table["file"], 7)
    fit = ja.anova("file ~ a", table, mask=image(PARCELS), zero_missing=True)
    same_f(fit, weighted_means(np.where(inside & (values != 0), values, np.nan), 7))
    assert (fit.n[1, 1, 1], fit.n[2, 2, 2]) == (37, 39)
    assert any("7 mm FWHM" in note for note in fit.notes)
    with pytest.warns(ja.AnovaWarning, match="exactly 0 in some images"):
        fit = ja.anova("file ~ a", table, mask=inside)
    same_f(fit, weighted_means(np.where(inside, values, np.nan), 7))


def test_smoothing_takes_a_4d_image_and_keeps_the_background_out(tmp_path):
    values = VOLUMES * (PARCELS > 0)
    nib.save(image(np.moveaxis(values, 0, -1)), tmp_path / "all.nii.gz")
    expected = weighted_means(np.where(PARCELS > 0, values, np.nan), 7)
    for given in (tmp_path / "all.nii.gz", nib.load(tmp_path / "all.nii.gz"), map(image, values)):
        same_f(ja.anova("~ a", TABLE, ja.smooth(given, 7)), expected)


def test_prepared_maps_keep_their_labels():
    cortex = nib.cifti2.BrainModelAxis.from_surface(np.arange(4), 4, "CortexLeft")
    both = nib.Cifti2Image(np.ones((2, 4)), (nib.cifti2.ScalarAxis(["s2", "s1"]), cortex))
    atlas = nib.Cifti2Image(np.ones((1, 4)), (nib.cifti2.ScalarAxis(["x"]), cortex))
    assert map_labels(ja.regions(both, atlas)[::-1]) == ["s1", "s2"]
    assert map_labels(ja.regions([both, both], atlas)) == []


def test_what_cannot_be_smoothed():
    surfaces = [nib.MGHImage(y.reshape(60, 1, 1).astype("f4"), AFFINE) for y in Y]
    with pytest.raises(ja.InputError, match="Only volumes.*mri_surf2surf"):
        ja.anova("~ a", TABLE, ja.smooth(surfaces, 6))
    for fwhm in (-1, np.nan, "6", True, (6, 6, 6)):
        with pytest.raises(ja.InputError, match="one width in millimetres"):
            ja.smooth(["a.nii"], fwhm)
    for given, message in [
        (VOLUMES, "an array"),
        ("file", "'file'"),
        (ja.smooth(["a"], 2), "once"),
    ]:
        with pytest.raises(ja.InputError, match=message):
            ja.smooth(given, 6)


def test_a_mean_of_runs_passes_over_their_gaps():
    runs = np.stack([VOLUMES, VOLUMES[::-1] + 1])
    runs[0, :5, 1, 1, 1], runs[1, 3:7, 1, 1, 1] = 0, np.nan
    entries = [mean_of([image(a), None, image(b)]) for a, b in zip(*runs, strict=True)]
    expected = np.ma.masked_invalid(np.where(runs == 0, np.nan, runs)).mean(axis=0).filled(np.nan)
    fit = ja.anova("~ a", TABLE, entries, min_coverage=0.5)
    same_f(fit, expected)
    assert fit.n[1, 1, 1] == 38 and any("80 images into 40 means" in n for n in fit.notes)
    smooth_first = [mean_of(ja.smooth(map(image, pair), 7)) for pair in zip(*runs, strict=True)]
    same_f(ja.anova("~ a", TABLE, smooth_first, min_coverage=0.5), weighted_means(expected, 7))
    with pytest.warns(ja.AnovaWarning, match="exactly 0 in some images"):
        ja.anova("~ a", TABLE, entries, mask=np.ones((4, 5, 3), bool))


def test_means_of_the_maps_in_one_file(tmp_path):
    nib.save(image(np.moveaxis(VOLUMES, 0, -1)), tmp_path / "all.nii.gz")
    maps = [f"{tmp_path}/all.nii.gz[{i}]" for i in range(40)]
    entries = [mean_of([mean_of([own, maps[2], maps[0]]), maps[1]]) for own in maps]
    fit = ja.anova("~ a", TABLE, entries)
    expected = ((VOLUMES + VOLUMES[2] + VOLUMES[0]) / 3 + VOLUMES[1]) / 2
    close(fit.fitted() + fit.residuals(), expected)


def test_a_mask_on_another_grid_is_resampled_as_nilearn_does():
    rng = np.random.default_rng(0)
    fine = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.2, 0.1) * 1.1, [-6, -16, -5])
    mask = image((rng.random((24, 24, 24)) < 0.9).astype("u1"), fine)
    expected = nilearn_image.resample_to_img(mask, image(VOLUMES[0]), "nearest").get_fdata()
    fit = ja.anova("~ a", TABLE, list(map(image, VOLUMES)), mask=mask)
    assert np.array_equal(fit.n > 0, expected > 0) and 40 < expected.sum() < 60
    assert any("nearest neighbour" in note for note in fit.notes)


def test_a_mask_that_hardly_overlaps_is_refused():
    space, everywhere = open_image(image(VOLUMES[0]), "").space, np.ones(60, bool)

    def shifted(millimetres):
        affine = AFFINE.copy()
        affine[1, 3] += millimetres
        return place_mask(image(np.ones((4, 6, 3)), affine), space).checked(everywhere)

    assert not any(note.advice for note in shifted(0))
    assert "Only 60%" in shifted(4)[-1].text
    for millimetres in (8, 100):
        with pytest.raises(ja.InputError, match="hardly overlaps"):
            shifted(millimetres)


def test_a_mask_that_lost_its_header_is_not_trusted():
    space = open_image(image(VOLUMES[0]), "").space
    with pytest.raises(ja.InputError, match="without its header"):
        place_mask(image(np.ones((4, 5, 3)), np.eye(4)), space)
    (note,) = place_mask(image(np.ones((12, 12, 12)), np.eye(4)), space).notes
    assert note.advice and "no origin" in note.text


def test_region_means_are_nilearns(tmp_path):
    images, doubled = list(map(image, VOLUMES)), PARCELS.repeat(3, 0)
    expected = NiftiLabelsMasker(image(PARCELS), standardize=None).fit_transform(images)
    fine = nib.affines.from_matvec(AFFINE[:3, :3] / [3, 1, 1], AFFINE[:3, 3] + [2 / 3, 0, 0])
    nib.save(image(doubled, fine), tmp_path / "atlas-x_res-1_dseg.nii.gz")
    pd.Series(NAMES, name="name").to_csv(
        tmp_path / "atlas-x_dseg.tsv", sep="\t", index_label="index"
    )
    fit = ja.anova("~ a", TABLE, ja.regions(images, tmp_path / "atlas-x_res-1_dseg.nii.gz"))
    same_f(fit, expected)
    close(fit.fitted() + fit.residuals(), expected)
    assert "3 regions of the atlas atlas-x_res-1_dseg.nii.gz" in " ".join(fit.notes)
    fit.save(tmp_path / "out")
    assert list(ja.load(tmp_path / "out").to_frame()["response"].unique()) == list(NAMES.values())


def test_region_means_leave_out_gaps_and_what_is_masked():
    values = VOLUMES.copy()
    values[0, 1, :2], values[1, 2], values[:, 3, 4] = 0, np.nan, 1e6
    means = ja.regions(map(image, values), image(PARCELS), NAMES)
    inside = values[0] < 1e6
    known = np.ma.masked_invalid(np.where(inside & (values != 0), values, np.nan))
    expected = known[:, 1:].mean(axis=(2, 3)).filled(np.nan)
    same_f(ja.anova("~ a", TABLE, means, mask=inside, zero_missing=True), expected)
    strict = ja.anova("~ a", TABLE, means)
    assert strict.n.tolist() == [40, 0, 40] and "left out Right insula" in " ".join(strict.notes)


def test_workers_average_smooth_and_reduce(tmp_path):
    from distributed import Client, LocalCluster

    paths = [tmp_path / name for name in write_images(tmp_path, VOLUMES)]
    entries = ja.smooth([mean_of([path, paths[0]]) for path in paths], 7)
    expected = weighted_means((VOLUMES + VOLUMES[0]) / 2, 7)
    local = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs=local,
    )
    with cluster, Client(cluster):
        voxels = ja.anova("~ a", TABLE, entries)
        parcels = ja.anova("~ a", TABLE, ja.regions(entries, image(PARCELS)))
    same_f(voxels, expected)
    same_f(parcels, expected[:, 1:].mean(axis=(2, 3)))


LABEL_FILES = {
    "bids.tsv": "name\tcolor\tindex\nLeft insula\t#ff0000\t3\n"
    "Right insula\t#00ff00\t7\nPons\t\t12\n",
    "lut.txt": "#No. Name R G B A\n0 Unknown 0 0 0 0\n\n3  Left insula 1 2 3 0\n7\tRight insula "
    "1 2 3 0\n12 Pons 7 3 12 0\n99 Other 1 1 1 0\n",
    "plain.csv": '\ufeff3,Left insula\r\n7,"Right insula"\r\n12,Pons\r\n',
    "from_r.csv": '"";"ROI name";"ROI id"\n1;Left insula;3\n2;Right insula;7\n3;Pons;12\n',
    "snap.txt": '0 0 0 0 0 0 0 "Clear Label"\n3 9 9 9 1 1 1 "Left insula"\n'
    '7 9 9 9 0.5 1 1 "Right insula"\n12 9 9 9 1 1 1 "Pons"\n',
    "counted.txt": "101 Left insula 3\n102 Right insula 7\n103 Pons 12\n",
    "names.txt": "Background\nLeft insula\nRight insula\nPons\n",
    "fsl.xml": "<atlas><header><type>Probabilistic</type></header><data><label index='2'>Left "
    "insula</label><label index='6'>Right insula</label><label index='11'>Pons</label>"
    "</data></atlas>",
}


def test_tables_of_labels(tmp_path):
    for name, text in LABEL_FILES.items():
        (tmp_path / name).write_text(text, "utf-8")
        assert read_atlas(image(PARCELS), tmp_path / name).regions == NAMES, name
    frame = pd.DataFrame({"name": NAMES.values(), "index": NAMES.keys()})
    for labels in (frame, frame.set_index("index"), pd.Series(NAMES), list(NAMES.values())):
        assert read_atlas(image(PARCELS), labels).regions == NAMES
    atlas = read_atlas(image(PARCELS), {3: "insula", 7: "insula"})
    assert list(atlas.regions.values()) == ["insula (3)", "insula (7)", "region 12"]
    assert "do not name 1 region: 12" in atlas.notes[0].text


def test_faulty_atlases():
    counted = image(np.repeat(np.arange(4.0), 15).reshape(4, 5, 3))
    for atlas, labels, message in [
        (image(PARCELS / 12), None, "whole number"),
        (image(PARCELS), {1: "a", 2: "b", 3: "c"}, "belongs to this atlas"),
        (counted, {0: "a", 1: "b", 2: "c"}, "Add 1"),
        (counted, ["a", "b"], "2 names without numbers"),
    ]:
        with pytest.raises(ja.InputError, match=message):
            read_atlas(atlas, labels)


def test_labels_at_the_analysed_responses(tmp_path):
    space = open_image(image(VOLUMES[0]), "").space
    atlas = read_atlas(nib.as_closest_canonical(image(PARCELS)), NAMES)
    found = atlas.labels_at(Layout(space.shape, np.array([59, 0, 16]), space=space))
    assert found.names.tolist() == ["Pons", "", "Left insula"]

    rows, names = np.array([0, 1, 1, 2, -1, 2]), ["unknown", "cuneus", "insula"]
    colours = np.array([[5, 0, 0, 0], [0, 5, 0, 0], [0, 0, 5, 0]])
    nib.freesurfer.write_annot(tmp_path / "lh.aparc.annot", rows, colours, names)
    keys, table = rows.clip(0).astype("i4"), nib.gifti.GiftiLabelTable()
    for key, name in enumerate(names):
        table.labels.append(nib.gifti.GiftiLabel(key))
        table.labels[-1].label = name
    gifti = nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(keys, "label")], labeltable=table)
    surface = open_image(nib.MGHImage(np.ones((6, 1, 1), "f4"), AFFINE), "").space
    expected = ["", "cuneus", "cuneus", "insula", "", "insula"]
    for given in (tmp_path / "lh.aparc.annot", gifti):
        assert read_atlas(given).labels_at(Layout((6,), space=surface)).names.tolist() == expected
    with pytest.raises(ja.InputError, match="Only volumes are resampled"):
        atlas.labels_at(Layout((6,), space=surface))

    cortex = nib.cifti2.BrainModelAxis.from_surface(np.arange(6), 6, "CortexLeft")
    labels = nib.cifti2.LabelAxis(["x"], {i: (name, (0, 0, 0, 1)) for i, name in enumerate(names)})
    dense = nib.Cifti2Image(np.ones((1, 4)), (nib.cifti2.ScalarAxis(["y"]), cortex[2:]))
    found = read_atlas(nib.Cifti2Image(keys[None], (labels, cortex))).labels_at(
        Layout((4,), space=open_image(dense, "").space)
    )
    assert found.names.tolist() == expected[2:]


def test_the_examples_in_the_docstrings():
    result = doctest.testmod(prepared)
    assert result.attempted and not result.failed
