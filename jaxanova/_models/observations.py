"""A fit's way back to its data, for what the first pass cannot keep."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxanova._engine.blocks import Blocks
from jaxanova._engine.machine import Machine
from jaxanova._messages import InputError
from jaxanova._models.evidence import Evidence
from jaxanova._typing import Array


def pieces(count: int, height: int, machine: Machine) -> Iterator[slice]:
    """Cut columns of this height into runs that are cheap to hold several copies of."""
    step = max(1, min(2_000_000, machine.memory // 128) // height)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def take(block: Any, rows: Array, columns: Array) -> Array:
    """Copy some columns of a block to the host, as floats of shape (*rows.shape, columns)."""
    run = len(columns) and columns[-1] - columns[0] == len(columns) - 1
    if (run and (np.diff(columns) == 1).all()) or isinstance(block, jax.Array):
        with jax.enable_x64(block.dtype.itemsize == 8):
            values = np.asarray(block[:, slice(columns[0], columns[-1] + 1) if run else columns])
    else:
        values = np.take(block, columns, axis=1) if block.flags.c_contiguous else block[:, columns]
    narrow = np.can_cast(values.dtype, np.float32)
    return np.asarray(values[rows], np.float32 if narrow else float)


@dataclass(frozen=True, eq=False)
class Reader:
    """Gives weighted observations less their shift, and notices if they have changed."""

    rows: Array
    root_weights: Array
    shift: Array
    total: Array
    probe: Array
    checksum: Array

    @classmethod
    def of(cls, evidence: Evidence, rows: Array) -> Reader:
        plan, coordinates = evidence.plan, evidence.arrays["coordinates"]
        total = np.einsum("cv,cv->v", coordinates, coordinates) + evidence.ss[plan.errors].sum(
            axis=0
        )
        mix = np.cos(np.arange(1.0, len(coordinates) + 1))
        probe = sum(
            s.basis @ mix[part].reshape(s.rank, s.scores) @ s.contrasts.T
            for s, part in zip(plan.strata, plan.coordinate_slices, strict=True)
        )
        return cls(
            rows,
            plan.root_weights,
            evidence.arrays["shift"],
            total,
            np.ravel(probe),
            mix @ coordinates,
        )

    def __call__(self, block: Any, span: slice, columns: Array) -> Array:
        places = span.start + columns
        z = take(block, self.rows, columns) - self.shift[places]
        z *= self.root_weights[:, None, None]
        flat, total = z.reshape(-1, len(columns)), self.total[places]
        slack = 1e-4 * np.sqrt(total) + 1e-14 * np.abs(self.shift[places]) * np.linalg.norm(
            self.root_weights
        )
        gaps = (
            np.sqrt(np.einsum("nv,nv->v", flat, flat)) - np.sqrt(total),
            self.probe @ flat - self.checksum[places],
        )
        if not (np.abs(gaps) <= slack).all():
            raise InputError("The responses have changed since they were fitted. Fit them again.")
        return np.asarray(z)


@dataclass(frozen=True, eq=False)
class Observations:
    """`rows`, (units, cells), says where the plan's observations lie in the blocks.

    `names` has a name for each row of the table, such as its file.
    """

    blocks: Blocks
    rows: Array
    machine: Machine
    names: Any

    def sample(self, columns: Array) -> Array:
        """Give the observations, (n, columns), of some responses, in the order given by `rows`."""
        parts = []
        for index, span in enumerate(self.blocks.spans):
            if len(inside := columns[(columns >= span.start) & (columns < span.stop)]):
                parts.append(take(self.blocks.read(index), self.rows.ravel(), inside - span.start))
        return np.hstack(parts)

    def residuals(self, evidence: Evidence) -> Array:
        """Give the residuals, (table rows, responses); NaN for what was not analysed."""
        plan, reader = evidence.plan, Reader.of(evidence, self.rows)
        out = np.full((len(plan.table), self.blocks.size), np.nan)
        for block, span in zip(self.blocks, self.blocks.spans, strict=True):
            fitted = np.flatnonzero(evidence.fitted[span])
            for part in pieces(len(fitted), self.rows.size, self.machine):
                z = reader(block, span, fitted[part])
                for stratum in plan.strata:
                    scores = stratum.contrasts.T @ z
                    fit = np.tensordot(stratum.basis, np.tensordot(stratum.basis.T, scores, 1), 1)
                    z -= stratum.contrasts @ fit
                out[plan.rows[..., None], span.start + fitted[part]] = (
                    z / plan.root_weights[:, None, None]
                )
        return out


def fitted_values(evidence: Evidence) -> Array:
    """Give the model's predictions, (table rows, responses), from the coordinates alone."""
    plan, size = evidence.plan, evidence.layout.size
    values = np.zeros((*plan.rows.shape, size))
    for stratum, part in zip(plan.strata, plan.coordinate_slices, strict=True):
        coordinates = evidence.arrays["coordinates"][part].reshape(
            stratum.rank, stratum.scores, size
        )
        values += stratum.contrasts @ np.tensordot(stratum.basis, coordinates, 1)
    out = np.full((len(plan.table), size), np.nan)
    out[plan.rows] = values / plan.root_weights[:, None, None] + evidence.arrays["shift"]
    return out
