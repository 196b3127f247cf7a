"""A fit's numbers as tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxanova._design.nesting import cell_counts
from jaxanova._design.options import ROMAN
from jaxanova._design.plan import Plan
from jaxanova._images.layout import Layout
from jaxanova._messages import counted, listing, require, unknown
from jaxanova._results.display import beside_numbers
from jaxanova._results.numbers import Numbers
from jaxanova._typing import Array


def one_response(rows: Mapping[str, Numbers], column: int) -> pd.DataFrame:
    table = pd.DataFrame([numbers.row(column) for numbers in rows.values()], list(rows))
    return table.rename_axis("term")


def _stacked(rows: Mapping[str, Numbers], size: int) -> dict[str, Array]:
    columns = [numbers.columns() for numbers in rows.values()]
    return {
        name: np.array([np.broadcast_to(c[name], size) for c in columns]) for name in columns[0]
    }


def tidy(layout: Layout, n: Array, rows: Mapping[str, Numbers]) -> pd.DataFrame:
    columns = _stacked(rows, layout.size)
    places = layout.locate(beside=["term", "n", *columns])
    frame = {name: np.repeat(values, len(rows)) for name, values in places.items()}
    frame["term"] = pd.Categorical.from_codes(
        np.tile(np.arange(len(rows)), layout.size), list(rows)
    )
    frame |= {name: values.T.ravel() for name, values in columns.items()}
    return pd.DataFrame(frame | {"n": np.repeat(n, len(rows))})


def with_columns(frame: pd.DataFrame, columns: Mapping[str, Array]) -> pd.DataFrame:
    """Add columns of ours to a table, renaming any of the user's that they would hide."""
    return beside_numbers(frame, pd.DataFrame(columns, frame.index))


def dataset(plan: Plan, layout: Layout, n: Array, rows: Mapping[str, Numbers]) -> Any:
    xarray = require("xarray", "arrays", "to_xarray()")
    columns = _stacked(rows, layout.size)
    layout = layout.renamed({"term", "n", *columns})
    coordinates: dict[str, Any] = {"term": list(rows), **layout.coordinates}
    if "error" in columns:
        coordinates["error"] = ("term", columns.pop("error")[:, 0])
    variables = {
        name: (("term", *layout.axes), layout.expand(values, values.dtype != bool and np.nan))
        for name, values in columns.items()
    }
    variables["n"] = (layout.axes, layout.expand(n, 0))
    about = {"formula": plan.formula.text, "ss_type": plan.options.ss_type}
    return xarray.Dataset(variables, coordinates, about)


def counts(plan: Plan, names: tuple[str, ...]) -> pd.DataFrame:
    model = plan.model
    for name in names:
        if name not in model.factors:
            raise unknown("factor", name, model.factors)
    names = names or tuple(model.factors)
    grid, n = cell_counts(model, names)
    levels = pd.DataFrame([model.levels(names, cell) for cell in grid], columns=list(names))
    return beside_numbers(levels, pd.DataFrame({"n": n, "empty": n == 0}))


def heading(plan: Plan) -> Iterator[str]:
    """Say what is analysed, and each variable's role."""
    options, model = plan.options, plan.model
    yield f"Type {ROMAN[options.ss_type - 1]} analysis of variance: {plan.formula.text.strip()}"
    size = counted(plan.rows.size, "observation")
    if plan.is_weighted:
        size += ", weighted"
    if options.subject:
        size += f" of {counted(len(plan.rows), 'subject')} ({listing(options.subject)})"
    yield size
    roles: dict[str, list[str]] = {}
    for name, factor in model.factors.items():
        role = "Factors"
        if options.subject:
            role = "Within subjects" if name in plan.within else "Between subjects"
        roles.setdefault(role, []).append(f"{name} ({listing(factor.levels, 6)})")
    for name in model.covariates:
        roles.setdefault("Covariates", []).append(f"{name} ({_centring(plan, name)})")
    yield from (f"{role}: {'; '.join(items)}" for role, items in roles.items())


def _centring(plan: Plan, name: str) -> str:
    covariate, center = plan.model.covariates[name], plan.options.center
    if name in plan.options.varying:
        centred = center is True or name in (center or {})
        return "by response, centred" if centred else "by response, not centred"
    if covariate.center is not None:
        return f"centred at {covariate.center:.6g}"
    return "centred" if covariate.adaptive else "not centred"


def for_display(table: pd.DataFrame, drop: tuple[str, ...] = ()) -> pd.DataFrame:
    """Show Type IV's non-uniqueness as an asterisk."""
    if "nonunique" in table:
        names = [
            f"{name} *" if marked is True else name
            for name, marked in table["nonunique"].astype(object).items()
        ]
        table = table.set_axis(names)
    return table.drop(columns=["nonunique", *drop], errors="ignore")
