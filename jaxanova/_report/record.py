"""The report's record of what was done: the design, the mask, the tests and the outlier check."""

from __future__ import annotations

from collections.abc import Iterator
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxanova._design.nesting import highest_terms
from jaxanova._design.plan import Plan
from jaxanova._findings.collect import describe_rows
from jaxanova._findings.outcome import describe_place
from jaxanova._messages import InputError, counted
from jaxanova._report import charts, figures, surfaces, volumes
from jaxanova._report.colours import Scale
from jaxanova._report.lettering import Lettering
from jaxanova._report.markup import aside, bullets, download, figure, guarded, listed, paragraph
from jaxanova._report.study import Study, voxel_size
from jaxanova._results import tables
from jaxanova._results.estimates import Estimates, rows_of
from jaxanova._results.extents import is_volume
from jaxanova._results.numbers import Numbers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FULL_TABLES = 3  # Up to so many responses get their whole tables.
_MOST_DRAWN_ELEMENTS = 2_000_000


def notes(study: Study) -> Iterator[str]:
    texts = [note.text for note in (*study.results.notes, *study.anatomy.notes)]
    yield bullets(dict.fromkeys(texts)) if texts else paragraph("Nothing was dropped.")


def tests(study: Study) -> Iterator[str]:
    results, layout = study.results, study.layout
    if layout.size > FULL_TABLES:
        yield paragraph(
            f"The strongest {layout.noun} of each term, before correction for many tests."
        )
        labels = [term.label for term in results.plan.model.terms]
        peaks = [_strongest(study, results.numbers(label)) for label in labels]
        yield listed(_for_display(pd.DataFrame(peaks, labels)), "strongest")
    for column in range(layout.size if layout.size <= FULL_TABLES else 0):
        if layout.shape:
            yield paragraph(describe_place(layout, column, study.anatomy))
        rows = results.table_rows()
        table = pd.DataFrame([_row(numbers, column) for numbers in rows.values()], list(rows))
        hidden = ["z"] if results.model.has_sums_of_squares else ["z", "ss", "ms"]
        yield listed(_for_display(table.drop(columns=hidden)), "anova", len(table))
        if components := results.model.variance_components():
            variances = [values[column] for values in components.values()]
            yield listed(
                pd.DataFrame({"component": list(components), "variance": variances}), "variances"
            )
    for title, table in results.model.tables().items():
        yield f"<h3>{escape(title)}</h3>"
        yield listed(table, title)


def _row(numbers: Numbers, column: int) -> dict[str, object]:
    """Give a row of the table, with the df that its p has if those were corrected."""
    used = [
        np.broadcast_to(df, numbers.f.shape)[column]
        for df in numbers.corrected_df(numbers.correction)
    ]
    if numbers.correction == "none" or np.isnan(numbers.f[column]):
        used = [np.nan, np.nan]
    row: dict[str, object] = {}
    for name, value in numbers.row(column).items():
        if name == "p":
            row |= {"df, corrected": used[0], "df_den, corrected": used[1]}
        row[name] = value
    return row


def _strongest(study: Study, numbers: Numbers) -> dict[str, object]:
    if np.isnan(numbers.log_p).all():
        return {"df": np.max(numbers.ratio.df)}
    column = int(np.nanargmin(numbers.log_p))
    row = {k: v for k, v in _row(numbers, column).items() if k not in ("ss", "ms", "z", "gg", "hf")}
    return row | {"at": describe_place(study.layout, column, study.anatomy)}


def _for_display(table: pd.DataFrame) -> pd.DataFrame:
    return tables.for_display(table).dropna(axis=1, how="all")


def estimates(study: Study) -> Iterator[str]:
    """For a few responses, list the means and contrasts in full."""
    for name, item in study.results.included.items():
        yield f"<h3>{escape(name)}</h3>"
        if not isinstance(item, Estimates):
            yield item._repr_html_()
            continue
        yield paragraph(describe_rows(rows_of(item)))
        table = item.to_frame().drop(columns="z")
        yield listed(table.drop(columns="estimable") if item.estimable.all() else table, name)


def design(study: Study) -> Iterator[str]:
    plan = study.results.plan
    yield guarded("The counts", lambda: _counts(plan))
    yield guarded("The design matrix", lambda: _design_matrix(plan))


def _counts(plan: Plan) -> Iterator[str]:
    """Count the cells of each largest term: main effects alone need not fill their crossing."""
    fixed = [term for term in plan.model.terms if term not in plan.random]
    yield '<div class="beside">'
    for term in highest_terms(fixed):
        counts = tables.counts(plan, term.factors)
        shown = counts if counts.iloc[:, -1].any() else counts.iloc[:, :-1]
        yield f"<div>{listed(shown, 'counts', 40)}</div>"
    yield "</div>"


def _design_matrix(plan: Plan) -> Iterator[str]:
    model = plan.model
    step = -(-model.n * sum(map(model.size, model.terms)) // _MOST_DRAWN_ELEMENTS)
    rows = np.argsort(plan.rows.ravel())[::step]
    blocks = [model.block(term)[rows] * model.unit(term) for term in model.terms]
    labels = [label for term in model.terms for label in model.column_labels(term)]
    matrix = pd.DataFrame(np.hstack(blocks), columns=labels)

    def draw(sheet: Figure, letter: Lettering) -> None:
        sheet.set_layout_engine("constrained")
        charts.draw_design(sheet.subplots(), matrix, letter)

    caption = (
        "A line for each parameter, with the observations in the table's order. Each line is "
        "scaled to its largest size: black is positive and red negative."
    )
    if step > 1:
        caption += f" One row in {step} is shown."
    if plan.options.varying:
        caption += " A covariate that differs by response has stand-in values here."
    height = 0.8 + 0.16 * min(len(labels), charts.MOST_DESIGN_ROWS)
    yield figure("The design matrix", caption, (9.4, height), draw)
    if step == 1:
        yield download(matrix, "design matrix")


def mask(study: Study) -> Iterator[str]:
    layout, fitted = study.layout, study.results.model.fitted
    assert layout.space
    text = f"{counted(int(fitted.sum()), layout.noun)} of {layout.space.size:,} were analysed"
    if is_volume(layout):
        text += f", each of {voxel_size(layout)}"
    yield paragraph(f"{text}.")
    if not fitted.any():
        return

    def draw_slices(sheet: Figure, _: Lettering) -> None:
        ax = sheet.add_axes((0.005, 0.01, 0.99, 0.98))
        volumes.draw_evenly(ax, study.brain, np.where(fitted, 1.0, np.nan))

    def draw_surface(sheet: Figure, _: Lettering) -> None:
        blank = np.full(layout.size, np.nan)
        ax, scale = sheet.add_axes((0.005, 0.01, 0.79, 0.98)), Scale.of(blank, "", None)
        surfaces.draw_surface(ax, layout, study.views, blank, scale, fitted)

    if is_volume(layout):
        over = f", over {study.brain.underlay_name}" if study.brain.underlay else ""
        caption = f"What was analysed is green{over}. {figures.orientation(study)}"
        yield figure("The mask", caption, (9.4, 2.3), draw_slices)
    elif study.views:
        caption = "Dark grey was not analysed."
        yield figure("The mask", caption, figures.surface_size(study), draw_surface)


def outlier_check(study: Study) -> Iterator[str]:
    try:
        table = study.results.outliers
    except InputError as refusal:
        yield aside(f"Not run: {refusal}")
        return

    def draw(sheet: Figure, letter: Lettering) -> None:
        charts.draw_outliers(sheet.add_axes((0.07, 0.2, 0.92, 0.76)), table, letter)

    flagged = table[table["outlier"]].drop(columns="outlier").reset_index(drop=True)
    if len(flagged):
        yield paragraph(
            f"Far from the others, and not removed: {counted(len(flagged), 'observation')}."
        )
    else:
        yield paragraph("No observation is far from the others.")
    caption = "It is the root mean square, over responses, of robust z scores."
    yield figure("Each observation's distance from the others", caption, (9.4, 2.3), draw)
    if len(flagged):
        yield listed(flagged, "outliers", 20)
