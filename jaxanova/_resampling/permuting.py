"""A fit's permutation tests: check and plan them, run them, and correct by their maxima."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import special

from jaxanova._clusters.clusters import Sweep
from jaxanova._clusters.neighbours import Neighbourhood, adjacency
from jaxanova._engine.machine import Machine, precision_name
from jaxanova._engine.threads import thread_limit
from jaxanova._messages import Note, counted, issue
from jaxanova._resampling import correcting
from jaxanova._resampling.blocks import structure_of
from jaxanova._resampling.hypotheses import Terms
from jaxanova._resampling.job import Job, Maxima
from jaxanova._resampling.null_run import Null, run_null
from jaxanova._resampling.planning import PermutationPlan, PlannedTest, plan_tests
from jaxanova._resampling.settings import Settings as Settings
from jaxanova._resampling.sizes import choose_sizes
from jaxanova._resampling.statistic import Problem
from jaxanova._results.permutations import ALPHA, Permutations, PermutationTest, Record, regions
from jaxanova._results.results import Results
from jaxanova._typing import Array, PathLike

# Below this many multiplications, float64 costs too little to give up.
_SMALL_WORK = 2e9
# Ties are rare if there are this many times more arrangements than are drawn.
_RARE_TIES = 1000


class _Outcome(NamedTuple):
    """A test's null, with its maxima in z, and those of its second null or else the same."""

    null: Null
    maxima: Maxima
    second: Maxima


def permute(
    results: Results,
    terms: Terms,
    settings: Settings,
    *,
    neighbours: object = None,
    blocks: object = None,
    variance_groups: object = None,
    checkpoint: PathLike | None = None,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
) -> Permutations:
    """Check and plan every test, and only then run and correct them."""
    machine = results.data("permute()").machine
    machine = dataclasses.replace(
        machine,
        precision=precision_name(dtype) or machine.precision,
        progress=machine.progress if progress is None else progress,
    )
    given = structure_of(results.plan, blocks, settings.whole_blocks, variance_groups)
    with thread_limit(machine.max_threads):
        plan = plan_tests(results, terms, settings, machine, given, neighbours, checkpoint)
        return _correct_tests(plan, [_run_test(plan, test) for test in plan.tests])


def _correct_tests(plan: PermutationPlan, outcomes: list[_Outcome]) -> Permutations:
    if plan.settings.across_terms:
        first = correcting.over_tests([outcome.maxima for outcome in outcomes])
        second = correcting.over_tests([outcome.second for outcome in outcomes])
        outcomes = [_Outcome(outcome.null, first, second) for outcome in outcomes]
    pairs = zip(plan.tests, outcomes, strict=True)
    found = {test.asked.hypothesis.name: _corrected(plan, test, outcome) for test, outcome in pairs}
    return Permutations(plan.results.model, found)


# Run


def _run_test(plan: PermutationPlan, test: PlannedTest) -> _Outcome:
    observations, name = plan.results.data("permute()"), test.asked.hypothesis.name
    scale, seed = test.method.problem.scale, int(plan.settings.seed)
    sweep = _sweep(plan, test, plan.near) if plan.near else None

    def run(problem: Problem, seed: int | None, label: str) -> Null:
        machine = _precision(plan.machine, problem, test.draws)
        sizes = choose_sizes(machine, problem, sweep, test.draws, observations.blocks.widths)
        job = Job(problem, machine, seed, sweep, sizes)
        return run_null(job, observations, test.draws, plan.checkpoint, label)

    null = run(test.method.problem, None if test.listed else seed, name)
    maxima = second = correcting.in_z(null, scale)
    if test.method.second:
        second = correcting.in_z(run(test.method.second, seed, f"{name}, by signs"), scale)
    return _Outcome(null, maxima, second)


def _sweep(plan: PermutationPlan, test: PlannedTest, near: Neighbourhood) -> Sweep:
    settings, scale, layout = plan.settings, test.method.problem.scale, plan.results.layout
    threshold = math.inf
    if settings.cluster_threshold:
        threshold = scale.height_at(
            -special.ndtri(settings.cluster_threshold / max(scale.sides, 1))
        )
    exponents = settings.exponents(near)
    floor = scale.height_at(0) if exponents else threshold
    graph = adjacency(near.edges, layout.positions[test.asked.responses], math.prod(layout.shape))
    return Sweep(*graph, floor, threshold, scale.sides == 2, exponents)


def _precision(machine: Machine, problem: Problem, count: int) -> Machine:
    """Use float32 for large runs, unless there are so few arrangements that ties are common."""
    large = problem.multiplications * count > _SMALL_WORK
    if large and problem.scheme.count > _RARE_TIES * count and not machine.precision:
        return dataclasses.replace(machine, precision="float32")
    return machine


# Correct


def _corrected(plan: PermutationPlan, test: PlannedTest, outcome: _Outcome) -> PermutationTest:
    settings, layout, near = plan.settings, plan.results.layout, plan.near
    hypothesis, null = test.asked.hypothesis, outcome.null
    maxima = correcting.with_second(outcome.maxima, outcome.second)
    maps = correcting.corrected_maps(settings, test.method.problem.scale, null, maxima)
    tested = ~np.isnan(null.seen.exact)
    arrays: dict[str, Array] = {}
    for name, values in maps.items():
        arrays[name] = np.full(layout.size, 0 if name == "cluster" else np.nan, values.dtype)
        sign = hypothesis.direction if name in ("z", "tfce") else 1
        arrays[name][test.asked.responses[tested]] = sign * values[tested]
    arrays |= correcting.null_columns(settings, maxima)
    if near:
        arrays |= _geometry(plan, near, arrays, with_mesh=test is plan.tests[0])

    notes = [*plan.notes, *test.method.notes]
    if lost := int(np.count_nonzero(~tested)):
        reason = "a group there has too few independent units to show its variance"
        notes.append(Note(f"NaN in {hypothesis.name} for {counted(lost, layout.noun)}: {reason}."))
        issue(notes[-1:])
    record = Record(
        name=hypothesis.name,
        scheme=test.method.description,
        n_permutations=test.draws,
        exhaustive=test.listed,
        seed=int(settings.seed),
        settings=settings.describe(near, len(plan.tests)),
        notes=[note.text for note in notes],
        cluster_threshold=settings.cluster_threshold and float(settings.cluster_threshold),
        across_terms=bool(settings.across_terms),
    )
    return PermutationTest(layout, record, arrays)


def _geometry(
    plan: PermutationPlan, near: Neighbourhood, maps: dict[str, Array], with_mesh: bool
) -> dict[str, Array]:
    """Give what a report needs of the neighbours, which are not kept."""
    layout, arrays = plan.results.layout, {}
    if "p_tfce" in maps:
        arrays["tfce_region"] = regions(layout, near.edges, maps["p_tfce"] <= ALPHA, maps["z"])
    if near.points is not None:
        arrays["points"] = near.points[layout.positions]
    if with_mesh and near.points is not None and near.faces is not None:
        arrays["mesh_points"] = near.points.astype(np.float32)
        arrays["mesh_faces"] = near.faces.astype(np.int32)
    return arrays
