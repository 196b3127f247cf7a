"""A fit's numbers as tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxanova._design.nesting import cell_counts
from jaxanova._design.options import ROMAN
from jaxanova._design.plan import Plan
from jaxanova._messages import InputError, counted, listing, require, unknown
from jaxanova._models.evidence import Evidence
from jaxanova._models.ratios import error_label
from jaxanova._results.test import Numbers
from jaxanova._typing import Array


def row_labels(plan: Plan) -> list[str]:
    """List the table's rows. With subject=, each stratum's terms come before its error."""
    if not plan.options.subject:
        return ["Model", *(term.label for term in plan.model.terms), "Residual", "Total"]
    return [source.label for source in plan.sources if source.label != "Model"] + ["Total"]


def one_response(rows: Mapping[str, Numbers], column: int) -> pd.DataFrame:
    table = pd.DataFrame([numbers.row(column) for numbers in rows.values()], list(rows))
    return table.rename_axis("term")


def _stacked(rows: Mapping[str, Numbers], size: int) -> dict[str, Array]:
    columns = [numbers.columns() for numbers in rows.values()]
    return {
        name: np.array([np.broadcast_to(c[name], size) for c in columns]) for name in columns[0]
    }


def tidy(evidence: Evidence, rows: Mapping[str, Numbers]) -> pd.DataFrame:
    layout = evidence.layout
    frame = {name: np.repeat(values, len(rows)) for name, values in layout.locate().items()}
    frame["term"] = pd.Categorical.from_codes(
        np.tile(np.arange(len(rows)), layout.size), list(rows)
    )
    frame |= {name: values.T.ravel() for name, values in _stacked(rows, layout.size).items()}
    return pd.DataFrame(frame | {"n": np.repeat(evidence.arrays["n"], len(rows))})


def dataset(evidence: Evidence, rows: Mapping[str, Numbers]) -> Any:
    xarray, layout, plan = (
        require("xarray", "arrays", "to_xarray()"),
        evidence.layout,
        evidence.plan,
    )
    columns = _stacked(rows, layout.size)
    coordinates: dict[str, Any] = {"term": list(rows), **layout.coordinates}
    if "error" in columns:
        coordinates["error"] = ("term", columns.pop("error")[:, 0])
    variables = {
        name: (("term", *layout.axes), layout.expand(values, values.dtype != bool and np.nan))
        for name, values in columns.items()
    }
    variables["n"] = (layout.axes, layout.expand(evidence.arrays["n"], 0))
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
    return pd.concat([levels, pd.DataFrame({"n": n, "empty": n == 0})], axis=1)


def expected_mean_squares(plan: Plan) -> pd.DataFrame:
    if not (squares := plan.mean_squares):
        raise InputError("Expected mean squares and variance components need random=.")
    rows = [*range(len(plan.model.terms)), len(plan.sources) - 1]
    names = [f"Var({name})" for name in squares.components]
    table = pd.DataFrame(squares.table[rows], [plan.sources[row].label for row in rows], names)
    table["fixed"] = [", ".join(squares.fixed_part(plan.tested(row))) for row in rows[:-1]] + [""]
    table["error"] = [error_label(plan, plan.denominators[row]) for row in rows]
    return table.rename_axis("term")


def variance_components(evidence: Evidence) -> dict[str, Any]:
    expected_mean_squares(evidence.plan)
    squares, components = evidence.plan.mean_squares, {}
    assert squares
    for row, name in enumerate(squares.components):
        weights = squares.moments.estimators[row]
        if len(evidence.own):
            weights = evidence.by_response(weights, evidence.own_moments.estimators[:, row].T)
        components[name] = evidence.layout.expand(evidence.combine(weights)[0])
    return components


def heading(plan: Plan) -> Iterator[str]:
    """Say what is analysed, and each variable's role."""
    options, model = plan.options, plan.model
    yield f"Type {ROMAN[options.ss_type - 1]} analysis of variance: {plan.formula.text.strip()}"
    size = counted(plan.rows.size, "observation") + ", weighted" * bool(
        (plan.root_weights != 1).any()
    )
    yield size + (
        f" of {counted(len(plan.rows), 'subject')} ({listing(options.subject)})"
        if options.subject
        else ""
    )
    roles: dict[str, list[str]] = {}
    for name, factor in model.factors.items():
        role = "Factors"
        if options.subject:
            role = "Within subjects" if name in plan.within else "Between subjects"
        roles.setdefault(role, []).append(f"{name} ({listing(factor.levels, 6)})")
    for name, covariate in model.covariates.items():
        centre = "not centred" if covariate.center is None else f"centred at {covariate.center:.6g}"
        if name in options.varying:
            given = options.center.get(name) if isinstance(options.center, dict) else None
            centre = "by response, " + (
                "centred" if options.center is True or given is not None else centre
            )
        elif covariate.center is None and covariate.adaptive:
            centre = "centred"
        roles.setdefault("Covariates", []).append(f"{name} ({centre})")
    if plan.random:
        roles[f"Random, {'' if options.restricted else 'un'}restricted"] = [
            t.label for t in plan.random
        ]
    yield from (f"{role}: {'; '.join(items)}" for role, items in roles.items())
    if any(stratum.scores > 1 for stratum in plan.strata):
        names = {"gg": "Greenhouse-Geisser", "hf": "Huynh-Feldt", "none": "none"}
        yield f"Sphericity correction of p and z: {names[options.sphericity]}"


def for_display(table: pd.DataFrame, drop: tuple[str, ...] = ()) -> pd.DataFrame:
    """Show Type IV's non-uniqueness as an asterisk."""
    if "nonunique" in table:
        names = [
            f"{name} *" if marked is True else name
            for name, marked in table["nonunique"].astype(object).items()
        ]
        table = table.set_axis(names)
    return table.drop(columns=["nonunique", *drop], errors="ignore")
