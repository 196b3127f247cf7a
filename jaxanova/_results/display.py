"""How results print, as text and as HTML."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class View(NamedTuple):
    heading: Sequence[str]
    tables: Sequence[tuple[str, pd.DataFrame]]
    notes: Sequence[str]


def beside_numbers(labels: pd.DataFrame, numbers: pd.DataFrame) -> pd.DataFrame:
    """Join labels to our own columns. A label that has the name of one gets an underscore."""
    names: list[str] = []
    for name in labels.columns:
        while name in numbers.columns or name in names:
            name += "_"
            while name in labels.columns:
                name += "_"
        names.append(name)
    return pd.concat([labels.set_axis(names, axis=1), numbers], axis=1)


def _cell(column: str, value: Any) -> str:
    if not isinstance(value, float | np.floating):
        return "" if value is None or value is pd.NA else str(value)
    if np.isnan(value := float(value)):
        return ""
    if column == "p" or column.startswith("p_") or column.endswith("_p"):
        return f"{value:.4f}" if value >= 1e-4 else f"{value:.1e}" if value else "<1e-300"
    if column in ("F", "t", "z", "gg", "hf") and abs(value) < 1e7:
        return f"{value:.3f}"
    return f"{value:.6g}" if value % 1 or abs(value) >= 1e15 else f"{value:.0f}"


def _text_frame(frame: pd.DataFrame) -> pd.DataFrame:
    rows = [
        [_cell(str(c), v) for c, v in zip(frame.columns, row, strict=True)]
        for row in frame.to_numpy(object)
    ]
    return pd.DataFrame(rows, frame.index.rename(None), frame.columns, dtype=object)


def _has_names(frame: pd.DataFrame) -> bool:
    return not isinstance(frame.index, pd.RangeIndex)


def table_text(frame: pd.DataFrame) -> str:
    if frame.empty:
        return "(none)"
    with pd.option_context("display.max_colwidth", None):
        text = _text_frame(frame).to_string(index=_has_names(frame))
    return "\n".join(line.rstrip() for line in text.splitlines())


def table_html(frame: pd.DataFrame) -> str:
    with pd.option_context("display.max_colwidth", None):
        return str(_text_frame(frame).to_html(index=_has_names(frame), border=0, escape=True))


def as_text(view: View) -> str:
    parts = ["\n".join(view.heading)]
    parts += [f"{title}\n{table_text(table)}".lstrip("\n") for title, table in view.tables]
    parts.append(
        "\n".join(textwrap.fill(f"- {n}", 100, subsequent_indent="  ") for n in view.notes)
    )
    return "\n\n".join(filter(None, parts))


def as_html(view: View) -> str:
    parts = [f"<p>{'<br>'.join(map(html.escape, view.heading))}</p>"]
    for title, table in view.tables:
        if title:
            parts.append(f"<p><b>{html.escape(title)}</b></p>")
        parts.append(table_html(table))
    if view.notes:
        parts.append(f"<ul>{''.join(f'<li>{html.escape(n)}</li>' for n in view.notes)}</ul>")
    return "\n".join(parts)


class Shown:
    """Prints, and renders in a notebook, as its view."""

    def _view(self) -> View:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._view())

    def _repr_html_(self) -> str:
        return as_html(self._view())


def view_of(shown: Shown) -> View:
    """Give what a result prints."""
    return shown._view()
