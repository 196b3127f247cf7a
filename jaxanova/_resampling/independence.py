"""From a model's independent units to a wild bootstrap, or to the reason there is none."""

from __future__ import annotations

from jaxanova._messages import InputError, Note
from jaxanova._models.answers import IndependentUnits
from jaxanova._resampling.blocks import Structure
from jaxanova._resampling.hypotheses import Asked
from jaxanova._resampling.reading import Reader
from jaxanova._resampling.statistic import Method
from jaxanova._resampling.wild_bootstrap import wild_bootstrap
from jaxanova._typing import Array

# With fewer independent units, the bootstrap has too few patterns of signs to be relied on.
_FEW_UNITS = 10


def by_bootstrap(
    reader: Reader, asked: Asked, errors: IndependentUnits, given: Structure
) -> Method:
    """Flip the model's independent units, or whole blocks of them."""
    units, noun = flipped_units(errors.units, errors.noun, given)
    count, df = int(units.max()) + 1, asked.hypothesis.df(reader.plan)
    remedy = "Use fit[term].adjust('fdr')"
    if count < len(units) and not given.whole:
        remedy += f", or if each level of {noun} holds many subjects, make {noun} a fixed effect"
    if count <= df:
        raise InputError(
            f"The bootstrap of {asked.hypothesis.name!r} needs more than {df} independent units, "
            f"and this model has {count}. {remedy}."
        )
    asked.check_tested()
    assumptions = (
        "The wild bootstrap is approximate. It flips scores under the hypothesis, with each "
        "response's covariance held at its estimate. Its z is that of a sandwich statistic, which "
        "needs only that what is flipped be independent, and is not the fit's own z."
    )
    notes = [Note(assumptions, advice=False)]
    if given.groups.codes is not None:
        notes.append(
            Note("A sandwich allows any variances, so variance_groups was not used.", advice=False)
        )
    if count < _FEW_UNITS:
        notes.append(Note(f"A bootstrap of only {count} independent units is crude. {remedy}."))
    statistic = "t" if df == 1 else "Wald statistic"
    what = given.movers("observations" if count == len(units) else f"whole levels of {noun}")
    description = (
        f"Approximate wild bootstrap of a sandwich {statistic}, flipping the signs of {what}"
    )
    problem = wild_bootstrap(reader, asked, units, errors.precision)
    return Method(problem, None, description, tuple(notes))


def flipped_units(units: Array, noun: str, given: Structure) -> tuple[Array, str]:
    """Number what is flipped, for each observation, and name it."""
    if given.within_blocks:
        raise InputError(
            "This model is resampled by flipping signs, which cannot be done "
            "within blocks. Leave blocks out, or pass whole_blocks=True to flip whole blocks."
        )
    if (blocks := given.blocks.codes) is None:
        return units, noun
    if len(set(zip(units, blocks, strict=True))) > units.max() + 1:
        raise InputError(
            f"blocks varies within a level of {noun}, but those are flipped as wholes."
        )
    return blocks, "block"
