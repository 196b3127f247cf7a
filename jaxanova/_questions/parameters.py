"""Between the indicator parameters, which users name, and the coordinates, which fits keep.

A functional is a row k such that k @ coordinates estimates some linear function of the parameters.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxanova._design.nesting import cell_counts
from jaxanova._design.plan import Plan
from jaxanova._design.spans import row_reduce
from jaxanova._messages import InputError, choose, unknown
from jaxanova._typing import Array


def coordinates_of(plan: Plan, columns: Array) -> Array:
    """Give the coordinates, (coordinates, k), of columns that have a row for each observation."""
    weighted = columns.reshape(*plan.rows.shape, -1) * plan.root_weights[:, None, None]
    parts = [
        np.einsum("rck,cd->rdk", np.tensordot(s.basis.T, weighted, 1), s.contrasts)
        for s in plan.strata
    ]
    return np.vstack([part.reshape(-1, columns.shape[1]) for part in parts])


def design_columns(plan: Plan, centred: bool) -> Array:
    model = plan.model
    return np.hstack(
        [
            model.block(t, model.centrable(t, model.terms) if centred else frozenset())
            for t in model.terms
        ]
    )


def solve_functionals(coordinates: Array, rows: Array) -> tuple[Array, Array]:
    """Express rows over parameters as functionals. What is left over is zero if it is estimable."""
    scale = np.linalg.norm(coordinates, axis=0)
    scale = np.where(scale > 1e-9 * scale.max(), scale, scale.max())
    q, r = np.linalg.qr((coordinates / scale).T)
    functionals = np.linalg.solve(r, q.T @ (rows / scale).T).T
    left = (rows - functionals @ coordinates) / scale
    rounding = 1e-13 * np.linalg.norm(functionals, axis=1) + 1e-8 * np.abs(rows / scale).max(axis=1)
    return functionals, np.where(np.abs(left) > rounding[:, None], left, 0)


def parameter_labels(plan: Plan) -> list[str]:
    return [label for term in plan.model.terms for label in plan.model.column_labels(term)]


def _units(plan: Plan) -> Array:
    model = plan.model
    return np.repeat([model.unit(t) for t in model.terms], [model.size(t) for t in model.terms])


def _cell_labels(plan: Plan, cells: Array | None = None) -> list[str]:
    model, names = plan.model, list(plan.model.factors)
    if model.covariates or not names:
        raise InputError("Cell means describe models of factors alone. Use over='parameters'.")
    cells = model.cells(names)[0] if cells is None else cells
    return [f"mu[{','.join(model.levels(names, cell))}]" for cell in cells]


def term_subspace(plan: Plan, position: int) -> Array:
    """Give orthonormal functionals, (df, coordinates), that span a source's hypothesis."""
    stratum = plan.sources[position].stratum
    block = np.kron(plan.tested(position).T, np.eye(plan.strata[stratum].scores))
    rows = np.zeros((len(block), len(plan.constant)))
    rows[:, plan.coordinate_slices[stratum]] = block
    return rows


def hypothesis_matrix(plan: Plan, name: str, over: str) -> pd.DataFrame:
    """Give L, reduced so that each row has a leading 1 in the term's own parameters."""
    choose("over", over, ("parameters", "cells"))
    model, term = plan.model, plan.term(name)
    labels = parameter_labels(plan) if over == "parameters" else _cell_labels(plan)
    subspace = term_subspace(plan, plan.position(name))
    coordinates = coordinates_of(plan, design_columns(plan, centred=False))
    lengths = np.linalg.norm(coordinates, axis=0).clip(min=1e-300)
    rows = subspace @ coordinates
    own = np.repeat([t == term for t in model.terms], [model.size(t) for t in model.terms])
    order = np.argsort(~own, kind="stable")
    pivots = order[row_reduce(np.where(np.abs(rows) > 1e-12 * lengths, rows, 0)[:, order])[1]]
    functionals = np.linalg.solve(rows[:, pivots], subspace) / _units(plan)[pivots, None]
    if over == "cells":
        coordinates = coordinates_of(plan, model.indicators(list(model.factors)))
    else:
        coordinates = coordinates * _units(plan)
    matrix = functionals @ coordinates
    noise = 1e-12 * np.outer(
        np.linalg.norm(functionals, axis=1), np.linalg.norm(coordinates, axis=0)
    )
    matrix = np.where(np.abs(matrix) > noise, matrix, 0)
    matrix = np.where(
        np.abs(matrix - matrix.round()) < 1e-12 * np.abs(matrix), matrix.round(), matrix
    )
    return pd.DataFrame(matrix, [f"{spell_sum(row, labels)} = 0" for row in matrix], labels)


def spell_sum(weights: Any, labels: Any) -> str:
    text = ""
    for weight, label in zip(weights, labels, strict=True):
        if weight:
            size = f"{abs(weight):.4g}"
            text += f" {'-' if weight < 0 else '+'} {'' if size == '1' else f'{size}*'}{label}"
    return text.removeprefix(" + ").strip()


def user_functionals(plan: Plan, matrix: Any, over: str | None) -> Array:
    """Turn a user's L into functionals, refusing any row that is not estimable."""
    choose("over", over, (None, "parameters", "cells"))
    if isinstance(matrix, dict | pd.Series):
        matrix = [dict(matrix)]
    if isinstance(matrix, list) and matrix and all(isinstance(row, dict) for row in matrix):
        matrix = pd.DataFrame(matrix).fillna(0)
    named = isinstance(matrix, pd.DataFrame)
    if over is None:
        over = "cells" if named and str(matrix.columns[0]).startswith("mu[") else "parameters"
    labels = _cell_labels(plan) if over == "cells" else parameter_labels(plan)
    for name in matrix.columns if named else ():
        if name not in labels and matrix[name].any():
            grid = cell_counts(plan.model, list(plan.model.factors))[0]
            if over == "cells" and name in _cell_labels(plan, grid):
                raise InputError(f"L is not estimable: the cell {name} is empty.")
            raise unknown(over[:-1], name, labels)
    try:
        rows = np.atleast_2d(
            np.asarray(matrix.reindex(columns=labels, fill_value=0) if named else matrix, float)
        )
    except (TypeError, ValueError):
        rows = np.zeros((0, 0))
    if rows.shape[1:] != (len(labels),) or not np.isfinite(rows).all():
        raise InputError(
            f"L must hold finite numbers, in one column for each of the {len(labels)} {over} that "
            "fit.hypothesis(term) lists, or be a mapping from their names to weights."
        )
    columns = design_columns(plan, centred=False)
    if over == "cells":
        first = np.unique(plan.model.cells(list(plan.model.factors))[1], return_index=True)[1]
    scaled = rows @ columns[first] if over == "cells" else rows / _units(plan)
    functionals, left = solve_functionals(coordinates_of(plan, columns), scaled)
    if left.any():
        row = int(left.any(axis=1).argmax())
        raise InputError(
            f"Row {row + 1} of L, {spell_sum(rows[row], labels)}, is not estimable: no combination "
            "of the observations has it as expectation. fit.hypothesis(term) shows rows that are, "
            "and fit.means(...).contrast(...) builds them for you."
        )
    return functionals


def coefficient_functionals(plan: Plan) -> Array:
    """Give SAS's solution, in which a column that earlier ones span has the coefficient 0."""
    model = plan.model
    centred = coordinates_of(plan, design_columns(plan, centred=True))
    degree = np.repeat(
        [len(t.covariates) for t in model.terms], [model.size(t) for t in model.terms]
    )
    floor = 1e-7 * np.sqrt(np.square(plan.root_weights).min() * model.n)
    kept, found = list[int](), np.zeros((len(centred), len(centred)))
    for column in np.argsort(degree, kind="stable"):
        rest = centred[:, column]
        for _ in range(2):
            rest = rest - found[: len(kept)].T @ (found[: len(kept)] @ rest)
        if len(kept) < len(found) and np.linalg.norm(rest) > floor:
            found[len(kept)] = rest / np.linalg.norm(rest)
            kept.append(column)
    columns = design_columns(plan, centred=False)
    raw = coordinates_of(plan, columns)
    lengths = np.repeat(np.square(plan.root_weights), plan.rows.shape[1]) @ np.square(columns)
    if len(kept) < len(found) or not np.allclose(np.square(raw).sum(axis=0), lengths, 1e-8, 0):
        raise InputError(
            "This model has no coefficients over its terms' indicators. Add the lower-order terms "
            "that its interactions contain."
        )
    functionals = np.zeros((raw.shape[1], len(raw)))
    functionals[kept] = np.linalg.inv(raw[:, kept]) / _units(plan)[kept, None]
    return functionals
