"""A methods paragraph, built from what was run and from nothing else."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from jaxanova._design.options import ROMAN
from jaxanova._findings.collect import describe_rows
from jaxanova._findings.outcome import Outcome
from jaxanova._messages import counted, listing
from jaxanova._report.study import Study, voxel_size
from jaxanova._results.estimates import rows_of
from jaxanova._results.extents import is_volume
from jaxanova._results.permutations import Permutations, record_of
from jaxanova._results.results import Results
from jaxanova._version import __version__

_SCHEMES = {
    "Freedman-Lane": "the Freedman-Lane scheme (Freedman and Lane, 1983)",
    "Smith": "Smith's scheme (Winkler et al., 2014)",
}
_ALL = 99  # Lists of names are not cut short, within reason.
_STEP = re.compile(r"(Excluded|Dropped|Left out|Averaged|Smoothed|Analysed) |Read .* as missing")
_END_OF_STEP = re.compile(r"\.$|\. |: | \(see ")


def methods(study: Study, outcomes: Sequence[Outcome]) -> str:
    sentences = [*_preparation(study.results), *_model(study.results), *_directions(study.results)]
    for name, item in study.results.included.items():
        if isinstance(item, Permutations):
            sentences += _permutations(item)
        else:
            rows = rows_of(item)
            sentences.append(f"'{name}' estimated {'; '.join(rows.names[:8])}{_more(len(rows))}.")
            sentences.append(describe_rows(rows))
    return " ".join([*sentences, *_thresholds(study, outcomes)])


def _preparation(results: Results) -> Iterator[str]:
    """Say what was done to the data, from the notes that record it, less their lists and advice."""
    for note in results.notes:
        if _STEP.match(note.text):
            yield _END_OF_STEP.split(note.text)[0] + "."
        elif "weights by voom" in note.text:
            yield note.text
        elif re.match(r"Resampled .*\bthe mask\b", note.text):
            yield "The mask was resampled to the images' grid by nearest neighbour."


def _more(count: int) -> str:
    return f" and {count - 8:,} more" if count > 8 else ""


def _model(results: Results) -> Iterator[str]:
    plan, layout, options = results.plan, results.layout, results.plan.options
    responses = counted(int(results.model.fitted.sum()), layout.noun)
    if is_volume(layout):
        responses += f" of {voxel_size(layout)}"
    size = counted(plan.rows.size, "observation")
    if options.subject:
        size += f" of {counted(len(plan.rows), 'subject')}"
    yield (
        f"The model {plan.formula.text.strip()} was fitted to {responses} ({size}) with jaxanova "
        f"{__version__}, using Type {ROMAN[options.ss_type - 1]} tests."
    )
    if plan.is_weighted:
        yield "Observations were weighted."
    for name, covariate in plan.model.covariates.items():
        if name in options.varying:
            yield f"The covariate {name} differed by {layout.noun}."
        elif covariate.on_mean:
            yield f"{name} was centred on its mean."
        elif covariate.center is not None:
            yield f"{name} was centred at {covariate.center:g}."
    yield from results.model.methods()
    if results.model.has_gaps:
        yield f"A {layout.noun} with missing values was fitted on its remaining observations."


def _directions(results: Results) -> Iterator[str]:
    signed = [n for n in map(results.numbers, results.plan.terms) if n.has_sign]
    if signed:
        parts = "; ".join(f"{n.ratio.label}, {n.signed.direction.estimate}" for n in signed)
        yield f"Terms with one df are given as estimates with two-sided tests: {parts}."


def _permutations(tests: Permutations) -> Iterator[str]:
    schemes: dict[str, list[str]] = {}
    for label, test in tests.items():
        count = f"all {test.n_permutations:,} distinct arrangements"
        if not test.exhaustive:
            count = (
                f"{test.n_permutations:,} arrangements, the observed one included, with "
                f"seed {test.seed}"
            )
        name, comma, rest = test.scheme.partition(",")
        how = f"{_SCHEMES.get(name, name)}{comma}{rest}; {count}"
        schemes.setdefault(how, []).append(label)
    for how, labels in schemes.items():
        yield f"Permutation tests of {listing(labels, _ALL)} used {how}."
    records = [record_of(test) for test in tests.values()]
    yield from dict.fromkeys(record["settings"] for record in records)
    yield from dict.fromkeys(note for record in records for note in record.get("notes", ()))


def _thresholds(study: Study, outcomes: Sequence[Outcome]) -> Iterator[str]:
    by_rule: dict[str, list[str]] = {}
    for finding in (outcome.finding for outcome in outcomes):
        rule = finding.rule
        if finding.test is None:
            rule += " (Benjamini-Hochberg), each apart, from parametric p"
        by_rule.setdefault(rule, []).append(finding.name)
    for rule, names in by_rule.items():
        yield f"The maps of {listing(names, _ALL)} were thresholded at {rule}."
    if regions := study.anatomy.regions:
        yield f"Peaks were labelled by the atlas {regions.atlas}."
