"""The parts of a page: text, tables and figures. All text is escaped here."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxanova._findings.outcome import plain
from jaxanova._report.colours import INK, LEVELS
from jaxanova._report.lettering import FONT, Lettering
from jaxanova._saving.names import Names, csv_bytes

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from PIL.Image import Image

_DPI = 160
_PIXELS_PER_INCH = 104  # On the page.
_MOST_EMBEDDED_CELLS = 300_000
_TINY_P = 1e-300
_SHORT = 12  # The characters of a cell that is never broken.


def paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>' if kind else f"<p>{escape(text)}</p>"


def aside(text: str) -> str:
    return paragraph(text, "aside")


def bullets(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>"


def guarded(what: str, make: Callable[[], Iterable[str]]) -> str:
    """Build one part. If that fails, keep what was built and say so: the rest is still wanted."""
    parts = []
    try:
        for part in make():
            parts.append(part)
    except Exception as error:
        parts.append(
            paragraph(f"{what} could not be made. {type(error).__name__}: {error}", "fault")
        )
    return "\n".join(parts)


def _address(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def png_address(image: Image) -> str:
    file = io.BytesIO()
    image.save(file, "png", compress_level=3)
    return _address("image/png", file.getvalue())


def figure(
    title: str,
    caption: str,
    inches: tuple[float, float],
    draw: Callable[[Figure, Lettering], object],
) -> str:
    """Draw a figure, with a caption that also names what its font cannot draw."""

    def make() -> Iterable[str]:
        letter = Lettering()
        address = png_address(_render(inches, lambda sheet: draw(sheet, letter)))
        width, height = (round(side * _PIXELS_PER_INCH) for side in inches)
        yield (
            f'<figure><img alt="{escape(title)}" width="{width}" height="{height}" src="{address}">'
            f"<figcaption><b>{escape(title)}.</b> {escape(caption)} {escape(letter.key)}"
            "</figcaption></figure>"
        )

    return guarded(f"The picture '{title}'", make)


def _render(inches: tuple[float, float], draw: Callable[[Figure], object]) -> Image:
    import matplotlib
    from cycler import cycler
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from PIL import Image

    with matplotlib.rc_context():
        matplotlib.rcdefaults()  # The user's own style might ask for LaTeX, or white text.
        matplotlib.rc("font", family=FONT, size=9)
        matplotlib.rc("axes", edgecolor=INK, linewidth=0.7)
        matplotlib.rc("axes", prop_cycle=cycler(color=LEVELS))
        canvas = FigureCanvasAgg(Figure(inches, _DPI))
        draw(canvas.figure)
        canvas.draw()  # type: ignore[no-untyped-call]
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")  # type: ignore[no-untyped-call]


def cell(column: str, value: object) -> str:
    """Write a value with the digits that a journal prints."""
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float | np.floating):
        return f"{value:,}" if column == "size" and isinstance(value, int) else plain(value)
    number = float(value)
    if math.isnan(number):
        return ""
    if column == "p" or column.startswith("p_") or column.endswith("_p"):
        if number < _TINY_P:
            return f"<{_TINY_P}"
        return f"{number:.4f}" if number >= 1e-4 else f"{number:.1e}"
    if column in ("F", "t", "z", "peak_z", "gg", "hf") and abs(number) < 1e7:
        return f"{number:.2f}"
    if column in ("volume_mm3", "area_mm2") and number >= 10:
        return f"{number:,.0f}"
    if number.is_integer() and abs(number) < 1e15:
        return f"{number:.0f}"
    if column in ("estimate", "partial_eta2", "distance"):
        return f"{number:#.3g}".rstrip(".") if abs(number) < 1000 else f"{number:.6g}"
    return f"{number:.2f}".rstrip("0").rstrip(".") if column.startswith("df") else plain(number)


def _cell_html(tag: str, text: str, is_text: bool) -> str:
    kind = "long" if is_text and len(text) > _SHORT else "text" if is_text else ""
    return (
        f'<{tag} class="{kind}">{escape(text)}</{tag}>'
        if kind
        else f"<{tag}>{escape(text)}</{tag}>"
    )


def table(
    frame: pd.DataFrame,
    headings: Mapping[str, str] | None = None,
    attributes: Sequence[str] = (),
) -> str:
    """Set a table without its index. `attributes` are HTML for each row, not users' text."""
    names = [str(name) for name in frame.columns]
    is_text = [
        dtype.kind not in "iufmM" and name not in ("x_mm", "y_mm", "z_mm")
        for name, dtype in zip(names, frame.dtypes, strict=True)
    ]
    head = "".join(
        _cell_html("th", (headings or {}).get(name, name), text)
        for name, text in zip(names, is_text, strict=True)
    )
    rows = []
    for number, values in enumerate(frame.astype(object).to_numpy()):
        cells = zip(names, values, is_text, strict=True)
        row = "".join(_cell_html("td", cell(name, value), text) for name, value, text in cells)
        rows.append(f"<tr{attributes[number] if attributes else ''}>{row}</tr>")
    content = f"<thead><tr>{head}</tr></thead><tbody>{''.join(rows)}</tbody>"
    return f'<div class="table"><table>{content}</table></div>'


def download(frame: pd.DataFrame, name: str, shown: int | None = None) -> str:
    """Offer a whole table as a CSV, saying how many of its rows the page has `shown`."""
    part = (
        ""
        if shown is None or shown >= len(frame)
        else f"The first {shown} of {len(frame):,} rows. "
    )
    if frame.size > _MOST_EMBEDDED_CELLS:
        return aside(f"{part}The table is too long for this page; results that are saved hold it.")
    address = _address("text/csv", csv_bytes(frame))
    link = f'<a download="{Names()(name)}.csv" href="{address}">The table as CSV</a>'
    return f'<p class="aside">{part}{link}</p>'


def listed(frame: pd.DataFrame, name: str, most: int = 100) -> str:
    """Set a table's first rows, and offer it whole. An index of names becomes a column."""
    if not isinstance(frame.index, pd.RangeIndex):
        frame = frame.rename_axis(frame.index.name or "term").reset_index(allow_duplicates=True)
    return table(frame.head(most)) + download(frame, name, most)
