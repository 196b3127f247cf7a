"""`jaxanova add`: more means, contrasts and permutation tests for saved results.

Means and contrasts follow from what is saved. Permutations need the responses, so the recorded
`fit` command reads and fits them again, and both the files and the numbers must be as they were.
"""

from __future__ import annotations

import argparse
import contextlib
import functools
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxanova._analysis.publishing import with_outliers
from jaxanova._cli import followups, reading, record
from jaxanova._cli.estimates import requested
from jaxanova._cli.parser import parse
from jaxanova._cli.permutations import Wanted, testable_terms
from jaxanova._cli.terminal import Terminal
from jaxanova._findings.anatomy import Anatomy
from jaxanova._findings.answer import short_answer
from jaxanova._messages import InputError
from jaxanova._results.estimates import Estimates, rows_of
from jaxanova._results.results import Results
from jaxanova._saving import archive, saving
from jaxanova._saving.folder import MANIFEST, check_folder, check_room
from jaxanova._saving.maps import Extras

# Another device, or float32, may round otherwise than the first fit did.
_SAME_SUMS = 1e-4


def run(arguments: argparse.Namespace, terminal: Terminal) -> int:
    if Path(arguments.out).name == MANIFEST:
        arguments.out = Path(arguments.out).parent
    results = archive.unpack(arguments.out)
    folder = check_folder(arguments.out, overwrite=True)
    manifest = saving.read_manifest(folder)
    check_room(folder, (folder / archive.ARRAYS).stat().st_size)
    first, report = _first_command(results), followups.wants_report(arguments)
    extras = followups.extras_of(first, report) if first else Extras(report=report)
    requests = requested(results.plan, arguments, results.included)
    wanted, tests = Wanted.of(_with_absolute_paths(arguments), terminal.reword), list[str]()
    if not (requests or wanted or report):
        raise InputError("There is nothing to add. Pass --means, --contrast or --permute.")
    if wanted:
        tests = _tests(results, wanted, [name for name, r in requests.items() if r.is_contrast])
        wanted.check_layout(results.layout)
    results, anatomy = _with_anatomy(results, arguments, terminal)

    with contextlib.ExitStack() as stack:
        if wanted:
            stack.enter_context(reading.cluster(arguments.scheduler, terminal))
            results = stack.enter_context(_with_responses(results, folder, arguments))
            wanted.check_design(
                results.plan, [name for name in tests if name in results.plan.terms]
            )
        commands = [*results.record.get("commands", ()), record.command_line(terminal.typed)]
        results = replace(results, record={**results.record, "commands": commands})
        results = followups.with_estimates(results, requests, terminal)
        if wanted:
            results = followups.with_permutations(results, wanted, tests, arguments.dtype, terminal)
            results = with_outliers(results) if report else results
    save = functools.partial(
        saving.extend, results, folder, extras._replace(residuals=False), manifest
    )
    followups.save_and_draw(save, anatomy, arguments, terminal)
    terminal.show(lambda: short_answer(results, anatomy))
    return 0


def _with_anatomy(
    results: Results, arguments: argparse.Namespace, terminal: Terminal
) -> tuple[Results, Anatomy]:
    """Read the background and the atlas: those given now, or else the recorded ones."""

    def read(files: Mapping[str, list[str]]) -> Anatomy:
        atlas = files["atlas"][0] if "atlas" in files else None
        return followups.anatomy_of(results.layout, files.get("background"), atlas, terminal)

    given = record.anatomy_files(arguments)
    files = {**results.record.get("anatomy", {}), **given}
    try:
        anatomy = read(files)
    except (InputError, OSError) as error:
        anatomy = read(given)
        terminal.warn(f"jaxanova: going on without the recorded background and atlas. {error}")
    results = replace(results, record={**results.record, "anatomy": files})
    return followups.with_notes(results, anatomy.notes, terminal), anatomy


def _first_command(results: Results) -> argparse.Namespace | None:
    """Give the flags of the `fit` that made the results; none if Python did."""
    fit = results.record.get("fit")
    return parse(fit["arguments"]) if fit else None


def _with_absolute_paths(arguments: argparse.Namespace) -> argparse.Namespace:
    """The permutations run in the first command's directory."""

    def absolute(path: str) -> str:
        return path if path.isdecimal() else os.path.abspath(os.path.expanduser(path))

    neighbours = arguments.neighbours and list(map(absolute, arguments.neighbours))
    checkpoint = arguments.checkpoint and str(Path(arguments.checkpoint).expanduser().absolute())
    return argparse.Namespace(
        **vars(arguments) | {"neighbours": neighbours, "checkpoint": checkpoint}
    )


def _tests(results: Results, wanted: Wanted, new: list[str]) -> list[str]:
    """By default, test the contrasts of this command; without any, all terms and contrasts."""
    saved = [
        name
        for name, item in results.included.items()
        if isinstance(item, Estimates) and not rows_of(item).are_means
    ]
    return wanted.tests(results.plan, saved + new, new or testable_terms(results.plan) + saved)


@contextlib.contextmanager
def _with_responses(
    saved: Results, folder: Path, arguments: argparse.Namespace
) -> Iterator[Results]:
    """Fit the inputs again, from the first directory in which they are as they were."""
    first = _first_command(saved)
    if first is None:
        raise InputError(
            "Permutation tests need the responses, and these results do not record where those "
            "are: they were saved from Python, or by an earlier release. Run jaxanova fit."
        )
    for flag in ("device", "memory", "threads", "progress"):
        setattr(first, flag, getattr(arguments, flag))
    failures: list[Exception] = []
    for directory in record.directories(saved.record["fit"], folder):
        with contextlib.chdir(directory):
            try:
                results = _refitted(saved, first)
            except (InputError, FileNotFoundError) as error:
                failures.append(error)
                continue
            yield results
            return
    failure = next((e for e in failures if isinstance(e, InputError)), failures[0])
    if "have changed" in str(failure):
        raise failure
    raise InputError(
        f"Cannot read the inputs as they were fitted; they have changed or moved. {failure}"
    )


def _refitted(saved: Results, first: argparse.Namespace) -> Results:
    with followups.collected_advice():  # The saved notes have it.
        opened = reading.open_from(first)
        joined = reading.read(opened.study, first)
        files = record.digests(first, opened.study, joined)
        record.check_unchanged(saved.record["fit"]["inputs"], files)
        again = reading.fit(opened, joined)
    if not _same_numbers(saved, again):
        raise record.changed_inputs()
    return replace(
        again.adopting(saved.included),
        notes=saved.notes,
        record=saved.record,
        inputs=tuple(files),
        saved_outliers=saved.saved_outliers,
    )


def _same_numbers(saved: Results, again: Results) -> bool:
    if not np.array_equal(saved.layout.positions, again.layout.positions):
        return False
    terms = [term.label for term in saved.plan.model.terms]
    return np.array_equal(saved.model.n, again.model.n) and all(
        np.allclose(saved.numbers(t).f, again.numbers(t).f, _SAME_SUMS, _SAME_SUMS, equal_nan=True)
        for t in terms
    )
