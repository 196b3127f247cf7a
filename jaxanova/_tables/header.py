"""Lines of cells as a header and its rows."""

from __future__ import annotations

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from jaxanova._messages import InputError, Note, counted

# Each line's number in the file, and its cells.
Lines = list[tuple[int, list[str]]]


class Grid(NamedTuple):
    """`delimiter` is empty for a workbook, and `numbers` holds each row's line in the file."""

    header: list[str]
    rows: list[list[str]]
    numbers: list[int]
    delimiter: str
    notes: list[Note]


def _filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def find_header(path: Path, lines: Lines, delimiter: str, notes: list[Note]) -> Grid:
    """Find the header below any title, and check that the rows fit it."""
    if len(lines) < 2:
        raise InputError(f"{path} has no rows below a header.")
    width = Counter(len(cells) for _, cells in reversed(lines)).most_common(1)[0][0]
    first = _header_position(lines, width)
    (header_line, header), body = lines[first], lines[first + 1 :]
    if first:
        notes.append(Note(f"The header of {path.name} is on line {header_line}.", advice=False))
    if len(header) == width - 1 and (delimiter != " " or "InputFile" not in header):
        header = _with_unnamed_column(header, body, delimiter)
    named = max(i for i, name in enumerate(header) if name) + 1
    for number, cells in body:
        if len(cells) < named or any(cells[len(header) :]):
            raise InputError(
                f"Line {number} of {path} has {counted(len(cells), 'cell')}, but the header on "
                f"line {header_line} has {len(header)}. Remove notes and totals, keep the "
                "delimiter of an empty cell, and put quotes around a cell that holds the delimiter."
            )
    rows = [
        (cells + [""] * len(header))[: len(header)] if len(cells) != len(header) else cells
        for _, cells in body
    ]
    return Grid(header, rows, [number for number, _ in body], delimiter, notes)


def _header_position(lines: Lines, width: int) -> int:
    typical = sorted(_filled(cells) for _, cells in lines)[len(lines) // 2]

    def is_header(cells: list[str]) -> bool:
        if len(cells) < width - 1 or cells[0].startswith("# "):
            return False
        # R and pandas leave the column of row names unnamed.
        unnamed = len(cells) == width - 1 or ("" in cells[:width] and cells[typical - 1] != "")
        usual = typical - 1 if unnamed else typical
        fewest = min(2, typical - 1 if cells[0] == "" else typical)
        return _filled(cells) >= max(usual, fewest)

    first = next((i for i, (_, cells) in enumerate(lines[:-1]) if is_header(cells)), 0)
    while first + 2 < len(lines) and _is_title(
        lines[first][1], lines[first + 1][1], lines[first + 2 :], width
    ):
        first += 1
    return first


def _with_unnamed_column(header: list[str], body: Lines, delimiter: str) -> list[str]:
    """Complete a header that is one cell short: for a closing delimiter, or for R's row names."""
    if not any(cells[-1] for _, cells in body):
        return [*header, ""]
    row_names = len({cells[0] for _, cells in body}) == len(body)
    return ["", *header] if row_names and delimiter != "," else header


def _is_title(cells: list[str], following: list[str], rest: Lines, width: int) -> bool:
    """Tell whether a line that could be the header stands above a better one."""
    numeral = re.compile(r"[-+]?[\d.,]+")
    numeric = [
        column
        for column in range(min(width, len(following), 50))
        if all(len(row) > column and numeral.fullmatch(row[column]) for _, row in rest[:10])
    ]
    words = all(re.match(r"[^\W\d]", following[column]) for column in numeric)
    short = _filled(cells) < _filled(following) or cells[0].startswith("#")
    return (
        bool(numeric)
        and words
        and short
        and not any(following[c] in ("NA", "n/a", "NaN") for c in numeric)
    )
