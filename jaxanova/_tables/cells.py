"""A table file as a grid of text, whatever its encoding, delimiter and surroundings."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import re
import shlex
import unicodedata
import zlib
from collections import Counter
from pathlib import Path

from jaxanova._messages import InputError, Note, listing
from jaxanova._tables.design_files import read_design_file
from jaxanova._tables.formats import MAX_TABLE_BYTES, check_readable, too_large
from jaxanova._tables.header import Grid, Lines, find_header
from jaxanova._tables.workbooks import read_workbook

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTINUED = re.compile(r"\s\\\s*$")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")


def read_grid(path: Path) -> Grid:
    raw, notes = _bytes(path), list[Note]()
    check_readable(path, raw)
    if raw.startswith(b"PK\x03\x04"):
        return find_header(path, read_workbook(path, raw, notes), "", notes)
    text = _decode(path, raw, notes)
    if (design := read_design_file(path, text, notes)) is not None:
        return design
    lines, delimiter = _split(path, _table_of_geo(text))
    return find_header(path, lines, delimiter, notes)


def _table_of_geo(text: str) -> str:
    """Blank the lines that surround the table of a GEO series matrix."""
    return re.sub(r"(?m)^!.*", "", text) if "!series_matrix_table_begin" in text else text


def _bytes(path: Path) -> bytes:
    raw = path.read_bytes()
    if not raw.startswith(b"\x1f\x8b"):
        return raw
    unpacked = io.BytesIO()
    try:
        with gzip.open(io.BytesIO(raw)) as file:
            while piece := file.read(1 << 24):
                if unpacked.write(piece) and unpacked.tell() > MAX_TABLE_BYTES:
                    raise too_large(path)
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
    filled = [line for line in text[:2_000_000].splitlines() if line.strip()][:200]
    sample = "\n".join(filled)
    if 2 * sum(bool(_CONTINUED.search(line)) for line in filled) > len(filled):
        return _parse(path, text, " "), " "  # AFNI's, with tabs or spaces.

    def evidence(delimiter: str) -> tuple[float, bool]:
        try:
            widths = [len(cells) for _, cells in _parse(path, sample, delimiter, strict=False)]
        except InputError:
            return 0, False
        width, count = Counter(widths).most_common(1)[0] if widths else (0, 0)
        return (count if width > 1 else 0), delimiter != ","

    # Decimal commas split rows evenly too, but never the header, and they lose a tie.
    delimiter = max("\t;,|", key=evidence)
    few = evidence(delimiter)[0] * 2 < len(filled)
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
