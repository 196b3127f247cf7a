"""Marginal means: the model's predictions on a grid of cells, averaged over some factors."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxanova._design.model import Model, Term, distinct_rows
from jaxanova._design.nesting import cell_grid, parents
from jaxanova._design.plan import Plan
from jaxanova._messages import InputError, choose, listing, unknown
from jaxanova._questions.parameters import coordinates_of, design_columns, solve_functionals
from jaxanova._typing import Array

_STEP = 1e-30


class Margins(NamedTuple):
    """Each row of `functionals` ends in what is not estimable about it, which can cancel later."""

    labels: pd.DataFrame
    functionals: Array
    description: str


def covariate_means(model: Model) -> dict[str, float]:
    return {c.symbol.column: float(c.column.mean()) for c in model.covariates.values()}


def _settings(model: Model, at: Mapping[str, Any] | None) -> dict[str, list[float]]:
    settings = {name: [mean] for name, mean in covariate_means(model).items()}
    if not isinstance(at, Mapping | None):
        raise InputError(f"at must map covariates to values, like {{'age': 40}}, not {at!r}.")
    for name, given in (at or {}).items():
        if name not in settings:
            raise unknown("covariate", name, settings)
        values = pd.to_numeric(pd.Series(np.ravel(given)), errors="coerce").to_numpy(float)
        if not len(values) or not np.isfinite(values).all():
            raise InputError(f"at must give numbers for {name!r}, not {given!r}.")
        settings[name] = list(dict.fromkeys(values.tolist()))
    return settings


def marginal_means(
    plan: Plan, names: Sequence[str], weights: str, at: Mapping[str, Any] | None, slope: str | None
) -> Margins:
    """Give a mean, or a covariate's slope, for each combination of `names`, the first fastest.

    Covariates with several values in `at`, and factors that `names` are nested in, join the labels.
    """
    choose("weights", weights, ("equal", "proportional"))
    model, settings = plan.model, _settings(plan.model, at)
    if slope is not None and slope not in settings:
        raise unknown("covariate", slope, settings)
    for name in names:
        if name not in model.factors and name not in settings:
            raise unknown("factor", name, model.factors)
        if name in model.factors and all(
            t in plan.random for t in model.terms if name in t.factors
        ):
            raise InputError(f"{name!r} is random, so its levels have no marginal means.")
    factors = [name for name in names if name in model.factors]
    factors = list(dict.fromkeys([*factors, *(p for f in factors for p in parents(model, f))]))
    spread = [name for name, values in settings.items() if name in names or len(values) > 1]
    cells, mean_of, shares, grid = _averaging(plan, factors, weights)
    averages = [_average_cells(model, term, grid, mean_of, shares) for term in model.terms]

    rows, labels = [], []
    for values in itertools.product(*settings.values()):
        point = dict(zip(settings, values, strict=True))
        products = [_product(model, term, point, slope) for term in model.terms]
        pairs = list(zip(averages, products, strict=True))
        rows.append([np.hstack([np.kron(a[part], x) for a, x in pairs]) for part in (0, 1)])
        frame = {
            f: np.array(model.factors[f].levels, object)[cells[:, i]] for i, f in enumerate(factors)
        }
        labels.append(pd.DataFrame(frame | {n: point[n] for n in spread}, range(len(cells))))
    observed, absent = (np.vstack([row[part] for row in rows]) for part in (0, 1))
    functionals, left = solve_functionals(
        coordinates_of(plan, design_columns(plan, True)), observed
    )

    table = pd.concat(labels, ignore_index=True)
    table = table[list(dict.fromkeys([*names, *table.columns]))]
    order = np.lexsort([np.arange(len(table)), *(_rank(model, table[n]) for n in table.columns)])
    return Margins(
        table.iloc[order].reset_index(drop=True),
        np.hstack([functionals, left, absent])[order],
        _describe(
            model,
            factors,
            weights,
            {n: v[0] for n, v in settings.items() if n not in spread},
            slope,
        ),
    )


def _rank(model: Model, column: pd.Series) -> Array:
    if column.name in model.factors:
        return np.asarray(pd.Index(model.factors[column.name].levels).get_indexer(column))
    return np.asarray(pd.factorize(column)[0])


def _describe(
    model: Model, factors: list[str], weights: str, fixed: dict[str, float], slope: str | None
) -> str:
    text = f"Slopes of {slope}" if slope else "Marginal means"
    if others := [name for name in model.factors if name not in factors]:
        text += f", averaged over {listing(others)} with {weights} weights"
    if fixed:
        text += f", at {listing(f'{name} = {value:.5g}' for name, value in fixed.items())}"
    return text + "."


def _averaging(plan: Plan, factors: list[str], weights: str) -> tuple[Array, Array, Array, Array]:
    """Give the means' cells, and for each point of the grid its mean, its share and its codes."""
    model, names = plan.model, list(plan.model.factors)
    grid, shares = cell_grid(model, names)
    cells, mean_of = distinct_rows(grid[:, [names.index(name) for name in factors]])
    others = [name for name in names if name not in factors]
    columns = [names.index(name) for name in others]
    share = shares[:, columns].prod(axis=1)
    if weights == "proportional":
        seen, cell = model.cells(others)
        totals = np.bincount(cell)
        place = _find(seen, grid[:, columns])
        share = np.r_[totals, np.zeros(len(grid))][place]
    return cells, mean_of, share / np.bincount(mean_of, share)[mean_of], grid


def _find(known: Array, wanted: Array) -> Array:
    """Number rows by their place among the known ones; the others get numbers beyond those."""
    key = distinct_rows(np.vstack([known, wanted]))[1]
    order = np.r_[key[: len(known)], np.setdiff1d(key, key[: len(known)])]
    return np.asarray(np.argsort(order)[key[len(known) :]])


def _average_cells(
    model: Model, term: Term, grid: Array, mean_of: Array, shares: Array
) -> tuple[Array, Array]:
    """Give each mean's weights on a term's observed cells, and on those never observed."""
    seen, names = model.cells(term.factors)[0], list(model.factors)
    place = _find(seen, grid[:, [names.index(name) for name in term.factors]])
    weights = np.zeros((mean_of.max() + 1, max(place.max() + 1, len(seen))))
    np.add.at(weights, (mean_of, place), shares)
    return weights[:, : len(seen)], weights[:, len(seen) :]


def _product(model: Model, term: Term, point: Mapping[str, float], slope: str | None) -> Array:
    """Evaluate a term's covariates at a point, or their derivative by a complex step."""
    values = {}
    for name in term.covariates:
        covariate = model.covariates[name]
        x = np.array([point[covariate.symbol.column]])
        if not np.isfinite(covariate.evaluate(x)).all():
            raise InputError(f"{name} is not finite at {x[0]:g}. Choose another value in at=.")
        values[name] = covariate.evaluate(x + 1j * _STEP if covariate.symbol.column == slope else x)
    product = model.scaled_product(term, model.centrable(term, model.terms), values, 1)
    return np.asarray(np.imag(product) / _STEP if slope else product)


def combine(weights: Array, functionals: Array) -> Array:
    """Take linear combinations of functionals. What cancels is made exactly zero."""
    combined = weights @ functionals
    sizes = np.abs(weights) @ np.abs(functionals).max(axis=1, keepdims=True)
    return np.where(np.abs(combined) > 1e-11 * sizes, combined, 0)
