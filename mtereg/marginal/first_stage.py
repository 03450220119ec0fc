"""The first stage's coefficients and marginal effects, with the fit's kind of standard error."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray
from mtereg.design import Design
from mtereg.design.equations import excluded_variables, first_stage_blocks
from mtereg.design.variants import with_dummies
from mtereg.errors import OptionError
from mtereg.inference.estimates import Estimates
from mtereg.inference.variance import estimate_variance
from mtereg.marginal.columns import first_stage_values, make_columns
from mtereg.marginal.fit import Fit
from mtereg.marginal.solvers.sample import Rows
from mtereg.numerics.counts import deviation
from mtereg.numerics.products import by_row
from mtereg.propensity.index import IndexModel, IndexStage
from mtereg.report.numbers import format_label

_MOST_LEVELS = 30  # of an instrument whose levels are each compared with the first
_STEP = 1e-7  # of a numerical derivative, in standard deviations


def coefficients(fit: Fit) -> Estimates:
    """The first stage's coefficients, without any coded factors and then without the intercept."""
    stage = fit.sample.stage.parametric
    found = stage.estimates(fit.stacked.estimates.at(fit.stacked.places.first_stage))
    if fit.stacked.variance.kind.is_analytic:  # whose stacked covariance leaves them out
        maps = stage.user_maps() * np.isfinite(found.values)[:, None]
        covariance = _analytic_covariance(fit, maps)
        found = replace(found, covariance=covariance).without(np.isnan(found.values))
    return _without_few_cluster_errors(found, stage, fit.design).at(
        slice(int(stage.has_factors), None)
    )


def marginal_effects(fit: Fit) -> Estimates:
    """Each instrument's average effect on the score, through all the terms that hold it.

    The errors come from the delta method and take the rows as given, as Stata's `margins` does.
    """
    stage, design = fit.sample.stage.parametric, fit.design
    analytic, weights = fit.stacked.variance.kind.is_analytic, design.sampling.weight_vector()
    if stage.has_factors and not analytic:
        raise OptionError(
            'With judges or fixed effects, marginal effects need vcov="analytic". Fit again so.'
        )

    def mean_score(name: str, value: Any) -> FloatArray:
        """The mean score, and its gradient in the coefficients."""
        regressors = stage.model.encode(first_stage_values(design, {name: value}))
        scores, density = stage.evaluate(regressors)
        return np.append(scores @ weights, regressors.T @ (density * weights)) / weights.sum()

    rows = {
        label: (mean_score(name, high) - mean_score(name, low)) / distance
        for name in excluded_variables(design)
        for label, low, high, distance in _comparisons(design, name)
    }
    stacked, index = np.array(list(rows.values())), pd.Index(list(rows), name="term")
    values, gradients = stacked[:, 0], stacked[:, 1:]
    if analytic:
        clustering = fit.stacked.estimates.clustering
        return Estimates(index, values, _analytic_covariance(fit, gradients), clustering)
    inner = fit.stacked.estimates.at(fit.stacked.places.first_stage)
    return replace(inner.linear(gradients, index), values=values)


def _comparisons(design: Design, name: str) -> Iterator[tuple[str, Any, Any, float]]:
    """For each of an instrument's rows: its label, the two values, and what to divide by."""
    values, block = design.variable(name), first_stage_blocks(design)[-1]
    own = [j for j, names in enumerate(block.column_variables) if names == (name,)]
    steps = any(j in block.coded or np.isin(block.matrix[:, j], (0, 1)).all() for j in own)
    levels = sorted(pd.unique(values), key=str if values.dtype == object else None)
    if values.dtype != object and len(levels) > 2 and not steps:
        step = _STEP * float(deviation(values, design.sampling.counts))
        yield name, values, values + step, step
    elif len(levels) > _MOST_LEVELS:
        raise OptionError(
            f"{name} enters through dummies and has {len(levels):,} values, so it has no one "
            f'marginal effect. plot("leniency") shows the first stage.'
        )
    elif levels == [0, 1]:
        yield name, levels[0], levels[1], 1
    else:
        for level in levels[1:]:
            yield (
                f"{name} = {format_label(level)} against {format_label(levels[0])}",
                levels[0],
                level,
                1,
            )


def _analytic_covariance(fit: Fit, maps: FloatArray) -> FloatArray:
    """That of linear functions of the first stage's coefficients."""
    sample = fit.sample
    if (own := fit.maps.index) is not None:
        return maps @ own @ fit.parameters.covariance @ (maps @ own).T
    influence = sample.coefficient_influence(maps)
    return sample.sampling.covariance(lambda span: by_row(influence(Rows(sample, span))))


def judge_coefficients(fit: Fit) -> Estimates:
    """The coefficients of a first stage on judges' codes, fitted again on their dummies."""
    design, coded = with_dummies(fit.design), fit.sample.stage
    names = tuple(name for block in first_stage_blocks(design) for name in block.names)
    regressors, sampling = make_columns(design).regressors, design.sampling
    model = IndexModel(coded.label, regressors, names, design.treatment, coded.link, None, None)
    stage = model.fit(sampling)
    variance = estimate_variance(
        stage.coefficients,
        sampling,
        fit.plan.inference,
        analytic=lambda: stage.linearised().covariance(sampling),
        refit=lambda resample: stage.refit(resample).coefficients,
    )
    found = stage.estimates(variance.estimates(pd.RangeIndex(regressors.width), stage.coefficients))
    return _without_few_cluster_errors(found, stage, design)


def _without_few_cluster_errors(found: Estimates, stage: IndexStage, design: Design) -> Estimates:
    """Without the errors of terms in columns that too few clusters or rows hold."""
    terms = stage.model.terms_using(design.info.few_cluster_columns)
    return found.without_errors(found.index.isin(terms))
