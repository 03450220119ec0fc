"""Each person's sufficient dose, and the fraction to trim for them at every other dose.

Lee and Liu (2025) take the dose that minimises the held-out model of s(d, X). Wherever that
dose is wrong, the always-observed share is overstated, so the bounds narrow and can cross.
The default compares several candidates and keeps the one with the lowest doubly robust selection
rate: each common dose, their rule, and the same rule from a shrunk model fitted to all folds.
Every candidate's true rate is at least the true share, so the lowest is the nearest. Noise in
the comparison, and in the last candidate, lowers the share and widens the bounds, just as the
minimum over the grid does without covariates.
"""

from dataclasses import dataclass

import numpy as np

from mtereg.arrays import BoolArray, FloatArray, IntArray
from mtereg.inference.sampling import Sampling
from mtereg.selection.solvers.cross_fitting import CrossFit
from mtereg.selection.solvers.nuisance.pooled import fit_pooled, in_reach
from mtereg.selection.solvers.nuisance.protocol import LinearSurface, Surface
from mtereg.selection.solvers.solution import TIE, Findings, Overlap, Rule
from mtereg.selection.solvers.trimming import first_minimum

_LEAST_TRIM = 0.5  # standard errors of the trimmed fraction


@dataclass(frozen=True, eq=False)
class Trimming:
    """Trimmed fractions t = 1 - s(sufficient dose, X) / s(d, X), adjusted dose by dose.

    Attributes:
        positions: Each row's sufficient dose.
        shrink, lift: The model's fraction t becomes shrink t + lift (1 - t).
        least: A floor for the result.
        untrimmed: Doses at which no more people are selected than are always observed.
    """

    positions: IntArray
    shrink: FloatArray
    lift: FloatArray
    least: FloatArray
    untrimmed: BoolArray

    def fractions(self, rate: FloatArray, rows: slice) -> FloatArray:
        modelled = _modelled_fractions(rate, self.positions[rows])
        return np.maximum(self.shrink * modelled + self.lift * (1 - modelled), self.least)


def own_column(values: FloatArray, positions: IntArray) -> FloatArray:
    """One entry of each row, as a column."""
    return np.take_along_axis(values, positions[:, None], axis=1)


def choose_sufficient(fit: CrossFit, rule: Rule) -> Findings:
    """Apply the rule, and measure overlap on the way."""
    sample, size = fit.sample, fit.windows.size
    weights = sample.weights / sample.nobs
    rates, mass, squares, floored = np.zeros((4, len(fit.windows.doses)))
    whole_sample = _whole_sample_model(fit) if rule == "auto" else None
    personal, shares = np.empty((2, sample.nobs), dtype=int), np.zeros(2)
    for block in fit.blocks():
        weight = weights[block.rows]
        personal[:, block.rows] = block.rate[:, :size].argmin(axis=1)
        if whole_sample is not None:
            personal[1, block.rows] = whole_sample(block.rows).argmin(axis=1)
        shares += weight @ np.take_along_axis(block.score, personal[:, block.rows].T, axis=1)
        rates += weight @ block.score
        mass += weight @ block.riesz
        squares += weight**2 @ block.riesz**2
        floored += weight @ block.floored
    overlap = Overlap(mass**2 / squares, floored)
    common, best = first_minimum(rates[:size]), first_minimum(shares)
    if isinstance(rule, tuple) or rule == "common":
        assumed = rule if isinstance(rule, tuple) else (common,)
        overstated = _overstatement(fit, assumed[0], personal[0]) if len(assumed) == 1 else None
        return Findings(assumed, overstated=overstated, overlap=overlap)
    if rule == "individual" or shares[best] < rates[common] - TIE:
        return Findings((), personal[best], common_share=float(rates[common]), overlap=overlap)
    return Findings((common,), overlap=overlap)


def _overstatement(fit: CrossFit, common: int, personal: IntArray) -> tuple[float, float]:
    """The share under a common dose less that under personal ones, with its standard error.

    If the common dose is sufficient for everybody, the true gap is at most zero.
    """
    gaps = np.vstack(
        [b.score[:, [common]] - own_column(b.score, personal[b.rows]) for b in fit.blocks()]
    )
    sampling = fit.sample.sampling
    gap = sampling.mean(gaps)
    designs = (sampling, Sampling(sampling.nobs, sampling.weights))  # few clusters can give zero
    return float(gap[0]), max(float(one.covariance(gaps - gap)[0, 0]) for one in designs) ** 0.5


def _whole_sample_model(fit: CrossFit) -> Surface:
    """The index of the pooled model of selection on the grid, fitted to all folds."""
    near = in_reach(fit.sample, fit.windows)
    model = fit_pooled(near, near.selected, fit.windows, logistic=True, in_sample=True)
    return LinearSurface(fit.sample.covariates, model.coefficients[:, : fit.windows.size])


def plan_trimming(fit: CrossFit, findings: Findings, calibrate: bool) -> Trimming:
    """Match the model's trimmed fractions to the doubly robust selection rates.

    Any cut gives valid bounds, and the true quantile the tightest, so this costs no validity.
    It keeps a model that sees no effect on selection from putting the cut in the far tail,
    where noise in the rates moves the bounds most.
    """
    sample, count = fit.sample, len(fit.windows.doses)
    positions = findings.personal
    if positions is None:
        positions = np.full(sample.nobs, findings.sufficient[0])
    if not calibrate:
        zeros = np.zeros(count)
        return Trimming(positions, zeros + 1, zeros, zeros, zeros > 0)
    weights = sample.weights / sample.nobs
    gap, variance, modelled, trimmable = np.zeros((4, count))
    for block in fit.blocks():
        weight, own = weights[block.rows], positions[block.rows]
        gaps = block.score - own_column(block.score, own)
        gap += weight @ gaps
        variance += weight**2 @ gaps**2
        modelled += weight @ (block.rate * _modelled_fractions(block.rate, own))
        trimmable += weight @ (block.rate * (own[:, None] != np.arange(count)))
    target = np.maximum(gap, 0)
    shrink = np.minimum(target / np.maximum(modelled, TIE), 1)
    lift = np.clip((target - modelled) / np.maximum(trimmable - modelled, TIE), 0, 1)
    least = np.minimum(_LEAST_TRIM * np.sqrt(variance) / np.maximum(trimmable, TIE), 0.25)
    return Trimming(positions, shrink, lift, least, gap <= TIE)


def _modelled_fractions(rate: FloatArray, positions: IntArray) -> FloatArray:
    return np.maximum(rate - own_column(rate, positions), 0) / np.maximum(rate, TIE)
