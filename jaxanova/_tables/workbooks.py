"""The cells of an xlsx workbook, spelled as a CSV file would have them."""

from __future__ import annotations

import datetime
import io
import re
import unicodedata
import zipfile
from pathlib import Path

from jaxanova._messages import InputError, Note, listing, require
from jaxanova._tables.formats import MAX_TABLE_BYTES, too_large
from jaxanova._tables.header import Lines


def read_workbook(path: Path, raw: bytes, notes: list[Note]) -> Lines:
    openpyxl = require("openpyxl", "tables", "Reading a workbook")
    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        if sum(member.file_size for member in archive.infolist()) > MAX_TABLE_BYTES:
            raise too_large(path)
        # openpyxl's fast mode does not tell which cells are merged.
        parts = [name for name in archive.namelist() if name.startswith("xl/worksheets/")]
        merged = any(b"mergeCell " in archive.read(name) for name in parts)
        sheets = {}
        for sheet in openpyxl.load_workbook(io.BytesIO(raw), read_only=not merged, data_only=True):
            if not merged:
                sheet.reset_dimensions()
            rows = [[_cell_text(cell) for cell in row] for row in sheet.iter_rows()]
            for area in sheet.merged_cells.ranges if merged else ():
                _fill_down(rows, area.min_row - 1, area.max_row, area.min_col - 1)
            if sheet.sheet_state == "visible" and any(map(any, rows)):
                sheets[sheet.title] = rows
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"Cannot read {path} as an xlsx workbook ({error}).") from None
    title = max(sheets, key=lambda name: sum(sum(map(bool, r)) for r in sheets[name]), default="")
    if len(sheets) > 1:
        notes.append(
            Note(
                f"{path.name} has the sheets {listing(map(repr, sheets))}; the fullest, {title!r}, "
                "was read. To use another, save it as a file of its own."
            )
        )
    width = max(map(len, sheets.get(title, [])), default=0)
    numbered = enumerate(sheets.get(title, []), 1)
    return [(number, row + [""] * (width - len(row))) for number, row in numbered if any(row)]


def _fill_down(rows: list[list[str]], start: int, stop: int, column: int) -> None:
    """A cell that is merged over several rows shows its value in each that has any other."""
    for row in rows[start + 1 : stop]:
        if any(row):
            row[column] = rows[start][column]


def _cell_text(cell: object) -> str:
    value, shown = getattr(cell, "value", None), getattr(cell, "number_format", None) or ""
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, int) and re.fullmatch("00+", shown):
        return str(value).zfill(len(shown))
    return "" if value is None else unicodedata.normalize("NFC", str(value)).strip()
