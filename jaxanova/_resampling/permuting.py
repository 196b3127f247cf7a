"""Run a fit's permutation tests, and turn their null distributions into corrected p."""

from __future__ import annotations

import dataclasses
import hashlib
import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import special

from jaxanova._clusters.clusters import Sweep
from jaxanova._clusters.neighbourhood import Neighbourhood, neighbourhood
from jaxanova._clusters.neighbours import adjacency
from jaxanova._design.sample import Sample
from jaxanova._distributions import tails
from jaxanova._engine.machine import Machine, precision_name
from jaxanova._messages import InputError, choose
from jaxanova._resampling import exchangeability as exchange
from jaxanova._resampling.checkpoint import Checkpoint
from jaxanova._resampling.freedman_lane import Problem
from jaxanova._resampling.null_run import Null, make_job, run_null
from jaxanova._results.estimates import Estimates, rows_of
from jaxanova._results.permutations import ALPHA, Permutations, PermutationTest, regions
from jaxanova._results.results import Results
from jaxanova._typing import Array

MAX_PERMUTATIONS = 10_000_000
# Below this many multiplications, float64 costs too little to give up.
_SMALL_WORK = 2e9


@dataclasses.dataclass(frozen=True)
class Settings:
    n_permutations: int
    seed: int
    cluster_threshold: float | None
    tfce: bool | tuple[float, float]
    whole_blocks: bool
    across_terms: bool

    def __post_init__(self) -> None:
        count, threshold = self.n_permutations, self.cluster_threshold
        if not isinstance(count, numbers.Integral) or not 2 <= count <= MAX_PERMUTATIONS:
            raise InputError(
                f"n_permutations must be a whole number from 2 to {MAX_PERMUTATIONS:,}."
            )
        if not isinstance(self.seed, numbers.Integral) or self.seed < 0:
            raise InputError(f"seed must be a whole number, 0 or more, not {self.seed!r}.")
        if threshold is not None and not (
            isinstance(threshold, numbers.Real) and 0 < threshold < 0.5
        ):
            raise InputError(
                "cluster_threshold is an uncorrected p below 0.5, such as 0.001, not "
                f"{threshold!r}."
            )
        pair = isinstance(self.tfce, tuple | list) and len(self.tfce) == 2
        if not isinstance(self.tfce, bool) and not (pair and all(0 <= x <= 10 for x in self.tfce)):
            raise InputError("tfce must be True, False, or the exponents (H, E), from 0 to 10.")
        choose("whole_blocks", self.whole_blocks, (False, True))
        choose("across_terms", self.across_terms, (False, True))

    def exponents(self, near: Neighbourhood) -> tuple[float, float] | None:
        if isinstance(self.tfce, bool):
            return (2.0, 1.0 if near.on_mesh else 0.5) if self.tfce else None
        return float(self.tfce[0]), float(self.tfce[1])

    def describe(self, near: Neighbourhood | None, tests: int) -> str:
        parts = ["Family-wise error is controlled over all responses"]
        parts[0] += (
            f" and all {tests} tests together." if self.across_terms else ", for each test apart."
        )
        if near and self.cluster_threshold:
            parts.append(
                f"Clusters form at p < {self.cluster_threshold:g}, with {near.description}."
            )
        if near and (exponents := self.exponents(near)):
            parts.append(
                "TFCE has H = {:g} and E = {:g}".format(*exponents) + f", with {near.description}."
            )
        return " ".join(parts)


def _targets(results: Results, terms: Any) -> Iterator[tuple[exchange.Target, Array]]:
    """Yield each hypothesis with the responses in which it has a test."""
    plan = results.plan
    if terms is None:
        terms = [t for t in plan.terms if plan.df[plan.position(t)]] or ["Intercept"]
    for item in [terms] if isinstance(terms, str | Estimates | Mapping) else terms:
        if isinstance(item, str):
            target = exchange.term_target(plan, item)
            yield target, np.asarray(results.numbers(target.name).ratio.ms_den > 0)
            continue
        for prefix, rows in item.items() if isinstance(item, Mapping) else [("", item)]:
            if not isinstance(rows, Estimates) or rows_of(rows).model is not results.model:
                raise InputError("permute() takes this fit's terms, and its means or contrasts.")
            own = rows_of(rows)
            functionals = own.question.functionals(Sample.complete(plan))
            estimable = functionals.rows[..., 0] * functionals.estimable
            for name, row, t in zip(own.names, estimable, own.tests.t, strict=True):
                name = (prefix if len(rows) == 1 else f"{prefix}, {name}") if prefix else name
                yield exchange.contrast_target(plan, name, row, own.alternative), np.isfinite(t)


def _sweep(
    results: Results, settings: Settings, near: Neighbourhood, problem: Problem, tested: Array
) -> Sweep:
    threshold = math.inf
    if settings.cluster_threshold:
        z = -special.ndtri(settings.cluster_threshold / max(problem.sides, 1))
        threshold = tails.share_at(z, *problem.distribution)
    exponents, layout = settings.exponents(near), results.layout
    floor = tails.share_at(0, *problem.distribution) if exponents else threshold
    graph = adjacency(near.edges, layout.positions[tested], math.prod(layout.shape))
    return Sweep(*graph, floor, threshold, problem.sides == 2, exponents)


def _precision(machine: Machine, problem: Problem, count: int, responses: int) -> Machine:
    """Use float32 for large runs, unless there are so few arrangements that ties are common."""
    work = problem.basis.size * problem.scores * count * responses
    large = work > _SMALL_WORK and problem.scheme.count > 1000 * count
    return (
        dataclasses.replace(machine, precision="float32")
        if large and not machine.precision
        else machine
    )


def permute(
    results: Results,
    terms: Any,
    settings: Settings,
    *,
    neighbours: Any,
    blocks: Any,
    variance_groups: Any,
    checkpoint: Any,
    dtype: Any,
    progress: bool | None,
) -> Permutations:
    observations = results.data("permute()")
    plan, machine, whole = results.plan, observations.machine, settings.whole_blocks
    results.model.resampling()
    if results.model.has_gaps or observations.beside.arrays:
        raise InputError("Permutation tests need responses without missing values.")
    if whole and blocks is None:
        raise InputError("whole_blocks=True needs blocks=.")
    spatial = settings.cluster_threshold or settings.tfce
    if neighbours is not None and not spatial:
        raise InputError("neighbours= applies only with cluster_threshold= or tfce=True.")
    near = neighbourhood(results.layout, neighbours) if spatial else None
    codes = exchange.unit_codes(plan, blocks, "blocks")
    groups = exchange.unit_codes(plan, variance_groups, "variance_groups")
    targets = list(_targets(results, terms))
    problems = [exchange.make_problem(target, codes, whole, groups) for target, _ in targets]
    names = [target.name for target, _ in targets]
    if not names or len(set(names)) < len(names):
        raise InputError("Give each term or contrast once. A mapping gives contrasts other names.")
    if untested := [target.name for target, tested in targets if not tested.any()]:
        raise InputError(f"No response has a test of {untested[0]!r}; the fit's notes say why.")

    machine = dataclasses.replace(
        machine,
        precision=precision_name(dtype) or machine.precision,
        progress=machine.progress if progress is None else progress,
    )
    digest = hashlib.sha256()
    for array in (codes, groups, near and near.edges):
        digest.update(b"-" if array is None else np.asarray(array, np.int64).tobytes())
    options = {name: repr(value) for name, value in dataclasses.asdict(settings).items()}
    options |= {
        "terms": repr([(t.name, t.sides) for t, _ in targets]),
        "dtype": str(machine.precision),
    }
    state = Checkpoint(
        checkpoint, options | {"blocks, variance_groups or neighbours": digest.hexdigest()}
    )

    # Maxima over tests must come from the same arrangements, which a listing rarely gives.
    in_step = not settings.across_terms or all(
        p.scheme.same_as(problems[0].scheme) for p in problems
    )
    assert results.model.fingerprint
    reading, runs = (observations.task.rows, plan.root_weights, results.model.fingerprint), []
    for (target, tested), problem in zip(targets, problems, strict=True):
        listed = in_step and problem.scheme.count <= settings.n_permutations
        count = int(problem.scheme.count if listed else settings.n_permutations)
        sweep = near and _sweep(results, settings, near, problem, tested)
        chosen = _precision(machine, problem, count, int(tested.sum()))
        seed = None if listed else int(settings.seed)
        job = make_job(chosen, problem, sweep, count, seed, observations.blocks.widths)
        scores = exchange.ScoreReader(*reading, target.contrasts, problem.scheme.flip)
        null = run_null(job, observations.blocks, scores, tested, count, state, target.name)
        runs.append(
            (null, np.vstack([problem.z(null.maxima[0]), null.maxima[1:]]), listed, chosen.dtype)
        )

    tests, overall = {}, np.max([run[1] for run in runs], axis=0) if settings.across_terms else None
    for (target, tested), problem, (null, maxima, listed, used) in zip(
        targets, problems, runs, strict=True
    ):
        arrays = _corrected(settings, problem, null, maxima if overall is None else overall, used)
        if target.reverse:
            arrays |= {name: -arrays[name] for name in ("z", "tfce") if name in arrays}
        for name in [name for name in arrays if not name.startswith("null_")]:
            spread = np.full(len(tested), 0 if name == "cluster" else np.nan, arrays[name].dtype)
            spread[tested], arrays[name] = arrays[name], spread
        if near and settings.tfce:
            # The neighbours are not kept, and the report lists what survives by region.
            kept = arrays["p_tfce"] <= ALPHA
            arrays["tfce_region"] = regions(results.layout, near.edges, kept, arrays["z"])
        if near and near.points is not None:
            arrays["points"] = near.points[results.layout.positions]
        record = {
            "name": target.name,
            "scheme": exchange.describe_scheme(plan, problem, blocks, whole),
            "n_permutations": maxima.shape[1],
            "exhaustive": bool(listed),
            "seed": int(settings.seed),
            "settings": settings.describe(near, len(targets)),
        }
        tests[target.name] = PermutationTest(results.layout, record, arrays)
    return Permutations(results.model, tests)


def _share_reaching(null: Array, values: Array) -> Array:
    """Give the share of the null at or above each value. The observed arrangement always counts."""
    return np.asarray(np.maximum(len(null) - np.searchsorted(np.sort(null), values), 1) / len(null))


def _corrected(
    settings: Settings, problem: Problem, null: Null, maxima: Array, dtype: Any
) -> dict[str, Array]:
    observed, features, size = null.observed, null.features, len(null.observed)
    arrays = {"z": problem.z(observed), "p": null.reached / maxima.shape[1], "null_z": maxima[0]}
    arrays["p_fwe"] = _share_reaching(maxima[0], problem.z(problem.thresholds(observed, dtype)))
    tie = 1 - (1e-5 if dtype == np.float32 else 1e-9)
    if features and settings.cluster_threshold:
        number = np.argsort(np.argsort(-features.masses, kind="stable")) + 1
        arrays["cluster"] = features.spread(number[features.labels], size, 0)
        for name, row, values in (("size", 1, features.sizes), ("mass", 2, features.masses * tie)):
            p = _share_reaching(maxima[row], values)
            arrays[f"p_cluster_{name}"] = features.spread(p[features.labels], size, 1)
            arrays[f"null_{name}"] = maxima[row]
    if features and settings.tfce:
        enhanced = features.spread(features.tfce, size, 0)
        arrays |= {"tfce": np.copysign(enhanced, observed), "null_tfce": maxima[3]}
        arrays["p_tfce"] = _share_reaching(maxima[3], enhanced * tie)
    return arrays
