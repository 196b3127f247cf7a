"""The design files of FSL and FreeSurfer, as tables."""

from __future__ import annotations

from pathlib import Path

from jaxanova._messages import InputError, Note, counted, listing
from jaxanova._tables.header import Grid, Lines


def read_design_file(path: Path, text: str, notes: list[Note]) -> Grid | None:
    """Read FSL's design.mat or a FreeSurfer group descriptor; None if the text is neither."""
    start = text[:5000].lower()
    is_fsl = start.lstrip().startswith("/") and "/numwaves" in start
    if not is_fsl and "groupdescriptorfile" not in start:
        return None
    numbered = [(number, line.split()) for number, line in enumerate(text.splitlines(), 1)]
    lines = [(number, cells) for number, cells in numbered if cells]
    kind = "an FSL design matrix" if is_fsl else "a FreeSurfer group descriptor (FSGD)"
    header, rows = _fsl_matrix(path, lines) if is_fsl else _group_descriptor(lines)
    if not rows:
        raise InputError(f"{path} is {kind} without any rows.")
    for number, cells in rows:
        if len(cells) != len(header):
            raise InputError(
                f"Line {number} of {path}, {kind}, has {counted(len(cells), 'value')} where "
                f"{listing(header)} are expected."
            )
    notes.append(Note(f"{path.name} is {kind}, with the columns {listing(header)}.", advice=False))
    return Grid(header, [cells for _, cells in rows], [number for number, _ in rows], " ", notes)


def _fsl_matrix(path: Path, lines: Lines) -> tuple[list[str], Lines]:
    settings = {cells[0].lower(): cells[1:] for _, cells in lines if cells[0].startswith("/")}
    rows = [(number, cells) for number, cells in lines if not cells[0].startswith("/")]
    if "/numcontrasts" in settings:
        raise InputError(f"{path} holds FSL's contrasts, not its design. Give design.mat.")
    for setting, count in ("/NumPoints", len(rows)), ("/NumWaves", len(rows[0][1]) if rows else 0):
        if (stated := settings.get(setting.lower(), [str(count)])) != [str(count)]:
            said = " ".join([setting, *stated])
            raise InputError(f"{path}, an FSL design matrix, states {said} but has {count}.")
    width = len(rows[0][1]) if rows else 0
    return [f"EV{number}" for number in range(1, width + 1)], rows


def _group_descriptor(lines: Lines) -> tuple[list[str], Lines]:
    variables = next((cells[1:] for _, cells in lines if cells[0].lower() == "variables"), [])
    rows = [(number, cells[1:]) for number, cells in lines if cells[0].lower() == "input"]
    return ["subject", "Class", *variables], rows
