"""How the package speaks: its error, its warning, and the notes that a result carries."""

from __future__ import annotations

import difflib
import importlib
import sys
import warnings
from collections.abc import Iterable
from types import FrameType, ModuleType
from typing import NamedTuple


class InputError(ValueError):
    """The input cannot be analysed as asked. The message gives the cause and the remedy."""


class AnovaWarning(UserWarning):
    """The analysis ran, but something in it deserves a second look."""


class Hint(AnovaWarning):
    """A way to save time. It is of use only before the work, and is no part of the result."""


class Note(NamedTuple):
    """A remark printed with a result. Advice is also issued as a warning."""

    text: str
    advice: bool = True


def issue(notes: Iterable[Note], category: type[AnovaWarning] = AnovaWarning) -> None:
    """Warn of each piece of advice, at the line of the caller's own code."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxanova."):
        frame, level = frame.f_back, level + 1
    for note in notes:
        if note.advice:
            warnings.warn(note.text, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items with commas, cutting a long list short."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def counted(number: int, noun: str) -> str:
    """Say '1 row' or '2 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """Build the error for a name that does not exist, with the nearest one that does."""
    names = [str(item) for item in known]
    folded = {item.lower(): item for item in names}
    nearest = difflib.get_close_matches(str(name).lower(), folded, n=1)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    choices = f" Choose from: {listing(map(repr, names), 20)}." if names else ""
    return InputError(f"There is no {kind} {name!r}.{hint}{choices}")


def choose(option: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value that is not among an option's choices."""
    allowed = list(choices)
    if value not in allowed:
        raise InputError(f"{option} must be one of {listing(map(repr, allowed))}, not {value!r}.")


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def install_hint(extra: str) -> str:
    """Give the command that installs an extra."""
    return f'pip install ".[{extra}]" in a checkout of jaxanova'


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the '{extra}' extra: run {install_hint(extra)}."
        ) from error
