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
        members = zipfile.ZipFile(io.BytesIO(raw)).infolist()
        if sum(member.file_size for member in members) > MAX_TABLE_BYTES:
            raise too_large(path)
        sheets = {}
        for sheet in openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True):
            sheet.reset_dimensions()
            rows = [[_cell_text(cell) for cell in row] for row in sheet.iter_rows()]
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


def _cell_text(cell: object) -> str:
    value, shown = getattr(cell, "value", None), getattr(cell, "number_format", None) or ""
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, int) and re.fullmatch("00+", shown):
        return str(value).zfill(len(shown))
    return "" if value is None else unicodedata.normalize("NFC", str(value)).strip()
