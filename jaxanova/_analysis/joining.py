"""Join a design to its responses: read them, settle the rows and the mask, and fit."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxanova._analysis.first_pass import Task, first_pass
from jaxanova._analysis.sources import ArraySource, ImageSource
from jaxanova._design.plan import Plan
from jaxanova._engine.arrays import as_blocks, plain
from jaxanova._engine.blocks import Blocks, active_client
from jaxanova._engine.machine import Machine, make_machine
from jaxanova._io.images import Stack, read_alongside, read_images, read_mask
from jaxanova._io.layout import Layout
from jaxanova._messages import InputError, Note, choose, counted, issue, listing
from jaxanova._results.evidence import Evidence
from jaxanova._results.fit import Fit
from jaxanova._results.observations import Observations
from jaxanova._results.ratios import denominator_notes
from jaxanova._typing import Array

Source = ArraySource | ImageSource
# Builds the plan, leaving out the table rows marked as having no response.
Planner = Callable[[Array], Plan]


@dataclasses.dataclass(frozen=True)
class Coverage:
    """Which responses are analysed, and which of their values count as missing."""

    mask: Any
    min_coverage: float | None
    zero_missing: bool | None

    def __post_init__(self) -> None:
        choose("zero_missing", self.zero_missing, (None, True, False))
        share = self.min_coverage
        if share is not None and not (isinstance(share, numbers.Real) and 0 <= share <= 1):
            raise InputError(f"min_coverage is a share from 0 to 1, such as 0.8, not {share!r}.")


class _Joined(NamedTuple):
    task: Task
    blocks: Blocks
    layout: Layout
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


def fit_source(
    planner: Planner,
    source: Source,
    coverage: Coverage,
    machine: Machine,
    notes: list[Note],
    weights: Source | None = None,
    covariates: Mapping[str, Source] | None = None,
) -> Fit:
    beside = {**(covariates or {}), **({"": weights} if weights else {})}
    lacking = [other.missing for other in beside.values() if isinstance(other, ImageSource)]

    def plan_without(rows: Array) -> Plan:
        return planner(np.any([rows, *lacking], axis=0))

    if isinstance(source, ImageSource):
        task, blocks, layout, found = _join_images(plan_without, source, coverage, machine)
    else:
        task, blocks, layout, found = _join_array(plan_without, source, coverage, machine)
    plan = task.plan
    if weights and plan.options.restricted:
        raise InputError("restricted=True needs balanced data, and so allows no weights.")
    values = {
        name: _beside(other, name or "weights", plan, layout, machine)
        for name, other in beside.items()
    }
    evidence = Evidence(
        plan, layout, first_pass(machine, task, blocks, values.pop("", None), values)
    )
    if weights:
        found.append(Note("Each response has its own weights.", advice=False))
    everything = (*notes, *plan.notes, *found, *evidence.reasons(), *denominator_notes(evidence))
    issue(everything)
    names = source.names if isinstance(source, ImageSource) else plan.table.index
    return Fit(evidence, everything, Observations(blocks, task.rows, machine, names))


def _join_array(
    planner: Planner, source: ArraySource, coverage: Coverage, machine: Machine
) -> _Joined:
    layout, height = source.layout, source.values.shape[0]
    plan = planner(np.zeros(height, bool)) if layout.shape else None
    mask = None if coverage.mask is None else read_mask(coverage.mask, layout.shape, None)
    blocks, index = as_blocks(source.values, mask, machine)
    blank = _blank_rows(blocks, height, bool(coverage.zero_missing))
    if plan is None or blank.any():
        plan = planner(blank)
    task = Task(plan, plan.rows, bool(coverage.zero_missing), coverage.min_coverage or 0)
    return _Joined(task, blocks, dataclasses.replace(layout, index=index), list(source.notes))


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


def _join_images(
    planner: Planner, source: ImageSource, coverage: Coverage, machine: Machine
) -> _Joined:
    masked, share = coverage.mask is not None, coverage.min_coverage
    zero_missing = (
        (not masked or share is not None)
        if coverage.zero_missing is None
        else coverage.zero_missing
    )
    share = (0 if masked else 1) if share is None else share
    absent = source.missing
    while True:
        plan = planner(absent)
        used = np.sort(plan.rows.ravel())
        references = source.references(used)
        stack = read_images(references, machine, coverage.mask, zero_missing, complete=share == 1)
        if not stack.blank or len(stack.blank) == len(used):
            break
        # An image of NaN alone is a missing row. Without it, other rows and voxels may qualify.
        absent[used[stack.blank]] = True
    if stack.zero and share == 1 and zero_missing:
        raise InputError(
            f"{references[stack.zero[0]].name} has only zeros, so no voxel has a value in every "
            "image. Correct it, or remove its row."
        )
    kept = stack.coverage >= max(math.ceil(share * len(used) - 1e-9), 0 if masked else 1)
    if not kept.any():
        raise InputError(
            "No voxel has a value in enough of the images. Check that they overlap and lie in "
            "the mask, or lower min_coverage."
        )
    blocks, index = as_blocks(stack.values, None if kept.all() else kept, machine)
    if client := blocks.client:
        blocks = dataclasses.replace(blocks, parts=tuple(client.persist(list(blocks.parts))))
    layout = Layout(
        stack.space.shape,
        stack.positions[slice(None) if index is None else index],
        space=stack.space,
    )
    notes = _coverage_notes(stack, layout, masked, share, zero_missing)
    if stack.zero:
        notes.append(Note(f"Only zeros in {listing(references[row].name for row in stack.zero)}."))
    return _Joined(
        Task(plan, np.searchsorted(used, plan.rows), False, share), blocks, layout, notes
    )


def _coverage_notes(
    stack: Stack, layout: Layout, masked: bool, share: float, zero_missing: bool
) -> list[Note]:
    text = f"Analysed {counted(layout.size, layout.noun)}{' in the mask' * masked}"
    if share:
        images = "every image" if share == 1 else f"at least {100 * share:g}% of the images"
        text += f" that are finite{' and non-zero' * zero_missing} in {images}"
    lost = (len(stack.positions) if masked else stack.seen) - layout.size
    if lost > 0:
        text += f"; left out {lost:,} that fewer cover (see min_coverage)"
    notes = [Note(text + ".", advice=False)]
    if stack.partly_zero and not zero_missing:
        notes.append(
            Note(
                f"{counted(stack.partly_zero, layout.noun)} are exactly 0 in some images, and "
                "those "
                "zeros are analysed as values. If they mark missing coverage, pass "
                "zero_missing=True."
            )
        )
    return notes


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
