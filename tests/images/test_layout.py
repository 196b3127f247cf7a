"""Names, times and units of the responses' places."""

import datetime

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from support import AFFINE, close, two_way

import jaxanova as ja
from jaxanova._images.formats import open_image
from jaxanova._images.grids import mismatch
from jaxanova._images.layout import Layout


def along(name, labels):
    return Layout((len(labels),), None, (name,), {name: ((name,), np.asarray(labels))})


@pytest.mark.parametrize("unit", ["ns", "us", "s"])
def test_times_print_and_index_as_times(unit):
    days = np.array(["2020-01-01", "2020-01-02"], f"datetime64[{unit}]")
    layout = along("day", days)
    assert layout.describe(1) == "'2020-01-02'"
    for index in (days[1], "2020-01-02", pd.Timestamp(days[1]), datetime.date(2020, 1, 2), 1):
        assert layout.column(index) == 1
    with pytest.raises(ja.InputError, match="Choose from: '2020-01-01'"):
        layout.column("Monday")
    lags = along("lag", np.array([5, 0], "timedelta64[s]").astype(f"timedelta64[{unit}]"))
    assert lags.describe(0) == "'0 days 00:00:05'"
    assert [lags.column(i) for i in (np.timedelta64(0, unit), "5s", pd.Timedelta(0))] == [1, 0, 1]


def test_numbers_as_labels():
    assert along("time", np.arange(5) * 0.1).column(0.3) == 3
    assert [along("hertz", [40, 2, 60]).column(i) for i in (60, 2, 40)] == [2, 2, 0]


def test_axes_named_like_our_columns_get_other_names():
    coordinates = {"p": (("p",), np.array([5, 6])), "n": (("size",), np.arange(3))}
    layout = Layout((2, 3, 1), None, ("p", "size", "p_axis"), coordinates)
    located = layout.locate([4])
    assert {name: values[0] for name, values in located.items()} == {
        "p_axis_axis": 6,
        "size_axis": 1,
        "p_axis": 0,
    }
    assert list(layout.locate(beside=["size"])) == ["p", "size_axis", "p_axis"]
    assert layout.renamed().coordinates["n_axis"][0] == ("size_axis",)


def in_unit(values, unit, per_mm, shift=0):
    affine = AFFINE.copy()
    affine[0, 3] += shift
    image = nib.Nifti1Image(values, np.diag([per_mm] * 3 + [1]) @ affine)
    image.header.set_xyzt_units(unit)
    return image


@pytest.mark.parametrize(("unit", "per_mm"), [("micron", 1000), ("meter", 0.001)])
def test_other_units_give_millimetres(unit, per_mm):
    table, values = two_way(responses=60)
    values = values.reshape(40, 4, 5, 3)
    space = open_image(in_unit(values[0], unit, per_mm), "").space
    close(Layout(space.shape, space=space).millimetres([59]), [[3, 1, 10]])
    close(space.voxel_mm3, 12)
    close(space.in_millimetres().image(values[0]).affine, AFFINE)
    assert "affine" in mismatch(space, open_image(in_unit(values[0], unit, per_mm, 1), "").space)

    inside = (values[0] > 0).astype("u1")
    expected = ja.anova(
        "~ a", table, ja.smooth([in_unit(v, "mm", 1) for v in values], 5), mask=inside
    )
    images = ja.smooth([in_unit(v, unit, per_mm) for v in values], 5)
    for mask in (in_unit(inside, "mm", 1), in_unit(inside, "unknown", per_mm)):
        fit = ja.anova("~ a", table, images, mask=mask)
        close(fit["a"].F, expected["a"].F)
        assert any("a voxel is 2 x 2 x 3 mm" in note for note in fit.notes)
