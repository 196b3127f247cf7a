"""A methods paragraph, built from what was run and from nothing else."""

from __future__ import annotations

from collections.abc import Iterator

from jaxanova._design.options import ROMAN
from jaxanova._messages import counted, listing
from jaxanova._models.evidence import Evidence
from jaxanova._results.permutations import Permutations
from jaxanova._saving.archive import Included
from jaxanova._version import __version__

_CORRECTIONS = {
    "gg": "were corrected for non-sphericity by the Greenhouse-Geisser epsilon of each response",
    "hf": "were corrected for non-sphericity by the Huynh-Feldt epsilon of each response",
    "none": "assume sphericity",
}


def methods(evidence: Evidence, included: Included, by_fdr: list[str]) -> str:
    """`by_fdr` names the maps that the report thresholds by false discovery rate."""
    sentences = list(_model(evidence))
    for name, item in included.items():
        if not isinstance(item, Permutations):
            adjusted = (
                "unadjusted"
                if item._adjust == "none"
                else f"adjusted by {item._adjust.title()}'s method"
            )
            tail = (
                item._alternative
                if item._alternative == "two-sided"
                else f"one-sided ({item._alternative})"
            )
            sentences.append(
                f"{name}: {item._description} Its t tests are {tail} and {adjusted} over rows."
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


def _model(evidence: Evidence) -> Iterator[str]:
    plan, layout, options = evidence.plan, evidence.layout, evidence.plan.options
    size = counted(plan.rows.size, "observation")
    size += f" of {counted(len(plan.rows), 'subject')}" * bool(options.subject)
    yield (
        f"The model {plan.formula.text.strip()} was fitted to "
        f"{counted(int(evidence.fitted.sum()), layout.noun)} "
        f"({size}) with jaxanova {__version__}, using Type {ROMAN[options.ss_type - 1]} sums of "
        "squares."
    )
    if (plan.root_weights != 1).any():
        yield "Observations were weighted."
    for name, covariate in plan.model.covariates.items():
        if name in options.varying:
            yield f"The covariate {name} differed by {layout.noun}."
        elif covariate.on_mean or covariate.center is not None:
            yield (
                f"{name} was centred "
                f"{'on its mean' if covariate.on_mean else f'at {covariate.center:g}'}."
            )
    if plan.within:
        yield (
            f"{listing(plan.within)} varied within subjects, and each term was tested against "
            "the error of its own stratum."
        )
    if any(stratum.scores > 1 for stratum in plan.strata):
        yield f"Parametric p values of within-subject terms {_CORRECTIONS[options.sphericity]}."
    if plan.random:
        yield (
            f"{listing(term.label for term in plan.random)} were random, in the "
            f"{'' if options.restricted else 'un'}restricted "
            "model. Errors follow from the expected mean squares, with Satterthwaite's df "
            "where they combine several."
        )
    if len(evidence.own):
        yield (
            f"{counted(len(evidence.own), layout.noun)} had missing values, weights or "
            "covariates of "
            "their own, and each was fitted with those, on its remaining observations."
        )
