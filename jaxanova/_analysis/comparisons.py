"""Tests that reach beyond one term of one response: nested models, and MANOVA."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxanova._design.triangular import orthonormal_rows
from jaxanova._engine.blocks import Blocks
from jaxanova._images.layout import Layout
from jaxanova._messages import InputError
from jaxanova._models.choice import error_model
from jaxanova._models.observations import Observations
from jaxanova._models.records import by_response
from jaxanova._models.residual import OneResidual
from jaxanova._questions.linear import beyond, smaller_plan
from jaxanova._questions.question import Question
from jaxanova._questions.terms import TermHypothesis
from jaxanova._results.multivariate import MultivariateTests
from jaxanova._results.numbers import Numbers
from jaxanova._results.results import Results
from jaxanova._typing import Array


def compare(results: Results, other: Results | str) -> Numbers:
    """Test what the larger model has beyond the smaller, against the larger one's error."""
    if isinstance(other, Results) and len(other.plan.constant) > len(results.plan.constant):
        results, other = other, results
    large = results.plan
    results.model.check_comparable()
    if isinstance(other, Results):
        other.model.check_comparable()
    small = other.plan if isinstance(other, Results) else smaller_plan(large, other)
    if type(results.model) is not error_model(small) or {*large.formula.random} != {
        *small.formula.random
    }:
        raise InputError(
            "compare() tests nested fixed parts, so both models need the same random terms and "
            "options. Write the smaller model with this one's random terms."
        )
    subject = beyond(large, small)
    question = Question.of(subject, subject.df(large))
    numbers = results.test(f"{large.formula.text} against {small.formula.text}", question)
    if isinstance(other, Results):
        own, theirs = results.layout.positions, other.layout.positions
        order = (
            np.argsort(theirs)[np.argsort(np.argsort(own))] if len(own) == len(theirs) else own[:0]
        )
        same_places = np.array_equal(own, theirs[order])
        if not same_places or not results.model.same_responses(other.model, order, numbers.ratio):
            raise InputError("The two fits are of different responses.")
    return numbers


def manova(results: Results, term: str) -> MultivariateTests:
    """Test a term over the responses along the last axis, on the rows that have them all."""
    model, layout, observations = results.model, results.layout, results.data("manova()")
    if type(model) is not OneResidual or observations.beside.arrays:
        raise InputError(
            "manova() is for fixed designs with one covariance and one set of weights and "
            "covariates, not subject= or random=. For within-subject terms, see "
            "fit[term].multivariate."
        )
    if layout.space or not layout.shape or layout.shape[-1] < 2:
        raise InputError(
            "manova() tests the responses along an array's last axis jointly. Fit 'y1 + y2 ~ ...', "
            "or an array of shape (observations, ..., variables)."
        )
    if model.has_gaps:
        observations = _listwise(layout, observations)
        model = OneResidual.fit(observations)
    plan, position = model.plan, model.plan.position(term)
    effects, df = _effects(model, position)
    residuals = model.residuals(observations)[plan.rows[:, 0]] * plan.root_weights[:, None]
    residuals[np.isnan(residuals) & model.fitted] = 0

    def by_group(values: Array) -> Array:
        shaped = np.asarray(layout.expand(values))
        return shaped.reshape(*values.shape[:-1], -1, layout.shape[-1])

    def shared_df(values: Array) -> Array:
        return by_group(values)[:, 0] if np.size(values) > 1 else np.ravel(values)[0]

    hypothesis, error = (
        np.einsum("nvi,nvj->ijv", x, x) for x in map(by_group, (effects, residuals))
    )
    outer = Layout(layout.shape[:-1], None, layout.axes[:-1], layout.coordinates)
    df_error = shared_df(model.df(plan.errors[0]))
    return MultivariateTests(
        plan.term(term).label, outer, hypothesis, error, shared_df(df), df_error
    )


def _listwise(layout: Layout, observations: Observations) -> Observations:
    """Drop, in each group of variables, the rows that any of them lacks."""
    y = layout.expand(observations.sample(np.arange(layout.size)).astype(float), 0.0)
    y = layout.flatten(np.where(np.isnan(y).any(axis=-1, keepdims=True), np.nan, y))
    task = observations.task._replace(rows=np.arange(len(y))[:, None], zero_missing=False)
    return replace(observations, task=task, blocks=Blocks.of(y))


def _effects(model: OneResidual, position: int) -> tuple[Array, Array]:
    """Give a term's orthonormal effects, padded with zeros where its df are fewer, and its df."""
    most = int(np.max(model.df(position)))
    question = Question.of(TermHypothesis(position), max(most, 1))
    effects = []
    for part in model.parts_for(question):
        rows = TermHypothesis(position).functionals(part.sample).rows
        values = model.effects(part, orthonormal_rows(part.sample.orthonormal_functionals(rows)))
        effects.append(
            (part.columns, np.pad(values, ((0, max(most - len(values), 0)), (0, 0)))[:most])
        )
    return by_response(model.size, effects), model.df(position)
