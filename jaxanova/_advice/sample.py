"""The responses that advice looks at."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxanova._images.layout import Layout
from jaxanova._typing import Array

_MOST_RESPONSES, _FEWEST_RESPONSES, _MOST_VALUES = 1000, 100, 100_000
_RUNS = 5


class Sample(NamedTuple):
    """Some `columns` of the analysed responses, with a row for each observation of the plan.

    `values` are NaN in gaps. `weights` are those that differ by response, and `weights_name` is
    the column or file that the user named for weights of either kind.
    """

    layout: Layout
    columns: Array
    values: Array
    weights: Array | None = None
    weights_name: str = ""


def sampled_columns(responses: int, observations: int) -> Array:
    """Choose a few runs of neighbouring responses, which lie in few blocks; all, if few."""
    wanted = min(_MOST_RESPONSES, max(_FEWEST_RESPONSES, _MOST_VALUES // observations))
    if responses <= 2 * wanted:
        return np.arange(responses)
    length = wanted // _RUNS
    starts = (2 * np.arange(_RUNS) + 1) * responses // (2 * _RUNS) - length // 2
    return np.asarray((starts[:, None] + np.arange(length)).ravel())
