"""The report: one HTML file that needs nothing else."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from html import escape
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxanova._clusters.neighbourhood import neighbourhood
from jaxanova._distributions.multiplicity import adjust_p
from jaxanova._images.layout import Layout
from jaxanova._messages import InputError, counted, require
from jaxanova._report import pictures
from jaxanova._report.methods import methods
from jaxanova._results import tables
from jaxanova._results.display import View, as_html, table_html
from jaxanova._results.estimates import Estimates, rows_of
from jaxanova._results.permutations import (
    ALPHA,
    Permutations,
    PermutationTest,
    cluster_table,
    regions,
)
from jaxanova._results.results import Results
from jaxanova._typing import Array

_MOST_ROWS = 20
_MOST_CONTRASTS = 24
_CORRECTIONS = {
    "p_tfce": "TFCE, family-wise p",
    "p_cluster_mass": "cluster mass, family-wise p",
    "p_fwe": "the largest statistic, family-wise p",
}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { border-bottom: 1px solid #ccd3dc; margin-top: 2.5rem }
table { border-collapse: collapse; display: block; overflow-x: auto; margin: .8rem 0;
        font-variant-numeric: tabular-nums; font-size: 14px }
th, td { padding: .15rem .7rem; text-align: right; white-space: nowrap }
thead th { border-bottom: 1px solid #1c2430 }
tbody th { text-align: left }
tbody tr:nth-child(even) { background: #f3f5f8 }
img { max-width: 100%; height: auto }
.aside { color: #566173 }
"""


class _Finding(NamedTuple):
    """A term or a contrast, with its parametric maps and the factors to plot at its peak."""

    name: str
    z: Array
    p: Array
    signed: bool
    factors: tuple[str, ...] = ()


def _picture(alt: str, size: tuple[float, float], draw: Callable[[Any], object]) -> str:
    figure = require("matplotlib.figure", "plot", "The report").Figure(size)
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw(figure.subplots())
        figure.savefig(
            file, format="png", dpi=100, bbox_inches="tight", metadata={"Software": None}
        )
    data = base64.b64encode(file.getvalue()).decode()
    return f'<p><img alt="{escape(alt)}" src="data:image/png;base64,{data}"></p>'


def _aside(text: str) -> str:
    return f'<p class="aside">{escape(text)}</p>'


def _capped(table: pd.DataFrame, most: int = _MOST_ROWS) -> str:
    more = _aside(f"The first {most} of {len(table):,} rows.") * (len(table) > most)
    return table_html(table.head(most).reset_index(drop=True)) + more


def _findings(results: Results) -> Iterator[_Finding]:
    plan = results.plan
    for name in plan.terms or ("Intercept",):
        numbers, term = results.numbers(name), plan.term(name)
        plotted = () if term.covariates or term in plan.random else term.factors
        yield _Finding(
            name,
            numbers.z,
            numbers.p,
            False,
            tuple(sorted(plotted, key=lambda f: f not in plan.within)),
        )
    for name, item in results.included.items():
        if isinstance(item, Estimates) and not (rows := rows_of(item)).are_means:
            for row, label in enumerate(rows.names[:_MOST_CONTRASTS]):
                title = name if len(rows) == 1 else f"{name}, {label}"
                yield _Finding(title, rows.tests.z[row], rows.p[row], True)


def _surviving(results: Results, finding: _Finding, test: PermutationTest | None) -> Iterator[str]:
    layout = results.layout
    if test:
        key = next(key for key in _CORRECTIONS if key in test._arrays)
        z, p, how = test._arrays["z"], test._arrays[key], _CORRECTIONS[key]
    else:
        key, z, p, how = "p_fdr", finding.z, adjust_p(finding.p, "fdr"), "false discovery rate"
    kept, points = p <= ALPHA, test._arrays.get("points") if test else None
    yield f"<p>{counted(int(kept.sum()), layout.noun)} at {how} &le; {ALPHA}.</p>"
    if kept.any():
        shown = np.where(kept, z, np.nan)
        yield _picture(
            f"The thresholded z map of {finding.name}",
            (9, 3),
            lambda ax: pictures.draw_map(layout, shown, "z", ax, points),
        )
    if test and "cluster" in test._arrays:
        yield _aside("Clusters above the cluster-forming threshold, whether or not they survive.")
        table = test.clusters()
        yield _capped(table, max(5, min(_MOST_ROWS, int((table["p_cluster_mass"] <= ALPHA).sum()))))
    elif kept.any():
        table = cluster_table(layout, _parts(layout, test, kept, z), z, points)
        yield _aside(
            "Connected parts of what survives, with p at each peak; their sizes are not tested."
        )
        yield _capped(table.assign(**{key: p[table.index]}))


def _parts(layout: Layout, test: PermutationTest | None, kept: Array, z: Array) -> Array:
    """Number surviving regions. Where no neighbours are known, points stand alone."""
    if test and "tfce_region" in test._arrays:
        return test._arrays["tfce_region"]
    known = layout.space.kind in ("volume", "nilearn") if layout.space else len(layout.shape) > 1
    edges = neighbourhood(layout, None).edges if known else np.zeros((2, 0), int)
    return regions(layout, edges, kept, z)


def _at_peak(results: Results, finding: _Finding) -> Iterator[str]:
    layout = results.layout
    column = int(np.nanargmax(np.abs(finding.z) if finding.signed else finding.z))
    index = np.unravel_index(layout.positions[column], layout.shape) if layout.shape else None
    try:
        yield _picture(
            f"Marginal means of {finding.name}",
            (5, 3),
            lambda ax: pictures.draw_means(results, finding.factors, index, ax=ax),
        )
    except InputError as refusal:
        yield _aside(f"No plot of means: {refusal}")
        return
    if layout.size > 1:
        yield _aside(
            f"At the peak, {layout.describe(column)}. It was chosen for being extreme, so the "
            "differences are overstated."
        )


def _outlier_check(results: Results) -> Iterator[str]:
    try:
        table = results.outliers
    except InputError as refusal:
        yield _aside(f"Not run: {refusal}")
        return
    yield _picture(
        "Each observation's distance from the others",
        (9, 2.4),
        lambda ax: pictures.draw_outliers(table, ax),
    )
    flagged = table[table["outlier"]].drop(columns="outlier")
    yield f"<p>{counted(len(flagged), 'observation')} far from the others. None was removed.</p>"
    yield _capped(flagged) * bool(len(flagged))


def _body(results: Results) -> Iterator[str]:
    included, view = results.included, results.view()
    title, *roles = view.heading
    yield f"<h1>{escape(title)}</h1><h2>Design</h2>{as_html(View(roles, [], []))}"
    fixed = [f for t in results.plan.model.terms if t not in results.plan.random for f in t.factors]
    if fixed:
        counts = tables.counts(results.plan, tuple(dict.fromkeys(fixed)))
        empty = counts.iloc[:, -1]
        yield _capped(
            counts.iloc[:, :-1].assign(
                **({"": np.where(empty, "empty", "")} if empty.any() else {})
            ),
            100,
        )
    yield "<h2>What was dropped, and other notes</h2>"
    yield as_html(View([] if view.notes else ["Nothing was dropped."], [], view.notes))
    yield f"<h2>Tests</h2>{as_html(View([], view.tables, []))}"

    permuted = {
        n: t
        for item in included.values()
        if isinstance(item, Permutations)
        for n, t in item.items()
    }
    findings, by_fdr = list(_findings(results)), []
    listed = {finding.name for finding in findings}
    findings += [
        _Finding(n, t._arrays["z"], t._arrays["p"], True)
        for n, t in permuted.items()
        if n not in listed
    ]
    for finding in findings:
        if results.layout.size == 1 and not finding.factors:
            continue
        yield f"<h3>{escape(finding.name)}</h3>"
        if np.isnan(finding.z).all():
            yield _aside("It has no test.")
            continue
        if results.layout.size > 1:
            by_fdr += [finding.name] * (finding.name not in permuted)
            yield from _surviving(results, finding, permuted.get(finding.name))
        if finding.factors:
            yield from _at_peak(results, finding)
    for name, item in included.items() if results.layout.size == 1 else ():
        yield f"<h3>{escape(name)}</h3>{item._repr_html_()}"
    yield "<h2>Outlier check</h2>"
    yield from _outlier_check(results)
    yield f"<h2>Methods</h2><p>{escape(methods(results, by_fdr))}</p>"


def page(results: Results) -> str:
    require("matplotlib", "plot", "The report")
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(results.plan.formula.text)}</title><style>{_STYLE}</style></head>\n"
        "<body>\n" + "\n".join(_body(results)) + "\n</body></html>\n"
    )
