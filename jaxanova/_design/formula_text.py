"""The parts of a formula that formulaic's parser must not see, replaced by plain names.

That parser reads the inside of a call as Python, which refuses a column named `yield` and
respells one that holds a micro sign. It also gives '|' a meaning other than lme4's.
"""

from __future__ import annotations

import keyword
import re
from typing import NamedTuple

from jaxanova._messages import InputError


class Bracket(NamedTuple):
    """The two sides of a random term, `(effects | group)` or `(effects || group)`."""

    effects: str
    group: str
    correlated: bool


class FormulaText:
    """A formula in which a stand-in takes the place of each unusual name and random term."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._prefix = "_name"
        while self._prefix in text:
            self._prefix += "x"
        self._written: dict[str, str] = {}
        self.brackets: dict[str, Bracket] = {}
        self.plain = re.sub(r"`[^`]*`|[\w.]+", self._hide_name, text)
        while "|" in self.plain:
            self._hide_bracket()

    def column(self, name: str) -> str:
        """Give the column that a name in the plain text stands for."""
        return self._written.get(name, name).strip("`")

    def restore(self, message: str) -> str:
        """Put back what the user wrote in a message that quotes the plain text."""
        return re.sub(rf"{self._prefix}\d+_", lambda found: self._written[found[0]], message)

    def _stand_in(self, written: str) -> str:
        name = f"{self._prefix}{len(self._written)}_"
        self._written[name] = written
        return name

    def _hide_name(self, found: re.Match[str]) -> str:
        word = found[0]
        if word.isascii() and word[0] != "`" and not any(map(keyword.iskeyword, word.split("."))):
            return word
        return f" {self._stand_in(word)} "

    def _hide_bracket(self) -> None:
        bar = self.plain.index("|")
        start, stop = self._enclosing(bar, step=-1), self._enclosing(bar, step=1)
        sides = re.split(r"(\|\|?)", self.plain[start + 1 : stop])
        if len(sides) != 3 or not all(map(str.strip, sides)) or "~" in "".join(sides):
            raise self._malformed()
        if any(name in side for name in self.brackets for side in sides):
            raise self._malformed()
        effects, bars, group = sides
        written = self.restore(" ".join(self.plain[start : stop + 1].split()))
        name = self._stand_in(written)
        self.brackets[name] = Bracket(effects, group, correlated=bars == "|")
        self.plain = f"{self.plain[:start]} {name} {self.plain[stop + 1 :]}"

    def _enclosing(self, position: int, step: int) -> int:
        """Find the bracket that encloses a position, to its left (-1) or its right (1)."""
        depth = 1
        while 0 <= position < len(self.plain):
            depth += step * {"(": 1, ")": -1}.get(self.plain[position], 0)
            if depth == 0:
                return position
            position += step
        raise self._malformed()

    def _malformed(self) -> InputError:
        return InputError(
            f"Cannot read the '|' in the formula {self._text!r}. Give each random term brackets "
            "of its own, as in 'y ~ time + (1 + time | subject) + (1 | site)'."
        )
