"""Error strata: repeated measures, in which each within-subject term has an error of its own.

A subject's cells become scores, and each stratum's scores get a between-subject model. As in car
and afex, a contrast is judged by the residual cross-products of the scores that it involves.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxanova._design.sample import Sample
from jaxanova._design.triangular import orthonormal_rows
from jaxanova._messages import listing
from jaxanova._models.answers import CrossProducts, Exchangeable, Ratio, Resampling, Variances
from jaxanova._models.cohorts import Part
from jaxanova._models.least_squares import SUMMARIES, LeastSquares, squared_lengths
from jaxanova._models.records import ALL, contract
from jaxanova._questions.factoring import factored
from jaxanova._questions.terms import TermHypothesis
from jaxanova._typing import Array

_CORRECTIONS = {"gg": "Greenhouse-Geisser", "hf": "Huynh-Feldt", "none": "none"}
# A functional lies outside a stratum if less than this share of its squared length is in it.
_OUTSIDE = 1e-18


class ErrorStrata(LeastSquares):
    name = "error strata"

    @property
    def cross_products(self) -> Array:
        """The upper triangle of all scores' residual cross-products."""
        stored = self.squares.cross_products
        return self.squares.ss[-1:] if stored is None else stored

    def row_labels(self) -> list[str]:
        """List each stratum's terms before its error."""
        return [source.label for source in self.plan.sources if source.label != "Model"] + ["Total"]

    def term(self, name: str) -> Ratio:
        return self.pooled(name) if name in SUMMARIES else super().term(name)

    def with_error(self, position: int, numerator: Ratio) -> Ratio:
        plan, s = self.plan, self.plan.sources[position].stratum
        stratum, error, scores = plan.strata[s], plan.errors[s], plan.score_slices[s]
        places = unpacking(plan.rows.shape[1])[scores, scores]
        return replace(
            numerator,
            ms_den=self.ms(error),
            df_den=self.df(error),
            error=stratum.error,
            scores=stratum.scores,
            within=bool(stratum.within),
            products=CrossProducts(
                lambda: self._hypothesis_products(position), lambda: self.cross_products[places]
            ),
        )

    def _hypothesis_products(self, position: int) -> Array:
        plan = self.plan
        scores = [plan.strata[source.stratum].scores for source in plan.sources]
        if (d := scores[position]) == 1:
            return np.asarray(self.squares.ss[position])[None, None]
        everyone = Part(ALL, np.arange(len(plan.rows)), Sample.complete(plan))
        rows = TermHypothesis(position).functionals(everyone.sample).rows
        products = _products(self.values(everyone, rows), d)
        if self.own and self.own.products is not None:
            earlier = [k for i, k in enumerate(scores[:position]) if i not in plan.errors]
            start = sum(k * (k + 1) // 2 for k in earlier if k > 1)
            products[..., self.own_columns] = self.own.products[start + unpacking(d)]
        return products

    def ratio(self, part: Part, label: str, rows: Array) -> Ratio:
        """H = E_h' E_h for the q x d effects, and E = M S M' for the contrasts M of scores."""
        sample = part.sample
        factors = factored(sample, orthonormal_rows(sample.orthonormal_functionals(rows)), label)
        within, d = factors.within, len(factors.within)
        effects = self.effects(part, factors.functionals(sample))
        pairs = _folded(np.einsum("ai,bj->ijab", within, within))
        error = np.tensordot(pairs, self.cross_products[:, part.columns], (0, 0))
        df = d * sample.df_residual(factors.stratum)
        return Ratio(
            label,
            np.square(effects).sum(axis=0),
            len(rows),
            np.trace(error) / np.where(df > 0, df, np.nan),
            df[0] if sample.present is None else df,
            "the contrasts' own residuals",
            scores=d,
            within=bool(np.abs(within[:, 1:]).max(initial=0) > np.sqrt(_OUTSIDE)),
            products=CrossProducts(lambda: _products(effects, d), lambda: error),
        )

    def variances(self, part: Part, rows: Array) -> Variances:
        """Var = sum over strata s, t of tr(K_s' Q_s'Q_t K_t Sigma_ts), for K the row as a matrix.

        The residual cross-products of two strata estimate Sigma_st times tr((I - P_s)(I - P_t)).
        The df are the fewest of any stratum involved.
        """
        sample, plan = part.sample, part.sample.plan
        rows = sample.orthonormal_functionals(rows)
        count, _, width = rows.shape
        blocks, df, total = [], np.full((count, width), np.inf), squared_lengths(rows)
        for s, (stratum, own) in enumerate(plan.coordinate_parts):
            used = squared_lengths(rows[:, own]) > _OUTSIDE * total
            df = np.where(used, np.minimum(df, sample.df_residual(s)), df)
            block = rows[:, own] * used[:, None]
            blocks.append(block.reshape(count, stratum.rank, stratum.scores, width))
        cells = plan.rows.shape[1]
        weights = np.zeros((cells, cells, count, width))
        for s, t in itertools.product(range(len(blocks)), repeat=2):
            if not (blocks[s].any() and blocks[t].any()):
                continue
            overlap = sample.overlap(s, t)
            trace = sample.df_residual(s) - plan.strata[t].rank + np.square(overlap).sum((0, 1))
            turned = np.einsum("abk,nbjk->najk", overlap, blocks[t])
            products = np.einsum("naik,najk->ijnk", blocks[s], turned)
            weights[plan.score_slices[s], plan.score_slices[t]] = products / trace.clip(min=1e-9)
        variance = contract(_folded(weights).swapaxes(0, 1), self.cross_products[:, part.columns])
        return Variances(np.where(df == 0, np.nan, variance) if (df == 0).any() else variance, df)

    def unexplained(self, ratio: Ratio) -> Array:
        """Follow effectsize: the variation between subjects always counts."""
        subjects = self.plan.errors[0]
        between = self.squares.ss[subjects] + self.ms(subjects)
        return np.asarray(between + ratio.ms_den * ratio.df_den if ratio.within else between)

    def standard_deviation(self) -> Array:
        """Average the variances of the conditions, so that d compares with that of groups."""
        pairs = zip(self.plan.strata, self.plan.errors, strict=True)
        total = sum(stratum.scores * self.ms(error) for stratum, error in pairs)
        return np.asarray(np.sqrt(total / self.plan.rows.shape[1]))

    def resampling(self) -> Resampling:
        return Exchangeable()

    @property
    def _is_corrected(self) -> bool:
        return any(stratum.scores > 1 for stratum in self.plan.strata)

    def extra_columns(self) -> tuple[str, ...]:
        return ("gg", "hf") if self._is_corrected else ()

    def heading(self) -> Iterator[str]:
        if self._is_corrected:
            yield f"Sphericity correction of p and z: {_CORRECTIONS[self.plan.options.sphericity]}"

    def methods(self) -> Iterator[str]:
        if self.plan.within:
            yield (
                f"{listing(self.plan.within)} varied within subjects, and each term was tested "
                "against the error of its own stratum."
            )
        if self._is_corrected and self.plan.options.sphericity == "none":
            yield "Parametric p values of within-subject terms assume sphericity."
        elif self._is_corrected:
            yield (
                "Parametric p values of within-subject terms were corrected for non-sphericity by "
                f"the {_CORRECTIONS[self.plan.options.sphericity]} epsilon of each response."
            )


def unpacking(size: int) -> Array:
    """Give the place of each entry of a symmetric matrix in its packed upper triangle."""
    places = np.zeros((size, size), np.intp)
    places[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.asarray(np.maximum(places, places.T))


def _folded(weights: Array) -> Array:
    """Turn weights on a symmetric matrix, in the first two axes, into ones on its packed form."""
    i, j = np.triu_indices(len(weights))
    folded: Array = weights[i, j]
    folded[i != j] += weights[j, i][i != j]
    return folded


def _products(effects: Array, scores: int) -> Array:
    by_score = effects.reshape(-1, scores, effects.shape[1])
    return np.asarray(np.einsum("qik,qjk->ijk", by_score, by_score))
