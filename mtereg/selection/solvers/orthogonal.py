"""Cross-fitted orthogonal bounds with covariates (Lee and Liu 2025, section 5).

Write DR(W) = E[W | d, X] + K_h(D - d) (W - E[W | d, X]) / E[K_h(D - d) | X] for a doubly robust
score at dose d, and psi for the score of S at a person's sufficient dose. With the cut Q and
the excess H = max(Y - Q, 0) (upper) or min(Y - Q, 0) (lower),

    bound = E[Q psi + DR(S H)] / E[psi].

This is the paper's moment with its correction terms collected. For a binary treatment it gives
the generalised Lee bounds of Semenova (2024). An error in Q moves a bound only outwards.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.errors import IdentificationError
from mtereg.inference.sampling import Sampling
from mtereg.numerics.blocks import row_blocks
from mtereg.selection.solvers.cross_fitting import CrossFit, Predictions
from mtereg.selection.solvers.nuisance.protocol import Tails
from mtereg.selection.solvers.sample import Sample
from mtereg.selection.solvers.solution import CURVES, LOWER, TIE, UPPER, Rule, Solution
from mtereg.selection.solvers.sufficient import (
    Trimming,
    choose_sufficient,
    own_column,
    plan_trimming,
)
from mtereg.selection.solvers.trimming import frechet_share

_LEAST_RATE = 0.02  # selection rates and Frechet shares below this are not divided by
_CACHED_CELLS = 2**23


def orthogonal_bounds(fit: CrossFit, rule: Rule) -> Solution:
    """Bounds at each dose under a sufficient dose, which may vary by person, or a set.

    A row's scores are those of the curves (of the numerators, for the bounds), of the share,
    and of the denominators of the lower and the upper bound.
    """
    sample, count = fit.sample, len(fit.windows.doses)
    findings = choose_sufficient(fit, rule)
    origin = 0.0
    if len(findings.sufficient) > 1:
        seen = sample.outcome[sample.selected > 0]
        origin = min(float(seen.min()), 0.0)
        scores = partial(_set_scores, sample, list(findings.sufficient), origin, float(seen.max()))
    else:
        scores = partial(_dose_scores, sample, plan_trimming(fit, findings, rule != "individual"))

    def produce(rows: slice) -> FloatArray:
        return np.vstack([scores(block) for block in fit.blocks(rows)])

    weights, width = sample.weights / sample.nobs, CURVES * count + 3
    if sample.nobs * width <= _CACHED_CELLS:
        stored = produce(slice(0, sample.nobs))
        read: Callable[[slice], FloatArray] = stored.__getitem__
        means = weights @ stored
    else:
        read = produce
        means = sum(
            (weights[block.rows] @ scores(block) for block in fit.blocks()), np.zeros(width)
        )

    values, jacobian, informative = _ratios(means, origin)

    def covariance() -> FloatArray:
        return sample.sampling.covariance(lambda rows: _influence(read(rows), means, jacobian))

    findings = replace(findings, informative=informative)
    without = _Deletions(sample.sampling, read, width, origin, informative)
    return Solution(values, covariance, findings, fit.selection, without)


@dataclass(frozen=True, eq=False)
class _Deletions:
    """The values without some clusters, at the full sample's models.

    The moments are orthogonal, so fitting the models again would move them little.
    """

    sampling: Sampling
    read: Callable[[slice], FloatArray]
    width: int
    origin: float
    informative: bool

    @cached_property
    def _units(self) -> tuple[IntArray, FloatArray]:
        """A row of each unit that is deleted whole, and the unit's scores over its weight."""
        sampling, weights = self.sampling, self.sampling.weight_vector()
        units = sampling.ways[0] if sampling.crossed is None else sampling.intersections()
        first = np.unique(units, return_index=True)[1]
        totals = np.zeros((len(first), self.width))
        for rows in row_blocks(sampling.nobs, self.width):
            np.add.at(totals, units[rows], weights[rows, None] * self.read(rows))
        return first, totals / (weights[first, None] * sampling.nobs)

    def __call__(self, resample: Sampling) -> FloatArray:
        first, totals = self._units
        values, _, informative = _ratios(resample.weight_vector()[first] @ totals, self.origin)
        if self.informative and not informative:
            raise IdentificationError("The always-observed share was zero.")
        return values


def _ratios(means: FloatArray, origin: float) -> tuple[FloatArray, FloatArray, bool]:
    """The values, their derivatives in the mean scores, and whether the share is positive."""
    width, informative = len(means), bool(means[-3:].min() > TIE)
    values, jacobian, count = means[:-2].copy(), np.eye(width - 2, width), width // CURVES
    values[-1] = max(values[-1], 0)
    for side in (LOWER, UPPER):
        bounds, denominator = side * count + np.arange(count), width - 2 + side
        inverse = 1 / means[denominator] if informative else 0.0
        values[bounds] *= inverse
        jacobian[bounds, denominator] = -values[bounds]
        jacobian[bounds] *= inverse
        values[bounds] += origin * informative
    return values, jacobian, informative


def _influence(scores: FloatArray, means: FloatArray, jacobian: FloatArray) -> FloatArray:
    centred = scores - means
    return centred[:, :-2] * np.diag(jacobian) + centred[:, -2:] @ jacobian[:, -2:].T


def _dose_scores(sample: Sample, trimming: Trimming, block: Predictions) -> FloatArray:
    positions = trimming.positions[block.rows]
    tails = block.tails(trimming.fractions(block.rate, block.rows))
    share = own_column(block.score, positions)
    whole = (positions[:, None] == np.arange(block.rate.shape[1])) | trimming.untrimmed
    lower, upper = _trimmed_totals(sample, block, tails, share)
    untrimmed = tails.mean * share + _weighted_residual(sample, block, tails)
    bounds = [np.where(whole, untrimmed, total) for total in (lower, upper)]
    return np.hstack([*bounds, *_other_curves(sample, block, tails), share, share, share])


def _set_scores(
    sample: Sample, members: list[int], origin: float, largest: float, block: Predictions
) -> FloatArray:
    """The paper's conservative bounds, for outcomes measured from a lower limit `origin`.

    With a(X) and b(X) the Frechet limits of the always-observed share, and the trimmed means
    rho taken at a(X), they are E[rho_lower a] / E[b] and E[rho_upper b] / E[a]. Where a(X) is
    about zero, it counts as zero and rho_upper is the largest outcome.
    """
    rates, scores = block.rate[:, members], block.score[:, members]
    most, most_score = rates.min(axis=1, keepdims=True), own_column(scores, rates.argmin(axis=1))
    least = frechet_share(rates)[:, None]
    positive = least > _LEAST_RATE
    least, least_score = np.maximum(least, _LEAST_RATE), frechet_share(scores)[:, None] * positive
    tails = block.tails(np.maximum(1 - least / np.maximum(block.rate, TIE), 0))
    lower, upper = _trimmed_totals(sample, block, tails, least_score)
    top = tails.cuts[UPPER] + tails.excess[UPPER] * block.rate / least
    upper = (top - origin) * most_score + (upper - top * least_score) * most / least
    lower = (lower - origin * least_score) * positive
    upper = np.where(positive, upper, (largest - origin) * most_score)
    others = _other_curves(sample, block, tails)
    return np.hstack([lower, upper, *others, least_score, most_score, least_score])


def _trimmed_totals(
    sample: Sample, block: Predictions, tails: Tails, share: FloatArray
) -> list[FloatArray]:
    """Q psi + DR(S H) for the lower and the upper bound."""
    outcome, selected = sample.outcome[block.rows, None], sample.selected[block.rows, None]
    totals = []
    for cut, excess, tail in zip(tails.cuts, tails.excess, (np.minimum, np.maximum), strict=True):
        expected = block.rate * excess
        residual = selected * tail(outcome - cut, 0) - expected
        totals.append(cut * share + expected + block.riesz * residual)
    return totals


def _weighted_residual(sample: Sample, block: Predictions, tails: Tails) -> FloatArray:
    residual = sample.outcome[block.rows, None] - tails.mean
    return block.riesz * sample.selected[block.rows, None] * residual


def _other_curves(sample: Sample, block: Predictions, tails: Tails) -> list[FloatArray]:
    """Scores of E[s(d, X)], E[E[Y | d, S = 1, X]] and E[E[S Y | d, X]]."""
    residual = _weighted_residual(sample, block, tails)
    selected_mean = tails.mean + residual / np.maximum(block.rate, _LEAST_RATE)
    return [block.score, selected_mean, tails.mean * block.score + residual]
