"""Two-stage least squares and the strength of its first stage."""

from functools import cached_property

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.marginal.solvers.sample import Rows, Sample
from mtereg.numerics.linalg import symmetric_pseudo_inverse


class TwoStage:
    """2SLS with all level regressors as controls, on the kept rows of a sample.

    Attributes:
        instrument: Coefficients of the single instrument that 2SLS uses: the fitted treatment
            less its fit on the controls.
        estimate: The coefficient of the treatment; NaN if the instruments do not vary.
    """

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        gram, self._treatment, self._outcome = sample.cross_products
        level = sample.columns.n_level
        self._on_all, rank = symmetric_pseudo_inverse(gram)
        self._on_controls = np.zeros_like(gram)
        self._on_controls[:level, :level], controls = symmetric_pseudo_inverse(gram[:level, :level])
        self.instrument = (self._on_all - self._on_controls) @ self._treatment
        self._strength = float(self.instrument @ self._treatment)
        if rank == controls or self._strength < 1e-20:
            self.instrument, self._strength = np.zeros(len(gram)), np.nan
        self.estimate = float(self.instrument @ self._outcome) / self._strength

    @cached_property
    def instrument_values(self) -> FloatArray:
        return self._sample.columns.regressors.dot(self.instrument)

    def influence(self, rows: Rows) -> FloatArray:
        """The conventional influence values, as ivregress and linearmodels use them."""
        controls = self._on_controls @ (self._outcome - self.estimate * self._treatment)
        fitted, instrument = (
            np.stack([controls, self.instrument / self._strength]) @ rows.regressors
        )
        return rows.masked(instrument * (rows.outcome - self.estimate * rows.treatment - fitted))

    def estimation_term(self, rows: Rows, cross: FloatArray) -> FloatArray:
        """What estimating the instrument adds to the influence of mean(instrument * e).

        `cross` is the mean of the regressors times e.
        """
        on_controls = self._on_controls @ cross
        coefficients = [self.instrument, on_controls, self._on_all @ cross - on_controls]
        instrument, controls, excluded, fitted = (
            np.stack([*coefficients, self._on_all @ self._treatment]) @ rows.regressors
        )
        return excluded * (rows.treatment - fitted) - instrument * controls

    def first_stage_f(self, classical: bool = False) -> float:
        """The instruments' robust, clustered or `classical` F in a linear first stage."""
        sample, level = self._sample, self._sample.columns.n_level
        coefficients = self._on_all @ self._treatment
        maps = np.vstack([coefficients, self._on_all[level:]])

        def influence(span: slice) -> FloatArray:
            rows = Rows(sample, span)
            values = maps @ rows.regressors
            return (values[1:] * rows.masked(rows.treatment - values[0])).T

        if classical:
            weights = sample.weight_vector()
            rows = weights.sum() ** 2 / (weights @ weights) - len(coefficients)
            noise = (self._treatment[0] - coefficients @ self._treatment) / max(rows, 1)
            covariance = noise * self._on_all[level:, level:]
        else:
            covariance = sample.sampling.covariance(influence)
        precision, rank = symmetric_pseudo_inverse(covariance)
        if np.isnan(self._strength) or not rank:
            return 0.0
        return float(coefficients[level:] @ precision @ coefficients[level:]) / rank
