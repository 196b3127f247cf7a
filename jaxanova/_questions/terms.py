"""What a term tests: as functionals, as a matrix L to read, and with one df as a signed effect."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxanova._design.model import Model, Term
from jaxanova._design.plan import Plan
from jaxanova._design.sample import Sample
from jaxanova._design.spans import row_reduce
from jaxanova._messages import InputError, choose
from jaxanova._questions.parameters import (
    coordinates_of,
    parameter_labels,
    parameter_map,
    parameter_units,
    spell_sum,
)
from jaxanova._questions.question import Functionals
from jaxanova._typing import Array

# An entry of L is rounding below this share of the lengths that were multiplied to give it.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class TermHypothesis:
    """The hypothesis of one of `plan.sources`. In complete data its rows are orthonormal."""

    position: int

    def functionals(self, sample: Sample) -> Functionals:
        plan, stratum = sample.plan, sample.plan.sources[self.position].stratum
        between, scores = sample.hypothesis(self.position), plan.strata[stratum].scores
        df, rank, width = between.shape
        each_score = np.einsum("qrk,ij->qirjk", between, np.eye(scores))
        rows = np.zeros((df * scores, len(plan.constant), width))
        rows[:, plan.coordinate_slices[stratum]] = each_score.reshape(-1, rank * scores, width)
        return Functionals.certain(rows)


class Direction(NamedTuple):
    """In words: what is estimated, and what a positive and a negative value mean."""

    estimate: str
    positive: str
    negative: str


@dataclass(frozen=True)
class TermEffect:
    """The one row that a term tests, in the response's units: later levels less earlier ones."""

    name: str

    def functionals(self, sample: Sample) -> Functionals:
        plan = sample.plan
        rows = TermHypothesis(plan.position(self.name)).functionals(sample).rows
        if len(rows) != 1:
            raise InputError(
                f"{self.name!r} has {len(rows)} df, so it has no single estimate or t. "
                "Use means(...).contrast(...)."
            )
        own = _own_parameters(plan.model, plan.term(self.name))
        columns = parameter_map(plan, centred=False).coordinates[:, own]
        coefficients = columns.T @ rows[0] * parameter_units(sample)[own]
        sizes = np.abs(coefficients[:, 0])
        last = np.flatnonzero(sizes > np.sqrt(_ROUNDING) * sizes.max())[-1]
        return Functionals.certain(rows / coefficients[last])

    def direction(self, plan: Plan) -> Direction:
        model, term = plan.model, plan.term(self.name)
        row = self.functionals(Sample.complete(plan)).rows[0, :, 0]
        covariate = ":".join(sorted(term.covariates))
        if not term.factors and covariate:
            slope = f"the slope of {covariate}"
            return Direction(slope, f"rises with {covariate}", f"falls with {covariate}")
        if not term.factors:
            return Direction("the mean", "above 0", "below 0")
        own = parameter_map(plan, centred=False).coordinates[:, _own_parameters(model, term)]
        weights = row @ own * model.unit(term)
        levels = [model.factors[name].levels for name in term.factors]
        signs = np.prod(2 * model.cells(term.factors)[0] - 1, axis=1)
        if any(len(pair) != 2 for pair in levels) or not np.allclose(weights, signs):
            text = spell_sum(weights.round(9)[::-1], model.column_labels(term)[::-1])
            return Direction(text, f"{text} > 0", f"{text} < 0")
        (earlier, later), where = levels[0], f" in the slope of {covariate}" if covariate else ""
        where += "".join(f" in ({second} - {first})" for first, second in levels[1:])
        return Direction(
            f"{later} - {earlier}{where}",
            f"{later} > {earlier}{where}",
            f"{earlier} > {later}{where}",
        )


def _own_parameters(model: Model, term: Term) -> Array:
    return np.repeat([t == term for t in model.terms], [model.size(t) for t in model.terms])


def cell_labels(plan: Plan, cells: Array | None = None) -> list[str]:
    model, names = plan.model, list(plan.model.factors)
    if model.covariates or not names:
        raise InputError("Cell means describe models of factors alone. Use over='parameters'.")
    cells = model.cells(names)[0] if cells is None else cells
    return [f"mu[{','.join(model.levels(names, cell))}]" for cell in cells]


def reduced_hypothesis(plan: Plan, name: str) -> Array:
    """Give a term's functionals, reduced so that each has a leading 1 in its own parameters."""
    sample = Sample.complete(plan)
    subspace = TermHypothesis(plan.position(name)).functionals(sample).rows[:, :, 0]
    coordinates = parameter_map(plan, centred=False).coordinates
    rows = subspace @ coordinates
    significant = np.abs(rows) > _ROUNDING * np.linalg.norm(coordinates, axis=0)
    order = np.argsort(~_own_parameters(plan.model, plan.term(name)), kind="stable")
    pivots = order[row_reduce(np.where(significant, rows, 0)[:, order])[1]]
    return np.asarray(np.linalg.solve(rows[:, pivots], subspace) / parameter_units(sample)[pivots])


def hypothesis_matrix(plan: Plan, name: str, over: str) -> pd.DataFrame:
    """Give L over the parameters or over the cell means, each row labelled by its equation."""
    choose("over", over, ("parameters", "cells"))
    if over == "cells":
        labels = cell_labels(plan)
        coordinates = coordinates_of(plan, plan.model.indicators(list(plan.model.factors)))
    else:
        labels, units = parameter_labels(plan), parameter_units(Sample.complete(plan))
        coordinates = parameter_map(plan, centred=False).coordinates * units.T
    functionals = reduced_hypothesis(plan, name)
    matrix = functionals @ coordinates
    lengths = np.outer(np.linalg.norm(functionals, axis=1), np.linalg.norm(coordinates, axis=0))
    matrix = np.where(np.abs(matrix) > _ROUNDING * lengths, matrix, 0)
    whole_numbers = np.abs(matrix - matrix.round()) < _ROUNDING * np.abs(matrix)
    matrix = np.where(whole_numbers, matrix.round(), matrix)
    return pd.DataFrame(matrix, [f"{spell_sum(row, labels)} = 0" for row in matrix], labels)
