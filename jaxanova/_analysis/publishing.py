"""Put results into files: the folder of maps and tables, and the report."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from jaxanova._messages import InputError, Note, issue, require
from jaxanova._results.results import Results
from jaxanova._saving import saving
from jaxanova._saving.folder import replace_file
from jaxanova._saving.maps import Extras
from jaxanova._saving.outputs import Output, ready
from jaxanova._saving.writer import Writer
from jaxanova._typing import PathLike


def _page(results: Results) -> bytes:
    from jaxanova._report.page import page  # Drawing is imported only if it is asked for.

    return page(results).encode(errors="replace")


def write_report(results: Results, path: PathLike, overwrite: bool) -> None:
    target = Path(path).expanduser()
    if target.is_dir() or not target.parent.is_dir() or (target.exists() and not overwrite):
        raise InputError(
            f"Cannot write {target}. Name a new file in a folder that exists, or pass "
            "overwrite=True."
        )
    replace_file(target, _page(results))


def publish(
    results: Results, path: PathLike, extras: Extras, overwrite: bool, more: Iterable[Output] = ()
) -> list[Note]:
    """Write a folder of results. The numbers are saved whatever becomes of the report.

    Gives a note if the report could not be drawn.
    """
    failures: list[Note] = []
    if extras.report:
        require("matplotlib", "plot", "The report")
        results = _with_outliers(results)

    def further(writer: Writer) -> Iterator[Output]:
        yield from more
        if not extras.report:
            return
        try:
            yield ready("report.html", _page(results), holds="report")
        except Exception as error:
            failures.append(Note(f"The results are saved, but the report failed: {error!r}."))

    saving.save(results, path, extras, overwrite, further)
    issue(failures)
    return failures


def _with_outliers(results: Results) -> Results:
    """Keep the outlier check with the results, so that the report can be drawn again."""
    try:
        return replace(results, saved_outliers=results.outliers)
    except InputError:
        return results
