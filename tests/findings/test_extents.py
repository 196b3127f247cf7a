"""Clusters in the units of their responses."""

import numpy as np
import pytest

from jaxanova._images.layout import Layout
from jaxanova._images.spaces import Space
from jaxanova._results.extents import extents


@pytest.mark.parametrize("unit, mm", [("mm", 1), (1, 1000), (3, 0.001)])
def test_volumes_are_in_cubic_millimetres(unit, mm):
    space = Space("volume", (2, 2, 2), np.diag([-2.0, 2, 3, 1]), {"unit": unit})
    found = extents(Layout((2, 2, 2), space=space), np.array([2, 0, 1, 1, 1, 0, 0, 0]))
    np.testing.assert_allclose(found["volume_mm3"], np.array([36, 12]) * mm**3)


def test_time_series_have_onset_offset_and_channels():
    coordinates = {
        "time": (("time",), np.array([-0.1, 0, 0.1, 0.2])),
        "channel": (("channel",), np.array(["Pz", "Cz", "Fz"])),
    }
    layout = Layout((3, 4), names=("channel", "time"), coordinates=coordinates)
    found = extents(layout, np.array([[0, 0, 1, 1], [0, 1, 1, 0], [2, 0, 0, 0]]).ravel())
    assert {name: list(values) for name, values in found.items()} == {
        "onset": [0, -0.1],
        "offset": [0.2, -0.1],
        "channels": ["Pz, Cz", "Fz"],
    }
    assert all(len(values) == 0 for values in extents(layout, np.zeros(12, int)).values())
    assert extents(Layout((3, 4)), np.ones(12, int)) == {}
