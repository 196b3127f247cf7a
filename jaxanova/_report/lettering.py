"""Users' text in pictures, where it must stay text and must be legible."""

from __future__ import annotations

import functools
import unicodedata
from typing import Protocol

FONT = "DejaVu Sans"  # It comes with matplotlib, so a report looks the same everywhere.
_LONGEST = 32
_RIGHT_TO_LEFT = ("R", "AL")


class Letter(Protocol):
    """Gives what to draw for a text, where there is `room` for so many characters."""

    def __call__(self, value: object, room: int = ...) -> str: ...


def literal(value: object, room: int = _LONGEST) -> str:
    """Give a text whole, and keep matplotlib from reading it as mathematics."""
    return str(value).replace("$", r"\$")


@functools.cache
def _code_points() -> frozenset[int]:
    from matplotlib import font_manager

    return frozenset(font_manager.get_font(font_manager.findfont(FONT)).get_charmap())


def _drawable(text: str) -> bool:
    if text.isascii():
        return text.isprintable()
    return all(
        ord(c) in _code_points() and unicodedata.bidirectional(c) not in _RIGHT_TO_LEFT
        for c in text
    )


class Lettering:
    """Letters one picture. A text that the font lacks, or that is too long, becomes a number."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}

    def __call__(self, value: object, room: int = _LONGEST) -> str:
        text = str(value)
        if _drawable(text) and len(text) <= room:
            return literal(text)
        mark = f"[{self._numbers.setdefault(text, len(self._numbers) + 1)}]"
        if not _drawable(text):
            return mark
        return f"{literal(text[: room - 6])}… {mark}"

    @property
    def key(self) -> str:
        """The caption's sentence that says what the numbers stand for."""
        named = "; ".join(f"[{number}] is {text}" for text, number in self._numbers.items())
        return f"In the picture, {named}." if named else ""
