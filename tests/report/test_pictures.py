"""Pictures put things where they are, and in the colour of their sign."""

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import reports
from support import close

import jaxanova as ja
from jaxanova._findings.anatomy import Volume
from jaxanova._images.layout import Layout
from jaxanova._images.spaces import Space
from jaxanova._report import templates, volumes
from jaxanova._report.brain import Brain
from jaxanova._report.colours import Scale
from jaxanova._report.lettering import Lettering


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def grid(shape, steps, origin, code=2, unit="mm", index=None):
    affine = nib.affines.from_matvec(np.diag(steps) if np.ndim(steps) == 1 else steps, origin)
    details = {"unit": unit, "sform_code": code, "qform_code": 0}
    return Layout(shape, index, space=Space("volume", shape, affine, details))


def coloured(image, warm):
    """Give the places, across and up from 0 to 1, of a picture's warm or cool pixels."""
    red, _, blue, alpha = np.moveaxis(np.asarray(image.get_array(), int), -1, 0)
    found = np.argwhere((alpha > 0) & ((red - blue if warm else blue - red) > 30))
    return (found[:, ::-1] + 0.5) / red.shape[::-1]


@pytest.mark.parametrize(
    "layout, standard",
    [
        (grid((91, 109, 91), (-2, 2, 2), (90, -126, -72), code=1), True),  # FSL
        (grid((47, 56, 31), (-3.4375, 3.4375, 4.5), (79, -113, -49.5), code=0), True),  # SPM
        (grid((65, 77, 65), (3, 3, 3), (-96.5, -132.5, -78.5)), True),  # fMRIPrep
        (grid((10, 10, 10), (2, 2, 2), (10, -20, 0), code=4), True),  # A region.
        (grid((64, 64, 40), (-3, 3, 3), (96, -96, -60), code=1), False),  # A scanner's.
        (grid((91, 109, 91), (2, 2, 2), (0, 0, 0)), False),
        (grid((10, 10, 10), (2, 2, 2), (300, 0, 0), code=4), False),
        (grid((91, 109, 91), (-2, 2, 2), (90, -126, -72), unit=3), False),
    ],
)
def test_a_standard_space_is_known_by_its_grid(layout, standard):
    assert templates.in_standard_space(layout) == standard


def test_a_standard_space_is_known_by_the_shape_of_its_mask():
    brain = np.pad(templates.mni152().values[::4, ::4, ::4] > 0, (0, 20))
    for shift, standard in ((0, True), (30, False)):
        origin = templates.mni152().affine[:3, 3] + shift
        layout = grid(brain.shape, (4, 4, 4), origin, index=np.flatnonzero(brain))
        assert templates.in_standard_space(layout) == standard


@pytest.mark.parametrize(
    "steps, origin",
    [
        ((2, 2, 2), (-20, -20, -20)),
        ((-2, 2, -2), (20, -20, 20)),
        ([[0, 0, -2], [2, 0, 0], [0, 2, 0]], (20, -20, -20)),
    ],
)
def test_right_is_on_the_right_however_the_file_is_stored(steps, origin, ax):
    layout = grid((21, 21, 21), steps, origin)
    places, values = layout.millimetres(slice(None)), np.full(layout.size, np.nan)
    values[(places == (14, 10, -6)).all(axis=1)] = 5
    values[(places == (-14, -10, -6)).all(axis=1)] = -4
    brain = Brain(layout)
    volumes.draw_volume(ax, brain, values, Scale.of(values, "Z", ("", "")))
    expected = (np.array([14, 10, -6]) + 22) / 44
    for image, axes in zip(ax.images, ([1, 2], [0, 2], [0, 1], [0, 1]), strict=True):
        close(coloured(image, warm=True).mean(axis=0), expected[axes], 0, 0.015)
    close(coloured(ax.images[-1], warm=False).mean(axis=0), 1 - expected[:2], 0, 0.015)
    assert "z = \N{MINUS SIGN}6 mm" in [text.get_text() for text in ax.texts]


def test_a_background_is_drawn_in_its_own_place():
    values = np.full((40, 40, 40), 10.0)
    values[20:] = 100  # Its x runs from right to left, so the left is bright.
    affine = nib.affines.from_matvec(np.diag([-1.0, 1, 1]), (19.5, -20, -20))
    brain = Brain(grid((5, 5, 5), (2, 2, 2), (-4, -4, -4)), Volume(values, affine, "T1"))
    left, right, outside = brain.brightness((np.array([-10, 10, 50]), np.zeros(3), np.zeros(3)))
    assert left > 0.9 and right < 0.3 and np.isnan(outside)


@pytest.mark.parametrize("unit, label", [("micron", "z = 0.15 mm"), ("meter", "z = 150000 mm")])
def test_images_in_other_units_are_drawn_in_millimetres(unit, label, ax):
    affine = nib.affines.from_matvec(25 * np.eye(3), (100, 100, 100))
    images = [nib.Nifti1Image(y, affine) for y in reports.noise(*reports.SHAPE)]
    for image in images:
        image.header.set_xyzt_units(unit)
    values = np.full(reports.SHAPE, np.nan)
    values[1, 1, 2] = 3
    ja.plot.statistic_map(ja.anova("~ group", reports.TABLE, images), values, ax=ax)
    assert label in [text.get_text() for text in ax.texts]


def test_the_outer_side_of_a_surface_is_seen_in_the_lateral_view(ax):
    fit = reports.surface()
    shown = np.where(fit["group"].p < 1e-6, fit["group"].t, np.nan)
    ja.plot.statistic_map(fit, shown, ax=ax, background=reports.sphere())
    assert [text.get_text() for text in ax.texts] == ["Left, lateral", "Left, medial"]
    lateral, medial = (coloured(image, warm=True) for image in ax.images)
    close(lateral.mean(axis=0), [0.5, 0.5], 0, 0.03)
    assert len(medial) == 0


def test_what_the_font_cannot_draw_is_numbered_and_named():
    letter = Lettering()
    texts = ["Müller β", "患者", "$5", "対照", "患者"]
    assert list(map(letter, texts)) == ["Müller β", "[1]", r"\$5", "[2]", "[1]"]
    assert letter.key == "In the picture, [1] is 患者; [2] is 対照."


def test_plots_take_and_return_axes():
    table = reports.TABLE.assign(site=np.repeat(list("uv"), reports.N // 2))
    y = reports.noise(30, 70)
    fit, axes = ja.anova("~ group * site", table, y), plt.subplots(4)[1]
    assert ja.plot.statistic_map(fit, fit["group"].z, ax=axes[0]) is axes[0]
    assert ja.plot.outliers(fit, ax=axes[1]) is axes[1]
    assert ja.plot.interaction(fit, ["group", "site"], (1, 2), ax=axes[2]) is axes[2]
    drawn = np.concatenate([line.get_ydata() for line, *_ in axes[2].containers])
    close(drawn, pd.Series(y[:, 1, 2]).groupby([table["site"], table["group"]]).mean(), 1e-5)
    ja.plot.statistic_map(reports.genes(), reports.genes()["group"].z, ax=axes[3])
    close(axes[3].collections[0].get_offsets()[:, 1], reports.genes()["group"].z)
    axes[0].figure.canvas.draw()
    plt.close("all")
