"""Marginal means: the model's predictions on a grid of cells, averaged over some factors."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from jaxanova._design.model import Model, Term, distinct_rows
from jaxanova._design.nesting import cell_grid, parents
from jaxanova._design.plan import Plan
from jaxanova._design.sample import Sample
from jaxanova._messages import InputError, choose, listing, unknown
from jaxanova._questions.parameters import parameter_map
from jaxanova._questions.question import Functionals, Question
from jaxanova._typing import Array

# f'(x) = Im f(x + ih) / h has no subtraction, so h can be tiny.
_COMPLEX_STEP = 1e-30


class Asked(NamedTuple):
    """A question, with a label for each row and a description of them all."""

    labels: pd.DataFrame
    question: Question
    description: str


@dataclass(frozen=True)
class Means:
    """For each of `points`, a mean or a slope for each cell of `factors`.

    A point gives values to some covariates. The others are held at their means.
    """

    factors: Sequence[str]
    points: Sequence[Mapping[str, float]]
    weights: str
    slope: str | None

    def functionals(self, sample: Sample) -> Functionals:
        model = sample.plan.model
        averages = _Averages(sample, self.factors, self.weights)
        observed, absent = [], []
        for point in self.points:
            parts = [(averages.of(t), _product(sample, t, point, self.slope)) for t in model.terms]
            observed.append(_side_by_side([(a.observed, x) for a, x in parts]))
            absent.append(_side_by_side([(a.absent, x) for a, x in parts]))
        rows, left = parameter_map(sample.plan, centred=True).solve(np.concatenate(observed))
        leftover = np.concatenate([left, np.concatenate(absent)], axis=1)
        found = Functionals(rows, leftover, np.ones(len(rows), bool))
        if sample.plan is sample.whole:
            return found
        own = {cell: i for i, cell in enumerate(_cell_levels(model, self.factors))}
        wanted = _cell_levels(sample.whole.model, self.factors)
        starts = range(0, len(rows), len(own))
        return found.at([s + own[c] if c in own else -1 for s in starts for c in wanted])


def _cell_levels(model: Model, factors: Sequence[str]) -> list[tuple[str, ...]]:
    cells = _Grid.of(model, factors, _nested(model)).cells
    return [tuple(model.levels(factors, cell)) for cell in cells]


def _nested(model: Model) -> dict[str, list[str]]:
    """Give each nested factor's parents."""
    return {name: outer for name in model.factors if (outer := parents(model, name))}


class _Grid(NamedTuple):
    """Every cell of `names` that the design implies, and the mean that each belongs to."""

    names: list[str]
    codes: Array
    equal_shares: Array
    cells: Array
    mean_of: Array

    @classmethod
    def of(
        cls,
        model: Model,
        factors: Sequence[str],
        nested: Mapping[str, list[str]],
        more: Sequence[str] = (),
    ) -> _Grid:
        wanted = {*factors, *more, *nested, *itertools.chain(*nested.values())}
        names = [name for name in model.factors if name in wanted]
        codes, shares = cell_grid(model, names)
        others = [i for i, name in enumerate(names) if name not in factors]
        cells, mean_of = distinct_rows(codes[:, [names.index(name) for name in factors]])
        return cls(names, codes, shares[:, others].prod(axis=1), cells, mean_of)

    def places(self, model: Model, factors: Sequence[str]) -> Array:
        """Number points by their observed cell of `factors`; unobserved cells come after those."""
        seen = model.cells(factors)[0]
        wanted = self.codes[:, [self.names.index(name) for name in factors]]
        key = distinct_rows(np.vstack([seen, wanted]))[1]
        order = np.r_[key[: len(seen)], np.setdiff1d(key, key[: len(seen)])]
        return np.asarray(np.argsort(order)[key[len(seen) :]])


class _CellWeights(NamedTuple):
    """Each mean's weights, (means, cells, k), on a term's cells."""

    observed: Array
    absent: Array


class _Averages:
    """Averages each term's cells over the factors that the means do not name."""

    def __init__(self, sample: Sample, factors: Sequence[str], weights: str) -> None:
        self.sample, self.factors, self.weights = sample, factors, weights
        self.nested = _nested(sample.plan.model)
        self.grids: dict[frozenset[str], _Grid] = {}

    def of(self, term: Term) -> _CellWeights:
        model, key = self.sample.plan.model, frozenset(term.factors).difference(self.factors)
        if key not in self.grids:
            self.grids[key] = _Grid.of(model, self.factors, self.nested, term.factors)
        grid, seen = self.grids[key], len(model.cells(term.factors)[0])
        shares = self._shares(grid)
        totals = _sum_by(grid.mean_of, shares, len(grid.cells))
        shares = shares / np.where(totals > 0, totals, np.inf)[grid.mean_of]
        place = grid.places(model, term.factors)
        count = max(place.max() + 1, seen)
        weights = _sum_by(grid.mean_of * count + place, shares, len(grid.cells) * count)
        weights = weights.reshape(len(grid.cells), count, -1)
        return _CellWeights(weights[:, :seen], weights[:, seen:])

    def _shares(self, grid: _Grid) -> Array:
        if self.weights == "equal":
            return grid.equal_shares[:, None]
        # A nested level is known only together with its parents, since its label may repeat.
        plan = self.sample.plan
        others = [name for name in grid.names if name not in self.factors]
        outer = [parent for name in others for parent in self.nested.get(name, ())]
        counted_by = list(dict.fromkeys([*others, *outer]))
        seen, cell = plan.model.cells(counted_by)
        place = grid.places(plan.model, counted_by)
        present = np.repeat(self.sample.counted, plan.rows.shape[1], axis=0)
        return np.asarray(_sum_by(cell, present, max(place.max() + 1, len(seen)))[place])


def _sum_by(group: Array, values: Array, groups: int) -> Array:
    members = (np.ones(len(group)), (group, np.arange(len(group))))
    return np.asarray(sparse.csr_array(members, shape=(groups, len(group))) @ values)


def _product(sample: Sample, term: Term, point: Mapping[str, float], slope: str | None) -> Array:
    """Evaluate a term's covariates at a point, or their derivative. The shape is (width, k)."""
    model, product = sample.plan.model, np.ones((1, 1))
    centred = model.centrable(term, model.terms)
    for name in sorted(term.covariates):
        column = model.covariates[name].symbol.column
        x = np.array([[point[column]]]) if column in point else sample.mean(name)[None]
        if column in point and not np.isfinite(sample.value(name, x)).all():
            raise InputError(f"{name} is not finite at {x[0, 0]:g}. Choose another value in at=.")
        value = sample.value(name, x + 1j * _COMPLEX_STEP if column == slope else x)[0]
        mean, unit = model.moments[name]
        pairs = product[:, None] * (value - mean * (name in centred)) / unit
        product = pairs.reshape(-1, pairs.shape[2])
    return np.asarray(np.imag(product) / _COMPLEX_STEP if slope else product)


def _side_by_side(terms: list[tuple[Array, Array]]) -> Array:
    """Join each term's (cell weights) x (covariate columns) into rows over the parameters."""
    width = max(part.shape[-1] for term in terms for part in term)
    blocks = []
    for weights, product in terms:
        block = weights[:, :, None] * product
        block = block.reshape(len(weights), weights.shape[1] * len(product), block.shape[-1])
        blocks.append(np.broadcast_to(block, (*block.shape[:2], width)))
    return np.concatenate(blocks, axis=1)


def covariate_means(model: Model) -> dict[str, float]:
    return {c.symbol.column: float(c.column.mean()) for c in model.covariates.values()}


def holds_at_means(question: Question, plan: Plan) -> bool:
    """Tell whether a question leaves some covariate of the table at its mean."""
    covariates = set(covariate_means(plan.model)).difference(plan.options.varying)
    means = [subject for subject in question.subjects if isinstance(subject, Means)]
    return any(covariates.difference(subject.points[0]) for subject in means)


def _settings(
    plan: Plan, names: Sequence[str], at: Mapping[str, ArrayLike] | None
) -> dict[str, list[float]]:
    """Give the values of the covariates that are named, or that `at` sets."""
    if not isinstance(at, Mapping | None):
        raise InputError(f"at must map covariates to values, like {{'age': 40}}, not {at!r}.")
    means = covariate_means(plan.model)
    settings = {name: [mean] for name, mean in means.items() if name in names}
    if unset := set(settings).intersection(plan.options.varying).difference(at or ()):
        raise InputError(f"{listing(unset)} differs by response. Give its values in at=.")
    for name, given in (at or {}).items():
        if name not in means:
            raise unknown("covariate", name, means)
        values = pd.to_numeric(pd.Series(np.ravel(given)), errors="coerce").to_numpy(float)
        if not len(values) or not np.isfinite(values).all():
            raise InputError(f"at must give numbers for {name!r}, not {given!r}.")
        settings[name] = list(dict.fromkeys(values.tolist()))
    return {name: settings[name] for name in means if name in settings}


def _labelling_factors(plan: Plan, names: Sequence[str]) -> list[str]:
    """Give the factors among `names`, and those that they are nested in."""
    model, covariates = plan.model, covariate_means(plan.model)
    for name in names:
        if name not in model.factors and name not in covariates:
            raise unknown("factor", name, model.factors)
    factors = [name for name in names if name in model.factors]
    for name in factors:
        if all(term in plan.random for term in model.terms if name in term.factors):
            raise InputError(f"{name!r} is random, so its levels have no marginal means.")
    return list(dict.fromkeys([*factors, *(p for f in factors for p in parents(model, f))]))


def marginal_means(
    plan: Plan,
    names: Sequence[str],
    weights: str,
    at: Mapping[str, ArrayLike] | None,
    slope: str | None,
) -> Asked:
    """Ask for a mean, or a covariate's slope, for each combination of `names`, the first fastest.

    Covariates with several values in `at`, and factors that `names` are nested in, join the labels.
    """
    choose("weights", weights, ("equal", "proportional"))
    model, settings = plan.model, _settings(plan, names, at)
    if slope is not None and slope not in covariate_means(model):
        raise unknown("covariate", slope, covariate_means(model))
    factors = _labelling_factors(plan, names)
    spread = [name for name, values in settings.items() if name in names or len(values) > 1]
    points = [dict(zip(settings, v, strict=True)) for v in itertools.product(*settings.values())]
    cells = _cell_levels(model, factors)
    lines = [[*cell, *(point[name] for name in spread)] for point in points for cell in cells]
    table = pd.DataFrame(lines, range(len(lines)), [*factors, *spread])
    table = table[list(dict.fromkeys([*names, *table.columns]))]
    order = np.lexsort([np.arange(len(table)), *(_rank(model, table[n]) for n in table.columns)])
    means = Means(factors, points, weights, slope)
    return Asked(
        table.iloc[order].reset_index(drop=True),
        Question.of(means, len(table)).rows(order),
        _describe(plan, means, spread),
    )


def _rank(model: Model, column: pd.Series) -> Array:
    if column.name in model.factors:
        return np.asarray(pd.Index(model.factors[column.name].levels).get_indexer(column))
    return np.asarray(pd.factorize(column)[0])


def _describe(plan: Plan, means: Means, spread: list[str]) -> str:
    text = f"Slopes of {means.slope}" if means.slope else "Marginal means"
    if others := [name for name in plan.model.factors if name not in means.factors]:
        text += f", averaged over {listing(others)} with {means.weights} weights"
    held = []
    for name, mean in covariate_means(plan.model).items():
        if name in plan.options.varying and name not in means.points[0]:
            held.append(f"each response's mean {name}")
        elif name not in spread:
            held.append(f"{name} = {means.points[0].get(name, mean):.5g}")
    return f"{text}, at {listing(held)}." if held else f"{text}."
