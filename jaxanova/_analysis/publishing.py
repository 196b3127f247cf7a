"""Put results into files: the folder of maps and tables, and the report."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from jaxanova._engine.threads import thread_limit
from jaxanova._findings.anatomy import Anatomy
from jaxanova._messages import InputError, Note, issue, require
from jaxanova._results.results import Results
from jaxanova._saving import saving
from jaxanova._saving.folder import replace_file
from jaxanova._saving.maps import Extras
from jaxanova._saving.writer import Writer
from jaxanova._typing import PathLike


def write_report(
    results: Results, path: PathLike, overwrite: bool, anatomy: Anatomy | None = None
) -> None:
    from jaxanova._report.page import page  # Drawing is imported only if it is asked for.

    target = Path(path).expanduser()
    if target.is_dir() or not target.parent.is_dir() or (target.exists() and not overwrite):
        raise InputError(
            f"Cannot write {target}. Name a new file in a folder that exists, or pass "
            "overwrite=True."
        )
    replace_file(target, page(results, anatomy).encode(errors="replace"))


def publish(
    results: Results,
    path: PathLike,
    extras: Extras,
    overwrite: bool,
    anatomy: Anatomy | None = None,
) -> None:
    """Write a folder of results. The numbers are in place before the report is begun."""
    if extras.report:
        require("matplotlib", "plot", "The report")
        results = with_outliers(results)
    with thread_limit(results.threads):
        writer = saving.save(results, path, extras, overwrite)
        if extras.report:
            issue(add_report(writer, path, anatomy))


def add_report(writer: Writer, path: PathLike, anatomy: Anatomy | None) -> list[Note]:
    """Draw the report of results that are saved. Gives a note if that fails."""
    try:
        from jaxanova._report.files import report_files

        saving.put_report(path, list(report_files(writer, anatomy)), writer.results.inputs)
    except Exception as error:
        return [Note(f"The results are saved, but the report failed: {error!r}.")]
    return []


def with_outliers(results: Results) -> Results:
    """Keep the outlier check with the results, so that the report can be drawn again."""
    try:
        return replace(results, saved_outliers=results.outliers)
    except Exception:  # Too few responses, or data that can no longer be read: no reason to stop.
        return results
