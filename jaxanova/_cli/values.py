"""The values of flags: settings, and lists whose items may hold commas themselves."""

from __future__ import annotations

import argparse
import re

# An item is quoted, or is text in which commas are allowed inside brackets, as in the level (0, 5].
_ITEM = re.compile(r"""\s*(?:"([^"]*)"\s*|'([^']*)'\s*|((?:[(\[][^][()]*[])]|[^,])*))(?:,|$)""")


def items(text: str) -> list[str]:
    """Split `a,b,c`."""
    found = [(match[1] or match[2] or match[3] or "").strip() for match in _ITEM.finditer(text)]
    return [item for item in found if item]


def number_setting(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write NAME=NUMBER, not {text!r}") from None


def list_setting(text: str) -> tuple[str, list[str]]:
    """Read `COL=a,b,c`. A name that holds '=' goes in backquotes."""
    match = re.fullmatch(r"\s*(?:`([^`]+)`\s*|([^=]+))=(.+)", text, re.DOTALL)
    if not match or not items(match[3]):
        raise argparse.ArgumentTypeError(f"write COL=VALUE,VALUE, not {text!r}")
    return (match[1] or match[2]).strip(), items(match[3])


def missing_codes(text: str) -> tuple[str | None, list[str]]:
    """Read `a,b` for every column, or `COL=a,b` for one."""
    return list_setting(text) if "=" in text else (None, items(text))


def repeated_columns(text: str) -> str | tuple[str, list[str]]:
    """Read `FACTOR=COL,COL`, or leave a pattern such as `rt_{task}` as it is."""
    return text if "{" in text and "=" not in text else list_setting(text)


def count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"give a whole number, 1 or more, not {text!r}")
    return int(text)


def positive_number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = 0
    if not 0 < value < float("inf"):
        raise argparse.ArgumentTypeError(f"give a positive number, not {text!r}")
    return value
