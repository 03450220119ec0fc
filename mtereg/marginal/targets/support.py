"""Where each target puts its weight, and how much of it lies within the conditional support."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from mtereg.arrays import FloatArray, IntArray
from mtereg.design import Design
from mtereg.design.equations import excluded_variables, first_stage_keys, outcome_keys
from mtereg.marginal.columns import first_stage_values
from mtereg.marginal.solvers.instrument import Instrument
from mtereg.marginal.solvers.sample import Rows, Sample
from mtereg.marginal.solvers.shapes import Bins
from mtereg.marginal.targets.averages import total_basis_weights
from mtereg.marginal.targets.two_stage import TwoStage
from mtereg.marginal.targets.weights import Target, Weighted
from mtereg.numerics.blocks import row_blocks
from mtereg.numerics.factors import Projection
from mtereg.numerics.linalg import symmetric_pseudo_inverse
from mtereg.numerics.quantiles import weighted_quantile
from mtereg.propensity.support import Support

_TAILS = np.array([0.001, 0.999])  # of the instruments, so that no outlier sets their range
_TRY_ALL = 8  # with so few values of the instruments, predicting at each one is cheap
_ROUNDING = 1e-9  # scores that differ by less are the same


@dataclass(frozen=True, eq=False)
class ConditionalSupport:
    """The support of the score given x: each row's lowest and highest, as the instruments move.

    As a basis of u it has three indicators: below that range, within it, and above it.
    """

    low: FloatArray
    high: FloatArray

    def value(self, u: FloatArray) -> FloatArray:
        below, above = u < self.low - _ROUNDING, u > self.high + _ROUNDING
        return np.stack([below, ~(below | above), above]).astype(float)

    def integral(self, u: FloatArray) -> FloatArray:
        below, above = np.minimum(u, self.low), np.maximum(u - self.high, 0)
        return np.stack([below, u - below - above, above])

    def derivative(self, u: FloatArray) -> FloatArray:
        return np.zeros((3, len(self.low)))

    def mean(self, sample: Sample) -> tuple[float, float]:
        """The mean of each end over the kept rows."""
        low, high = np.average([self.low, self.high], 1, sample.weight_vector())
        return float(low), float(high)

    def beyond(self, sample: Sample, targets: Sequence[Target]) -> FloatArray:
        """The share of each target's weight that lies outside the rows' ranges."""
        sums = np.zeros((len(targets), 3))
        for block in sample.blocks():
            part = ConditionalSupport(self.low[block.span], self.high[block.span])
            rows = Rows(replace(sample, basis=part), block.span, block.part)
            weight = rows.weighted(np.ones(len(rows.scores)))
            for total, target in zip(sums, targets, strict=True):
                if isinstance(target, Weighted):
                    low, high = target.cumulative(part.low), target.cumulative(part.high)
                    total += np.stack([low, high - low, 1 - high]) @ weight
                else:
                    total += target.basis_weights(rows) @ weight
        totals = sums.sum(axis=1)
        shares = np.abs(sums[:, [0, 2]]).sum(axis=1) / np.where(totals == 0, np.nan, np.abs(totals))
        return np.minimum(shares, 1).round(8)


def find_conditional_support(
    design: Design,
    sample: Sample,
    instrument: Instrument,
    at: Mapping[str, Any] | None = None,
) -> ConditionalSupport:
    """The rows' ranges, with any covariates in `at` set, within the scores that trimming leaves."""
    found = _by_shifting_the_index(design, sample, instrument, at)
    if found is None:
        found = _by_prediction(design, sample, instrument, at)
    if sample.kept is None:
        return found
    kept = sample.stage.scores[sample.kept]
    return ConditionalSupport(
        *(np.clip(end, kept.min(), kept.max()) for end in (found.low, found.high))
    )


def _by_shifting_the_index(
    design: Design,
    sample: Sample,
    instrument: Instrument,
    at: Mapping[str, Any] | None,
) -> ConditionalSupport | None:
    """The support in an additive index model, from the range of the instruments' part."""
    stage, excluded = sample.stage, excluded_variables(design)
    if not stage.has_index or stage.has_factors:
        return None
    stage = stage.parametric
    own = stage.model.regressors is sample.columns.regressors and stage.model.separation is None
    additive = not excluded or set(design.instruments[0].variables) == set(excluded)
    if instrument.hand_built or not (own and additive):
        return None
    part, index = _instruments_part(design, sample, stage.coefficients), stage.index
    if at:
        moved = np.hstack([design.rebuild(key, at) for key in first_stage_keys(design)])
        index = stage.model.encode(moved) @ stage.coefficients
    ends, found = _ends(sample, part)[:, None], np.empty((2, len(part)))
    for rows in row_blocks(len(part)):
        found[:, rows] = stage.model.probability(index[rows] - part[rows] + ends)
    return ConditionalSupport(*found)


def _by_prediction(
    design: Design, sample: Sample, instrument: Instrument, at: Mapping[str, Any] | None
) -> ConditionalSupport:
    """The support from the scores at extreme instruments, or from a stand-in for the index."""
    stage, regressors = sample.stage, sample.columns.regressors

    def scores_at(changes: Mapping[str, Any]) -> FloatArray:
        changes = {**(at or {}), **changes}
        if not changes or not stage.is_estimated:
            return stage.scores
        return stage.predict(first_stage_values(design, changes))

    excluded, codes = excluded_variables(design), instrument.codes
    if stage.has_factors:
        if codes is None or codes.max() >= _TRY_ALL or instrument.hand_built or not excluded:
            return _within_effects(
                sample, instrument, first_stage_values(design, at) if at else None
            )
        own, ends = scores_at({}), []
        for row in np.unique(codes, return_index=True)[1]:
            value = {name: design.variable(name)[row] for name in excluded}
            values = first_stage_values(design, {**(at or {}), **value})
            # A judge of another court says nothing of this row's range.
            ends.append(np.where(stage.unidentified_scores(values), own, stage.predict(values)))
        return ConditionalSupport(np.min(ends, axis=0).clip(0, 1), np.max(ends, axis=0).clip(0, 1))
    if instrument.hand_built:
        return _by_value(design, sample, instrument, at)
    weights = sample.sampling.weight_vector() * ~instrument.separated
    precision, _ = symmetric_pseudo_inverse(regressors.gram(weights))
    index = special.ndtri(np.clip(stage.scores, *_TAILS))
    part = _instruments_part(design, sample, precision @ regressors.cross(weights * index))
    if stage.has_index and excluded:
        settings = (
            {name: design.variable(name)[row] for name in excluded}
            for row in _extreme_rows(sample, instrument, part)
        )
        scores = np.array([scores_at(setting) for setting in settings])
        return ConditionalSupport(scores.min(axis=0), scores.max(axis=0))
    rest = special.ndtri(np.clip(scores_at({}), *_TAILS)) - part
    if (separated := instrument.separated).any():
        rest[separated] = regressors.dot(precision @ regressors.cross(weights * rest))[separated]
    low, high = (special.ndtr(rest + end) for end in _ends(sample, part))
    never, always = instrument.reaches_end
    return ConditionalSupport(low * (not never), np.maximum(high, always))


def _within_effects(
    sample: Sample, instrument: Instrument, values: FloatArray | None
) -> ConditionalSupport:
    """The support under absorbed effects, from the index net of the controls, less its noise."""
    stage = sample.stage.parametric
    controls = Projection(sample.columns.control_matrix, sample.weight_vector() * sample.interior)
    part = (stage.index - controls.fitted(stage.index)) * sample.interior
    rest = (
        stage.index if values is None else stage.model.encode(values) @ stage.coefficients
    ) - part
    signal = 1 - 1 / max(TwoStage(sample).first_stage_f(classical=True), 1)
    ends = _ends(sample, part) * np.sqrt(signal)
    low, high = (stage.model.probability(rest + end).clip(0, 1) for end in ends)
    never, always = instrument.reaches_end
    return ConditionalSupport(low * (not never), np.maximum(high, always))


def _by_value(
    design: Design, sample: Sample, instrument: Instrument, at: Mapping[str, Any] | None
) -> ConditionalSupport:
    """The support with hand-built columns, from a fit of each value's index on the covariates."""
    columns, codes = sample.columns, instrument.codes
    regressors, level = columns.regressors, columns.n_controls
    assert codes is not None
    index = special.ndtri(sample.stage.scores)
    x = columns.encode(np.hstack([design.rebuild(key, at or {}) for key in outcome_keys(design)]))
    scores = []
    for code in range(codes.max() + 1):
        weights = sample.sampling.weight_vector() * (codes == code)
        precision, _ = symmetric_pseudo_inverse(regressors.gram(weights)[:level, :level])
        slopes = precision @ regressors.cross(weights * index)[:level]
        scores.append(special.ndtr(np.nan_to_num(x) @ slopes))
    if not at:
        scores.append(sample.stage.scores)
    return ConditionalSupport(np.min(scores, axis=0), np.max(scores, axis=0))


def _instruments_part(design: Design, sample: Sample, coefficients: FloatArray) -> FloatArray:
    """The sum over the user's own instrument columns, which are the last regressors."""
    values = design.instruments[0].dense().matrix
    slopes = sample.columns.regressors.transform @ coefficients
    return values @ slopes[len(slopes) - values.shape[1] :]


def _ends(sample: Sample, part: FloatArray) -> FloatArray:
    """The low and high end of the instruments' part of the index."""
    return weighted_quantile(part, _TAILS, sample.sampling.weights, upper=True)


def _extreme_rows(sample: Sample, instrument: Instrument, part: FloatArray) -> IntArray:
    """Rows whose instruments give the lowest and highest scores."""
    codes, treatment = instrument.codes, sample.columns.treatment
    if codes is not None and codes.max() < _TRY_ALL:
        return np.unique(codes, return_index=True)[1]
    shares = np.linspace(_TAILS[0], _TAILS[1], 5)  # the score need not be monotone in the part
    marks = weighted_quantile(part, shares, sample.sampling.weights, upper=True)
    rows = [np.argmax(part == mark) for mark in marks]
    for arm in (0, 1):
        separated_by_instrument = instrument.separated_by_instrument & (treatment == arm)
        if sample.sampling.mean(separated_by_instrument * 1.0) > _TAILS[0]:
            rows.append(separated_by_instrument.argmax())
    return np.array(rows)


def weight_shares(sample: Sample, targets: Sequence[Target], edges: FloatArray) -> FloatArray:
    """The share of each target's weight (a row) between consecutive edges."""
    gradients = total_basis_weights(replace(sample, basis=Bins(edges)), targets)
    totals = gradients.sum(axis=1, keepdims=True)
    return gradients / np.where(totals == 0, np.nan, totals)


def outside_shares(sample: Sample, targets: Sequence[Target], support: Support) -> FloatArray:
    """The share of each target's weight that lies outside the common support."""
    if support.low > support.high:
        return np.ones(len(targets))
    edges = np.array([0, support.low - _ROUNDING, support.high + _ROUNDING, 1])
    return np.abs(weight_shares(sample, targets, edges)[:, [0, 2]]).sum(axis=1)
