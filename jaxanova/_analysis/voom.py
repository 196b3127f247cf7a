"""Prepare sequencing counts for `anova`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxanova._analysis.inputs import read_table
from jaxanova._analysis.sources import ArraySource, from_argument
from jaxanova._counts.libraries import expressed
from jaxanova._counts.precision import log_cpm_and_weights
from jaxanova._design.build import build_plan
from jaxanova._design.columns import id_column, row_titles
from jaxanova._design.formula import Formula, parse_formula
from jaxanova._design.options import make_options, names_of
from jaxanova._design.plan import Plan
from jaxanova._engine.arrays import plain
from jaxanova._images.layout import Layout
from jaxanova._messages import InputError, Note, counted, issue
from jaxanova._typing import Array

# Counts filtered by any usual rule keep fewer low genes than this share; unfiltered ones have more.
_MANY_LOW = 0.4
# Estimated counts can be fractional, but then some are large. No logarithm of a count is.
_LARGEST_LOG = 30
_SAME_TOTAL = 1e-3


class Voomed(NamedTuple):
    """Both arrays have a row for each row of the table. `kept` marks the genes that they hold."""

    log_cpm: pd.DataFrame | Array
    weights: pd.DataFrame | Array
    kept: Array
    notes: list[Note]


def voom(
    formula: str,
    data: Any,
    counts: Any,
    *,
    factors: str | Iterable[str] = (),
    participants: Any = None,
    drop_low: bool = False,
) -> tuple[pd.DataFrame | Array, pd.DataFrame | Array]:
    """Turn sequencing counts into log counts per million and precision weights.

    This is limma's `voom`, on library sizes scaled by edgeR's TMM factors. Give both results to
    `anova`, with ``moderate=True``.

    Parameters
    ----------
    formula : str
        The model that will be fitted, without a left side, such as ``"~ sex * time"``.
    data, factors, participants
        As in `anova`.
    counts : array, DataFrame or path
        Raw counts, (observations, genes). Samples are matched to `data` as responses are.
    drop_low : bool
        First drop the genes with too few reads to test, by the rule of edgeR's `filterByExpr`.

    Returns
    -------
    log_cpm, weights : DataFrame, or array if the genes have no names
        Of shape (observations, genes), in the order of `data`. A row that the model cannot use
        is NaN.

    Examples
    --------
    >>> import numpy as np, jaxanova as ja
    >>> table = {"group": list("aaabbb")}
    >>> counts = np.random.default_rng(0).poisson(np.geomspace(20, 2000, 500), (6, 500))
    >>> log_cpm, weights = ja.voom("~ group", table, counts)
    >>> log_cpm.shape, weights.shape
    ((6, 500), (6, 500))
    """
    result = prepare_counts(
        formula, data, counts, factors=factors, participants=participants, drop_low=drop_low
    )
    issue(result.notes)
    return result.log_cpm, result.weights


def prepare_counts(
    formula: str,
    data: Any,
    counts: Any,
    *,
    factors: str | Iterable[str] = (),
    participants: Any = None,
    drop_low: bool = False,
) -> Voomed:
    """Do the work of `voom`, and give its notes instead of issuing them."""
    parsed, factors = parse_formula(formula), names_of(factors)
    if parsed.responses:
        raise InputError("With counts the formula has no left side, as in '~ group'.")
    table = read_table(parsed, data, participants, None, factors)
    source = from_argument(table, counts, "counts")
    if not isinstance(source, ArraySource) or len(source.layout.shape) != 1:
        raise InputError("The counts must be a table or an array of shape (samples, genes).")
    values = np.asarray(plain(source.values), float)
    absent = np.isnan(values).all(axis=1)
    plan = _fixed_plan(parsed, table.frame, factors, absent)
    rows, stratum = plan.rows.ravel(), plan.strata[0]
    values, titles = values[rows], row_titles(table.frame.iloc[rows])
    _check_counts(values, titles, source.layout)
    if stratum.df_residual < 1:
        raise InputError(
            f"{formula!r} fits the {len(rows)} samples exactly, so the variance of counts cannot "
            "be estimated. Use a smaller model, or add replicates."
        )
    worthwhile = expressed(values, np.square(stratum.basis).sum(axis=1))
    kept = worthwhile if drop_low else np.ones(len(worthwhile), bool)
    _check_libraries(values[:, kept], titles, drop_low)
    results = np.full((2, len(table.frame), np.count_nonzero(kept)), np.nan)
    results[:, rows] = log_cpm_and_weights(values[:, kept], stratum.basis)
    notes = [*source.notes, *_scaling_notes(values), *_filter_notes(worthwhile, drop_low)]
    genes = source.layout.labels(0)
    if genes is None:
        return Voomed(results[0], results[1], kept, notes)
    samples = _sample_names(table.frame)
    log_cpm, weights = (pd.DataFrame(part, samples, genes[kept]) for part in results)
    return Voomed(log_cpm, weights, kept, notes)


def _fixed_plan(
    formula: Formula, table: pd.DataFrame, factors: Iterable[str], absent: Array
) -> Plan:
    """Plan least squares for the formula's fixed terms, from which the trend is found."""
    options = make_options(
        ss_type=1,
        factors=factors,
        center=False,
        subject=None,
        sphericity="none",
        random=(),
        restricted=False,
    )
    return build_plan(formula, table, options, None, absent)


def _sample_names(table: pd.DataFrame) -> pd.Index:
    """Label the results by the table's IDs, so that they can be matched to it again."""
    name = id_column(table)
    if name is not None and table[name].is_unique and table[name].notna().all():
        return pd.Index(table[name])
    return table.index


def _check_counts(values: Array, rows: list[str], layout: Layout) -> None:
    bad = ~(np.isfinite(values) & (values >= 0))
    if bad.any():
        row, gene = np.unravel_index(bad.argmax(), bad.shape)
        found = "missing" if np.isnan(values[row, gene]) else f"{values[row, gene]:g}"
        raise InputError(
            f"The count of gene {layout.describe(int(gene))} is {found} for the table's row "
            f"{rows[row]}. Give raw counts, with 0 for no reads. Values that are already "
            "logarithms need only moderate='trend'."
        )
    if values.max() < _LARGEST_LOG and (values != values.round()).any():
        raise InputError(
            "These look like logarithms or shares, not counts: some are fractional, and the "
            f"largest is {values.max():.3g}. Give the raw counts, or fit logarithms as they "
            "are, with moderate='trend'."
        )
    _check_libraries(values, rows, False)


def _check_libraries(values: Array, rows: list[str], filtered: bool) -> None:
    genes = "genes with enough reads" if filtered else "genes with reads"
    if np.count_nonzero(values.any(axis=0)) < 2:
        raise InputError(f"There are fewer than two {genes}. Are these raw counts?")
    if (empty := ~values.any(axis=1)).any():
        raise InputError(
            f"The sample in the table's row {rows[int(empty.argmax())]} has no reads in any of the "
            f"{genes}. Leave it out."
        )


def _scaling_notes(values: Array) -> list[Note]:
    """Notice fractional values whose samples all have one total, as CPM and TPM do."""
    totals = values.sum(axis=1)
    if np.ptp(totals) > _SAME_TOTAL * totals.max() or (values == values.round()).all():
        return []
    text = (
        f"Every sample adds up to {totals.mean():,.0f}, so these look like CPM or TPM, not counts. "
        "The weights need each sample's real depth: give the raw counts."
    )
    return [Note(text)]


def _filter_notes(worthwhile: Array, dropped: bool) -> list[Note]:
    total, low = len(worthwhile), int(np.count_nonzero(~worthwhile))
    if dropped:
        text = f"Dropped {low:,} of {counted(total, 'gene')} with too few reads to test."
        return [Note(text, advice=False)]
    if low > total * _MANY_LOW:
        return [
            Note(
                f"{low:,} of the {total:,} genes have too few reads to test, which distorts the "
                "weights and the moderation of the others. Pass drop_low=True."
            )
        ]
    return []
