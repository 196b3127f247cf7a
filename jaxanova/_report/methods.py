"""A methods paragraph, built from what was run and from nothing else."""

from __future__ import annotations

from collections.abc import Iterator

from jaxanova._design.options import ROMAN
from jaxanova._messages import counted, listing
from jaxanova._results.estimates import rows_of
from jaxanova._results.permutations import Permutations
from jaxanova._results.results import Results
from jaxanova._version import __version__


def methods(results: Results, by_fdr: list[str]) -> str:
    """`by_fdr` names the maps that the report thresholds by false discovery rate."""
    sentences = list(_model(results))
    for name, item in results.included.items():
        if not isinstance(item, Permutations):
            rows = rows_of(item)
            adjusted = (
                "unadjusted"
                if rows.adjust == "none"
                else f"adjusted by {rows.adjust.title()}'s method"
            )
            tail = (
                rows.alternative
                if rows.alternative == "two-sided"
                else f"one-sided ({rows.alternative})"
            )
            sentences.append(
                f"{name}: {rows.description} Its t tests are {tail} and {adjusted} over rows."
            )
            continue
        schemes: dict[str, list[str]] = {}
        for label, test in item.items():
            count = (
                f"all {test.n_permutations:,} distinct arrangements"
                if test.exhaustive
                else f"{test.n_permutations:,} arrangements, the observed one included, with "
                f"seed {test.seed}"
            )
            schemes.setdefault(f"{test.scheme}; {count}", []).append(label)
        sentences += [
            f"Permutation tests of {listing(labels, 99)} used {how}."
            for how, labels in schemes.items()
        ]
        sentences.append(next(iter(item.values()))._record["settings"])
    if by_fdr:
        sentences.append(
            f"The maps of {listing(by_fdr, 99)} are thresholded at a false discovery rate of 0.05 "
            "(Benjamini-Hochberg), each apart, from parametric p."
        )
    return " ".join(sentences)


def _model(results: Results) -> Iterator[str]:
    plan, layout, options = results.plan, results.layout, results.plan.options
    size = counted(plan.rows.size, "observation")
    size += f" of {counted(len(plan.rows), 'subject')}" * bool(options.subject)
    yield (
        f"The model {plan.formula.text.strip()} was fitted to "
        f"{counted(int(results.model.fitted.sum()), layout.noun)} "
        f"({size}) with jaxanova {__version__}, using Type {ROMAN[options.ss_type - 1]} sums of "
        "squares."
    )
    if plan.is_weighted:
        yield "Observations were weighted."
    for name, covariate in plan.model.covariates.items():
        if name in options.varying:
            yield f"The covariate {name} differed by {layout.noun}."
        elif covariate.on_mean or covariate.center is not None:
            yield (
                f"{name} was centred "
                f"{'on its mean' if covariate.on_mean else f'at {covariate.center:g}'}."
            )
    yield from results.model.methods()
    if results.model.has_gaps:
        yield f"A {layout.noun} with missing values was fitted on its remaining observations."
