"""What `fit` and `add` both do with a fit: ask it questions, save it, and give the answer."""

from __future__ import annotations

import argparse
import contextlib
import importlib.util
import shlex
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from jaxanova._analysis.fit import Fit
from jaxanova._analysis.publishing import add_report
from jaxanova._cli.estimates import Request, unused_name
from jaxanova._cli.permutations import Wanted
from jaxanova._cli.terminal import Terminal, outliving_the_terminal
from jaxanova._design.options import names_of
from jaxanova._findings.anatomy import Anatomy, read_anatomy
from jaxanova._images.atlases import read_atlas
from jaxanova._images.layout import Layout
from jaxanova._images.references import names_image, refer
from jaxanova._messages import AnovaWarning, Hint, Note, install_hint, require
from jaxanova._results.display import Shown, as_text, view_of
from jaxanova._results.estimates import Estimates, rows_of
from jaxanova._results.permutations import Permutations, PermutationTest, arrays_of, record_of
from jaxanova._results.results import Results
from jaxanova._saving.maps import Extras
from jaxanova._saving.writer import Writer
from jaxanova._tables.tables import existing


def wants_report(arguments: argparse.Namespace) -> bool:
    if arguments.report:
        require("nilearn", "plot", "--report")
    can_draw = all(importlib.util.find_spec(name) for name in ("matplotlib", "nilearn"))
    return arguments.report is not False and can_draw


def check_anatomy_files(arguments: argparse.Namespace) -> None:
    """Refuse a background or an atlas that is not there. Whether it fits is seen later."""
    if arguments.atlas:
        read_atlas(arguments.atlas)
    for path in arguments.background or ():
        if names_image(path, Path.cwd()):
            refer(path, Path.cwd(), "--background")
        else:
            existing(path, "background")


def anatomy_of(
    layout: Layout, background: list[str] | None, atlas: str | None, terminal: Terminal
) -> Anatomy:
    with collected_advice():  # Its notes have it.
        anatomy = read_anatomy(layout, background, atlas)
    notes = tuple(note._replace(text=terminal.reword(note.text)) for note in anatomy.notes)
    return anatomy._replace(notes=notes)


def extras_of(arguments: argparse.Namespace, report: bool) -> Extras:
    return Extras(
        names_of(arguments.adjust),
        names_of(arguments.effect_size),
        arguments.multivariate,
        arguments.residuals,
        report,
    )


@contextlib.contextmanager
def collected_advice(terminal: Terminal | None = None) -> Iterator[list[str]]:
    """Gather the package's warnings, to be printed and saved as notes. Others pass as usual.

    Hints go to the `terminal` at once.
    """
    advice: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", AnovaWarning)
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *where: object) -> None:
            if terminal and issubclass(category, Hint):
                terminal.warn(f"jaxanova: {message}")
            elif issubclass(category, AnovaWarning):
                advice.append(str(message))
            else:
                usual(message, category, *where)  # type: ignore[arg-type]

        warnings.showwarning = show  # type: ignore[assignment]
        yield advice


def with_notes(results: Results, notes: Iterable[Note], terminal: Terminal) -> Results:
    """Add the notes that are new, and put flags into all of them."""
    worded: dict[str, Note] = {}
    for note in (*results.notes, *notes):
        text = terminal.reword(note.text)
        worded.setdefault(text, note._replace(text=text))
    return replace(results, notes=tuple(worded.values()))


def text_of(item: Shown, terminal: Terminal) -> str:
    view = view_of(item)
    return as_text(view._replace(notes=[terminal.reword(note) for note in view.notes]))


def with_estimates(
    results: Results, requests: Mapping[str, Request], terminal: Terminal
) -> Results:
    """Estimate means and contrasts, and print them."""
    included = dict(results.included)
    for name, request in requests.items():
        with collected_advice() as advice:
            included[name] = estimates = request.of(Fit(results))
            _ = rows_of(estimates).p  # Whatever cannot be estimated is refused now, not in saving.
        results = with_notes(results, map(Note, advice), terminal)
        terminal.show(lambda name=name: f"{name}\n{text_of(included[name], terminal)}")  # type: ignore[misc]
    return replace(results, included=included)


def with_permutations(
    results: Results, wanted: Wanted, tests: list[str], dtype: str | None, terminal: Terminal
) -> Results:
    """Run permutation tests of terms and of the results' contrasts, and print them."""
    contrasts = {name: v for name, v in results.included.items() if isinstance(v, Estimates)}
    with collected_advice(terminal) as advice:
        found = _reworded(results, wanted.run(Fit(results), tests, contrasts, dtype), terminal)
    notes = [Note(terminal.reword(text, permuting=True)) for text in advice]
    terminal.show(lambda: text_of(found, terminal))
    name = unused_name("permutations", results.included)
    return replace(with_notes(results, notes, terminal), included={**results.included, name: found})


def _reworded(results: Results, found: Permutations, terminal: Terminal) -> Permutations:
    tests = {}
    for name, test in found.items():
        record = record_of(test).copy()
        record["notes"] = [
            terminal.reword(note, permuting=True) for note in record.get("notes", ())
        ]
        tests[name] = PermutationTest(results.layout, record, arrays_of(test))
    return Permutations(results.model, tests)


def save_and_draw(
    save: Callable[[], Writer], anatomy: Anatomy, arguments: argparse.Namespace, terminal: Terminal
) -> None:
    """Save the numbers, and only then draw the report."""
    out = arguments.out
    with outliving_the_terminal(), collected_advice():
        writer = save()
        failures = []
        try:
            failures = add_report(writer, out, anatomy) if writer.extras.report else []
        except KeyboardInterrupt as stop:
            stop.add_note(f"The results are saved in {out}, but not the report.")
            raise
    drawn = writer.extras.report and not failures
    terminal.say(f"Wrote {Path(out, 'report.html') if drawn else Path(out)}")
    for note in failures:
        terminal.warn(f"jaxanova: {note.text}")
    if not drawn and Path(out, "report.html").exists() and arguments.command == "add":
        terminal.warn(
            "jaxanova: report.html and its tables of peaks are from before this command. "
            f"jaxanova add {shlex.quote(str(out))} draws them again."
        )
    if arguments.report is None and not writer.extras.report:
        terminal.warn(f"For report.html, run {install_hint('plot')}.")
