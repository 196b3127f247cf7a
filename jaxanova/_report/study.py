"""What the sections of one report share, each worked out when it is first needed."""

from __future__ import annotations

import math
import re
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from jaxanova._findings.anatomy import Anatomy
from jaxanova._findings.finding import Finding
from jaxanova._images.layout import Layout
from jaxanova._report import surfaces, templates
from jaxanova._report.brain import Brain
from jaxanova._report.charts import Intervals
from jaxanova._results.extents import time_axis
from jaxanova._results.results import Results
from jaxanova._results.t_tests import Rows
from jaxanova._typing import Array

_MOST_MEANS = 64
_SHORTEST_PROFILE, _LONGEST_PROFILE = 10, 500
_NUMBERED = re.compile(r"(.*?)(\d+(?:\.\d+)?)")
# Things that are numbered without lying in a row.
_UNORDERED = re.compile("gene|probe|region|roi|parcel|item|chan|feature", re.IGNORECASE)
_UPPER_LIMIT = 0.975


class Study:
    def __init__(self, results: Results, anatomy: Anatomy) -> None:
        self.results, self.layout, self.anatomy = results, results.layout, anatomy

    @cached_property
    def brain(self) -> Brain:
        return Brain(self.layout, self.anatomy.background)

    @cached_property
    def views(self) -> list[surfaces.View]:
        """The views of the surface; none if no mesh is known."""
        surface = self.anatomy.surface or templates.fsaverage5(self.layout)
        if surface is None or not len(surface.faces):
            return []
        return surfaces.views_of(self.layout, surface)

    @cached_property
    def curve_axis(self) -> int | None:
        """The axis along which responses make curves: time, or the points of a short profile."""
        layout = self.layout
        if layout.space or self.anatomy.surface:
            return None
        if (time := time_axis(layout)) is not None:
            return time
        if len(layout.shape) != 1 or not _SHORTEST_PROFILE <= layout.shape[0] <= _LONGEST_PROFILE:
            return None
        labels = layout.labels(0)
        return 0 if labels is not None and _count_up(labels) else None

    def factors_of(self, name: str) -> tuple[str, ...]:
        """Give the factors whose means show a term, those within subjects first; or none."""
        plan = self.results.plan
        term = plan.term(name)
        cells = math.prod(len(plan.model.factors[factor].levels) for factor in term.factors)
        if term.covariates or term in plan.random or cells > _MOST_MEANS:
            return ()
        return tuple(sorted(term.factors, key=lambda factor: factor not in plan.within))

    def means(self, factors: tuple[str, ...]) -> Rows:
        return self.results.means(factors[0], factors[1:])


def voxel_size(layout: Layout) -> str:
    """Write a voxel's sides in the order x, y, z, however the file stores them."""
    assert layout.space
    nearest_axis = np.abs(layout.space.affine_mm[:3, :3]).argmax(axis=0)
    sides = layout.space.voxel_mm[np.argsort(nearest_axis, kind="stable")]
    return " \N{MULTIPLICATION SIGN} ".join(f"{side:.4g}" for side in sides) + " mm"


def _count_up(labels: Array) -> bool:
    """Whether labels rise by equal steps, as 0.5, 1.0, 1.5 or cca_1, cca_2, cca_3 do."""
    if labels.dtype.kind not in "iuf":
        parts = [found for label in labels if (found := _NUMBERED.fullmatch(str(label)))]
        stems = {part[1] for part in parts}
        if len(parts) < len(labels) or len(stems) > 1 or _UNORDERED.search(stems.pop()):
            return False
        labels = np.array([float(part[2]) for part in parts])
    steps = np.diff(labels)
    return bool(steps[0] > 0 and np.allclose(steps, steps[0], 1e-3))


def intervals_of(rows: Rows, columns: Array) -> Intervals:
    """Give means at some responses. A column of -1, which was not analysed, gives NaN."""
    tests = rows.tests
    df = np.broadcast_to(tests.df, tests.se.shape)[:, columns]
    return _intervals(rows.labels, tests.estimate[:, columns], tests.se[:, columns], df, columns)


def intervals_of_effect(finding: Finding, columns: Array) -> Intervals:
    estimate, t = (finding.statistics[name][None, columns] for name in ("estimate", "t"))
    df = np.broadcast_to(finding.df["df"], finding.z.shape)[columns]
    with np.errstate(all="ignore"):
        return _intervals(pd.DataFrame(index=[0]), estimate, estimate / t, df, columns)


def _intervals(
    labels: pd.DataFrame, estimate: Array, se: Array, df: Array, columns: Array
) -> Intervals:
    estimate = np.where(columns < 0, np.nan, estimate)
    reach = se * special.stdtrit(df, _UPPER_LIMIT)
    return Intervals(labels, estimate, estimate - reach, estimate + reach)


def spread_of(rows: Rows) -> Array:
    """Give the range of a term's effects: its means, centred along each of its factors."""
    effects = rows.estimate
    for name in rows.labels:
        effects = effects.copy()
        for members in rows.members(other for other in rows.labels if other != name):
            effects[members] -= effects[members].mean(axis=0)
    return np.asarray(np.ptp(effects, axis=0))
