"""Files that are legal but unusual, and files in formats that are only named."""

import gzip
import pathlib

import nibabel as nib
import numpy as np
import pytest
from support import AFFINE, close, shared, two_way

import jaxanova as ja
from jaxanova._images.fingerprints import fingerprints
from jaxanova._images.formats import open_image
from jaxanova._images.prepared import mean_of

TABLE, Y = two_way(responses=60)
VOLUMES = Y.reshape(40, 4, 5, 3)


def maps_of(source):
    opened = open_image(source, "the file")
    flat = np.stack(list(opened.read(range(opened.maps))), axis=-1)
    return flat.reshape(*opened.space.shape, -1, order="F"), opened.space


def save_all(folder, images, suffix=".nii.gz"):
    paths = [folder / f"s{i}{suffix}" for i in range(len(images))]
    for image, path in zip(images, paths, strict=True):
        nib.save(image, path)
    return paths


def write_head(path, **attributes):
    lines = []
    for name, value in attributes.items():
        if isinstance(value, str):
            kind, count, body = "string", len(value) + 1, f"'{value}~"
        else:
            kind = "float" if isinstance(value[0], float) else "integer"
            count, body = len(value), " ".join(map(str, value))
        lines += [f"type  = {kind}-attribute", f"name  = {name}", f"count = {count}", body]
    path.write_bytes("\r\n".join(lines).encode("latin-1"))


AFNI_GRID = {
    "DATASET_DIMENSIONS": [4, 5, 3, 0, 0],
    "ORIENT_SPECIFIC": [3, 5, 1],  # Anterior to posterior, superior to inferior, left to right.
    "ORIGIN": [-10.0, 20.0, 30.0],
    "DELTA": [2.0, -3.0, -4.0],
    "HISTORY_NOTE": "caf\xe9",
}


def test_afni_bricks_of_mixed_types_without_optional_attributes(tmp_path):
    values = np.arange(60).reshape(4, 5, 3)
    write_head(
        tmp_path / "s+tlrc.HEAD",
        DATASET_RANK=[3, 5],
        BRICK_TYPES=[3, 0, 1, 2, 4],
        BRICK_FLOAT_FACS=[0.0, 0.0, 0.5, 0.0, 0.0],
        SCENE_DATA=[2, 11, 1],
        **AFNI_GRID,
    )
    stored = [values.astype(kind).tobytes("F") for kind in ("f4", "u1", "i2", "i4", "f8")]
    (tmp_path / "s+tlrc.BRIK").write_bytes(b"".join(stored))
    found, space = maps_of(tmp_path / "s+tlrc.HEAD")
    close(found, values[..., None] * np.array([1, 1, 0.5, 1, 1]))
    close(space.affine[:3], [[0, 0, 4, -30], [-2, 0, 0, 10], [0, -3, 0, 20]])
    assert space.details["sform_code"] == 3

    write_head(tmp_path / "s+tlrc.HEAD", DATASET_RANK=[3, 1], **AFNI_GRID)
    (tmp_path / "s+tlrc.BRIK").write_bytes(stored[2])
    close(maps_of(tmp_path / "s+tlrc.BRIK")[0][..., 0], values)
    write_head(tmp_path / "s+tlrc.HEAD", DATASET_RANK=[3, 1], BRICK_TYPES=[5], **AFNI_GRID)
    with pytest.raises(ja.InputError, match="complex"):
        maps_of(tmp_path / "s+tlrc.HEAD")


@pytest.mark.parametrize("name", ["example4d+orig", "scaled+tlrc"])
def test_real_afni_files_agree_with_nibabel_even_without_their_matrix(name, tmp_path):
    head = shared(f"studies/formats/nibabel/{name}.HEAD")
    image, (found, space) = nib.load(head), maps_of(head)
    close(found, image.get_fdata(), 1e-6)
    close(space.affine, image.affine)
    (brik,) = head.parent.glob(f"{name}.BRIK*")
    (tmp_path / brik.name).write_bytes(brik.read_bytes())
    (tmp_path / head.name).write_text(head.read_text().replace("IJK_TO_DICOM_REAL", "UNUSED"))
    close(maps_of(tmp_path / head.name)[1].affine, image.affine, 1e-5)


@pytest.mark.parametrize("dtype", ["int16", "uint8"])
def test_a_scaled_background_is_zero_in_images_and_masks(dtype, tmp_path):
    inside = np.zeros((8, 8, 8), bool)
    inside[2:6, 2:7, 2:5] = True
    values = np.zeros((40, 8, 8, 8))
    values[:, inside] = Y + np.sign(Y)
    paths = save_all(tmp_path, [nib.Nifti1Image(v, AFFINE, dtype=dtype) for v in values])
    assert nib.load(paths[0]).get_fdata()[0, 0, 0] != 0
    assert np.array_equal(ja.anova("~ a", TABLE, paths).n > 0, inside)
    in_memory = nib.Nifti1Image.from_bytes(gzip.decompress(paths[0].read_bytes()))
    assert np.array_equal(maps_of(in_memory)[0][..., 0] != 0, inside)

    mask = nib.Nifti1Image(np.where(inside, 32_767, -32_768).astype("i2"), AFFINE)
    mask.header.set_slope_inter(1 / 65_535, 0.50001)
    nib.save(mask, tmp_path / "mask.nii")
    assert nib.load(tmp_path / "mask.nii").get_fdata().all()
    assert np.array_equal(ja.anova("~ a", TABLE, paths, mask=tmp_path / "mask.nii").n > 0, inside)


def test_real_values_stored_like_the_background_stay_and_a_shared_hole_goes(tmp_path):
    inside = np.zeros((8, 8, 8), bool)
    inside[2:6, 2:7, 2:5] = True
    values = np.zeros((40, 8, 8, 8))
    values[:, inside] = Y + np.sign(Y)
    values[3, 2, 4, 3] = values[4, 4, 5, 3] = 1e-7  # On the rim, and within.
    values[:, 4, 3, 3] = inside[4, 3, 3] = 0
    values[9, 2:4, 2:4, 2:4] = 0  # One image's own gap.
    paths = save_all(tmp_path, [nib.Nifti1Image(v, AFFINE, dtype="int16") for v in values])
    assert np.array_equal(ja.anova("~ a", TABLE, paths, min_coverage=0.5).n, (values != 0).sum(0))


def test_scaled_values_near_zero_are_kept_where_there_is_no_background(tmp_path):
    values = np.random.default_rng(0).normal(size=(20, 20, 20))
    nib.save(nib.Nifti1Image(values, AFFINE, dtype="uint8"), tmp_path / "dense.nii")
    expected = nib.load(tmp_path / "dense.nii").get_fdata()
    assert np.array_equal(maps_of(tmp_path / "dense.nii")[0][..., 0], expected)


def test_images_masks_and_weights_in_any_order_of_axes():
    rng = np.random.default_rng(0)
    oblique = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.3, 0.2, 0.1)) @ AFFINE

    def turned(volume):
        orientation = np.c_[rng.permutation(3), rng.choice([-1, 1], 3)]
        return nib.Nifti1Image(volume, oblique).as_reoriented(orientation)

    inside, weights = VOLUMES[0] > 0, np.exp(VOLUMES[::-1])
    images = [nib.Nifti1Image(VOLUMES[0], oblique), *map(turned, VOLUMES[1:])]
    fit = ja.anova(
        "~ a", TABLE, images, mask=turned(inside.astype("u1")), weights=list(map(turned, weights))
    )
    close(fit["a"].F, ja.anova("~ a", TABLE, VOLUMES, mask=inside, weights=weights)["a"].F)
    assert any("Flipped or reordered" in note for note in fit.notes)
    assert not any("Resampled" in note for note in fit.notes)


def test_a_guessed_orientation_is_noted_and_never_used_to_flip(tmp_path):
    paths = save_all(tmp_path, [nib.Spm2AnalyzeImage(v, AFFINE) for v in VOLUMES], ".img")
    assert not any("guess" in note for note in ja.anova("~ a", TABLE, paths).notes)
    for matrix in tmp_path.glob("*.mat"):
        matrix.unlink()
    assert any("40 images is a guess" in note for note in ja.anova("~ a", TABLE, paths).notes)
    flipped = nib.as_closest_canonical(nib.Nifti1Image(VOLUMES[0], nib.load(paths[0]).affine))
    with pytest.raises(ja.InputError, match="no orientation"):
        ja.anova("~ a", TABLE, [flipped, *paths[1:]])
    with pytest.warns(ja.AnovaWarning, match="left and right may be swapped"):
        ja.anova("~ a", TABLE, paths, mask=flipped)


def with_nodes(values, nodes):
    index = nib.gifti.GiftiDataArray(nodes.astype("i4"), "node index")
    return nib.GiftiImage(darrays=[index, nib.gifti.GiftiDataArray(values[nodes].astype("f4"))])


def test_a_node_index_places_the_values():
    rng, values = np.random.default_rng(0), Y.astype("f4")
    images = [with_nodes(y, rng.permutation(60)) for y in values]
    close(ja.anova("~ a", TABLE, images)["a"].F, ja.anova("~ a", TABLE, values)["a"].F)

    images[0] = with_nodes(values[0], np.arange(3, 50))
    values[0, :3] = values[0, 50:] = np.nan
    fit = ja.anova("~ a", TABLE, images, min_coverage=0.5)
    close(fit["a"].F, ja.anova("~ a", TABLE, values)["a"].F)
    with pytest.raises(ja.InputError, match="a vertex of its own"):
        maps_of(with_nodes(values[1], np.array([0, 1, 1])))


def test_minc_is_read():
    path = pathlib.Path(nib.__file__).parent / "tests/data/minc1_1_scale.mnc"
    found, space = maps_of(path)
    close(found[..., 0], nib.load(path).get_fdata())
    close(space.affine, nib.load(path).affine)


NIFTI = nib.Nifti1Image(VOLUMES[0], AFFINE).to_bytes()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("s.vtk", b"# vtk DataFile Version 3.0\n", "VTK.*mris_convert"),
        ("s.niml.dset", b"<AFNI_dataset\n", "SUMA.*ConvertDset"),
        ("s.dcm", bytes(128) + b"DICM", "DICOM.*dcm2niix"),
        ("s.img", bytes(128) + b"DICM", "DICOM"),
        ("s.nrrd", b"NRRD0004\n", "NRRD.*c3d"),
        ("s.mha", b"ObjectType = Image\n", "MetaImage"),
        ("s.mif.gz", gzip.compress(b"mrtrix image\n"), "MRtrix.*mrconvert"),
        ("s.ecat", b"MATRIX72v", "ECAT"),
        ("s.img", bytes(480), "s.hdr, is not beside it"),
        ("s.nii", gzip.compress(NIFTI), "Add .gz"),
        ("s.nii.gz", NIFTI, "Take .gz off"),
        ("s.nii.gz", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_sound_files_are_named_and_not_called_damaged(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    for given in (tmp_path / name, [tmp_path / name] * 40):
        with pytest.raises(ja.InputError, match=message) as caught:
            ja.anova("~ a", TABLE, given)
        assert "damaged" not in str(caught.value).replace(str(tmp_path), "")


def test_fingerprints_follow_the_content_of_every_file(tmp_path):
    paths = save_all(tmp_path, [nib.Spm2AnalyzeImage(v, AFFINE) for v in VOLUMES[:3]], ".img")
    entries = ["s0.img", None, *ja.smooth([mean_of(paths[1:])], 4)]
    before = fingerprints(entries, tmp_path)
    assert set(before) == set(map(str, tmp_path.iterdir()))
    paths[0].touch()
    paths[2].with_suffix(".hdr").write_bytes(b"other")
    after = fingerprints(entries, tmp_path)
    assert [name for name in before if before[name] != after[name]] == [str(tmp_path / "s2.hdr")]
