"""Join a design to its responses: read them, and settle the rows and the mask."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxanova._analysis.coverage import Coverage, Planner, Selection
from jaxanova._analysis.image_selection import select_images
from jaxanova._analysis.inputs import Inputs
from jaxanova._analysis.sources import ArraySource, ImageSource, Source
from jaxanova._design.plan import Plan
from jaxanova._engine.arrays import as_blocks, plain
from jaxanova._engine.blocks import Blocks, active_client
from jaxanova._engine.machine import Machine, make_machine
from jaxanova._images.images import read_alongside, read_mask
from jaxanova._images.layout import Layout
from jaxanova._messages import InputError, Note
from jaxanova._typing import Array


class Joined(NamedTuple):
    """A study, ready to be fitted. Weights and covariates are (observations, responses).

    `names` has a name for each row of the table, such as its file.
    """

    selection: Selection
    weights: Array | None
    covariates: Mapping[str, Array]
    names: Any
    machine: Machine
    notes: list[Note]


def machine_for(
    source: Source, dtype: Any, device: Any, memory: Any, progress: bool | None
) -> Machine:
    """Settle the machine. An array that is already on devices is fitted there."""
    if device is None and isinstance(source, ArraySource) and isinstance(source.values, jax.Array):
        if isinstance(source.values, jax.core.Tracer):
            raise InputError("A fit cannot run under jit, vmap or grad. Use sums_of_squares there.")
        device = source.values.devices()
    machine = make_machine(dtype, device, memory, progress)
    if active_client() is None:
        _ = machine.dtype  # Refuses an absent device before any data is read.
    return machine


def join(planner: Planner, inputs: Inputs, coverage: Coverage, machine: Machine) -> Joined:
    source, beside = inputs.responses, [*inputs.covariates.values(), inputs.weights]
    lacking = [other.missing for other in beside if isinstance(other, ImageSource)]

    def plan_without(rows: Array) -> Plan:
        return planner(np.any([rows, *lacking], axis=0))

    if isinstance(source, ImageSource):
        selection = select_images(plan_without, source, coverage, machine)
    else:
        selection = _select_array(plan_without, source, coverage, machine)
    plan, layout = selection.plan, selection.layout
    if inputs.weights and plan.options.restricted:
        raise InputError("restricted=True needs balanced data, and so allows no weights.")
    covariates = {
        name: _beside(other, name, plan, layout, machine)
        for name, other in inputs.covariates.items()
    }
    weights = None
    if inputs.weights:
        weights = _beside(inputs.weights, "weights", plan, layout, machine)
    names = source.names if isinstance(source, ImageSource) else plan.table.index
    notes = [*inputs.table.notes, *plan.notes, *selection.notes]
    return Joined(selection, weights, covariates, names, machine, notes)


def _select_array(
    planner: Planner, source: ArraySource, coverage: Coverage, machine: Machine
) -> Selection:
    layout, height = source.layout, source.values.shape[0]
    plan = planner(np.zeros(height, bool)) if layout.shape else None
    mask = None if coverage.mask is None else read_mask(coverage.mask, layout.shape, None)
    blocks, index = as_blocks(source.values, mask, machine)
    blank = _blank_rows(blocks, height, bool(coverage.zero_missing))
    if plan is None or blank.any():
        plan = planner(blank)
    zero_missing, share = bool(coverage.zero_missing), coverage.min_coverage or 0
    layout = dataclasses.replace(layout, index=index)
    return Selection(plan, plan.rows, zero_missing, share, blocks, layout, list(source.notes))


def _blank_rows(blocks: Blocks, height: int, zero_missing: bool) -> Array:
    """Mark the rows that no response has, unless all are such. A few columns often settle it."""
    blank = np.ones(height, bool)
    for index, width in enumerate(blocks.widths):
        block, start, step = blocks.read(index), 0, 1
        while start < width:
            with jax.enable_x64(block.dtype.itemsize == 8):
                part = block[:, start : start + step]
                absent = (part != part) | (part == 0) if zero_missing else part != part
                blank &= np.asarray(absent.all(axis=1))
            if not blank.any():
                return blank
            start, step = start + step, min(16 * step, 1 + 4_000_000 // height)
    return blank & ~blank.all()


def _beside(source: Source, what: str, plan: Plan, layout: Layout, machine: Machine) -> Array:
    """Give weights or a covariate as (the plan's observations, the analysed responses)."""
    rows = plan.rows.ravel()
    if isinstance(source, ImageSource):
        if layout.space is None:
            raise InputError(f"{what} is given as images, but the responses are not images.")
        return read_alongside(source.references(rows), machine, layout.space, layout.positions)
    if source.layout.shape != layout.shape:
        raise InputError(
            f"{what} has the shape {source.values.shape}, but the responses have "
            f"{(len(plan.table), *layout.shape)}."
        )
    own, theirs = (item.labels(0) if item.shape else None for item in (source.layout, layout))
    if own is not None and theirs is not None and not np.array_equal(own, theirs):
        raise InputError(f"{what} must have the responses' columns, in the same order.")
    values = layout.flatten(plain(source.values))
    return values if np.array_equal(rows, np.arange(len(values))) else values[rows]
