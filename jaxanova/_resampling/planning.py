"""Every check and every warning of `permute`, before any response is read again."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxanova._clusters.neighbourhood import neighbourhood
from jaxanova._clusters.neighbours import Neighbourhood
from jaxanova._design.plan import Plan
from jaxanova._engine.machine import Machine
from jaxanova._messages import Hint, InputError, Note, issue
from jaxanova._models.answers import IndependentUnits
from jaxanova._models.mixed import independent_group
from jaxanova._resampling.blocks import Structure, structure_of
from jaxanova._resampling.checkpoint import Checkpoint
from jaxanova._resampling.exchangeability import by_rearranging, valid_scheme
from jaxanova._resampling.hypotheses import Asked, Terms, hypotheses_of, term_hypothesis
from jaxanova._resampling.independence import by_bootstrap, flipped_units
from jaxanova._resampling.reading import Reader
from jaxanova._resampling.score_model import ScoreModel
from jaxanova._resampling.settings import DEFAULT_METHOD, Settings
from jaxanova._resampling.statistic import Method
from jaxanova._results.results import Results
from jaxanova._typing import PathLike

# Beside its products, a response under one arrangement takes as long as about so many
# multiplications: to be counted, to be clustered, or for TFCE.
_REDUCING, _CLUSTERING, _ENHANCING = 60, 500, 5000
# Multiplications that take about half a minute on two cores, and a gain that is worth a word.
_LONG_WORK, _WORTHWHILE = 2e12, 3


class PlannedTest(NamedTuple):
    """`draws` counts the arrangements to use: all that there are, if they are `listed`."""

    asked: Asked
    method: Method
    draws: int
    listed: bool


class PermutationPlan(NamedTuple):
    """Tests that have passed every check. `notes` are those that all of them share."""

    results: Results
    settings: Settings
    machine: Machine
    near: Neighbourhood | None
    tests: list[PlannedTest]
    checkpoint: Checkpoint
    notes: tuple[Note, ...]


def check_before_fitting(
    plan: Plan,
    terms: Sequence[str],
    settings: Settings,
    *,
    neighbours: object = None,
    blocks: object = None,
    variance_groups: object = None,
    checkpoint: PathLike | None = None,
) -> None:
    """Refuse whatever the design alone rules out, for permutations of these terms."""
    if plan.random:
        raise InputError(
            "With random=, observations are not exchangeable, so there is no valid permutation "
            "test. Fit with subject= or as a mixed model, or correct p by the false discovery rate."
        )
    _check_neighbours_apply(settings, neighbours)
    Checkpoint(checkpoint, _spelled(settings))
    given = structure_of(plan, blocks, settings.whole_blocks, variance_groups)
    hypotheses = [term_hypothesis(plan, term) for term in terms]
    if plan.formula.random or plan.options.known_variances:
        _check_default_method(settings)
    if plan.formula.random:
        outermost = independent_group(plan)
        flipped_units(outermost.levels, outermost.group, given)
    elif plan.options.known_variances:
        flipped_units(np.arange(plan.rows.size), "observation", given)
    elif not plan.options.varying:  # Covariates by response have only a stand-in so far.
        for hypothesis in hypotheses:
            valid_scheme(ScoreModel(plan, hypothesis, given.groups.codes), given, False, False)


def _check_neighbours_apply(settings: Settings, neighbours: object) -> None:
    if neighbours is not None and not settings.spatial:
        raise InputError("neighbours= applies only with cluster_threshold= or tfce=True.")


def _check_default_method(settings: Settings) -> None:
    if settings.method != DEFAULT_METHOD:
        raise InputError(
            "Mixed models and known variances are resampled by a wild bootstrap, so "
            f"method={settings.method!r} does not apply. Leave it out."
        )


def plan_tests(
    results: Results,
    terms: Terms,
    settings: Settings,
    machine: Machine,
    given: Structure,
    neighbours: object,
    checkpoint: PathLike | None,
) -> PermutationPlan:
    errors = results.model.resampling()
    _check_neighbours_apply(settings, neighbours)
    near = neighbourhood(results.layout, neighbours) if settings.spatial else None
    reader = Reader.of(results.model, results.data("permute()"))

    def method_for(asked: Asked) -> Method:
        if isinstance(errors, IndependentUnits):
            _check_default_method(settings)
            return by_bootstrap(reader, asked, errors, given)
        return by_rearranging(reader, asked, errors, given, settings)

    hypotheses = hypotheses_of(results, terms)
    tests = list(_counted(settings, hypotheses, [method_for(asked) for asked in hypotheses]))
    state = Checkpoint(checkpoint, _identity(settings, tests, machine, given, near))
    notes = (*given.blocks.notes, *given.groups.notes, *(near.notes if near else ()))
    issue(dict.fromkeys([*notes, *(note for test in tests for note in test.method.notes)]))
    issue(_quicker_method(settings, tests), Hint)
    return PermutationPlan(results, settings, machine, near, tests, state, notes)


def _quicker_method(settings: Settings, tests: list[PlannedTest]) -> Iterator[Note]:
    """Tell of Smith's scheme, if the run is long and that would shorten it much."""
    beside_products = _REDUCING
    if settings.spatial:
        beside_products = _ENHANCING if settings.tfce else _CLUSTERING
    work = spared = 0
    for test in tests:
        for statistic, responses in test.method.problem.portions:
            cost, count = statistic.cost, test.draws * len(responses)
            work += count * (cost.multiplications + beside_products)
            spared += count * cost.spared
    if spared > _LONG_WORK and work > _WORTHWHILE * (work - spared):
        yield Note(
            "Most of this long run goes to refitting the terms that are not tested. With "
            f"method='smith' it would be roughly {work / (work - spared):.0f} times as fast, and "
            "about as accurate."
        )


def _counted(
    settings: Settings, hypotheses: list[Asked], methods: list[Method]
) -> Iterator[PlannedTest]:
    """List all arrangements where there are no more than were asked for."""
    schemes = [method.problem.scheme for method in methods]
    # Maxima over tests must come from the same arrangements, which a listing rarely gives.
    in_step = not settings.across_terms or all(scheme.same_as(schemes[0]) for scheme in schemes)
    for asked, method, scheme in zip(hypotheses, methods, schemes, strict=True):
        listed = bool(in_step and scheme.count <= settings.n_permutations)
        yield PlannedTest(
            asked, method, int(scheme.count if listed else settings.n_permutations), listed
        )


def _identity(
    settings: Settings,
    tests: list[PlannedTest],
    machine: Machine,
    given: Structure,
    near: Neighbourhood | None,
) -> dict[str, str]:
    """Spell out the options, so that a checkpoint of another run is recognised."""
    digest = hashlib.sha256()
    for array in (given.blocks.codes, given.groups.codes, near.edges if near else None):
        digest.update(b"-" if array is None else np.asarray(array, np.int64).tobytes())
    hypotheses = [test.asked.hypothesis for test in tests]
    return {
        **_spelled(settings),
        "terms": repr([(hypothesis.name, hypothesis.sides) for hypothesis in hypotheses]),
        "dtype": str(machine.precision),
        "blocks, variance_groups or neighbours": digest.hexdigest(),
    }


def _spelled(settings: Settings) -> dict[str, str]:
    values = dataclasses.asdict(settings).items()
    return {name: repr(x.item() if isinstance(x, np.generic) else x) for name, x in values}
