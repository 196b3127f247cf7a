"""The figures of one term or contrast, chosen by what the responses are, with their captions."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxanova._findings.outcome import Outcome, describe_place, plain
from jaxanova._report import charts, surfaces, volumes
from jaxanova._report.colours import Scale, draw_key
from jaxanova._report.lettering import Lettering
from jaxanova._report.markup import aside, figure
from jaxanova._report.study import Study, intervals_of, intervals_of_effect, spread_of
from jaxanova._results.extents import axis_values, is_volume
from jaxanova._typing import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_WAVEFORMS = 3
_FEWEST_IN_VOLCANO = 5
_SELECTED = "The place was chosen for being extreme, so differences there are overstated."


def shown_map(outcome: Outcome) -> tuple[Array, Scale]:
    """Give z where it survives and NaN elsewhere, or all of it if none does; and its colours."""
    finding = outcome.finding
    values = np.where(finding.survives, finding.z, np.nan)
    if not finding.survives.any():
        values = finding.z if finding.directions else np.maximum(finding.z, 0)
    return values, Scale.of(values, "Z", finding.directions)


def _map_caption(outcome: Outcome) -> str:
    words, colours = outcome.finding.directions, ""
    for sign in reversed(shown_map(outcome)[1].signs):
        if words:
            colours += f"{'Warm' if sign > 0 else 'Cool'} colours: {words[sign < 0]}. "
    if not outcome.finding.survives.any():
        return f"Nothing survives: this is for checking the data. {colours}".strip()
    return colours + outcome.threshold


def _map_title(outcome: Outcome) -> str:
    kind = "Map" if outcome.finding.survives.any() else "Unthresholded map"
    return f"{kind} of {outcome.finding.name}"


def maps(study: Study, outcome: Outcome) -> Iterator[str]:
    layout = study.layout
    if is_volume(layout):
        yield _volume(study, outcome)
    elif study.views:
        yield _surface(study, outcome)
    elif len(layout.shape) == 1 or layout.space:
        if study.curve_axis is not None:
            yield from _waveforms(study, outcome)
        if layout.size >= _FEWEST_IN_VOLCANO:
            yield _volcano(study, outcome)
        if layout.space:
            yield aside("To see this on the surface, give its mesh as the background.")
    else:
        yield _grid(study, outcome)
        if study.curve_axis is not None:
            yield from _waveforms(study, outcome)


def orientation(study: Study) -> str:
    assert study.layout.space
    if study.layout.space.details.get("guessed"):
        return "The files give no orientation, so left and right are a guess."
    return "Left is on the left."


def _volume(study: Study, outcome: Outcome) -> str:
    brain, anything = study.brain, outcome.finding.survives.any()

    def draw(sheet: Figure, letter: Lettering) -> None:
        ax, (values, scale) = sheet.add_axes((0.005, 0.01, 0.83, 0.98)), shown_map(outcome)
        if anything:
            peaks = outcome.peaks[outcome.is_main_peak][: volumes.SLICES // 2].tolist()
            volumes.draw_volume(ax, brain, values, scale, peaks)
        else:
            volumes.draw_evenly(ax, brain, values, scale)
        draw_key(ax, scale, letter)

    views = "Above, the strongest value along each line of sight; below, slices"
    caption = (
        f"{_map_caption(outcome)} {views if anything else 'Slices'} over {brain.underlay_name}. "
        f"{orientation(study)}"
    )
    return figure(_map_title(outcome), caption, (9.4, 4.7 if anything else 2.1), draw)


def surface_size(study: Study) -> tuple[float, float]:
    across = surfaces.columns_of(study.views)
    return 9.4 if across == 3 else 7.6, 2.4 * -(-len(study.views) // across)


def _surface(study: Study, outcome: Outcome) -> str:
    def draw(sheet: Figure, letter: Lettering) -> None:
        ax, (values, scale) = sheet.add_axes((0.005, 0.01, 0.79, 0.98)), shown_map(outcome)
        tested = np.isfinite(outcome.finding.z)
        surfaces.draw_surface(ax, study.layout, study.views, values, scale, tested)
        draw_key(ax, scale, letter)

    caption = f"{_map_caption(outcome)} Dark grey was not tested."
    if study.anatomy.surface is None:
        caption += " The mesh is fsaverage5's, inflated, which has the data's number of vertices."
    if study.layout.space and study.layout.space.kind == "cifti":
        caption += " Voxels below the cortex are in the table, and not in the picture."
    return figure(_map_title(outcome), caption, surface_size(study), draw)


def _grid(study: Study, outcome: Outcome) -> str:
    def draw(sheet: Figure, letter: Lettering) -> None:
        sheet.set_layout_engine("constrained")
        ax, (values, scale) = sheet.subplots(), shown_map(outcome)
        charts.draw_grid(ax, study.layout, values, scale, letter)
        draw_key(ax, scale, letter)

    caption = _map_caption(outcome)
    if len(study.layout.shape) > 2:
        caption += " Over the axes that are not drawn, the strongest value is shown."
    return figure(_map_title(outcome), caption, (9.4, 3.8), draw)


def _line_through(study: Study, column: int, axis: int) -> tuple[Array, str]:
    """Give the columns along an axis through one response, -1 where none is, and their name."""
    layout = study.layout
    place: list[int | slice] = [
        int(i) for i in np.unravel_index(layout.positions[column], layout.shape)
    ]
    others = [
        f"{name} {plain(axis_values(layout, other)[place[other]])}"
        for other, name in enumerate(layout.axes)
        if other != axis
    ]
    place[axis] = slice(None)
    return layout.expand(np.arange(layout.size), -1)[tuple(place)], ", ".join(others)


def _waveforms(study: Study, outcome: Outcome) -> Iterator[str]:
    """Draw the means, or else the estimate, through the peaks of the first clusters."""
    finding, axis = outcome.finding, study.curve_axis
    assert axis is not None
    factors = study.factors_of(finding.name) if finding.kind == "term" else ()
    if not factors and "estimate" not in finding.statistics:
        return
    peaks = outcome.peaks if len(outcome.peaks) else [finding.peak]
    lines: dict[str, Array] = {}
    for column in peaks[: 4 * _MOST_WAVEFORMS]:
        columns, name = _line_through(study, int(column), axis)
        if len(lines) < _MOST_WAVEFORMS:
            lines[name] = columns

    def draw(sheet: Figure, letter: Lettering) -> None:
        sheet.set_layout_engine("constrained")
        means = study.means(factors) if factors else None
        for number, (name, columns) in enumerate(lines.items(), 1):
            ax = sheet.add_subplot(len(lines), 1, number)
            curves = (
                intervals_of(means, columns) if means else intervals_of_effect(finding, columns)
            )
            kept = finding.survives[columns] & (columns >= 0)
            charts.draw_waveforms(ax, study.layout, axis, curves, kept, letter)
            ax.set_title(letter(name, 60), loc="left", size=9, weight="bold")
            ax.label_outer()

    caption = f"{'Marginal means' if factors else 'The estimate'}, with 95% intervals at each point"
    if len(study.layout.shape) > 1:
        caption += ", at the peaks of the first clusters" if len(outcome.peaks) else ", at the peak"
    caption += f". Grey marks what survives. {outcome.threshold}"
    yield figure(f"Curves of {finding.name}", caption, (9.4, 0.8 + 2 * len(lines)), draw)


def _effect(study: Study, outcome: Outcome) -> tuple[Array, str]:
    finding = outcome.finding
    if "estimate" in finding.statistics:
        return finding.statistics["estimate"], "Estimate"
    factors = study.factors_of(finding.name) if finding.kind == "term" else ()
    if factors and not study.results.model.why_no_questions():
        what = "marginal means" if len(factors) == 1 else "the interaction's effects"
        return spread_of(study.means(factors)), f"Range of {what}"
    if "partial_eta2" in finding.statistics:
        return finding.statistics["partial_eta2"], "Partial eta squared"
    return finding.z, "Z"


def _volcano(study: Study, outcome: Outcome) -> str:
    finding, layout = outcome.finding, study.layout

    def draw(sheet: Figure, letter: Lettering) -> None:
        sheet.set_layout_engine("constrained")
        left, right = sheet.subplots(1, 2, width_ratios=(3, 2))
        labels = None if layout.space else layout.labels(0)
        named = {}
        if labels is not None:
            named = {int(c): plain(labels[layout.positions[c]]) for c in outcome.peaks[:20]}
        effect, label = _effect(study, outcome)
        volcano = charts.Volcano(
            effect, label, finding.p, finding.survives, finding.directions, named
        )
        charts.draw_volcano(left, volcano, letter)
        charts.draw_p_histogram(right, finding.p)

    caption = (
        f"What survives is in colour. {outcome.threshold} With no effect anywhere, the histogram "
        "would follow the dashed line."
    )
    return figure(f"Volcano plot and p values of {finding.name}", caption, (9.4, 3.8), draw)


def means_at(study: Study, name: str, column: int) -> Iterator[str]:
    """Draw a term's marginal means at one response."""
    factors = study.factors_of(name)
    if not factors or study.results.model.why_no_questions():
        return

    def draw(sheet: Figure, letter: Lettering) -> None:
        sheet.set_layout_engine("constrained")
        means = intervals_of(study.means(factors), np.array([column]))
        charts.draw_means(sheet.subplots(), means, letter)

    caption = "Bars are 95% intervals of the means, not of their differences."
    if study.layout.size > 1:
        place = describe_place(study.layout, column, study.anatomy)
        caption = f"At the peak, {place}. {_SELECTED} {caption}"
    size = (4.8 if len(factors) > 1 else 3.8, 2.8)
    yield figure(f"Marginal means of {name}", caption, size, draw)
