"""General linear hypotheses: a user's matrix L, and what a model has beyond a smaller one."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxanova._design.build import build_plan
from jaxanova._design.formula import parse_formula
from jaxanova._design.nesting import cell_counts
from jaxanova._design.plan import Plan
from jaxanova._design.sample import Sample
from jaxanova._design.spans import complete
from jaxanova._messages import InputError, choose, unknown
from jaxanova._questions.parameters import (
    design_columns,
    parameter_labels,
    parameter_map,
    parameter_units,
    places_in,
    spell_sum,
)
from jaxanova._questions.question import Functionals
from jaxanova._questions.terms import cell_labels
from jaxanova._typing import Array

Matrix: TypeAlias = pd.DataFrame | Mapping[str, float] | Sequence[Mapping[str, float]] | ArrayLike
# The smaller model lies in the larger if no entry of its basis is further from it than this.
_OUTSIDE = 1e-7


def _labels(plan: Plan, over: str) -> list[str]:
    return cell_labels(plan) if over == "cells" else parameter_labels(plan)


@dataclass(frozen=True, eq=False)
class LinearHypothesis:
    """Rows over the whole design's "parameters" or "cells"."""

    rows: Array
    over: str

    def functionals(self, sample: Sample) -> Functionals:
        plan, rows, exists = sample.plan, self.rows, np.ones(len(self.rows), bool)
        if plan is not sample.whole:
            places = places_in(_labels(sample.whole, self.over), _labels(plan, self.over))
            exists = np.asarray(~np.delete(rows, places, axis=1).any(axis=1))
            rows = rows[:, places]
        if self.over == "cells":
            cell = plan.model.cells(list(plan.model.factors))[1]
            first = np.unique(cell, return_index=True)[1]
            scaled = (rows @ design_columns(plan, centred=False)[first])[:, :, None]
        else:
            scaled = rows[:, :, None] / parameter_units(sample)
        return Functionals(*parameter_map(plan, centred=False).solve(scaled), exists)


def linear_hypothesis(plan: Plan, matrix: Matrix, over: str | None) -> LinearHypothesis:
    """Read a user's L, refusing any row that the design cannot estimate."""
    choose("over", over, (None, "parameters", "cells"))
    frame = _as_frame(matrix)
    if over is None:
        by_cell = frame is not None and str(frame.columns[0]).startswith("mu[")
        over = "cells" if by_cell else "parameters"
    labels = _labels(plan, over)
    if frame is not None:
        _check_names(plan, frame, over, labels)
        matrix = frame.reindex(columns=labels, fill_value=0)
    try:
        rows = np.atleast_2d(np.asarray(matrix, float))
    except (TypeError, ValueError):
        rows = np.zeros((0, 0))
    if rows.shape[1:] != (len(labels),) or not np.isfinite(rows).all():
        raise InputError(
            f"L must hold finite numbers, in one column for each of the {len(labels)} {over} that "
            "fit.hypothesis(term) lists, or be a mapping from their names to weights."
        )
    hypothesis = LinearHypothesis(rows, over)
    if not (estimable := hypothesis.functionals(Sample.complete(plan)).estimable).all():
        row = int(estimable.argmin())
        raise InputError(
            f"Row {row + 1} of L, {spell_sum(rows[row], labels)}, is not estimable: no combination "
            "of the observations has it as expectation. fit.hypothesis(term) shows rows that are, "
            "and fit.means(...).contrast(...) builds them for you."
        )
    return hypothesis


def _as_frame(matrix: Matrix) -> pd.DataFrame | None:
    """Give rows whose weights have names as a table; None for plain numbers."""
    if isinstance(matrix, dict | pd.Series):
        matrix = [dict(matrix)]
    if isinstance(matrix, list) and matrix and all(isinstance(row, dict) for row in matrix):
        return pd.DataFrame(matrix).fillna(0)
    return matrix if isinstance(matrix, pd.DataFrame) else None


def _check_names(plan: Plan, frame: pd.DataFrame, over: str, labels: list[str]) -> None:
    for name in frame.columns:
        if name in labels or not frame[name].any():
            continue
        if over == "cells":
            grid = cell_counts(plan.model, list(plan.model.factors))[0]
            if name in cell_labels(plan, grid):
                raise InputError(f"L is not estimable: the cell {name} is empty.")
        raise unknown(over[:-1], name, labels)


@dataclass(frozen=True, eq=False)
class Beyond:
    """The functionals that vanish on a smaller model, which has the same rows."""

    small: Plan

    def df(self, large: Plan) -> int:
        return len(large.constant) - len(self.small.constant)

    def functionals(self, sample: Sample) -> Functionals:
        large, small = sample.plan, self.small
        if large is not sample.whole:
            small = small.subset(np.flatnonzero(np.isin(small.rows[:, 0], large.rows[:, 0])))
        blocks = []
        for (outer, part), inner in zip(large.coordinate_parts, small.strata, strict=True):
            inside = outer.basis.T @ inner.basis
            if np.abs(outer.basis @ inside - inner.basis).max(initial=0) > _OUTSIDE:
                raise InputError(f"{small.formula.text!r} is not nested in {large.formula.text!r}.")
            rows = np.zeros(((outer.rank - inner.rank) * outer.scores, len(large.constant)))
            rows[:, part] = np.kron(complete(inside)[:, inner.rank :].T, np.eye(outer.scores))
            blocks.append(rows)
        if sum(bool(len(rows)) for rows in blocks) != 1:
            raise InputError(
                "The models must differ, and with subject= in one error stratum only. Drop terms "
                "of one stratum at a time."
            )
        # Where gaps leave fewer df, rows of zeros make up the number.
        rows = np.vstack(blocks)
        spare = self.df(sample.whole) - len(rows)
        return Functionals.certain(np.pad(rows, ((0, spare), (0, 0)))[:, :, None])


def beyond(large: Plan, small: Plan) -> Beyond:
    """Ask whether `large` explains more than `small`, refusing models that are not nested."""
    same = large.within == small.within and np.array_equal(large.rows, small.rows)
    if not same or not np.allclose(large.weights[large.rows], small.weights[small.rows], 1e-12, 0):
        raise InputError(
            "The two models use different rows, weights or subjects. Pass the smaller model's "
            "formula instead, which is then fitted to this one's rows."
        )
    question = Beyond(small)
    question.functionals(Sample.complete(large))
    return question


def smaller_plan(plan: Plan, text: str) -> Plan:
    """Work out another formula on the same rows, with the same options."""
    formula, options = parse_formula(text), plan.options
    if formula.responses and plan.formula.responses not in ((), formula.responses):
        raise InputError(
            f"{text!r} has another left side than {plan.formula.text!r}, and models of different "
            "responses cannot be compared. Write the smaller model without a left side."
        )
    if plan.formula.random and not formula.random:
        terms = " + ".join(term.label for term in plan.formula.random)
        formula = parse_formula(f"{text} + {terms}")
    if not set(plan.within) <= set(formula.columns):
        raise InputError("With subject=, the smaller model must keep the within-subject factors.")
    center = options.center
    if isinstance(center, dict):
        center = {name: value for name, value in center.items() if name in formula.columns}
    varying = tuple(name for name in options.varying if name in formula.columns)
    options = dataclasses.replace(
        options, factors=tuple(plan.model.factors), center=center, varying=varying
    )
    unused = ~np.isin(np.arange(len(plan.table)), plan.rows)
    return build_plan(formula, plan.table, options, plan.weights, unused, has_stand_ins=True)
