"""The report: one HTML file that needs nothing else."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from html import escape
from pathlib import Path
from typing import NamedTuple

from jaxanova._findings import collect
from jaxanova._findings.anatomy import Anatomy
from jaxanova._findings.outcome import Outcome
from jaxanova._messages import require
from jaxanova._report import effects, figures, record, viewer
from jaxanova._report.markup import guarded, paragraph
from jaxanova._report.methods import methods
from jaxanova._report.study import Study
from jaxanova._results import tables
from jaxanova._results.results import Results

# Nothing may be fetched. The only script that may run is the viewer's, known by its hash.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; base-uri 'none'"


class Section(NamedTuple):
    """`name` is its id. A section of `level` 3 is one term or contrast."""

    name: str
    title: str
    make: Callable[[], Iterable[str]]
    level: int = 2

    def html(self) -> str:
        heading = f"<h{self.level}>{escape(self.title)}</h{self.level}>"
        return f'<section id="{self.name}">{heading}\n{guarded("This part", self.make)}</section>'


def page(
    results: Results, anatomy: Anatomy | None = None, outcomes: Sequence[Outcome] | None = None
) -> str:
    """Build the page. A part that fails says so in its place, and the others are kept."""
    require("matplotlib", "plot", "The report")
    study = Study(results, collect.with_mesh(results, anatomy or Anatomy()))
    if outcomes is None:
        outcomes = collect.outcomes(results, study.anatomy)
    sections = list(_sections(study, outcomes))
    body = "\n".join([_header(results), _contents(sections), *(s.html() for s in sections)])
    policy = _POLICY
    if viewer.MARK in body:
        script = viewer.script()
        digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        policy += f"; script-src 'sha256-{digest}'"
        body += guarded("The viewer's anatomy", lambda: [viewer.underlay(study.brain)])
        body += f"<script>{script}</script>"
    style = Path(__file__).with_suffix(".css").read_text(encoding="utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(results.plan.formula.text)}</title><style>{style}</style></head>\n"
        f"<body>\n{body}\n</body></html>\n"
    )


def _sections(study: Study, outcomes: Sequence[Outcome]) -> Iterator[Section]:
    results, layout = study.results, study.layout
    if layout.size > 1:
        yield Section("summary", "Summary", partial(effects.summary, study, outcomes))
    yield Section("notes", "What was dropped, and other notes", partial(record.notes, study))
    yield Section("tests", "Tests", partial(record.tests, study))
    for number, outcome in enumerate(outcomes, 1):
        name = f"effect-{number}"
        yield Section(name, outcome.finding.name, partial(effects.section, study, outcome, name), 3)
    for number, term in enumerate(results.plan.terms if layout.size == 1 else (), 1):
        if study.factors_of(term):
            yield Section(f"effect-{number}", term, partial(figures.means_at, study, term, 0), 3)
    if results.included and layout.size <= record.FULL_TABLES:
        yield Section("estimates", "Means and contrasts", partial(record.estimates, study))
    yield Section("design", "Design", partial(record.design, study))
    if layout.space:
        yield Section("mask", "Mask", partial(record.mask, study))
    yield Section("outliers", "Outlier check", partial(record.outlier_check, study))
    yield Section("methods", "Methods", partial(_methods, study, outcomes))


def _header(results: Results) -> str:
    title, *roles = [*tables.heading(results.plan), *results.model.heading()]
    return f"<header><h1>{escape(title)}</h1>{''.join(map(paragraph, roles))}</header>"


def _contents(sections: Sequence[Section]) -> str:
    lists = []
    for level, label in ((2, "Contents"), (3, "Effects")):
        links = [
            f'<li><a href="#{section.name}">{escape(section.title)}</a></li>'
            for section in sections
            if section.level == level
        ]
        if links:
            lists.append(f"<ul><li><b>{label}</b></li>{''.join(links)}</ul>")
    return f'<nav aria-label="Contents">{"".join(lists)}</nav>'


def _methods(study: Study, outcomes: Sequence[Outcome]) -> Iterator[str]:
    yield paragraph(methods(study, outcomes))
    for command in study.results.record.get("commands", ()):
        yield f"<pre>{escape(str(command))}</pre>"
