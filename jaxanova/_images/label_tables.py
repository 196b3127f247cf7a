"""The names of an atlas's regions, from the tables that come with atlases."""

from __future__ import annotations

import csv
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias
from xml.etree import ElementTree

import charset_normalizer
import pandas as pd

from jaxanova._messages import InputError, listing

Labels: TypeAlias = "str | os.PathLike[str] | Mapping[int, str] | Sequence[str] | pd.DataFrame"

_BACKGROUND = re.compile(
    r"(?i)background|unknown|\?+|clear label|(background\+)?(freesurfer_defined_)?medial.?wall"
)
# Headers, in lower case and letters only, the likeliest first.
_NUMBER_HEADERS = ("index", "id", "roiid", "labelid", "number", "value", "code", "key", "roilabel")
_NAME_HEADERS = ("name", "labelname", "roiname", "regionname", "region", "label", "structure")
_WHOLE = re.compile(r"-?\d+(\.0*)?")


def is_background(name: str) -> bool:
    """Tell whether a name is what atlases call the part that is in no region."""
    return bool(_BACKGROUND.fullmatch(name))


def table_beside(atlas: Path) -> Path | None:
    """Find the table named like an atlas, or the one that BIDS lets it share with others."""
    stem = re.sub(r"(?i)(\.(nii|gii|hdr|img|mg[hz]|mnc|head|gz|bz2))+$", "", atlas.name)
    names = [stem + ending for ending in (".tsv", ".csv", ".lut", ".txt", ".nii.txt", ".xml")]
    if stem.endswith("_dseg"):
        names.append(re.sub(r"(tpl|space|res|den|hemi)-[^_]+_", "", stem) + ".tsv")
        names.append(re.sub(r"(res|den)-[^_]+_", "", stem) + ".tsv")
    return next(filter(Path.is_file, map(atlas.with_name, names)), None)


def read_labels(labels: Labels, used: Sequence[int]) -> dict[int, str]:
    """Give the names by number, having checked them against the numbers `used` in the atlas."""
    where = "The labels"
    if isinstance(labels, str | os.PathLike):
        where = f"The labels in {labels}"
        names = _from_file(Path(labels).expanduser(), used, where)
    elif isinstance(labels, pd.DataFrame):
        frame = labels.reset_index(drop=labels.index.name is None).astype(object).fillna("")
        rows = [list(map(str, row)) for row in [frame.columns, *frame.to_numpy()]]
        names = _from_rows(rows, used, where)
    elif isinstance(labels, Mapping | pd.Series):
        pairs = [[str(number), str(name)] for number, name in labels.items()]
        names = _from_rows([["index", "name"], *pairs], used, where)
    else:
        names = _from_list([str(name) for name in labels], used, where)
    _check(names, used, where)
    return names


def _check(names: Mapping[int, str], used: Sequence[int], where: str) -> None:
    if 2 * sum(number in names for number in used) < len(used):
        raise InputError(
            f"{where} name the numbers {listing(sorted(names), 4)}, but the atlas has "
            f"{listing(used, 4)}. Give the table that belongs to this atlas."
        )
    if 0 in names and not is_background(names[0]) and max(names) + 1 == max(used):
        raise InputError(
            f"{where} run from 0 ({names[0]!r}) to {max(names)}, but the atlas's regions run to "
            f"{max(used)} and 0 is its background. Add 1 to each number in the table."
        )


def _from_file(path: Path, used: Sequence[int], where: str) -> dict[int, str]:
    if not path.is_file():
        raise FileNotFoundError(f"The table of labels {path} does not exist. Check the path.")
    if path.suffix.lower() == ".xml":
        return _from_fsl(path, where)
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        raise InputError(f"{where} are in a workbook or an archive. Save them as CSV or TSV.")
    try:
        text = raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = str(charset_normalizer.from_bytes(raw, cp_isolation=["utf_16", "cp1252"]).best())
    lines = [line for line in text.splitlines() if line.strip()[:1] not in ("", "#")]
    return _from_rows(_split(lines), used, where)


def _split(lines: list[str]) -> list[list[str]]:
    """Split at a delimiter that every line has, or else at spaces, as in FreeSurfer's tables."""
    for delimiter in "\t;,":
        rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter)]
        numbered = any(_WHOLE.fullmatch(cell) for row in rows[-1:] for cell in row)
        if numbered and all(len(row) > 1 for row in rows):
            return rows
    if not any(_WHOLE.fullmatch(line.split()[0]) for line in lines[-1:]):
        return [[line.strip()] for line in lines]
    return [_words(line) for line in lines]


def _words(line: str) -> list[str]:
    """Split at spaces, but keep the words of a name together."""
    cells: list[str] = []
    for word in re.findall(r'"[^"]*"|\S+', line):
        if cells and not _is_number(word) and not _is_number(cells[-1]):
            cells[-1] += f" {word}"
        else:
            cells.append(word.strip('"'))
    return cells


def _is_number(word: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.]+", word))


def _from_rows(rows: list[list[str]], used: Sequence[int], where: str) -> dict[int, str]:
    if all(len(row) == 1 for row in rows):
        return _from_list([row[0] for row in rows], used, where)
    header = []
    if not any(_WHOLE.fullmatch(cell) for cell in rows[0]):
        header = [re.sub("[^a-z]", "", cell.lower()) for cell in rows[0]]
        rows = rows[1:]
    columns = list(zip(*rows, strict=False))
    whole = [i for i, cells in enumerate(columns) if all(map(_WHOLE.fullmatch, cells))]
    words = [i for i, cells in enumerate(columns) if not all(map(_is_number, cells))]
    if not whole or not words:
        raise InputError(
            f"{where} need a column of whole numbers and one of names, such as index and name."
        )
    numbers = {i: [int(float(cell)) for cell in columns[i]] for i in whole}
    chosen = _headed(header, _NUMBER_HEADERS, whole)
    if set(used).isdisjoint(numbers[chosen]):  # AAL's table counts its rows before its numbers.
        chosen = next((i for i in whole if set(used) <= set(numbers[i])), chosen)
    names: dict[int, str] = {}
    for number, name in zip(
        numbers[chosen], columns[_headed(header, _NAME_HEADERS, words)], strict=True
    ):
        if names.setdefault(number, name) != name and number in used:
            raise InputError(f"{where} call {number} both {names[number]!r} and {name!r}.")
    return names


def _headed(header: list[str], likely: Sequence[str], columns: list[int]) -> int:
    """Choose the column with the likeliest header, or else the first."""
    named = (i for word in likely for i in columns if header[i : i + 1] == [word])
    return next(named, columns[0])


def _from_list(names: list[str], used: Sequence[int], where: str) -> dict[int, str]:
    """Take names in the order of the regions' numbers, as nilearn gives them."""
    if names and is_background(names[0]):
        names = names[1:]
    if len(names) == len(used):
        return dict(zip(used, names, strict=True))
    if len(names) == max(used):
        return dict(enumerate(names, 1))
    raise InputError(
        f"{where} are {len(names)} names without numbers, but the atlas has {len(used)} regions. "
        "Give a table with the columns index and name."
    )


def _from_fsl(path: Path, where: str) -> dict[int, str]:
    """In FSL's probabilistic atlases an index counts volumes from 0, and the image has 1 more."""
    try:
        root = ElementTree.parse(path).getroot()
        shift = int(root.findtext("header/type", "").strip().lower().startswith("prob"))
        return {
            int(label.get("index") or label.findtext("index", "")) + shift: (
                label.findtext("name") or label.text or ""
            ).strip()
            for label in root.iter("label")
        }
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{where} cannot be read as an FSL atlas ({error}).") from None
