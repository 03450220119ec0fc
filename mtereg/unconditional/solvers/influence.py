"""The joint covariance of the effects, counting every estimated stage.

A contrast is t = mean(w h) = mean(r R), where R is an outcome column with fit m and residual e,
h the row-level effect, w its weight of mean one and r the representer. Its influence is

    w (h - t) + r e + (what R owes to the estimated distribution) + (dt/da)' psi_a,
    dt/da = mean(w_a (h - t) + (w h_P + r_P e - r m_P) P_a),

with a the first-stage coefficients, psi_a their influence, and subscripts for derivatives.
Lemma 8 of Martinez-Iriarte and Sun (2021) drops dt/da, which vanishes only when (P, X)
determines the instruments.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.unconditional.solvers.series import Contrast, Sample


def joint_covariance(sample: Sample, contrasts: Sequence[Contrast]) -> FloatArray:
    """Covariance of each contrast's values, the densities, T1 and the first-stage coefficients."""
    sensitivity = _sensitivity(sample, contrasts)
    covariance = sample.sampling.covariance(_Influence(sample, contrasts, sensitivity))
    # The last columns were the first stage's moments; add what the others owe to them.
    bread = sample.take_up.stage.bread
    densities = np.zeros((len(sample.outcomes.quantiles.levels), len(bread)))
    gradients = [*sensitivity.first_stage, densities, sensitivity.derivative, np.eye(len(bread))]
    jacobian = np.eye(len(covariance))
    jacobian[:, -len(bread) :] = np.vstack(gradients) @ bread
    return jacobian @ covariance @ jacobian.T


@dataclass(frozen=True, eq=False)
class _Sensitivity:
    """Derivatives of the estimates in what was estimated before them.

    Attributes:
        first_stage: dt/da, by contrast, outcome column and coefficient.
        quantiles: dt/dq = -mean(r K), by contrast and quantile. It stands in for the paper's
            kernel estimate of a conditional density, whose cost is quadratic in the rows.
        derivative: dT1/da.
    """

    first_stage: FloatArray
    quantiles: FloatArray
    derivative: FloatArray


def _sensitivity(sample: Sample, contrasts: Sequence[Contrast]) -> _Sensitivity:
    take_up, outcomes, width = sample.take_up, sample.outcomes, sample.basis.width
    size, nobs = len(take_up.stage.coefficients), sample.sampling.nobs
    regressions = dict.fromkeys(contrast.regression for contrast in contrasts)
    count = max(len(fit.bread) for fit in regressions)
    gradients = np.zeros((len(contrasts), size, outcomes.width))
    quantiles = np.zeros((len(contrasts), len(outcomes.quantiles.levels)))
    # Sums of w_a B', and of w P_a B' over everybody and over the entrants.
    entry, everybody, entrants = np.zeros((3, size, width))
    for rows in sample.row_blocks():
        regressors, values = sample.regressors(rows, count), outcomes.rows(rows)
        scores = sample.weighted(rows, take_up.score_gradient(rows))
        basis = regressors[:, :width]
        entry += take_up.entry_gradient(rows, sample.weighted(rows, basis))
        if count > width:
            everybody += scores.T @ basis
        entrants += (scores * take_up.entry[rows, None]).T @ basis
        fits = {
            fit: (
                values - _predict(regressors, fit.coefficients),
                _predict(regressors, fit.derivative @ fit.coefficients),
            )
            for fit in regressions
        }
        representers = np.empty((len(values), len(contrasts)), order="F")
        for j, contrast in enumerate(contrasts):
            residuals, slopes = fits[contrast.regression]
            representers[:, j] = _predict(regressors, contrast.representer)
            tilt = _predict(regressors, contrast.regression.derivative @ contrast.representer)
            gradients[j] += (scores * tilt[:, None]).T @ residuals
            gradients[j] -= (scores * representers[:, j, None]).T @ slopes
        kernel = outcomes.quantiles.kernel(outcomes.outcome[rows])
        quantiles -= sample.weighted(rows, representers).T @ kernel
    for gradient, contrast in zip(gradients, contrasts, strict=True):
        if contrast.effects is not None:
            curvature = sample.basis.derivative @ contrast.effects
            gradient += (entrants if contrast.marginal else everybody) @ curvature
            if contrast.marginal:
                gradient += entry @ contrast.effects - np.outer(entry[:, 0], contrast.values)
    derivative = entry[:, 0] * take_up.derivative
    return _Sensitivity(gradients.transpose(0, 2, 1) / nobs, quantiles / nobs, derivative / nobs)


class _Influence:
    """Influence values with the first stage taken as known, then the first stage's moments."""

    def __init__(
        self, sample: Sample, contrasts: Sequence[Contrast], sensitivity: _Sensitivity
    ) -> None:
        self.sample, self.contrasts = sample, contrasts
        self.regressions = dict.fromkeys(contrast.regression for contrast in contrasts)
        self.count = max(len(fit.bread) for fit in self.regressions)
        # A quantile's own influence is its centred indicator over the density.
        self.loadings = sensitivity.quantiles / sample.outcomes.quantiles.density
        self.adjustments = [self._adjustments(contrast) for contrast in contrasts]

    def __call__(self, rows: slice) -> FloatArray:
        sample, outcomes, take_up = self.sample, self.sample.outcomes, self.sample.take_up
        regressors, values = sample.regressors(rows, self.count), outcomes.rows(rows)
        residuals = {
            fit: values - _predict(regressors, fit.coefficients) for fit in self.regressions
        }
        entry, indicators = take_up.entry[rows, None], values[:, outcomes.indicators]
        others = [
            outcomes.density_influence(rows, values),
            (entry - 1) * take_up.derivative,
            take_up.stage.moments(rows),
        ]
        stop = len(self.contrasts) * outcomes.width
        result = np.empty((len(values), stop + sum(part.shape[1] for part in others)), order="F")
        np.concatenate(others, axis=1, out=result[:, stop:])
        for j, contrast in enumerate(self.contrasts):
            own = result[:, j * outcomes.width : (j + 1) * outcomes.width]
            representer = _predict(regressors, contrast.representer)
            np.multiply(residuals[contrast.regression], representer[:, None], out=own)
            own -= contrast.representer @ contrast.regression.mean_moments
            if contrast.effects is not None:
                gaps = _predict(regressors, contrast.effects)
                gaps -= contrast.values
                own += gaps * entry if contrast.marginal else gaps
            own[:, outcomes.indicators] += indicators * self.loadings[j]
            for column, adjustment in enumerate(self.adjustments[j], outcomes.indicators.stop):
                own[:, column] += adjustment[rows]
        return result

    def _adjustments(self, contrast: Contrast) -> list[FloatArray]:
        sample = self.sample
        if not sample.outcomes.functions:
            return []
        pieces = [
            _predict(sample.regressors(rows, self.count), contrast.representer)
            for rows in sample.row_blocks()
        ]
        return sample.outcomes.adjustments(np.concatenate(pieces))


def _predict(regressors: FloatArray, coefficients: FloatArray) -> FloatArray:
    """The leading regressors times coefficients, stored by column like the regressors."""
    return (coefficients.T @ regressors[:, : len(coefficients)].T).T
