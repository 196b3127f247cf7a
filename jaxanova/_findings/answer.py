"""The short answer: for each term and contrast, how much survives and where the peak is."""

from __future__ import annotations

from jaxanova._findings.anatomy import Anatomy
from jaxanova._findings.collect import findings, left_out, with_mesh
from jaxanova._findings.finding import Finding
from jaxanova._findings.outcome import describe_place
from jaxanova._images.layout import Layout
from jaxanova._messages import counted
from jaxanova._results.results import Results


def short_answer(results: Results, anatomy: Anatomy | None = None) -> str:
    """Give the lines that the terminal ends with; none for a single response."""
    layout = results.layout
    if layout.size == 1:
        return ""
    anatomy = with_mesh(results, anatomy or Anatomy())
    by_rule: dict[str, list[str]] = {}
    for finding in findings(results):
        lines = by_rule.setdefault(finding.rule.replace("≤", "<="), [])  # For any terminal.
        lines.append(f"  {finding.name}: {how_much(layout, finding)}")
        if finding.is_tested and finding.survives.any():
            lines.append(f"      peak {the_peak(layout, finding, anatomy)}")
        elif finding.is_tested:
            lines[-1] += f"; {the_nearest(layout, finding, anatomy)}"
    parts = ["\n".join([f"What survives at {rule}:", *lines]) for rule, lines in by_rule.items()]
    return "\n".join([*parts, *left_out(results)])


def how_much(layout: Layout, finding: Finding) -> str:
    if not finding.is_tested:
        return f"could not be worked out. {finding.fault}" if finding.fault else "no test"
    if not finding.survives.any():
        return "nothing"
    total = counted(int(finding.survives.sum()), layout.noun)
    counts = {words: count for words, count in finding.counts().items() if count}
    if len(counts) == 1:
        return f"{total} ({next(iter(counts))})"
    parts = "; ".join(f"{words}: {count:,}" for words, count in counts.items())
    return f"{total} ({parts})" if parts else total


def the_peak(layout: Layout, finding: Finding, anatomy: Anatomy) -> str:
    name, values = next(iter(finding.statistics.items()), ("Z", finding.z))
    place = describe_place(layout, finding.peak, anatomy)
    text = f"{name} = {values[finding.peak]:.2f} at {place}"
    if not finding.directions:
        return text
    return f"{text}, {finding.directions[int(finding.z[finding.peak] < 0)]}"


def the_nearest(layout: Layout, finding: Finding, anatomy: Anatomy) -> str:
    place = describe_place(layout, finding.peak, anatomy)
    return f"the smallest corrected p is {finding.corrected[finding.peak]:.3g}, at {place}"
