"""What survives, its clusters and its table, on maps that were made by hand."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, stats

import jaxanova as ja
from jaxanova._findings.anatomy import Anatomy, read_anatomy
from jaxanova._findings.finding import Finding, two_sided
from jaxanova._findings.outcome import Outcome, describe_place
from jaxanova._images.layout import Layout
from jaxanova._images.spaces import Space

AFFINE = np.array([[-2.0, 0, 0, 20], [0, 2, 0, -10], [0, 0, 3, 0], [0, 0, 0, 1]])
SHAPE = (20, 8, 6)


def volume(unit="mm", shape=SHAPE):
    details = {"unit": unit, "sform_code": 2, "qform_code": 0}
    return Layout(shape, space=Space("volume", shape, AFFINE, details))


def outcome(layout, z, anatomy=None):
    z = layout.flatten(z).astype(float)
    finding = Finding("term", "a", z, 2 * stats.norm.sf(np.abs(z)), ("up", "down"), {"t": 2 * z})
    return Outcome(layout, finding, anatomy or Anatomy())


def ridge():
    """A line of 12 voxels with summits at i = 2, 4 and 9, which touches a negative pair."""
    z = np.zeros(SHAPE)
    z[1:13, 3, 2] = [6, 9, 6, 8, 6, 6, 6, 6.5, 7, 6, 5.9, 5.8]
    z[13:15, 3, 2] = [-6, -7]
    return z


def test_a_table_has_sizes_millimetres_and_sub_peaks_8_mm_apart():
    table = outcome(volume(), ridge()).table
    assert list(table["cluster"]) == [1, 1, 2]
    assert list(table["size"].dropna()) == [12, 2]
    assert list(table["volume_mm3"].dropna()) == [144, 24]
    assert table[["x_mm", "y_mm", "z_mm"]].to_numpy().tolist() == [
        [16, -4, 6],
        [2, -4, 6],
        [-8, -4, 6],
    ]
    assert list(table["direction"]) == ["up", "up", "down"]
    assert list(table["t"]) == [18, 14, -14]
    assert not {"i", "j", "k"} & set(table)


def test_the_map_and_the_table_show_what_scipy_finds():
    z = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=SHAPE), 1)
    z *= 2.2 / z.std()
    found = outcome(volume(), z)
    kept = stats.false_discovery_control(2 * stats.norm.sf(np.abs(z)), axis=None) <= 0.05
    np.testing.assert_array_equal(found.thresholded, np.where(kept, z.ravel(), 0))
    parts = [ndimage.label(kept.reshape(SHAPE) & (sign * z > 0))[0] for sign in (1, -1)]
    sizes = np.concatenate([np.bincount(part.ravel())[1:] for part in parts])
    assert len(sizes) > 5 and sorted(found.table["size"].dropna()) == sorted(sizes)
    stated = float(found.threshold.split("kept is ")[1].rstrip("."))
    assert stated == round(np.abs(z.ravel()[kept]).min(), 2)


def test_when_nothing_survives_the_table_keeps_its_columns():
    empty, full = outcome(volume(), np.zeros(SHAPE)), outcome(volume(), ridge())
    assert len(empty.table) == 0 and list(empty.table) == list(full.table)


def test_a_place_in_microns_is_given_in_millimetres():
    found = outcome(volume(unit=3), ridge())
    place = describe_place(found.layout, found.finding.peak, found.anatomy)
    assert place == "(0.016, -0.004, 0.006) mm"


def test_an_atlas_on_another_grid_names_the_peaks():
    numbers = np.ones((40, 16, 18), np.int16)
    numbers[20:] = 2  # x > 0
    affine = nib.affines.from_matvec(np.eye(3), [-19, -10, 0])
    layout = volume()
    anatomy = read_anatomy(layout, atlas=nib.Nifti1Image(numbers, affine))
    assert list(outcome(layout, ridge(), anatomy).table["region"]) == [
        "region 2",
        "region 2",
        "region 1",
    ]


def test_a_background_in_another_space_is_refused():
    far = nib.Nifti1Image(np.ones((5, 5, 5)), nib.affines.from_matvec(np.eye(3), [300, 0, 0]))
    with pytest.raises(ja.InputError, match="another space"):
        read_anatomy(volume(), far)
    with pytest.raises(ja.InputError, match="array of shape"):
        read_anatomy(Layout((4, 5)), far)


def test_channels_that_are_not_next_in_the_list_share_a_cluster():
    coordinates = {
        "channel": (("channel",), np.array(["Fz", "Oz", "Cz"])),
        "time": (("time",), np.arange(10) / 10),
    }
    layout, z = Layout((3, 10), None, ("channel", "time"), coordinates), np.zeros((3, 10))
    z[0, 2:5], z[2, 4:7], z[1, 8] = 6, 7, -6
    table = outcome(layout, z).table
    assert table[["onset", "offset", "channels", "channel", "direction"]].to_numpy().tolist() == [
        [0.2, 0.6, "Fz, Cz", "Cz", "up"],
        [0.8, 0.8, "Oz", "Oz", "down"],
    ]


def test_genes_stand_alone():
    layout = Layout((4,), coordinates={"response": (("response",), np.array(list("ABCD")))})
    table = outcome(layout, np.array([5, 6, 0, -7])).table
    assert list(table["response"]) == ["D", "B", "A"] and "cluster" not in table


def test_a_mesh_joins_vertices_and_gives_areas():
    """A strip of unit squares, whose ends are far apart."""
    points = np.array([(x, y, 0.0) for x in range(30) for y in (0, 1)])
    faces = np.array([(v, v + 1, v + 2) for v in range(58)])
    layout, z = Layout((60,)), np.zeros(60)
    z[10:20], z[40:44], z[13] = 6, 6, 8
    table = outcome(layout, z, read_anatomy(layout, (points, faces))).table
    assert list(table["size"]) == [10, 4]
    np.testing.assert_allclose(table["area_mm2"], [5, 2])
    assert table.loc[0, ["x_mm", "y_mm"]].tolist() == [6, 1]


def test_the_z_of_f_becomes_the_z_of_t():
    t = np.array([-9.0, -1, 0.2, 3])
    z_of_f = stats.norm.isf(stats.f.sf(t**2, 1, 12))
    np.testing.assert_allclose(two_sided(z_of_f, t), stats.norm.isf(stats.t.sf(t, 12)), 1e-9)
