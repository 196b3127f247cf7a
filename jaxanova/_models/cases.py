"""A close look at some responses: which observations each has, and whether it can be fitted."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxanova._messages import InputError
from jaxanova._models.observations import Beside, Task, read_columns
from jaxanova._models.records import Columns
from jaxanova._models.status import Status
from jaxanova._typing import Array

# Beyond these, squares and their sums leave the range of float64.
_SMALLEST_SPREAD, _LARGEST_VALUE = 1e-135, 1e145


class Cases(NamedTuple):
    """`y` is (units, cells, k), and the others (units, k). All are 0 where a unit is missing."""

    y: Array
    weights: Array
    covariates: Mapping[str, Array]

    def take(self, columns: Columns) -> Cases:
        values = {name: x[:, columns] for name, x in self.covariates.items()}
        return Cases(self.y[..., columns], self.weights[:, columns], values)

    def of_units(self, units: Array) -> Cases:
        if len(units) == len(self.y):
            return self
        values = {name: x[units] for name, x in self.covariates.items()}
        return Cases(self.y[units], self.weights[units], values)


def read_cases(task: Task, block: Any, beside: Beside, columns: Array) -> Cases:
    """Read some of a block's responses. A unit that lacks any cell is missing."""
    plan, y = task.plan, read_columns(block, task.rows, columns)
    missing = np.isnan(y) | (y == 0) if task.zero_missing else np.isnan(y)
    present: Array = np.asarray(~missing.any(axis=1))
    covariates = {}
    for name, values in beside.covariates.items():
        by_cell = values[:, columns].reshape(y.shape)
        covariates[name] = _one_per_unit(by_cell, f"The covariate {name!r} varies")
        present &= np.isfinite(covariates[name])
    weights = plan.weights[plan.rows[:, :1]]
    if beside.weights is not None:
        what = "variances" if plan.options.known_variances else "weights"
        weights = _own_weights(beside.weights[:, columns].reshape(y.shape), what)
        present &= weights > 0
    return Cases(
        np.where(present[:, None], y, 0),
        np.where(present, weights, 0.0),
        {name: np.where(present, x, 0) for name, x in covariates.items()},
    )


def _own_weights(values: Array, what: str) -> Array:
    if ((values < 0) | np.isinf(values)).any():
        raise InputError(f"Some {what} are negative or infinite. Use 0 or NaN to drop a value.")
    return _one_per_unit(np.where(values > 0, values, np.nan), f"The {what} vary")


def _one_per_unit(values: Array, complaint: str) -> Array:
    """Reduce (units, cells, k) to (units, k); NaN if any cell is missing."""
    if values.shape[1] > 1 and (values.min(axis=1) < values.max(axis=1)).any():
        raise InputError(
            f"{complaint} within subjects. With subject=, give each subject one value per response."
        )
    return np.asarray(values.min(axis=1), float)


def status_by_range(low: Array, high: Array) -> Array:
    """Judge responses by their smallest and largest values."""
    with np.errstate(all="ignore"):
        spread, size = high.astype(float) - low, np.maximum(high, -low).astype(float)
    causes = {
        Status.INFINITE: ~(np.isfinite(low) & np.isfinite(high)),
        Status.CONSTANT: low == high,
        Status.EXTREME: (spread < _SMALLEST_SPREAD) | (size > _LARGEST_VALUE),
    }
    return np.select(list(causes.values()), list(map(int, causes)), 0).astype(np.int8)


def status_of(task: Task, cases: Cases) -> Array:
    """Find the reason, if any, why each response cannot be fitted."""
    present, units = cases.weights > 0, len(cases.y)
    count = present.sum(axis=0)
    low = np.min(cases.y, axis=(0, 1), where=present[:, None], initial=np.inf)
    high = np.max(cases.y, axis=(0, 1), where=present[:, None], initial=-np.inf)
    status = status_by_range(low, high)
    if task.plan.options.restricted:
        status[(status == Status.FITTED) & (count < units)] = Status.UNBALANCED
    status[count < task.min_coverage * units - 1e-9] = Status.SPARSE
    status[count == 0] = Status.EMPTY
    return status


def checksums(y: Array) -> Array:
    """Give one number for each response, in the last axis, that any edit is sure to change."""
    flat = y.reshape(-1, y.shape[-1])
    probe = np.cos(np.arange(1.0, len(flat) + 1)).astype(flat.dtype)
    # Not by BLAS, whose threads would go on spinning beside the kernel that runs next.
    return np.asarray(np.einsum("n,nk->k", probe, flat), float)


class Projected(NamedTuple):
    """What a least-squares fit knows of z = sqrt(w) (y - shift), without having summed it.

    `length` is |z|, and `component` is probe' z, for a `probe`, (units, cells), in the model.
    """

    root_weights: Array
    probe: Array
    shift: Array
    length: Array
    component: Array


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """Notices responses that have changed since the fit. `sums` is NaN where `projected` serves."""

    sums: Array
    projection: Callable[[], Projected] | None = None

    @cached_property
    def projected(self) -> Projected | None:
        return self.projection() if self.projection else None

    def __getstate__(self) -> dict[str, object]:
        """Send workers the few numbers of each response, and not the fit that they come from."""
        return {"sums": self.sums, "projection": None, "projected": self.projected}

    def check(self, y: Array, responses: Array) -> None:
        summed = ~np.isnan(self.sums[responses])
        same = np.zeros(len(responses), bool)
        if summed.any():
            rounding = 100 * np.finfo(y.dtype).eps * np.sqrt(y[..., 0].size)
            slack = rounding * np.abs(y).max(axis=(0, 1))
            same |= np.abs(checksums(y) - self.sums[responses]) <= slack
        if self.projected and not summed.all():
            same |= _same_projection(self.projected, y, responses)
        if not same.all():
            raise InputError("The responses have changed since they were fitted. Fit them again.")


def _same_projection(known: Projected, y: Array, responses: Array) -> Array:
    shift, length = known.shift[responses], known.length[responses]
    z = y - shift
    if (known.root_weights != 1).any():
        z *= known.root_weights[:, None, None]
    z = z.reshape(-1, len(responses))
    # A fit in float32 keeps four digits, and the shift is rounded too.
    slack = 1e-4 * length + 1e-14 * np.abs(shift) * np.linalg.norm(known.root_weights)
    same_length = np.abs(np.sqrt(np.einsum("nk,nk->k", z, z)) - length) <= slack
    same_component = np.abs(known.probe.ravel() @ z - known.component[responses]) <= slack
    return np.asarray(same_length & same_component)
