"""A table file as a grid of text, whatever its encoding, delimiter and surroundings."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import re
import shlex
import unicodedata
import zipfile
import zlib
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from jaxanova._messages import InputError, Note, listing, require

MAX_TABLE_BYTES = 2_000_000_000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")

Lines = list[tuple[int, list[str]]]


class Grid(NamedTuple):
    """`delimiter` is empty for a workbook, and `numbers` holds each row's line in the file."""

    header: list[str]
    rows: list[list[str]]
    numbers: list[int]
    delimiter: str
    notes: list[Note]


def read_grid(path: Path) -> Grid:
    raw, notes = _bytes(path), list[Note]()
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or .csv.")
    if raw.startswith(b"PK\x03\x04"):
        lines, delimiter = _workbook(path, raw, notes), ""
    else:
        lines, delimiter = _split(path, _decode(path, raw, notes))
    return _frame(path, lines, delimiter, notes)


def _too_large(path: Path) -> InputError:
    return InputError(f"{path} unpacks to more than {MAX_TABLE_BYTES:,} bytes. Use Parquet.")


def _bytes(path: Path) -> bytes:
    raw = path.read_bytes()
    if not raw.startswith(b"\x1f\x8b"):
        return raw
    unpacked = io.BytesIO()
    try:
        with gzip.open(io.BytesIO(raw)) as file:
            while piece := file.read(1 << 24):
                if unpacked.write(piece) and unpacked.tell() > MAX_TABLE_BYTES:
                    raise _too_large(path)
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{path} is truncated or damaged. Copy it again.") from None
    return unpacked.getvalue()


def _decode(path: Path, raw: bytes, notes: list[Note]) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) // 10:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = _decode_legacy(path, raw, notes) if encoding == "utf-8" else "\0"
    text = _INVISIBLE.sub("", text.rstrip("\0") or text)
    if re.search("[\0-\x08]", text[:10_000]):
        raise InputError(
            f"{path} holds control characters, so it is damaged or not a table. Give a CSV, TSV, "
            "xlsx or Parquet file."
        )
    return unicodedata.normalize("NFC", text)


def _decode_legacy(path: Path, raw: bytes, notes: list[Note]) -> str:
    from charset_normalizer import from_bytes

    # A few accents cannot tell code pages apart, so the commonest gets the first chance.
    match = from_bytes(raw, cp_isolation=["cp1252"]).best() or from_bytes(raw).best()
    encoding = match.encoding if match else "latin-1"
    text = raw.decode(encoding, "replace")
    words = dict.fromkeys(word for word in re.findall(r"[^\s,;|]+", text) if not word.isascii())
    notes.append(
        Note(
            f"{path.name} is not UTF-8, and was read as {encoding}. If {listing(words, 3)} "
            "looks wrong, save the file as UTF-8."
        )
    )
    return text


def _split(path: Path, text: str) -> tuple[Lines, str]:
    if declared := re.match(r'"?sep=(.)"?\r?\n', text):
        return _parse(path, "\n" + text[declared.end() :], declared[1]), declared[1]
    sample = "\n".join(text[:2_000_000].splitlines()[:200])

    def evidence(delimiter: str) -> tuple[float, bool]:
        try:
            widths = [len(cells) for _, cells in _parse(path, sample, delimiter, strict=False)]
        except InputError:
            return 0, False
        width, count = Counter(widths).most_common(1)[0] if widths else (0, 0)
        return (count if width > 1 else 0), delimiter != ","

    # Decimal commas split rows evenly too, but never the header, and they lose a tie.
    delimiter = max("\t;,|", key=evidence)
    few = evidence(delimiter)[0] * 2 < len([line for line in sample.splitlines() if line.strip()])
    if few or re.search(r"\sInputFile\s", sample):
        delimiter = max([delimiter, " "], key=lambda mark: evidence(mark)[0])
    return _parse(path, text, delimiter), delimiter


def _parse(path: Path, text: str, delimiter: str, strict: bool = True) -> Lines:
    lines: Lines = []
    if delimiter == " ":
        for number, line in enumerate(text.splitlines(), 1):
            words = shlex.shlex(line.rstrip().removesuffix("\\"), posix=True)
            words.whitespace_split, words.commenters, words.escape = True, "", ""
            try:
                lines.append((number, [word for word in words if word != "-dataTable"]))
            except ValueError:
                lines.append((number, line.rstrip().removesuffix("\\").split()))
    else:
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        last = 0
        try:
            for cells in reader:
                lines.append((last + 1, [cell.strip() for cell in cells]))
                if strict and reader.line_num > last + 1 and cells[-1].endswith("\n"):
                    raise csv.Error("a quote is never closed")
                last = reader.line_num
        except csv.Error as error:
            raise InputError(f"Cannot read line {last + 1} of {path}: {error}.") from None
    return [(number, cells) for number, cells in lines if any(cells)]


def _workbook(path: Path, raw: bytes, notes: list[Note]) -> Lines:
    openpyxl = require("openpyxl", "tables", "Reading a workbook")
    try:
        if (
            sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(raw)).infolist())
            > MAX_TABLE_BYTES
        ):
            raise _too_large(path)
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
    if isinstance(value, int) and re.fullmatch("00+", shown):
        return str(value).zfill(len(shown))
    return "" if value is None else unicodedata.normalize("NFC", str(value)).strip()


def _filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def _frame(path: Path, lines: Lines, delimiter: str, notes: list[Note]) -> Grid:
    """Find the header below any title, and check that the rows fit it."""
    if len(lines) < 2:
        raise InputError(f"{path} has no rows below a header.")
    width = Counter(len(cells) for _, cells in reversed(lines)).most_common(1)[0][0]
    typical = sorted(_filled(cells) for _, cells in lines)[len(lines) // 2]

    def is_header(cells: list[str]) -> bool:
        # R and pandas leave the column of row names unnamed.
        unnamed = len(cells) == width - 1 or ("" in cells[:width] and cells[typical - 1] != "")
        return (len(cells) >= width - 1 and not cells[0].startswith("# ")) and (
            _filled(cells) >= max(typical - unnamed, min(2, typical - (cells[0] == "")))
        )

    first = next((i for i, (_, cells) in enumerate(lines[:-1]) if is_header(cells)), 0)
    while first + 2 < len(lines) and _is_title(
        lines[first][1], lines[first + 1][1], lines[first + 2 :], width
    ):
        first += 1
    if first:
        notes.append(Note(f"The header of {path.name} is on line {lines[first][0]}.", False))
    header, body = lines[first][1], lines[first + 1 :]
    if (len(header) == width - 1 and delimiter != " ") or (
        len(header) == width - 1 and "InputFile" not in header
    ):
        ends_empty = not any(cells[-1] for _, cells in body)
        labels = len({cells[0] for _, cells in body}) == len(body)
        if ends_empty or (labels and delimiter != ","):
            header = [*header, ""] if ends_empty else ["", *header]
    named = max(i for i, name in enumerate(header) if name) + 1
    for number, cells in body:
        if len(cells) < named or any(cells[len(header) :]):
            raise InputError(
                f"Line {number} of {path} has {len(cells)} cells, but the header on line "
                f"{lines[first][0]} has {len(header)}. Remove notes and totals, keep the delimiter "
                "of an empty cell, and put quotes around a cell that holds the delimiter."
            )
    rows = [
        (cells + [""] * len(header))[: len(header)] if len(cells) != len(header) else cells
        for _, cells in body
    ]
    return Grid(header, rows, [number for number, _ in body], delimiter, notes)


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
