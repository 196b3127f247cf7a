"""Which factors are nested in which, and the grid of cells that the design implies."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxanova._design.model import Model, Term
from jaxanova._messages import InputError, listing
from jaxanova._typing import Array

MAX_GRID = 2_000_000


def determines(model: Model, fine: str, coarse: str) -> bool:
    """Tell whether each level of `fine` occurs with a single level of `coarse`."""
    return len(model.cells((fine, coarse))[0]) == len(model.factors[fine].levels)


def parents(model: Model, name: str) -> list[str]:
    """List the factors that `name` is nested in, by the formula or by its labels."""

    def inside(inner: str, outer: str) -> bool:
        terms = [term for term in model.terms if inner in term.factors]
        return all(outer in term.factors for term in terms) or determines(model, inner, outer)

    return [o for o in model.factors if o != name and inside(name, o) and not inside(o, name)]


def cell_grid(model: Model, factors: Sequence[str]) -> tuple[Array, Array]:
    """List every cell that the design implies, observed or not, as codes (cells, factors).

    Crossed factors give all combinations, nested ones only those that occur. Also gives, in the
    same shape, one over the number of levels that the factor has inside its parents' cell.
    """
    nests = {name: [p for p in parents(model, name) if p in factors] for name in factors}
    grid = pd.DataFrame(index=[0])
    for name in sorted(factors, key=lambda name: len(nests[name])):
        known = [f"code {parent}" for parent in nests[name] if f"code {parent}" in grid]
        outer = [column.removeprefix("code ") for column in known]
        part = pd.DataFrame(model.cells([*outer, name])[0], columns=[*known, f"code {name}"])
        inside = model.cell_map([*outer, name], outer)
        part[f"share {name}"] = 1 / np.bincount(inside)[inside]
        if len(grid) * np.bincount(inside).mean() > MAX_GRID:
            raise InputError(f"{listing(factors)} cross into more than {MAX_GRID:,} cells.")
        grid = grid.merge(part, on=known) if known else grid.merge(part, how="cross")
    codes = [f"code {name}" for name in factors]
    grid = grid.sort_values(codes) if codes else grid
    return grid[codes].to_numpy(np.int64), grid[[f"share {f}" for f in factors]].to_numpy(float)


def cell_counts(model: Model, factors: Sequence[str]) -> tuple[Array, Array]:
    """Give the cells that the design implies and the number of observations in each."""
    grid = cell_grid(model, factors)[0]
    observed, cell = model.cells(factors)
    counts = dict(zip(map(tuple, observed.tolist()), np.bincount(cell).tolist(), strict=True))
    return grid, np.array([counts.get(tuple(codes), 0) for codes in grid.tolist()])


def highest_terms(terms: Sequence[Term]) -> list[Term]:
    """Keep one term for each largest set of factors."""
    sets = {frozenset(term.factors): term for term in reversed(terms) if term.factors}
    return [term for key, term in reversed(sets.items()) if not any(key < other for other in sets)]
