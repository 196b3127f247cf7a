"""From a design and a hypothesis to a valid permutation scheme, or to the reason there is none."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jaxanova._design.model import distinct_rows
from jaxanova._design.strata import Stratum
from jaxanova._messages import InputError, Note
from jaxanova._models.answers import Exchangeable
from jaxanova._resampling.blocks import Structure
from jaxanova._resampling.freedman_lane import FREEDMAN_LANE, problems_of
from jaxanova._resampling.hypotheses import Asked
from jaxanova._resampling.reading import COMPLETE, Reader
from jaxanova._resampling.schemes import Scheme
from jaxanova._resampling.score_model import LEAST_GROUP_DF, ScoreModel
from jaxanova._resampling.settings import Settings
from jaxanova._resampling.smith import SMITH
from jaxanova._resampling.statistic import Method
from jaxanova._typing import Array

# Columns of length 1 are dependent if a singular value is below this.
_DEPENDENT = 1e-7
# The step to which values up to 1 are rounded. No simple fraction lies halfway between two steps.
_SAME_VALUE = np.pi * 1e-11
# Gaps in less than this share of the values change the smoothness of a permuted map by far less
# than neighbouring responses differ.
_NEGLIGIBLE_GAPS = 1e-3
_EPSILONS = {"gg": "Greenhouse-Geisser", "hf": "Huynh-Feldt"}


def by_rearranging(
    reader: Reader, asked: Asked, errors: Exchangeable, given: Structure, settings: Settings
) -> Method:
    """Choose what moves, and the statistic of each rearranged map."""
    plan, groups = reader.plan, errors.groups if given.groups.codes is None else given.groups.codes
    if errors.prior and groups is not None:
        raise InputError(
            "A moderated statistic has one variance for all observations. Leave variance_groups "
            "out, or refit without moderate."
        )
    model = ScoreModel(plan, asked.hypothesis, groups)
    own = int(np.count_nonzero(reader.design[asked.responses] != COMPLETE))
    gaps = float(np.sum(len(plan.rows) - reader.count[asked.responses]))
    scheme = valid_scheme(model, given, own > 0, gaps > 0)
    asked.check_tested()
    variant = FREEDMAN_LANE
    if settings.method == "smith":
        variant, scheme = SMITH, _smiths_scheme(model, given, scheme, own > 0, settings)
    schemes = [scheme]
    if (
        settings.spatial
        and not scheme.flip
        and gaps > _NEGLIGIBLE_GAPS * len(plan.rows) * len(asked.responses)
    ):
        schemes.append(Scheme.of(True, np.arange(len(plan.rows)), None, False))
    problem, *second = problems_of(variant, reader, model, asked, errors.prior, schemes)

    what = given.movers("whole subjects" if plan.options.subject else "observations")
    how = "flipping the signs of" if scheme.flip else "permuting"
    provisos = _provisos(model, errors, scheme, own > 0, gaps > 0)
    description = f"{variant.name}, {how} {what}{provisos}"
    remarks = _remarks(model, own > 0, gaps > 0, bool(second))
    notes = [*(Note(text, advice=False) for text in remarks), *_unmodelled_blocks(model, given)]
    return Method(problem, second[0] if second else None, description, tuple(notes))


def _smiths_scheme(
    model: ScoreModel, given: Structure, scheme: Scheme, own: bool, settings: Settings
) -> Scheme:
    """Only the tested columns move, so units that agree in those need not be exchanged."""
    if own and model.groups is not None:
        raise InputError(
            "Smith's scheme cannot combine variance groups with gaps, or with weights or "
            "covariates by response, and would save no time. Use method='freedman-lane'."
        )
    # Tests that are corrected together need one list of arrangements, which is the design's.
    if own or settings.across_terms:
        return scheme
    kinds = _equal_rows(model.basis[:, : model.df])
    return Scheme.of(scheme.flip, kinds, given.blocks.codes, given.whole)


def _provisos(
    model: ScoreModel, errors: Exchangeable, scheme: Scheme, own: bool, gaps: bool
) -> str:
    """Give what a scheme's description says after what moves."""
    text = ""
    if model.groups is not None:
        text += ", with a variance for each group"
    if errors.prior:
        text += ", with the moderated statistic and its prior held fixed"
    if own:
        text += f", with each response's own {'gaps' if gaps else 'weights or covariates'}"
        text += f"; assumes {'symmetric' if scheme.flip else 'exchangeable'} errors"
    return text


def valid_scheme(model: ScoreModel, given: Structure, own: bool, gaps: bool) -> Scheme:
    """Say what moves, or refuse. Some responses may have designs of their `own`, with `gaps`."""
    name, stratum = model.hypothesis.name, model.plan.strata[model.hypothesis.stratum]
    if not stratum.df_residual:
        raise InputError(f"{name!r} has no residual df, so it cannot be tested.")
    # Permuting cannot reveal an effect that includes the mean, and it needs equal variances.
    # Blocks with different gaps cannot take each other's places.
    flip = model.involves_mean or model.groups is not None or (given.whole and gaps)
    if flip and given.within_blocks:
        raise InputError(
            f"{name!r} is tested by flipping signs, which cannot be done within blocks. Pass "
            "whole_blocks=True to flip blocks as wholes, or leave blocks out if the observations "
            "are independent."
        )
    # Units with equal rows of the design need not be exchanged, unless responses tell them apart.
    kinds = np.arange(len(model.plan.rows)) if own else _kinds(stratum)
    scheme = Scheme.of(flip, kinds, given.blocks.codes, given.whole)
    if given.blocks.codes is not None:
        _check_blocks(model, scheme, given.whole)
    if model.variance_groups and np.min(model.variance_groups.df) < LEAST_GROUP_DF:
        raise InputError("Each variance group needs at least one residual df. Merge small groups.")
    return scheme


def _kinds(stratum: Stratum) -> Array:
    """Number the distinct rows of the weighted design."""
    model = stratum.model
    columns = [stratum.root_weights, *(factor.codes for factor in model.factors.values())]
    columns += [covariate.column for covariate in model.covariates.values()]
    codes = [np.unique(column, return_inverse=True)[1] for column in columns]
    _, kinds = distinct_rows(np.column_stack(codes))
    return kinds


def _equal_rows(columns: Array) -> Array:
    """Number the rows that differ by more than rounding."""
    steps = np.round(columns / np.abs(columns).max() / _SAME_VALUE).astype(np.int64)
    return np.asarray(np.unique(steps, axis=0, return_inverse=True)[1].ravel())


def _means_within(codes: Array, columns: Array) -> Array:
    """Replace each row by the mean of the rows that have its code."""
    means = np.zeros((codes.max() + 1, columns.shape[1]))
    np.add.at(means, codes, columns / np.bincount(codes)[codes, None])
    return np.asarray(means[codes])


def _check_blocks(model: ScoreModel, scheme: Scheme, whole: bool) -> None:
    """Refuse unless the tested columns differ among the places that a unit can move to."""
    if len(scheme.kind) < 2:
        raise InputError("There is only one block, so nothing can be moved as a whole.")
    if scheme.flip:
        return
    moved = model.basis - _means_within(scheme.orbits, model.basis)
    both, nuisance = (np.linalg.matrix_rank(x, _DEPENDENT) for x in (moved, moved[:, model.df :]))
    if both - nuisance < model.df:
        remedy = (
            "is the same in all blocks of one size, so exchanging whole blocks cannot test it. "
            "Shuffle within them (whole_blocks=False), or give the blocks one size"
            if whole
            else "is constant within blocks, so shuffling within them cannot test it. Pass "
            "whole_blocks=True"
        )
        raise InputError(f"All or part of {model.hypothesis.name!r} {remedy}.")


def _unmodelled_blocks(model: ScoreModel, given: Structure) -> Iterator[Note]:
    """Warn if the blocks' own means, which the model does not fit, enter the tested effect."""
    if given.blocks.codes is None or given.whole:
        return
    codes, stratum = given.blocks.codes, model.plan.strata[model.hypothesis.stratum]
    # The trace of the product of the two projections counts the blocks, if all are in the model.
    modelled = (
        np.square(_means_within(codes, stratum.spans.basis)).sum() > codes.max() + 1 - _DEPENDENT
    )
    tested = model.plan.root_weights[:, None] * model.basis[:, : model.df]
    balanced = np.abs(_means_within(codes, tested)).max() < _DEPENDENT * np.abs(tested).max()
    if not (modelled or balanced):
        name = given.blocks.column or "the blocks' column"
        yield Note(
            f"Units are shuffled within {given.blocks.column or 'blocks'}, but the formula does "
            "not fit the differences between blocks, which can then pass for effects. Add "
            f"{name} to the formula, as a factor."
        )


def _remarks(model: ScoreModel, own: bool, gaps: bool, second: bool) -> Iterator[str]:
    if model.sphericity != "none":
        yield (
            f"Every rearranged map of {model.hypothesis.name} has its own "
            f"{_EPSILONS[model.sphericity]} correction."
        )
    if model.groups is not None and model.hypothesis.scores > 1:
        yield (
            f"The permuted statistic of {model.hypothesis.name} pools its within-subject contrasts "
            "in each group, so it is not the Welch-James F."
        )
    if own:
        yield "All responses share each draw, and each one's statistic becomes z on its own df."
    if gaps:
        yield "Gaps stay in place. They may depend on the design, but not on the missing values."
    if second:
        yield (
            "Passing over gaps makes maps rougher, so clusters and TFCE were also tested by "
            "flipping signs, and have the larger of the two p."
        )
