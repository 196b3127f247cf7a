"""The report's results: a summary, and a section for each term and contrast."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxanova._findings import answer
from jaxanova._findings.collect import findings, left_out
from jaxanova._findings.grouping import MOST_SUB_PEAKS, peak_spacing
from jaxanova._findings.outcome import MILLIMETRES, Outcome, decimals, millimetres
from jaxanova._messages import counted, listing
from jaxanova._report import figures, markup, viewer
from jaxanova._report.markup import aside, guarded, paragraph
from jaxanova._report.study import Study
from jaxanova._results.extents import is_volume
from jaxanova._results.permutations import record_of

_OPEN_ROWS, _MOST_ROWS = 20, 400  # Rows past the first are folded away.
_MOST_CHANNELS = 12
HEADINGS = {
    "cluster": "Cluster",
    "volume_mm3": "mm³",
    "area_mm2": "mm²",
    "onset": "Onset",
    "offset": "Offset",
    "channels": "Channels",
    "p_cluster_mass": "p FWE, mass",
    "p_cluster_size": "p FWE, size",
    "x_mm": "x (mm)",
    "y_mm": "y (mm)",
    "z_mm": "z (mm)",
    "vertex": "Vertex",
    "response": "Response",
    "region": "Region",
    "direction": "Direction",
    "estimate": "Estimate",
    "partial_eta2": "Partial η²",
    "df_den": "Error df",
    "peak_z": "Z",
    "p_fdr": "p FDR",
    "p_tfce": "p FWE, TFCE",
    "p_fwe": "p FWE, peak",
}


def summary(study: Study, outcomes: Sequence[Outcome]) -> Iterator[str]:
    """Answer at a glance: how much survives, and where."""
    rows = []
    for outcome in outcomes:
        finding = outcome.finding
        where = answer.the_peak if finding.survives.any() else answer.the_nearest
        peak = where(study.layout, finding, outcome.anatomy)
        rows.append((finding.name, answer.how_much(study.layout, finding), peak, finding.rule))
    if rows:
        table = pd.DataFrame(rows, columns=["Effect", "Survives", "Peak", "Threshold"])
        yield markup.table(table) + markup.download(table, "summary")
    for finding in findings(study.results):
        if finding.fault:
            yield paragraph(f"{finding.name} {answer.how_much(study.layout, finding)}", "fault")
        elif not finding.is_tested:
            yield paragraph(f"There is no test of {finding.name}.")
    yield from map(aside, left_out(study.results))


def section(study: Study, outcome: Outcome, name: str) -> Iterator[str]:
    """Give one effect's text, figures, table and viewer. `name` begins its elements' ids."""
    finding, layout = outcome.finding, study.layout
    if finding.survives.any():
        result = f"Surviving: {answer.how_much(layout, finding)}."
    else:
        result = f"Nothing survives; {answer.the_nearest(layout, finding, outcome.anatomy)}."
    yield paragraph(f"{finding.compared} {outcome.threshold} {result}".strip())
    yield guarded("The map", lambda: figures.maps(study, outcome))
    if not finding.survives.any():
        return
    yield guarded("The table", lambda: _table(study, outcome))
    yield '<div class="beside">'
    if is_volume(layout):
        values, scale = figures.shown_map(outcome)
        yield guarded("The viewer", lambda: [viewer.viewer(study.brain, name, values, scale)])
    if finding.kind == "term" and study.curve_axis is None:
        yield from figures.means_at(study, finding.name, finding.peak)
    yield "</div>"


def _table(study: Study, outcome: Outcome) -> Iterator[str]:
    layout, whole = study.layout, outcome.table
    shown, attributes = whole.head(_MOST_ROWS).copy(), []
    main = outcome.is_main_peak[: len(shown)]
    if "cluster" in shown:
        shown["cluster"] = shown["cluster"].astype("Int64").where(main)
    if is_volume(layout):
        places = shown[list(MILLIMETRES)].to_numpy().tolist()
        attributes = [
            f' data-mm="{json.dumps(place)}"' + ("" if first else ' class="sub"')
            for place, first in zip(places, main, strict=True)
        ]
    digits = decimals(layout)
    for name in MILLIMETRES if "x_mm" in shown else ():
        shown[name] = [millimetres(v, digits) if np.isfinite(v) else "" for v in shown[name]]
    if "channels" in shown:
        shown["channels"] = [
            listing(text.split(", "), _MOST_CHANNELS) for text in shown["channels"]
        ]
    size = "Voxels" if is_volume(layout) else "Points"
    headings = HEADINGS | {"size": size}
    yield markup.table(shown[:_OPEN_ROWS], headings, attributes[:_OPEN_ROWS])
    if len(shown) > _OPEN_ROWS:
        rest = markup.table(shown[_OPEN_ROWS:], headings, attributes[_OPEN_ROWS:])
        more = counted(len(shown) - _OPEN_ROWS, "further row")
        yield f"<details><summary>{more}</summary>{rest}</details>"
    yield aside(" ".join(filter(None, _table_notes(study, outcome))))
    yield markup.download(whole, f"{outcome.finding.name} peaks", _MOST_ROWS)


def _table_notes(study: Study, outcome: Outcome) -> Iterator[str]:
    finding, anatomy = outcome.finding, outcome.anatomy
    yield outcome.threshold
    yield outcome.clusters.how
    if not outcome.is_main_peak.all():
        yield (
            f"Under a cluster's peak are up to {MOST_SUB_PEAKS} further local maxima, at least "
            f"{peak_spacing(study.layout):g} mm apart."
        )
    if "onset" in outcome.table and outcome.table["onset"].dtype.kind in "iuf":
        yield "Times are in the data's own unit, which for MNE is seconds."
    if anatomy.surface is not None:
        yield "Coordinates and areas are those of the mesh."
    if anatomy.regions is not None:
        yield f"Regions are from the atlas {anatomy.regions.atlas}."
    if finding.test is not None:
        yield "FWE is the family-wise error rate."
        yield from record_of(finding.test).get("notes", ())
    if finding.kind == "term" and study.results.numbers(finding.name).correction != "none":
        yield "The df are corrected for non-sphericity."
