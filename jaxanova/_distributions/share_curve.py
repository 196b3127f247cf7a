"""A `Curve` at a whole map of shares of a sum of squares, in one pass."""

from __future__ import annotations

import numpy as np

from jaxanova._engine.compiled import compiled
from jaxanova._typing import Array


@compiled
def at_shares(coefficients: Array, pieces_per_unit: int, shares: Array, df_den: float) -> Array:
    """Evaluate at sqrt(df_den share / (1 - share)), which is |t|. Beyond the curve, give NaN."""
    values, pieces = np.empty(len(shares)), coefficients.shape[1]
    for number in range(len(shares)):
        share = abs(np.float64(shares[number]))
        values[number] = pieces_per_unit * np.sqrt(df_den * share / (1 - share))
    for number, place in enumerate(values):
        value = np.nan
        if place < pieces:
            piece, value = np.uint32(place), 0.0
            for power in range(6):
                value = value * (place - piece) + coefficients[power, piece]
        values[number] = value
    return values
