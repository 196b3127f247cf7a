"""Responses that each need a small system of their own: gaps, weights or covariates.

Nearly all of them keep the design's rank, and are solved together. The rest have lost a cell.
They are grouped by the cells lost, and only those still short of rank by their exact pattern.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxanova._design.moving import features_of
from jaxanova._design.plan import Plan
from jaxanova._engine.machine import Machine
from jaxanova._engine.tiles import map_responses
from jaxanova._kernels.systems import solve_system
from jaxanova._messages import InputError
from jaxanova._models.operands import system
from jaxanova._typing import Array

KERNELS = {careful: functools.partial(solve_system, careful=careful) for careful in (False, True)}


class Cases(NamedTuple):
    """`y` is (units, cells, k), and the others (units, k). Where a weight is 0, all are finite."""

    y: Array
    weights: Array
    covariates: Mapping[str, Array]

    def take(self, columns: Array) -> Cases:
        values = {name: x[:, columns] for name, x in self.covariates.items()}
        return Cases(self.y[..., columns], self.weights[:, columns], values)


def solve_cases(
    machine: Machine, plan: Plan, cases: Cases
) -> Iterator[tuple[Array, dict[str, Array]]]:
    """Yield columns with their results. Columns that are never yielded have no solution."""
    present, everyone = cases.weights > 0, np.ones((len(plan.rows), 1), bool)
    left = np.arange(present.shape[1])
    for stage in ("whole", "cells", "pattern"):
        units = everyone if stage == "whole" else present[:, left]
        groups = _groups(_intact(plan, units) if stage == "cells" else units)
        failed = [left[:0]]
        for kept, members in groups:
            columns = left if stage == "whole" else left[members]
            chosen = cases if stage == "whole" else cases.take(columns)
            found = _solve(machine, plan, kept, chosen, careful=stage != "whole")
            good = np.zeros(len(columns), bool) if found is None else ~found.pop("singular")
            failed.append(columns[~good])
            if found and good.any():
                yield (
                    columns[good],
                    {k: v if good.all() else v[..., good] for k, v in found.items()},
                )
        if not len(left := np.concatenate(failed)):
            return


def _groups(units: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each distinct column's marked units, with the columns that equal it."""
    members: dict[bytes, list[int]] = {}
    for column, key in enumerate(np.packbits(units, axis=0).T):
        members.setdefault(key.tobytes(), []).append(column)
    for columns in members.values():
        yield np.flatnonzero(units[:, columns[0]]), np.array(columns)


def _intact(plan: Plan, present: Array) -> Array:
    """Mark the units none of whose cells, in any term, has been emptied."""
    intact = np.ones(present.shape, bool)
    for stratum in plan.strata:
        for factors in {term.factors for term in stratum.model.terms}:
            cell = stratum.model.cells(factors)[1]
            intact &= (stratum.model.indicators(factors).T @ present > 0)[cell]
    return intact


def _solve(
    machine: Machine, whole: Plan, units: Array, cases: Cases, careful: bool
) -> dict[str, Array] | None:
    try:
        plan = whole if len(units) == len(whole.rows) else whole.subset(units)
    except InputError:  # Too few distinct values are left of a covariate.
        return None
    present = cases.weights > 0
    adaptive = [name for name, covariate in whole.model.covariates.items() if covariate.adaptive]
    refitted = [] if present[units].all() else adaptive
    moving = [*cases.covariates, *refitted]
    features = features_of(whole.model, moving)
    if (operands := system(whole, plan, units, moving, features, refitted)) is None:
        return None
    values = {
        name: _standardised(whole, name, x, present)[:, None]
        for name, x in cases.covariates.items()
    }
    for name in refitted:
        first = np.arange(0, whole.rows.size, whole.rows.shape[1])
        values[name] = whole.model.covariates[name].subset(first, refit=False).refitted(present)
    products = np.zeros((len(features), *present.shape))
    for product, feature in zip(products, features, strict=True):
        product[...] = math.prod(values[name][:, column] for name, column in feature)

    careful |= bool(features)
    work = max((s.rotations.size + s.bases[0].size * careful) for s in operands.strata)
    work += len(whole.sources) * max((z.size for z in operands.strata[0].loadings), default=0)
    found = map_responses(
        machine, KERNELS[careful], operands, cases.y, cases.weights, products, work=work
    )
    return _labelled(plan, found, present.sum(axis=0))


def _standardised(plan: Plan, name: str, x: Array, present: Array) -> Array:
    """Centre a covariate as asked, and give it a unit near 1, which changes no test."""
    center, share = plan.options.center, present / present.sum(axis=0)
    if center is True:
        x = x - np.where(present, x, -np.inf).max(axis=0)
        x = x - (share * x).sum(axis=0)
    elif center:
        x = x - center.get(name, 0)
    size = np.sqrt((share * np.square(x)).sum(axis=0))
    return np.asarray(x * present / np.where(size > 0, size, 1))


def _labelled(plan: Plan, found: dict[str, Array], units: Array) -> dict[str, Array]:
    """Add what the plan knows: df, Type IV's marks and the rest of the expected mean squares."""
    df = np.repeat(plan.df[:, None], len(units), axis=1).astype(np.int32)
    for error, stratum in zip(plan.errors, plan.strata, strict=True):
        df[error] = (units - stratum.rank) * stratum.scores
        found["ss"][error] *= df[error] > 0
    marks = [mark for s in plan.strata for mark in (*(h.nonunique for h in s.hypotheses), False)]
    found |= {
        "own_df": df,
        "own_nonunique": np.repeat(np.array(marks)[:, None], len(units), axis=1),
    }
    if "hypothesis_products" in found:
        found["own_products"] = found.pop("hypothesis_products")
    if "expectations" in found:
        squares = found.pop("expectations")
        table = np.zeros((len(df), squares.shape[1] + 1, len(units)))
        table[:-1, :-1] = np.where(squares > 1e-18 * squares.max(axis=0), squares, 0)
        table[:, -1] = df
        found["own_expectations"] = table / np.maximum(df, 1)[:, None]
    return found
