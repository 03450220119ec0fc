"""Cross-fitted orthogonal bounds with covariates (Lee and Liu 2025, section 5).

Write DR(W) = E[W | d, X] + K_h(D - d) (W - E[W | d, X]) / E[K_h(D - d) | X] for a doubly robust
score at dose d, and psi for the score of S at a person's sufficient dose. With the cut Q and
the excess H = max(Y - Q, 0) (upper) or min(Y - Q, 0) (lower),

    bound = E[Q psi + DR(S H)] / E[psi].

This is the paper's moment with its correction terms collected. For a binary treatment it gives
the generalised Lee bounds of Semenova (2024). An error in Q moves a bound only outwards.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.inference.linearised import Influence, Linearised
from mtereg.inference.options import Inference
from mtereg.inference.sampling import Sampling
from mtereg.numerics.blocks import row_blocks
from mtereg.numerics.regressors import Regressors
from mtereg.selection.solvers import sufficient
from mtereg.selection.solvers.coding import arm_ranks
from mtereg.selection.solvers.cross_fitting import CrossFit, NuisanceModels, Predictions, cross_fit
from mtereg.selection.solvers.labels import DoseLabels
from mtereg.selection.solvers.nuisance.pooled import is_saturated
from mtereg.selection.solvers.nuisance.protocol import Tails
from mtereg.selection.solvers.rules import TIE, Rule, frechet_share
from mtereg.selection.solvers.sample import Sample
from mtereg.selection.solvers.solution import CURVES, LOWER, TAILS, UPPER, Solution, Solver
from mtereg.selection.solvers.subgroups import Grouping
from mtereg.selection.solvers.sufficient import TrimmedFractions, at_positions
from mtereg.selection.solvers.windows import Windows

_RATE_FLOOR = 0.02  # a floor for selection rates and Frechet shares, which are divided by
_CACHED_CELLS = 2**23  # scores are kept in memory up to 64 MB, and otherwise computed again


@dataclass(frozen=True, eq=False)
class OrthogonalScores(Solver):
    """Averages orthogonal scores, with nuisance models that are fitted outside each fold.

    Attributes:
        order: The order in which the models see the rows: fold by fold.
        groupings: The subgroups of the covariates.
        options: The seed, and the workers over which the full sample's folds are spread.
    """

    order: IntArray
    models: NuisanceModels
    groupings: tuple[Grouping, ...]
    options: Inference
    name = "Orthogonal"
    fits_models = True

    @property
    def label(self) -> str:
        return f"Orthogonal; {self.models.label}"

    @property
    def refits_draws(self) -> bool:
        """A draw's repeated rows raise a lasso's penalty, so it would drop covariates that matter.

        The estimates would then vary far more than they do between samples.
        """
        return not self.models.chooses_covariates

    @cached_property
    def _by_fold(self) -> Sample:
        """The sample in that order, with its covariates standardised."""
        sample = self.sample.take(self.order)
        standardised = Regressors(sample.covariates).rows()[:, 1:]
        return replace(sample, covariates=np.ascontiguousarray(standardised))

    def solve(self, windows: Windows, sampling: Sampling, rule: Rule) -> Solution:
        sample = replace(self._by_fold, sampling=sampling.take(self.order))
        if windows.size > 2 and is_saturated(windows, sample.covariates.shape[1]):
            sample, windows = _arms_by_size(sample, windows)
        serial = replace(self.options, n_jobs=1, progress=False)
        options = self.options if sampling.resample is None else serial
        return orthogonal_bounds(cross_fit(sample, windows, self.models, options), rule, self.order)

    def subgroups(self, rule: Rule) -> tuple[Grouping, ...]:
        return self.groupings

    def smooths_arms(self, windows: Windows) -> bool:
        saturated = is_saturated(windows, self.sample.covariates.shape[1])
        return windows.bandwidths is None and self.models.pools_doses and not saturated


def _arms_by_size(sample: Sample, windows: Windows) -> tuple[Sample, Windows]:
    """The arms numbered from the largest down, so that their codes do not affect the models."""
    ranks = arm_ranks(sample)
    levels, first = np.unique(sample.dose, return_index=True)
    names = tuple(map(sample.labels.label, levels[np.argsort(ranks[first])]))
    windows = replace(windows, doses=ranks[first][np.searchsorted(levels, windows.doses)])
    return replace(sample, dose=ranks, labels=DoseLabels(names, True)), windows


def orthogonal_bounds(fit: CrossFit, rule: Rule, order: IntArray) -> Solution:
    """Bounds at each dose under a sufficient dose, which may vary by person, or a set.

    A row's scores are those of the curves (of the numerators, for the bounds), of the share,
    and of the denominators of the lower and the upper bound.
    """
    sample, count = fit.sample, len(fit.windows.doses)
    findings = sufficient.choose_sufficient(fit, rule)
    origin = 0.0
    if findings.is_set:
        outcomes, members = sample.observed_outcomes, list(findings.sufficient)
        origin = min(float(outcomes.min()), 0.0)
        scores = partial(_set_scores, sample, members, origin, float(outcomes.max()))
    else:
        fractions = sufficient.trimmed_fractions(fit, findings, calibrate=not rule.must_vary)
        scores = partial(_dose_scores, sample, fractions)

    def produce(rows: slice) -> FloatArray:
        return np.vstack([scores(block) for block in fit.blocks(rows)])

    weights, width = sample.weights / sample.nobs, CURVES * count + 3
    read: Influence = produce
    if sample.nobs * width <= _CACHED_CELLS:
        stored = produce(slice(0, sample.nobs))
        read, means = stored.__getitem__, weights @ stored
    else:
        means = sum((weights[b.rows] @ scores(b) for b in fit.blocks()), np.zeros(width))
    values, jacobian, informative = _ratios(means, origin)

    def influence(rows: slice) -> FloatArray:
        """The delta method row by row, which keeps its precision for outcomes far from zero."""
        centred = read(rows) - means
        return centred[:, :-2] * np.diag(jacobian) + centred[:, -2:] @ jacobian[:, -2:].T

    if findings.by_person is not None:
        by_person = np.empty_like(order)
        by_person[order] = findings.by_person
        findings = replace(findings, by_person=by_person)
    findings = replace(findings, informative=informative)
    reweighted = _Reweighted(sample.sampling, order, read, width, origin)
    estimates = Linearised(values, influence)
    return Solution(estimates, sample.sampling, findings, fit.selection, order, reweighted)


@dataclass(frozen=True, eq=False)
class _Reweighted:
    """The estimates on a resample, with the full sample's nuisance models.

    The moments are orthogonal, so fitting the models again would move them little.
    """

    sampling: Sampling
    order: IntArray
    read: Influence
    width: int
    origin: float

    @cached_property
    def _units(self) -> tuple[IntArray, FloatArray]:
        """One row of the sample for each cluster, and the cluster's total scores per its weight."""
        sampling, weights = self.sampling, self.sampling.weight_vector()
        units = sampling.ways[0] if sampling.crossed is None else sampling.intersections()
        first = np.unique(units, return_index=True)[1]
        totals = np.zeros((len(first), self.width))
        for rows in row_blocks(sampling.nobs, self.width):
            np.add.at(totals, units[rows], weights[rows, None] * self.read(rows))
        return self.order[first], totals / (weights[first, None] * sampling.nobs)

    def __call__(self, resample: Sampling) -> tuple[FloatArray, bool]:
        weights = resample.weight_vector()
        if self.sampling.ways:
            first, totals = self._units
            means = weights[first] @ totals
        else:
            shares, blocks = (
                weights[self.order] / len(weights),
                row_blocks(len(weights), self.width),
            )
            means = sum((shares[rows] @ self.read(rows) for rows in blocks), np.zeros(self.width))
        values, _, informative = _ratios(means, self.origin)
        return values, informative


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


def _dose_scores(sample: Sample, trimming: TrimmedFractions, block: Predictions) -> FloatArray:
    """The rows' scores when each person has a single sufficient dose."""
    positions = trimming.positions[block.rows]
    tails = block.tails(trimming.fractions(block.rate, block.rows))
    share = at_positions(block.score, positions)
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
    most, most_score = rates.min(axis=1, keepdims=True), at_positions(scores, rates.argmin(axis=1))
    least = frechet_share(rates)[:, None]
    positive = least > _RATE_FLOOR
    least, least_score = np.maximum(least, _RATE_FLOOR), frechet_share(scores)[:, None] * positive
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
    for cut, excess, tail in zip(tails.cuts, tails.excess, TAILS, strict=True):
        expected = block.rate * excess
        residual = selected * tail(outcome - cut, 0) - expected
        totals.append(cut * share + expected + block.riesz * residual)
    return totals


def _weighted_residual(sample: Sample, block: Predictions, tails: Tails) -> FloatArray:
    """The Riesz weight times S (Y - E[Y | d, S = 1, X])."""
    residual = sample.outcome[block.rows, None] - tails.mean
    return block.riesz * sample.selected[block.rows, None] * residual


def _other_curves(sample: Sample, block: Predictions, tails: Tails) -> list[FloatArray]:
    """Scores of E[s(d, X)], E[E[Y | d, S = 1, X]] and E[E[S Y | d, X]]."""
    residual = _weighted_residual(sample, block, tails)
    selected_mean = tails.mean + residual / np.maximum(block.rate, _RATE_FLOOR)
    return [block.score, selected_mean, tails.mean * block.score + residual]
