"""A thresholded map and its table, which show the same clusters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxanova._findings.anatomy import Anatomy, Surface
from jaxanova._findings.finding import Finding
from jaxanova._findings.grouping import Clusters, clusters_of, coordinates, peaks_of
from jaxanova._images.layout import OUR_COLUMNS, Layout
from jaxanova._results.extents import extents, is_volume
from jaxanova._results.permutations import arrays_of
from jaxanova._typing import Array

MILLIMETRES = ("x_mm", "y_mm", "z_mm")
_HOUR = pd.Timedelta(hours=1)
_TAKEN = OUR_COLUMNS | {"peak", "direction", "onset", "offset", "channels", "partial_eta2"}


@dataclass(frozen=True, eq=False)
class Outcome:
    layout: Layout
    finding: Finding
    anatomy: Anatomy

    @property
    def threshold(self) -> str:
        return f"Thresholded at {self.finding.threshold}."

    @property
    def thresholded(self) -> Array:
        """z where it survives, 0 where it does not, and NaN where there is no test."""
        finding = self.finding
        return np.where(finding.survives | np.isnan(finding.z), finding.z, 0)

    @cached_property
    def clusters(self) -> Clusters:
        return clusters_of(self.layout, self.finding, self.anatomy.surface)

    @cached_property
    def peaks(self) -> Array:
        """The column of each row of the table."""
        numbers, strength = self.clusters.numbers, self.finding.strength
        return peaks_of(self.layout, numbers, strength, self.anatomy.surface)

    @cached_property
    def is_main_peak(self) -> Array:
        return np.asarray(np.diff(self.clusters.numbers[self.peaks], prepend=0) > 0)

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each peak. What describes a whole cluster stands in its first row alone."""
        finding, peaks = self.finding, self.peaks
        columns: dict[str, object] = {}
        if self.clusters.how:
            columns["cluster"] = self.clusters.numbers[peaks]
            columns |= {name: self._once(values) for name, values in self._sizes().items()}
        if finding.correction == "p_cluster_mass":
            assert finding.test
            for name in ("p_cluster_mass", "p_cluster_size"):
                columns[name] = self._once(arrays_of(finding.test)[name][peaks[self.is_main_peak]])
        columns |= whereabouts(self.layout, peaks, self.anatomy)
        if finding.directions:
            columns["direction"] = np.array(finding.directions, object)[1 * (finding.z[peaks] < 0)]
        return pd.DataFrame(columns | self._at_peaks())

    def _once(self, by_cluster: Array) -> pd.Series:
        rows = np.flatnonzero(self.is_main_peak)
        dtype = "Int64" if by_cluster.dtype.kind in "iu" else None
        return pd.Series(by_cluster, rows, dtype).reindex(range(len(self.peaks)))

    def _sizes(self) -> dict[str, Array]:
        numbers, surface = self.clusters.numbers, self.anatomy.surface
        sizes = {"size": np.bincount(numbers)[1:]}
        if surface is not None:
            areas = _vertex_areas(surface)[self.layout.positions]
            sizes["area_mm2"] = np.bincount(numbers, areas)[1:]
        return sizes | extents(self.layout, numbers)

    def _at_peaks(self) -> dict[str, Array]:
        """Give the statistic with its df and the effect, and then the p that were corrected."""
        finding = self.finding
        maps = {**finding.statistics, **finding.df}
        if finding.test is None:
            maps |= {"peak_z": finding.z, "p": finding.p, "p_fdr": finding.corrected}
        else:
            arrays = arrays_of(finding.test)
            maps |= {"peak_z": finding.z} | {
                n: arrays[n] for n in ("p_tfce", "p_fwe") if n in arrays
            }
        size = self.layout.size
        return {name: np.broadcast_to(values, size)[self.peaks] for name, values in maps.items()}


def whereabouts(layout: Layout, columns: Array, anatomy: Anatomy) -> dict[str, Array]:
    """Say where responses lie. A voxel gets no index, which could pass for millimetres."""
    where: dict[str, Array] = {}
    places = coordinates(layout, columns, anatomy.surface)
    if places is not None:
        where |= dict(zip(MILLIMETRES, places.T, strict=True))
    if layout.space and len(layout.shape) == 3 and not is_volume(layout):
        indices = np.unravel_index(layout.positions[columns], layout.shape)
        where["vertex"] = np.asarray(np.ravel_multi_index(indices, layout.shape, order="F"))
    elif not is_volume(layout):
        where |= layout.locate(columns, _TAKEN)
    if anatomy.regions is not None:
        where["region"] = anatomy.regions.names[columns]
    return where


def _vertex_areas(surface: Surface) -> Array:
    """Give each vertex a third of the area of its triangles. CIFTI's voxels have none."""
    a, b, c = surface.points[surface.faces.T]
    thirds = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 6
    areas = np.bincount(surface.faces.ravel(), np.repeat(thirds, 3), len(surface.points))
    return np.where(areas > 0, areas, np.nan)


def describe_place(layout: Layout, column: int, anatomy: Anatomy) -> str:
    """Say in words where one response lies."""
    where = {name: v[0] for name, v in whereabouts(layout, np.array([column]), anatomy).items()}
    parts = []
    if "x_mm" in where:
        places = [where.pop(name) for name in MILLIMETRES]
        if np.isfinite(places).all():
            parts.append(
                f"({', '.join(millimetres(value, decimals(layout)) for value in places)}) mm"
            )
    region = where.pop("region") if anatomy.regions is not None else ""
    for name, value in where.items():
        is_name = isinstance(value, str) and name == "response"
        parts.append(value if is_name else f"{name} {plain(value)}")
    return ", ".join(parts) + (f", in {region}" if region else "")


def decimals(layout: Layout) -> int:
    """Count the decimals of a coordinate that tell one voxel from the next."""
    if layout.space is None or not is_volume(layout):
        return 0
    return max(0, int(np.ceil(-np.log10(layout.space.voxel_mm.min()) - 1e-3)))


def millimetres(value: float, digits: int) -> str:
    return f"{round(float(value), digits) + 0.0:.{digits}f}"


def plain(value: object) -> str:
    """Write a label. A time such as 0.30000000000000004 loses its rounding error."""
    if isinstance(value, np.timedelta64 | pd.Timedelta) and abs(pd.Timedelta(value)) < _HOUR:
        return f"{pd.Timedelta(value).value / 1e9:.6g} s"
    if isinstance(value, np.datetime64 | np.timedelta64):
        return str(pd.Index([value]).astype(str)[0])
    return f"{float(value):.6g}" if isinstance(value, float | np.floating) else str(value)
