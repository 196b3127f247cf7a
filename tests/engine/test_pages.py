"""Arrays that are cut from larger ones are ordinary arrays to their users."""

import pickle

import numpy as np
import pytest

from jaxanova._engine.pages import empty_values


@pytest.mark.parametrize("count", [0, 1, 131_071, 131_072, 262_144, 262_145, 524_287, 524_288])
def test_values_of_any_count_are_held_and_travel_without_padding(count):
    values = empty_values(count)
    values[:] = np.arange(count)
    sent = pickle.dumps(values)
    assert values.shape == (count,) and values.dtype == np.float64 and values.flags.aligned
    assert np.array_equal(pickle.loads(sent), np.arange(count)) and len(sent) < 8 * count + 500
