"""The results of permutation tests.

Saving and the report use `record_of`, `arrays_of` and `model_of`, and no field of the classes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NotRequired, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxanova._clusters.neighbours import connected_parts
from jaxanova._images.layout import Layout
from jaxanova._messages import InputError, unknown
from jaxanova._models.interface import ErrorModel
from jaxanova._results.display import Shown, View
from jaxanova._results.extents import extents
from jaxanova._typing import Array, Floats

CORRECTED = ("p_fwe", "p_cluster_size", "p_cluster_mass", "p_tfce")
ALPHA = 0.05


class Record(TypedDict):
    """What was done in a test, as plain data. Format 1 saved only the required keys."""

    name: str
    scheme: str
    n_permutations: int
    exhaustive: bool
    seed: int
    settings: str  # sentences on the family, the clusters and TFCE
    notes: NotRequired[list[str]]  # sentences on what the test assumes, and warnings
    cluster_threshold: NotRequired[float | None]
    across_terms: NotRequired[bool]


def regions(layout: Layout, edges: Array, kept: Array, z: Array) -> Array:
    """Number the connected parts of the responses in `kept` from 1, the most massive first."""
    numbers = np.zeros(layout.size, np.int32)
    if kept.any():
        parts = connected_parts(edges, layout.positions[kept], math.prod(layout.shape), z[kept] > 0)
        numbers[kept] = (np.argsort(np.argsort(-np.bincount(parts, np.abs(z[kept])))) + 1)[parts]
    return numbers


def cluster_table(
    layout: Layout, numbers: Array, z: Array, points: Array | None = None
) -> pd.DataFrame:
    """Describe the clusters numbered from 1. `points` may give each response's coordinates."""
    members = np.flatnonzero(numbers > 0)
    members = members[np.lexsort([-np.abs(z[members]), numbers[members]])]
    _, first, size = np.unique(numbers[members], return_index=True, return_counts=True)
    peaks = members[first]
    mass = np.bincount(numbers[members], np.abs(z[members]), 1)[1:]
    table = {"cluster": numbers[peaks], "size": size, "mass": mass, "peak_z": z[peaks]}
    where = layout.millimetres(peaks) if points is None else points[peaks]
    if where is not None:
        table |= dict(zip(("x_mm", "y_mm", "z_mm"), where.T, strict=True))
    return pd.DataFrame(table | layout.locate(peaks), peaks)


@dataclass(frozen=True, eq=False, repr=False)
class PermutationTest(Shown):
    """The permutation test of one term or contrast. Maps are NaN where nothing was tested."""

    _layout: Layout
    _record: Record
    _arrays: Mapping[str, Array]

    def _map(self, name: str, option: str = "") -> Array:
        if name not in self._arrays:
            raise InputError(f"{name} was not computed. Pass {option} to permute().")
        fill = 0 if name == "cluster" else np.nan
        shaped: Array = self._layout.expand(self._arrays[name], fill)
        return shaped

    @property
    def scheme(self) -> str:
        """What was moved and how, and the statistic if it is not the fit's."""
        return str(self._record["scheme"])

    @property
    def n_permutations(self) -> int:
        """The number of arrangements used, the observed one included."""
        return int(self._record["n_permutations"])

    @property
    def exhaustive(self) -> bool:
        """Whether they were all the distinct arrangements, so that the seed played no part."""
        return bool(self._record["exhaustive"])

    @property
    def seed(self) -> int:
        """The seed of the draws."""
        return int(self._record["seed"])

    @property
    def z(self) -> Floats:
        """The observed statistic as z. Clusters and TFCE are built on it.

        It is the fit's own z, except with variance groups and in a wild bootstrap.
        """
        return self._map("z")

    @property
    def p(self) -> Floats:
        """The uncorrected permutation p."""
        return self._map("p")

    @property
    def p_fwe(self) -> Floats:
        """The p corrected for family-wise error by the largest statistic."""
        return self._map("p_fwe")

    @property
    def p_cluster_size(self) -> Floats:
        """The corrected p of each response's cluster, by its size; 1 outside clusters."""
        return self._map("p_cluster_size", "cluster_threshold=")

    @property
    def p_cluster_mass(self) -> Floats:
        """The corrected p of each response's cluster, by its sum of z; 1 outside clusters."""
        return self._map("p_cluster_mass", "cluster_threshold=")

    @property
    def cluster(self) -> NDArray[np.intp]:
        """Each response's cluster, numbered as in `clusters`; 0 outside clusters."""
        return self._map("cluster", "cluster_threshold=")

    @property
    def tfce(self) -> Floats:
        """The enhanced map, with z's sign."""
        return self._map("tfce", "tfce=True")

    @property
    def p_tfce(self) -> Floats:
        """The corrected p of the enhanced map."""
        return self._map("p_tfce", "tfce=True")

    @property
    def null(self) -> pd.DataFrame:
        """The null distributions: each arrangement's largest z, size, mass and TFCE."""
        kept = {
            k.removeprefix("null_"): v for k, v in self._arrays.items() if k.startswith("null_")
        }
        return pd.DataFrame(kept, copy=True)

    def clusters(self) -> pd.DataFrame:
        """List the clusters, the most massive first, with their peaks and corrected p."""
        self._map("cluster", "cluster_threshold=")
        arrays = self._arrays
        table = cluster_table(self._layout, arrays["cluster"], arrays["z"], arrays.get("points"))
        found = {name: arrays[name][table.index] for name in CORRECTED if name in arrays}
        measured = extents(self._layout, arrays["cluster"])
        return table.assign(**found, **measured).reset_index(drop=True)

    def _summary(self) -> dict[str, Any]:
        found = {
            name: int((self._arrays[name] <= ALPHA).sum())
            for name in CORRECTED
            if name in self._arrays
        }
        count = self.n_permutations
        return {**found, "arrangements": f"all {count}" if self.exhaustive else str(count)}

    def _view(self) -> View:
        return _view({str(self._record["name"]): self})


def _view(tests: Mapping[str, PermutationTest]) -> View:
    first = next(iter(tests.values()))
    heading, rows = [f"Permutation tests, seed {first.seed}"], []
    if first._layout.size == 1:
        for test in tests.values():
            p = {name: test._arrays[name].item() for name in ("p", "p_fwe")}
            rows.append(p | {"arrangements": test._summary()["arrangements"]})
    else:
        heading[0] += f": {first._layout.noun}s with corrected p <= 0.05"
        rows = [test._summary() for test in tests.values()]
    table = pd.DataFrame(rows, list(tests))
    schemes = [f"{name}: {test.scheme}." for name, test in tests.items()]
    notes = dict.fromkeys(note for test in tests.values() for note in test._record.get("notes", ()))
    return View(heading, [("", table)], [*schemes, first._record["settings"], *notes])


@dataclass(frozen=True, eq=False, repr=False)
class Permutations(Shown, Mapping[str, PermutationTest]):
    """Permutation tests by the name of their term or contrast, from `Fit.permute`."""

    _model: ErrorModel
    _tests: Mapping[str, PermutationTest]

    def _key(self, name: str) -> str | None:
        try:
            key = name if name in self._tests else self._model.plan.term(name).label
        except InputError:
            return None
        return key if key in self._tests else None

    def __getitem__(self, name: str) -> PermutationTest:
        if (key := self._key(name)) is None:
            raise unknown("permutation test of", name, self._tests)
        return self._tests[key]

    def __contains__(self, name: object) -> bool:
        return self._key(str(name)) is not None

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default

    def __iter__(self) -> Iterator[str]:
        return iter(self._tests)

    def __len__(self) -> int:
        return len(self._tests)

    def _view(self) -> View:
        return _view(self._tests)


def record_of(test: PermutationTest) -> Record:
    return test._record


def arrays_of(test: PermutationTest) -> Mapping[str, Array]:
    """Give a test's arrays. It has those that were asked for, and that its neighbours allow.

    z, p, p_fwe, cluster, p_cluster_size, p_cluster_mass, tfce, p_tfce
        The public maps, flat over the analysed responses.
    tfce_region
        The connected parts of what survives TFCE at `ALPHA`, numbered as by `regions`.
    null_z, null_size, null_mass, null_tfce
        Each arrangement's maxima.
    points
        The coordinates of the analysed responses on meshes, (responses, 3).
    mesh_points, mesh_faces
        Those whole meshes, by flat position. Only the first test of a run has them.
    """
    return test._arrays


def model_of(permutations: Permutations) -> ErrorModel:
    return permutations._model
