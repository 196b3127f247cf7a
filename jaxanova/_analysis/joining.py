"""Join a design to its responses: read them, and settle the rows and the mask."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxanova._analysis.array_sources import axes_of, layout_of
from jaxanova._analysis.coverage import Coverage, Planner, Selection
from jaxanova._analysis.image_selection import select_images
from jaxanova._analysis.image_sources import files_behind, listed_twice
from jaxanova._analysis.inputs import Inputs
from jaxanova._analysis.sources import ArraySource, ImageSource, Source
from jaxanova._design.plan import Plan
from jaxanova._engine.arrays import as_blocks, plain
from jaxanova._engine.blocks import Blocks, active_client
from jaxanova._engine.machine import Machine, make_machine
from jaxanova._images.images import read_alongside, read_mask
from jaxanova._images.layout import Layout
from jaxanova._images.references import preparation_notes
from jaxanova._messages import InputError, Note
from jaxanova._tables.axes import Axis, line_up
from jaxanova._tables.containers import is_table, is_xarray, to_frame
from jaxanova._tables.history import history_of
from jaxanova._tables.rows import is_flat_mapping
from jaxanova._typing import Array

_CELLS_AT_ONCE = 4_000_000


class Joined(NamedTuple):
    """A study, ready to be fitted. Weights and covariates are (observations, responses).

    `names` has a name for each row of the table, such as its file. `files` are all that were
    read, by their absolute paths.
    """

    selection: Selection
    weights: Array | None
    covariates: Mapping[str, Array]
    names: Sequence[object]
    machine: Machine
    notes: list[Note]
    files: tuple[Path, ...]


def machine_for(
    source: Source, dtype: Any, device: Any, memory: Any, progress: bool | None, threads: int | None
) -> Machine:
    """Settle the machine. An array that is already on devices is fitted there."""
    if device is None and isinstance(source, ArraySource) and isinstance(source.values, jax.Array):
        if isinstance(source.values, jax.core.Tracer):
            raise InputError("A fit cannot run under jit, vmap or grad. Use sums_of_squares there.")
        device = source.values.devices()
    machine = make_machine(dtype, device, memory, progress, threads)
    if active_client() is None:
        # Refuses an absent device before any data is read.
        _ = machine.dtype, machine.devices, machine.in_float64().devices
    return machine


def join(planner: Planner, inputs: Inputs, coverage: Coverage, machine: Machine) -> Joined:
    source, beside = inputs.responses, [*inputs.covariates.values(), inputs.weights]
    lacking = [other.missing for other in beside if isinstance(other, ImageSource)]

    def plan_without(rows: Array) -> Plan:
        return planner(np.any([rows, *lacking], axis=0))

    if isinstance(source, ImageSource):
        selection = select_images(plan_without, source, coverage, machine)
        names, twice = source.names, listed_twice(source, selection.plan.rows)
    else:
        selection = _select_array(plan_without, source, coverage, machine)
        names, twice = list(selection.plan.table.index), []
    plan = selection.plan
    if inputs.weights and plan.options.restricted:
        raise InputError(f"restricted=True needs balanced data, and so allows no {inputs.called}.")
    notes = [*inputs.table.notes, *plan.notes, *source.notes, *twice, *selection.notes]
    notes += inputs.notes
    covariates, weights = {}, None
    for name, other in inputs.covariates.items():
        covariates[name], said = _beside(other, f"values of {name!r}", selection, machine)
        notes += said
    if inputs.weights:
        weights, said = _beside(inputs.weights, inputs.called, selection, machine)
        notes += said
    return Joined(selection, weights, covariates, names, machine, notes, _files(inputs, coverage))


def _files(inputs: Inputs, coverage: Coverage) -> tuple[Path, ...]:
    found = [*history_of(inputs.table.frame).files, *inputs.files]
    found += files_behind(coverage.mask, Path.cwd())
    for source in (inputs.responses, inputs.weights, *inputs.covariates.values()):
        found += source.files if source else []
    return tuple(dict.fromkeys(Path(os.path.abspath(path)) for path in found))


def _select_array(
    planner: Planner, source: ArraySource, coverage: Coverage, machine: Machine
) -> Selection:
    layout, height = source.layout, source.values.shape[0]
    plan = planner(np.zeros(height, bool)) if layout.shape else None
    mask, notes = None, list[Note]()
    if coverage.mask is not None:
        lined_up, notes = _line_up_mask(coverage.mask, layout)
        mask = read_mask(lined_up, layout.shape, None)
    blocks, index = as_blocks(source.values, mask, machine)
    blocks.hold_first()
    blank = _blank_rows(blocks, height, bool(coverage.zero_missing))
    if plan is None or blank.any():
        plan = planner(blank)
    zero_missing, share = bool(coverage.zero_missing), coverage.min_coverage or 0
    layout = dataclasses.replace(layout, index=index)
    return Selection(plan, plan.rows, zero_missing, share, blocks, layout, notes)


def _line_up_mask(mask: object, layout: Layout) -> tuple[object, list[Note]]:
    """Put a mask that has labels in the responses' order."""
    if is_flat_mapping(mask):
        mask = pd.Series(mask)
    if is_table(mask):
        mask = _mask_frame(to_frame(mask), len(layout.shape))
    if is_xarray(mask):
        values, axes = np.asarray(mask), axes_of(layout_of(mask, mask.dims))
    elif isinstance(mask, pd.Series | pd.DataFrame):
        values, axes = mask.to_numpy(object, na_value=0), list(map(_index_axis, mask.axes))
        values = np.array(values.tolist())
    else:
        return (plain(mask) if isinstance(mask, np.ma.MaskedArray) else mask), []
    return line_up(values, axes, axes_of(layout), "values of the mask", "the responses")


def _mask_frame(frame: pd.DataFrame, dimensions: int) -> pd.DataFrame | pd.Series:
    """For responses in a row, take a frame's one row or column, or its names and values."""
    if dimensions == 1 and frame.shape[1] == 2 and frame.dtypes.iloc[0].kind == "O":
        frame = frame.set_index(frame.columns[0])
    return frame.squeeze() if dimensions == 1 else frame


def _index_axis(index: pd.Index) -> Axis:
    only_counts = index.name is None and index.equals(pd.RangeIndex(len(index)))
    return Axis(str(index.name or ""), len(index), None if only_counts else index.to_numpy())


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
            start, step = start + step, min(16 * step, 1 + _CELLS_AT_ONCE // height)
    return blank & ~blank.all()


def _beside(
    source: Source, what: str, selection: Selection, machine: Machine
) -> tuple[Array, list[Note]]:
    """Give weights or a covariate as (the plan's observations, the analysed responses)."""
    plan, layout = selection.plan, selection.layout
    rows = plan.rows.ravel()
    if isinstance(source, ImageSource):
        if layout.space is None:
            raise InputError(f"The {what} are given as images, but the responses are not images.")
        references = source.references(rows)
        values = read_alongside(references, machine, layout.space, layout.positions)
        return values, preparation_notes(references, what)
    own, wanted = axes_of(source.layout), axes_of(layout)
    values, notes = line_up(plain(source.values), own, wanted, what, "the responses")
    if values.shape[1:] != layout.shape:
        raise InputError(
            f"The array of {what} has the shape {source.values.shape}, but the responses have "
            f"{(len(plan.table), *layout.shape)}."
        )
    values = layout.flatten(values)
    return (values if np.array_equal(rows, np.arange(len(values))) else values[rows]), notes
