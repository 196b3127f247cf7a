"""Users' text as file names and as spreadsheet cells, where it must stay text."""

from __future__ import annotations

import re
import unicodedata

import pandas as pd

_LONGEST = 60


class Names:
    """Hands out a BIDS-style label for each text, distinct even where letter case is ignored."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def __call__(self, text: str) -> str:
        plain = "".join(
            c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c)
        )
        words = re.findall("[A-Za-z0-9]+", plain.replace(":", " by ").replace(" - ", " minus "))
        stem = "".join(words[:1] + [word[0].upper() + word[1:] for word in words[1:]])
        label = stem = stem[:_LONGEST] or "unnamed"
        number = 1
        while label.lower() in self._taken:
            number += 1
            label = f"{stem}{number}"
        self._taken.add(label.lower())
        return label


def _as_text(value: object) -> object:
    """Keep a spreadsheet from reading text as a formula."""
    risky = isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value)
    return f"'{value}" if risky and not re.fullmatch(r"[-+]?[\d.]+", str(value)) else value


def csv_bytes(frame: pd.DataFrame) -> bytes:
    safe = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufM":
            column = frame.iloc[:, position].astype(object)
            safe.isetitem(position, column.map({v: _as_text(v) for v in column.unique()}))
    header = [_as_text(str(name)) for name in frame.columns]
    return str(safe.to_csv(index=False, header=header, lineterminator="\n")).encode()
