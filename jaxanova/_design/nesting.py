"""Which factors are nested in which, and the grid of cells that the design implies."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxanova._design.model import Model, Term, distinct_rows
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
    names, codes, shares = list[str](), np.zeros((1, 0), np.int64), np.zeros((1, 0))
    for name in sorted(factors, key=lambda name: len(nests[name])):
        outer = [parent for parent in nests[name] if parent in names]
        observed = model.cells([*outer, name])[0]
        # Each cell so far is followed by every level that occurs inside its cell of the parents.
        both = np.vstack([observed[:, :-1], codes[:, [names.index(parent) for parent in outer]]])
        of_level, of_cell = np.split(distinct_rows(both)[1], [len(observed)])
        levels = np.bincount(of_level, minlength=of_cell.max() + 1)[of_cell]
        if levels.sum() > MAX_GRID:
            raise InputError(f"{listing(factors)} cross into more than {MAX_GRID:,} cells.")
        cell = np.repeat(np.arange(len(codes)), levels)
        within = np.arange(len(cell)) - (np.cumsum(levels) - levels)[cell]
        level = observed[np.searchsorted(of_level, of_cell)[cell] + within, -1]
        codes = np.column_stack([codes[cell], level])
        shares = np.column_stack([shares[cell], 1 / levels[cell]])
        names.append(name)
    columns = [names.index(name) for name in factors]
    order = np.lexsort(codes[:, columns].T[::-1]) if columns else slice(None)
    return codes[order][:, columns], shares[order][:, columns]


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
