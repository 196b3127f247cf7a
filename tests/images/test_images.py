"""One contract for every image format, masks, coverage and faulty files."""

import gzip
import struct

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.surface import InMemoryMesh, SurfaceImage
from support import AFFINE, close, two_way, write_images

import jaxanova as ja

TABLE, Y = two_way(responses=60)
VALUES = np.round(Y * 8 + 0.5 * (np.round(Y * 8) == 0) * np.sign(Y) * 2).astype("f4") / 4
VOLUMES = VALUES.reshape(40, 4, 5, 3)
FACES = np.c_[np.arange(58), np.arange(1, 59), np.arange(2, 60)].astype("i4")
POINTS = np.random.default_rng(0).normal(size=(60, 3)).astype("f4")


def write_afni(path, bricks, labels, packed=False):
    """Write shorts, with another scale factor for each sub-brick."""
    scales = 0.25 / 2 ** np.arange(len(bricks))
    attributes = {
        "DATASET_RANK": [3, len(bricks)],
        "DATASET_DIMENSIONS": list(bricks[0].shape),
        "BRICK_TYPES": [1] * len(bricks),
        "BRICK_FLOAT_FACS": scales.tolist(),
        "DELTA": [2.0, -2.0, 3.0],
        "IJK_TO_DICOM_REAL": (AFFINE[:3] * [[-1], [-1], [1]]).ravel().tolist(),
        "BYTEORDER_STRING": "MSB_FIRST",
        "TEMPLATE_SPACE": "TLRC",
        "BRICK_LABS": "~".join(labels),
    }
    text = ""
    for name, value in attributes.items():
        kind = (
            "string"
            if isinstance(value, str)
            else "float"
            if isinstance(value[0], float)
            else "integer"
        )
        body = f"'{value}~" if kind == "string" else " ".join(map(str, value))
        text += (
            f"\ntype = {kind}-attribute\nname = {name}\ncount = "
            f"{len(value) + (kind == 'string')}\n{body}\n"
        )
    path.write_text(text)
    raw = b"".join((b / s).astype(">i2").tobytes("F") for b, s in zip(bricks, scales, strict=True))
    path.with_suffix(".BRIK.gz" if packed else ".BRIK").write_bytes(
        gzip.compress(raw) if packed else raw
    )


def scaled(values, path):
    image = nib.Nifti1Image(((values - 3) * 4).astype("i2"), AFFINE)
    image.header.set_slope_inter(0.25, 3)
    nib.save(image, path)


def cifti(values, path):
    models = nib.cifti2.BrainModelAxis
    axis = models.from_surface(np.arange(2, 54), 60, "CortexLeft")
    axis += models.from_mask(np.ones((2, 2, 2)), "ThalamusLeft", AFFINE)
    nib.save(nib.Cifti2Image(values[None], (nib.cifti2.ScalarAxis(["x"]), axis)), path)


def saved(kind, shape=None, **options):
    return lambda values, path: nib.save(
        kind(values.reshape(shape or values.shape), AFFINE, **options), path
    )


BIG_ENDIAN = nib.Spm2AnalyzeHeader(endianness=">")
# The suffix, the writer, and the suffix of the results.
FORMATS = {
    "nifti": (".nii", saved(nib.Nifti1Image), ".nii.gz"),
    "scaled": (".nii.gz", scaled, ".nii.gz"),
    "nifti2": (".nii.gz", saved(nib.Nifti2Image), ".nii.gz"),
    "pair": (".hdr", saved(nib.Nifti1Pair), ".nii.gz"),
    "analyze": (".img", saved(nib.Spm2AnalyzeImage, (4, 5, 3, 1), header=BIG_ENDIAN), ".nii.gz"),
    "mgz volume": (".mgz", saved(nib.MGHImage), ".nii.gz"),
    "afni": ("+tlrc.HEAD", lambda v, path: write_afni(path, [v], ["x"], packed=True), ".nii.gz"),
    "mgh": (".mgh", saved(nib.MGHImage, (60, 1, 1)), ".mgh"),
    "mgz": (".mgz", saved(nib.MGHImage, (60, 1, 1)), ".mgz"),
    "gifti": (
        ".func.gii",
        lambda v, path: nib.save(nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(v)]), path),
        ".func.gii",
    ),
    "cifti": (".dscalar.nii", cifti, ".dscalar.nii"),
    "morphometry": (
        ".thickness",
        lambda v, path: nib.freesurfer.write_morph_data(path, v),
        ".curv",
    ),
}


def read_back(path):
    if path.suffix == ".curv":
        return nib.freesurfer.read_morph_data(path)
    image = nib.load(path)
    return image.agg_data() if path.suffix == ".gii" else image.get_fdata().squeeze()


@pytest.mark.parametrize("name", FORMATS)
def test_contract(name, tmp_path):
    suffix, write, result = FORMATS[name]
    values = VOLUMES if result == ".nii.gz" else VALUES
    files = [tmp_path / f"s{i}{suffix}" for i in range(40)]
    for one, path in zip(values, files, strict=True):
        write(one, path)
    inside = values[0] > -1
    write(np.where(inside, 42, 0).astype("f4"), tmp_path / f"mask{suffix}")
    fit = ja.anova("file ~ a * b", TABLE.assign(file=files), mask=tmp_path / f"mask{suffix}")
    expected = np.where(inside, ja.anova("~ a * b", TABLE, values)["a:b"].F, np.nan)
    close(fit["a:b"].F, expected)

    mesh = None if result == ".nii.gz" else (POINTS, FACES)
    null = fit.permute("a", n_permutations=9, cluster_threshold=0.05, neighbours=mesh)
    assert np.isfinite(null["a"].clusters()["x_mm"]).all()
    fit.save(tmp_path / "out", include={"null": null}, residuals=True)
    written = tmp_path / "out" / f"contrast-aByB_stat-F_statmap{result}"
    close(read_back(written), expected, 1e-6)
    if mesh is None:
        close(nib.load(written).affine, AFFINE)
    again = ja.load(tmp_path / "out")
    close(again["a:b"].F, expected)
    assert type(again.to_image(expected)) is type(fit.to_image(expected))

    data = next(
        tmp_path.glob("s7*.BRIK.gz"), files[7].with_suffix(".img") if suffix == ".hdr" else files[7]
    )
    data.write_bytes(data.read_bytes()[:-30])
    with pytest.raises(ja.InputError, match=r"s7.*\(row 7\).*truncated"):
        ja.anova("file ~ a", TABLE.assign(file=files))


def test_images_in_memory_and_in_one_file(tmp_path):
    expected = ja.anova("~ a", TABLE, VOLUMES)["a"].F
    stacked = nib.Nifti1Image(np.moveaxis(VOLUMES, 0, -1), AFFINE)
    nib.save(stacked, tmp_path / "all.nii.gz")
    listed = [nib.Nifti1Image(volume, AFFINE) for volume in VOLUMES]
    for given in (listed, stacked, tmp_path / "all.nii.gz", nib.load(tmp_path / "all.nii.gz")):
        close(ja.anova("~ a", TABLE, given)["a"].F, expected)
    backwards = TABLE.assign(file=[f"{tmp_path}/all.nii.gz[{i}]" for i in range(40)])[::-1]
    close(ja.anova("file ~ a", backwards)["a"].F, expected)
    with pytest.raises(ja.InputError, match="40 images of responses, but the table has 39"):
        ja.anova("~ a", TABLE[1:], stacked)


def test_nilearn_surface_images(tmp_path):
    meshes = {side: InMemoryMesh(POINTS[:30], FACES[:28]) for side in ("left", "right")}
    fit = ja.anova(
        "~ a", TABLE, SurfaceImage(meshes, {"left": VALUES.T[:30], "right": VALUES.T[30:]})
    )
    expected = ja.anova("~ a", TABLE, VALUES)["a"].F
    assert fit.permute(n_permutations=9, cluster_threshold=0.49)["a"].clusters()["size"].max() <= 30
    fit.save(tmp_path / "out")
    close(ja.load(tmp_path / "out").to_image(fit["a"].F).data.parts["right"], expected[30:])
    close(
        read_back(tmp_path / "out/hemi-L_contrast-a_stat-F_statmap.func.gii"), expected[:30], 1e-6
    )


def test_afni_tables_and_selectors(tmp_path):
    lines = ["Subj a InputFile \\"]
    for i, volume in enumerate(VOLUMES):
        write_afni(
            tmp_path / f"s{i}+tlrc.HEAD", [volume * 0 + 1, volume], ["Full_F", "faces#0_Coef"]
        )
        selector = ["'[faces#0_Coef]'", "[1]", '.HEAD"[1]"', ".BRIK[faces#0_Coef]"][i % 4]
        lines.append(f"s{i}  {TABLE['a'][i]}\ts{i}+tlrc{selector} \\")
    (tmp_path / "table.txt").write_text("\n".join(lines))
    close(
        ja.anova("InputFile ~ a", tmp_path / "table.txt")["a"].F,
        ja.anova("~ a", TABLE, VOLUMES)["a"].F,
    )
    for selector, message in {
        "": r"row 0\) holds 2 maps",
        "[2]": "maps 0 to 1",
        "[faces]": "'faces#0_Coef'",
    }.items():
        with pytest.raises(ja.InputError, match=message):
            ja.anova("~ a", TABLE, [f"{tmp_path}/s{i}+tlrc{selector}" for i in range(40)])


def test_labels_in_a_nifti_written_by_afni(tmp_path):
    image = nib.Nifti1Image(np.moveaxis(VOLUMES, 0, -1)[:, :, :, None], AFFINE)
    labels = "~".join(f"c#{i}" for i in range(40))
    xml = f'<AFNI_atr ni_type="String" atr_name="BRICK_LABS" >\n "{labels}"\n</AFNI_atr>'
    image.header.extensions.append(nib.nifti1.Nifti1Extension(4, xml.encode()))
    nib.save(image, tmp_path / "bucket.nii")
    fit = ja.anova("~ a", TABLE, [f"{tmp_path}/bucket.nii'[c#{i}]'" for i in range(40)])
    close(fit["a"].F, ja.anova("~ a", TABLE, VOLUMES)["a"].F)


def test_coverage(tmp_path):
    values = VOLUMES.copy()
    values[:, 0, 0], values[:3, 1, 1, 1], values[5, 2, 2, 2], values[10:, 3, 3, 0] = 0, 0, np.nan, 0
    files = [tmp_path / name for name in write_images(tmp_path, values)]
    strict = ja.anova("~ a", TABLE, files)
    assert np.isfinite(strict["a"].F).sum() == 54 and "left out 3 " in strict.notes[0]

    rim = ja.anova("~ a", TABLE, files, min_coverage=0.5)
    assert [rim.n[1, 1, 1], rim.n[2, 2, 2], rim.n[3, 3, 0], rim["a"].df_den[1, 1, 1]] == [
        37,
        39,
        0,
        34,
    ]
    close(rim["a"].F[1, 1, 1], ja.anova("~ a", TABLE[3:], values[3:, 1, 1, 1])["a"].F)
    rim.save(tmp_path / "out")
    close(nib.load(tmp_path / "out/n.nii.gz").get_fdata(), rim.n)
    assert nib.load(tmp_path / "out/contrast-a_stat-F_statmap.nii.gz").header["intent_code"] == 0

    everywhere = np.ones((4, 5, 3), bool)
    with pytest.warns(ja.AnovaWarning, match="2 voxels are exactly 0 in some images.*zero_missing"):
        ja.anova("~ a", TABLE, files, mask=everywhere)
    assert ja.anova("~ a", TABLE, files, mask=everywhere, zero_missing=True).n[3, 3, 0] == 10


def test_a_blank_image_or_cell_drops_its_row(study):
    path, table, values = study
    write_images(path.parent, [values[0] * np.nan])
    table.assign(file=table["file"].mask(table.index == 1)).to_csv(path, index=False)
    close(ja.anova("file ~ a", path)["a"].F, ja.anova("~ a", table[2:], values[2:])["a"].F)
    write_images(path.parent, [values[0] * 0])
    with pytest.raises(ja.InputError, match="image0.* has only zeros"):
        ja.anova("file ~ a", path)


def test_weight_and_covariate_images(study):
    path, table, values = study
    own = np.random.default_rng(1).uniform(1, 2, (2, *values.shape))
    table["precision"], table["gm"] = (
        write_images(path.parent, own[0], "w.nii"),
        write_images(path.parent, own[1], "g.nii"),
    )
    table.to_csv(path, index=False)
    expected = ja.anova(
        "~ a + gm", table.drop(columns="gm"), values, weights=own[0], covariates={"gm": own[1]}
    )
    close(ja.anova("file ~ a + gm", path, weights="precision")["gm"].F, expected["gm"].F)


def test_images_beyond_the_budget_are_read_once(tmp_path, monkeypatch):
    from jaxanova._images import opened as reader

    values = np.random.default_rng(0).normal(size=(40, 20, 20, 20)).astype("f4")
    files, opened, real = write_images(tmp_path, values), [], reader.igzip.open
    monkeypatch.setattr(reader.igzip, "open", lambda path: opened.append(path) or real(path))
    fit = ja.anova("~ a", TABLE, [tmp_path / name for name in files], memory="1MB")
    assert isinstance(fit._results.observations.blocks.read(0), np.memmap)
    close(fit["a"].F, ja.anova("~ a", TABLE, values)["a"].F)
    assert len(opened) == 41  # The first image also settles which voxels are worth keeping.


def test_faulty_files_are_named(study):
    path, _, values = study
    target, shifted = path.parent / "image3.nii.gz", AFFINE.copy()
    shifted[0, 3] += 1e-4
    nib.save(nib.Nifti1Image(values[3], shifted), target)
    assert ja.anova("file ~ a", path).n.min() == 40
    shifted[0, 3] += 1
    whole = nib.Nifti1Image(values[3], AFFINE).to_bytes()
    packed = gzip.compress(whole, 0)
    faults = {
        "another affine": gzip.compress(nib.Nifti1Image(values[3], shifted).to_bytes()),
        r"the shape \(3, 5, 3\)": gzip.compress(nib.Nifti1Image(values[3, 1:], AFFINE).to_bytes()),
        "the limit is": gzip.compress(whole[:42] + struct.pack("<3h", *[30_000] * 3) + whole[48:]),
        "header claims": gzip.compress(whole[:42] + struct.pack("<3h", *[700] * 3) + whole[48:]),
        "not an image": b"<html>Not found</html>",
        "damaged": packed[:-20] + b"\x01\x02" + packed[-18:],
    }
    for message, content in faults.items():
        target.write_bytes(content)
        with pytest.raises(ja.InputError, match=rf"image3.nii.gz \(row 5\).*{message}"):
            ja.anova("file ~ a", path)
    target.unlink()
    with pytest.raises(FileNotFoundError, match=r"image3.nii.gz \(row 5\)"):
        ja.anova("file ~ a", path)


def test_faulty_masks(study):
    path, _, values = study
    nib.save(nib.Nifti1Image(values[0], np.eye(4)), path.parent / "other.nii")
    with pytest.raises(ja.InputError, match="other.nii.*another affine"):
        ja.anova("file ~ a", path, mask=path.parent / "other.nii")
    with pytest.raises(ja.InputError, match="empty"):
        ja.anova("file ~ a", path, mask=values[0] * 0)
    with pytest.raises(ja.InputError, match="need its mesh"):
        ja.anova("~ a", TABLE, nib.MGHImage(VALUES.T[:, None, None], AFFINE)).permute(tfce=True)


def test_the_outlier_check():
    values = VOLUMES.copy()
    assert not ja.anova("~ a", TABLE, values).outliers()["outlier"].any()
    values[17] *= 5
    found = ja.anova("~ a", pd.DataFrame(TABLE), values).outliers()
    assert list(found["row"][found["outlier"]]) == [17]


def test_a_few_nearly_constant_voxels_neither_make_nor_hide_an_outlier():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(40, 500))
    values[:, :20] *= 10.0 ** rng.integers(-30, 1, (40, 20))
    values[17] *= 4
    found = ja.anova("~ a", TABLE, values).outliers()
    assert list(found["row"][found["outlier"]]) == [17]
    close(found["distance"][1:], 1, 0.25)
