"""The kernel-weighted lasso models of Lee and Liu (2025, appendix C)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mtereg.arrays import FloatArray
from mtereg.numerics.quantiles import even_levels, weighted_quantile
from mtereg.selection.solvers.nuisance.density import pooled_density
from mtereg.selection.solvers.nuisance.protocol import (
    Fold,
    LinearPredictor,
    Nuisances,
    Predictor,
    QuantileTable,
    Tails,
)
from mtereg.selection.solvers.nuisance.sparse_fit import fit_lassos

_THRESHOLD_LEVELS = even_levels(19)  # the outcome's cdf is modelled at every fifth percentile
_DOSE_LEVELS = even_levels(9)  # and the dose's at every tenth
_BATCH = 16  # arms that are screened together, to bound the memory


@dataclass(frozen=True, eq=False)
class _ConditionalCdf:
    """The outcome's law at one dose: the marginal, reweighted between thresholds given X.

    Attributes:
        cdf: P(Y <= threshold | X) at each threshold.
        levels: The marginal cdf at the thresholds, between a zero and a one.
    """

    cdf: LinearPredictor
    levels: FloatArray
    marginal: QuantileTable

    def tails(self, rows: slice, trimmed: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The lower and upper cuts, and the excess beyond each, as in `Tails`."""
        law, everyone = self.marginal, np.arange(len(trimmed))
        cdf = np.pad(np.sort(self.cdf(rows), axis=1), ((0, 0), (1, 1)), constant_values=(0, 1))
        ratios = np.diff(cdf) / np.diff(self.levels)
        integrals = np.interp(self.levels, law.levels, law.integrals)
        totals = np.pad(np.cumsum(ratios * np.diff(integrals), axis=1), ((0, 0), (1, 0)))
        wanted = np.array([1 - trimmed, trimmed])
        cell = (cdf[:, 1:-1] < wanted[..., None]).sum(axis=2)
        ratio = np.maximum(ratios[everyone, cell], 1e-300)
        level = self.levels[cell] + (wanted - cdf[everyone, cell]) / ratio
        cuts = np.interp(level, law.levels, law.quantiles)
        within = np.interp(level, law.levels, law.integrals) - integrals[cell]
        excess = totals[everyone, cell] + ratio * within - wanted * cuts
        excess[1] = totals[:, -1] - cuts[1] - excess[1]
        return cuts, excess


@dataclass(frozen=True, eq=False)
class _DistributionRegression:
    """Quantiles by inverting the fitted cdf, and tail means by integrating it."""

    mean: LinearPredictor
    laws: list[_ConditionalCdf]

    def tails(self, rows: slice, trimmed: FloatArray) -> Tails:
        parts = [law.tails(rows, trimmed[:, j]) for j, law in enumerate(self.laws)]
        cuts, excess = np.stack(parts, axis=-1)
        return Tails(self.mean(rows), cuts, excess)


class LassoModels:
    """Separate lasso fits at each dose, for selection, the dose's cdf and the outcome's."""

    label = "post-lasso at each dose"
    pools_doses = False
    chooses_covariates = True

    def __call__(self, fold: Fold) -> Nuisances:
        sample, windows = fold.training.take(np.argsort(fold.training.dose)), fold.windows
        row_slices, weights = windows.row_slices(sample.dose), sample.weights
        width = sample.covariates.shape[1]
        # The paper's n h, with h in standard deviations of the dose so that units do not matter.
        sizes = np.array([rows.stop - rows.start for rows in row_slices], dtype=float)
        if windows.bandwidths is not None:
            sizes = sample.nobs * windows.bandwidths / sample.dose.std()
        sizes = np.maximum(sizes, 16)
        thresholds = np.sqrt(np.log(np.log(sizes)) * np.log(np.maximum(sizes, width)))

        selection, mean = np.empty((2, width + 1, len(row_slices)))
        laws = []
        for j, (rows, local) in enumerate(windows.local_weights(sample.dose, weights)):
            threshold = thresholds[j]
            covariates, selected = sample.covariates[rows], sample.selected[rows]
            selection[:, [j]] = fit_lassos(covariates, selected[:, None], local, threshold)
            observed = selected > 0
            covariates, outcome, local = (
                covariates[observed],
                sample.outcome[rows][observed],
                local[observed],
            )
            mean[:, [j]] = fit_lassos(covariates, outcome[:, None], local, threshold, False)
            points = np.unique(weighted_quantile(outcome, _THRESHOLD_LEVELS, local))
            below = (outcome[:, None] <= points[points < outcome[local > 0].max()]).astype(float)
            slopes = fit_lassos(covariates, below, local, threshold)
            cdf = LinearPredictor(fold.held_out, slopes, logistic=True)
            levels = np.concatenate([[0], local @ below / local.sum(), [1]])
            laws.append(_ConditionalCdf(cdf, levels, QuantileTable.of(outcome, local)))

        size = max(width, float(np.median(sizes[: windows.size])))
        threshold = 1.1 * special.ndtri(1 - 1 / (np.log(max(sample.nobs, 3)) * size))
        return Nuisances(
            LinearPredictor(fold.held_out, selection, logistic=True),
            _density(fold, threshold),
            _DistributionRegression(LinearPredictor(fold.held_out, mean), laws),
        )


def _density(fold: Fold, threshold: float) -> Predictor:
    """The generalised propensity score, from a lasso for each arm or of the dose's cdf.

    The paper subtracts the cdf at one end of a window from that at the other. Where the two
    lassos keep different covariates, that difference is mostly noise, often negative, and gives
    enormous weights. So here they only choose the covariates of one model for all doses.
    """
    sample, windows = fold.assignments, fold.windows
    points, discrete = windows.doses, windows.bandwidths is None
    if not discrete:
        points = np.unique(weighted_quantile(sample.dose, _DOSE_LEVELS, sample.weights))
    compare, fits = np.equal if discrete else np.less_equal, []
    for start in range(0, len(points), _BATCH):
        targets = compare(sample.dose[:, None], points[start : start + _BATCH]).astype(float)
        fits.append(fit_lassos(sample.covariates, targets, sample.weights, threshold))
    coefficients = np.hstack(fits)
    if discrete:
        return LinearPredictor(fold.held_out, coefficients, logistic=True)
    kept = coefficients[1:].any(axis=1)
    chosen = replace(sample, covariates=sample.covariates[:, kept])
    return pooled_density(replace(fold, assignments=chosen, held_out=fold.held_out[:, kept]))
