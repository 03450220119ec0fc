"""Two-stage least squares and the strength of its first stage."""

from functools import cached_property
from typing import Any

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.marginal.solvers.sample import Rows, Sample
from mtereg.numerics.factors import Projection
from mtereg.numerics.linalg import symmetric_pseudo_inverse

_NO_VARIATION = 1e-13  # instruments that explain less of the treatment explain rounding error
_CANCELLED = 0.5  # of the rows' variance, which the totals of real clusters seldom fall below


class TwoStage:
    """2SLS with all controls and fixed effects as controls, on the kept rows of a sample.

    Coefficients are those of W: the regressors, then the dummies of any judges and fixed effects.

    Attributes:
        kept: The rows that it uses; None for all.
        instrument: Coefficients of the single instrument that 2SLS uses: the fitted treatment
            less its fit on the controls.
        estimate: The coefficient of the treatment; NaN if the instruments do not vary.
    """

    def __init__(self, sample: Sample) -> None:
        self._sample, self.kept, columns = sample, sample.kept, sample.columns
        self._all: Any
        self._controls: Any
        if columns.has_factors:
            matrix, weights = columns.first_stage_matrix, sample.weight_vector()
            both = np.stack([columns.treatment, columns.outcome]) * (weights / matrix.nobs)
            self._treatment, self._outcome = matrix.cross(both)
            self._all = Projection(matrix, weights)
            self._controls = Projection(columns.control_matrix, weights)
            fixed = columns.control_matrix.width - columns.n_controls
            self._places = np.r_[: columns.n_controls, matrix.width - fixed : matrix.width]
        else:
            gram, (self._treatment, self._outcome) = sample.gram(), sample.cross_products
            level, self._places = columns.n_controls, np.arange(columns.n_controls)
            self._all, rank = symmetric_pseudo_inverse(gram)
            self._controls, controls = symmetric_pseudo_inverse(gram[:level, :level])
            self._ranks = rank, controls
        self._first_stage = self._all @ self._treatment
        self.instrument = self._first_stage - self._on_controls(self._treatment)
        self._strength = float(self.instrument @ self._treatment)
        if self._strength < _NO_VARIATION or not (columns.has_factors or self.count):
            self.instrument, self._strength = np.zeros(len(self.instrument)), np.nan
        self.estimate = float(self.instrument @ self._outcome) / self._strength

    @cached_property
    def _ranks(self) -> tuple[int, int]:
        return self._all.rank, self._controls.rank

    @property
    def count(self) -> int:
        """The number of instruments that are not collinear."""
        return self._ranks[0] - self._ranks[1]

    @cached_property
    def instrument_values(self) -> FloatArray:
        """Each row's value of the single instrument."""
        columns = self._sample.columns
        matrix = columns.first_stage_matrix if columns.has_factors else columns.regressors
        return matrix.dot(self.instrument)

    def cross(self, rows: Rows, values: FloatArray) -> FloatArray:
        """The sums of values times W."""
        columns = self._sample.columns
        if columns.has_factors:
            return columns.first_stage_matrix.cross(values, rows.span)
        return rows.part.cross(values)

    def influence(self, rows: Rows) -> FloatArray:
        """The conventional influence values, as ivregress and linearmodels use them."""
        fitted, instrument = self._dot(self._influence_maps, rows)
        residuals = rows.outcome - self.estimate * rows.treatment - fitted
        return instrument * self._restored(rows, residuals)

    def first_stage_influence(self, rows: Rows) -> FloatArray:
        """The derivative of the influence values in the coefficient, for Anderson-Rubin sets."""
        fitted, instrument = self._dot(np.stack([self._first_stage, self.instrument]), rows)
        return instrument * self._restored(rows, fitted - rows.treatment) / self._strength

    def fits_clusters(self) -> bool:
        """Whether the first stage's residuals largely cancel within the clusters of some way."""
        values = np.concatenate([self.first_stage_influence(r) for r in self._sample.blocks()])
        by_row = self._sample.sampling.without_clusters().covariance(values).item()
        ways = self._sample.sampling.each_way()
        return any(way.covariance(values).item() < _CANCELLED * by_row for way in ways)

    def estimation_maps(self, cross: FloatArray) -> FloatArray:
        """The coefficients that `estimation_term` needs, given the mean of W times some e."""
        on_controls = self._on_controls(cross)
        excluded = self._all @ cross - on_controls
        return np.stack([self.instrument, on_controls, excluded, self._first_stage])

    def estimation_term(self, rows: Rows, maps: FloatArray) -> FloatArray:
        """What estimating the instrument adds to the influence of mean(instrument * e)."""
        instrument, controls, excluded, fitted = self._dot(maps, rows)
        values = excluded * (rows.treatment - fitted) - instrument * controls
        return values if self.kept is None else values * self.kept[rows.span]

    def first_stage_f(self, classical: bool = False) -> float:
        """The instruments' robust, clustered or `classical` F in a linear first stage."""
        sample, coefficients = self._sample, self._first_stage
        if np.isnan(self._strength) or self.count < 1:
            return 0.0
        if classical:
            weights = sample.weight_vector()
            rows = sample.sampling.effective_rows(weights) - self._ranks[0]
            noise = (self._treatment[0] - coefficients @ self._treatment) / max(rows, 1)
            return float(self._strength / self.count / noise) if noise > 0 else np.inf
        (slopes,), covariance = self.reduced_forms(outcome=False)
        precision, rank = symmetric_pseudo_inverse(covariance)
        return float(slopes @ precision @ slopes) / rank if rank else 0.0

    def reduced_forms(self, outcome: bool = True) -> tuple[FloatArray, FloatArray]:
        """The instruments' coefficients in the outcome and the treatment, with their covariance."""
        sample, columns = self._sample, self._sample.columns
        fits = [*([self._all @ self._outcome] if outcome else []), self._first_stage]
        own = np.arange(columns.n_controls, columns.regressors.width)
        picks = 1.0 * (own[:, None] == np.arange(len(self._first_stage)))
        maps = np.vstack([*fits, picks @ self._all])

        def influence(span: slice) -> FloatArray:
            rows = Rows(sample, span)
            values, observed = self._dot(maps, rows), [rows.outcome, rows.treatment][-len(fits) :]
            residuals = self._restored(rows, observed - values[: len(fits)])
            return (residuals[:, None] * values[len(fits) :]).reshape(-1, len(rows.scores)).T

        return np.array(fits)[:, own], sample.sampling.covariance(influence)

    def _restored(self, rows: Rows, residuals: FloatArray) -> FloatArray:
        """Kept rows' residuals, with the variance back that many controls took from them."""
        return rows.masked(residuals * self._sample.linear_residual_scale[rows.span])

    @cached_property
    def _influence_maps(self) -> FloatArray:
        if np.isnan(self.estimate):
            return np.full((2, len(self.instrument)), np.nan)
        controls = self._on_controls(self._outcome - self.estimate * self._treatment)
        return np.stack([controls, self.instrument / self._strength])

    def _on_controls(self, cross: FloatArray) -> FloatArray:
        """The coefficients of a regression on the controls alone, from its products with W."""
        coefficients = np.zeros(len(cross))
        coefficients[self._places] = self._controls @ cross[self._places]
        return coefficients

    def _dot(self, coefficients: FloatArray, rows: Rows) -> FloatArray:
        """The fitted values of some rows."""
        columns = self._sample.columns
        if columns.has_factors:
            return columns.first_stage_matrix.dot(coefficients, rows.span)
        return rows.part.dot(coefficients)
