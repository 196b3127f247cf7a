"""Why a response was not analysed."""

from __future__ import annotations

from collections.abc import Iterator
from enum import IntEnum

import numpy as np

from jaxanova._messages import Note, counted
from jaxanova._typing import Array


class Status(IntEnum):
    """Saved results hold these numbers."""

    FITTED = 0
    CONSTANT = 1
    INFINITE = 2
    EMPTY = 3
    SPARSE = 4
    SINGULAR = 5
    EXTREME = 6
    UNBALANCED = 7
    NOT_CONVERGED = 8
    EXACT = 9
    TOO_FEW = 10


_REASONS = {
    Status.CONSTANT: "constant",
    Status.INFINITE: "has an infinite value",
    Status.EMPTY: "no observations",
    Status.SPARSE: "fewer observations than min_coverage",
    Status.SINGULAR: "a covariate is constant or aliased there, or its weights are too unequal",
    Status.EXTREME: "too large or too small to square; rescale it",
    Status.UNBALANCED: "missing values, which restricted=True does not allow",
    Status.NOT_CONVERGED: "the estimates of the variances did not converge",
    Status.EXACT: "fitted exactly, so a variance that the tests need is 0",
    Status.TOO_FEW: "too few observations are left to estimate the variances",
}


def status_notes(status: Array, noun: str) -> Iterator[Note]:
    """Count the responses that have no test, by cause."""
    counts = np.bincount(status[status != Status.FITTED.value], minlength=len(Status))
    for cause, reason in _REASONS.items():
        if counts[cause]:
            yield Note(f"NaN for {counted(int(counts[cause]), noun)}: {reason}.")
