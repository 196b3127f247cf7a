"""The report's files in a folder of results: the page, and the tables and maps that it shows."""

from __future__ import annotations

from collections.abc import Iterator

from jaxanova._findings import collect
from jaxanova._findings.anatomy import Anatomy
from jaxanova._findings.outcome import Outcome
from jaxanova._report.page import page
from jaxanova._saving import maps
from jaxanova._saving.outputs import Output, ready, table_output
from jaxanova._saving.writer import Writer


def report_files(writer: Writer, anatomy: Anatomy | None = None) -> Iterator[Output]:
    """Give report.html, and for each term and contrast its thresholded map and its peaks."""
    results = writer.results
    outcomes = collect.outcomes(results, anatomy)
    text = page(results, anatomy, outcomes)
    yield ready("report.html", text.encode(errors="replace"), holds="report")
    for outcome in outcomes:
        try:
            yield from list(_files_of(writer, outcome))
        except Exception:  # The page met the same fault, and names it in the effect's section.
            continue


def _files_of(writer: Writer, outcome: Outcome) -> Iterator[Output]:
    kind, name = outcome.finding.kind, outcome.finding.name
    about = {kind: name, "threshold": outcome.finding.threshold}
    yield table_output(f"contrast-{writer.label(kind, name)}_peaks", outcome.table, **about)
    if outcome.layout.space:
        item = maps.Map("z_thresholded", outcome.thresholded, maps.Z)
        for image in writer.images(kind, name, [item]):
            yield image._replace(about={**image.about, **about})
