"""The simulated analyses of `jaxanova check`, each with its result from plain NumPy."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from jaxanova._analysis.anova import anova
from jaxanova._resampling.schemes import Scheme
from jaxanova._typing import Array

_ROWS, _RESPONSES, _COMPARED, _PERMUTATIONS, _VISITS = 120, 50_000, 500, 1000, 4
_LIMITS = {"float64": 1e-9, "float32": 1e-4}
_ITERATED_LIMIT = 1e-5
# F is accurate in proportion only where it is not near 0.
_SMALLEST_F = 0.1


class Trial(NamedTuple):
    """`run` takes the options of a machine, and should give `expected` within a relative limit."""

    name: str
    run: Callable[..., Array]
    expected: Array
    limits: Mapping[str, float]
    always_float64: bool = False

    def dtypes(self, platform: str) -> list[str]:
        """A TPU takes only float32, and hands what needs more to its host."""
        if platform == "tpu":
            return ["float32"]
        return ["float64"] if self.always_float64 else list(self.limits)


def _study() -> tuple[pd.DataFrame, Array]:
    """Give a table, and responses whose mean is 10,000 times their SD."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"group": rng.choice(list("abc"), _ROWS), "age": rng.normal(0, 9, _ROWS)})
    return table, rng.standard_normal((_ROWS, _RESPONSES), np.float32) + np.float32(10_000)


def _residuals(columns: Array, y: Array) -> Array:
    basis, centred = np.linalg.qr(columns)[0], y - y.mean(axis=0, dtype=float)
    return np.asarray(centred - basis @ (basis.T @ centred))


def _without_group(table: pd.DataFrame) -> Array:
    return np.column_stack([table["age"], np.ones(len(table))])


def _f_of_group(table: pd.DataFrame, y: Array) -> Array:
    full = np.column_stack([table["age"], pd.get_dummies(table["group"])]).astype(float)
    small, large = (np.square(_residuals(x, y)).sum(axis=0) for x in (_without_group(table), full))
    return np.asarray((small - large) / 2 / (large / (len(y) - 4)))


def _fit() -> Trial:
    table, y = _study()
    expected = _f_of_group(table, y[:, :_COMPARED])
    compared = np.flatnonzero(expected > _SMALLEST_F)

    def run(**options: Any) -> Array:
        return anova("~ group + age", table, y, **options)["group"].F[compared]

    return Trial(f"fit of {_ROWS} x {_RESPONSES:,}", run, expected[compared], _LIMITS)


def _permutations() -> Trial:
    """The reference fits the rearranged residuals of the first and the last few arrangements."""
    (table, y), compared = _study(), [0, 1, 2, _PERMUTATIONS - 2, _PERMUTATIONS - 1]
    residuals = _residuals(_without_group(table), y)
    places, _ = Scheme.of(False, np.arange(_ROWS), None, False).arrangements(0, _PERMUTATIONS, 0)
    largest = [_f_of_group(table.iloc[order], residuals).max() for order in places[compared]]

    def run(**options: Any) -> Array:
        null = anova("~ group + age", table, y, **options).permute(
            "group", n_permutations=_PERMUTATIONS
        )
        return np.asarray(null["group"].null["z"])[compared]

    expected = stats.norm.isf(stats.f.sf(largest, 2, _ROWS - 4))
    return Trial(f"{_PERMUTATIONS:,} permutations", run, expected, _LIMITS)


def _mixed_model() -> Trial:
    """In a balanced design, REML gives the F of the table of subjects by visits."""
    (_, y), subjects = _study(), _ROWS // _VISITS
    subject, visit = np.divmod(np.arange(_ROWS), _VISITS)
    y = y + 3 * np.random.default_rng(1).standard_normal((subjects, _RESPONSES))[subject]
    cells = y[:, :_COMPARED].reshape(subjects, _VISITS, -1)
    within = cells - cells.mean(axis=1, keepdims=True)
    means = within.mean(axis=0)
    error = np.square(within - means).sum(axis=(0, 1)) / (subjects - 1)
    expected = subjects * np.square(means).sum(axis=0) / error
    compared, table = np.flatnonzero(expected > _SMALLEST_F), {"subject": subject, "visit": visit}

    def run(**options: Any) -> Array:
        return anova("~ C(visit) + (1 | subject)", table, y, **options)["visit"].F[compared]

    limits = dict.fromkeys(_LIMITS, _ITERATED_LIMIT)
    return Trial("mixed model", run, expected[compared], limits, always_float64=True)


TRIALS = (_fit, _permutations, _mixed_model)
