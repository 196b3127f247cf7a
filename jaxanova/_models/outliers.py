"""Which observations lie far from the others, over all responses."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from jaxanova._messages import InputError
from jaxanova._models.interface import ErrorModel
from jaxanova._models.observations import Observations

_SAMPLE_VALUES = 2_000_000
_FEWEST_RESPONSES = 5
_MAD_TO_SD = 1.4826


def outlier_table(model: ErrorModel, observations: Observations) -> pd.DataFrame:
    plan, fitted = model.plan, np.flatnonzero(model.fitted)
    if len(fitted) < _FEWEST_RESPONSES:
        raise InputError(
            f"The outlier check needs {_FEWEST_RESPONSES} or more responses. Look at residuals()."
        )
    y = observations.sample(fitted[:: -(-len(fitted) * plan.rows.size // _SAMPLE_VALUES)]).astype(
        float
    )
    y = y.reshape(*plan.rows.shape, -1)
    median = np.nanmedian if np.isnan(y).any() else np.median
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # A response or an image may be all NaN.
        # Medians, by condition, so that neither an effect nor the outlier itself hides it.
        deviations = np.abs(y - median(y, axis=0)).reshape(plan.rows.size, -1)
        scale = _MAD_TO_SD * median(deviations, axis=0)
        # At a mask's rim most images can be nearly 0, and one such response would decide alone.
        scores = deviations / np.maximum(scale, np.median(scale[scale > 0]) / 4)
        distance = np.sqrt(np.nanmean(np.square(scores)[:, scale > 0], axis=1))
        logs = np.log(distance) - np.nanmedian(np.log(distance))
        flagged = (logs > np.log(2)) & (logs > 3.5 * _MAD_TO_SD * np.nanmedian(np.abs(logs)))
    rows = plan.rows.ravel()
    frame = {
        "row": plan.table.index[rows].to_flat_index(),
        "name": [str(observations.names[r]) for r in rows],
    }
    table = pd.DataFrame(frame | {"distance": distance, "outlier": flagged}, rows)
    return table.sort_values("distance", ascending=False)
