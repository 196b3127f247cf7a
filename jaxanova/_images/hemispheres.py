"""Which hemisphere a surface or its data belongs to: "left", "right", or None if unknown."""

from __future__ import annotations

import os
import re
from pathlib import Path

import numpy as np

from jaxanova._typing import Array

# As FreeSurfer, BIDS and the HCP name files. The words "left" and "right" are also conditions.
_IN_NAMES = {
    side: re.compile(rf"(^|[._-])({side[0]}h|hemi-{letter})([._-]|$)|\.{letter}\.")
    for side, letter in (("left", "L"), ("right", "R"))
}
# An anatomical surface crosses the midline only a little. Inflated ones are often centred on it.
_ONE_SIDED = 0.9


def side_of_structure(structure: object) -> str | None:
    """Read GIFTI's CortexLeft, CIFTI's CIFTI_STRUCTURE_CORTEX_LEFT, or nilearn's left."""
    return next((side for side in _IN_NAMES if str(structure).lower().endswith(side)), None)


def side_of_file(path: str | os.PathLike[str]) -> str | None:
    sides = [side for side, pattern in _IN_NAMES.items() if pattern.search(Path(path).name)]
    return sides[0] if len(sides) == 1 else None


def side_of_points(points: Array) -> str | None:
    """Judge by where the vertices lie: x is negative on the left."""
    if np.mean(points[:, 0] < 0) >= _ONE_SIDED:
        return "left"
    return "right" if np.mean(points[:, 0] > 0) >= _ONE_SIDED else None
