"""The contrast method for fixed effects and judges: everything is fitted within each arm.

Let S be the first stage's fit on the controls and fixed effects alone, and s the same,
standardised. With W = (fixed effects, controls, s^2, s^3) and m(P) the mean of the basis over an
arm's range of u, each arm solves

    sum of  (W, m(P) - m(F(S)))' (Y - W'a - m(P)'k) = 0.

W holds whatever the covariates and fixed effects add to the score, so the slopes k come from the
instruments alone. A curve with one slope has P - F(S) as its instrument, which keeps the
LATE near 2SLS under any shape. For a straight curve and a linear score this is least squares. Each
row's effect has its own level, W'(a_1 - a_0). The estimator is our own.
"""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from mtereg.arrays import BoolArray, FloatArray
from mtereg.diagnostics.thresholds import FEW_ROWS
from mtereg.errors import IdentificationError
from mtereg.inference.jackknife import floor_zero_weights
from mtereg.marginal.solvers.arms import ArmRegressors
from mtereg.marginal.solvers.equations import absorbed_notes
from mtereg.marginal.solvers.leave_out import CarriedCorrection, RowMoments
from mtereg.marginal.solvers.overlap import ArmCells, comparable_rows
from mtereg.marginal.solvers.sample import Rows, Sample
from mtereg.marginal.solvers.solution import (
    Influence,
    LinearMoments,
    Offsets,
    Solution,
    Solver,
    Specification,
)
from mtereg.numerics.factors import FactorMatrix, Projection
from mtereg.numerics.linalg import inverse, symmetric_pseudo_inverse

_STEP = 1e-6  # in the score, for a numerical derivative
_NO_VARIATION = 1e-11  # m(P) and x have unit variance, so less within cells is rounding error


def flexible_controls(sample: Sample) -> FactorMatrix:
    """W: the controls and the fixed effects, and s^2 and s^3 if there are any covariates."""
    matrix, part = sample.columns.control_matrix, sample.controls_part
    if sample.columns.n_controls == 1:
        return matrix
    weights = sample.weight_vector()
    if sample.columns.typical_cell_size < FEW_ROWS:  # the fixed effects' part of S is mostly noise
        part = (
            matrix.dense @ Projection(matrix, weights).coefficients(part)[: matrix.dense.shape[1]]
        )
    s = part - np.average(part, weights=weights)
    s /= np.sqrt(np.average(s**2, weights=weights)) or 1.0
    return matrix.with_dense(np.vstack([matrix.dense.T, s**2, s**2 * s]).T)


class ArmFits:
    """Both arms' regressions on W, on one sample. Arrays have a row for each variable.

    Attributes:
        projections: Those of the untreated and of the treated.
        regressors: m(P) in each arm, times the covariates if the curve varies with them.
        instruments: m(P) - m(F(S)) likewise, less its fit on W in the row's own arm.
    """

    def __init__(self, sample: Sample, arms: ArmRegressors) -> None:
        columns, part = sample.columns, sample.controls_part
        self.sample, matrix = sample, flexible_controls(sample)
        # A row that a fold leaves out still fixes its own cell, if no other in its arm does.
        weights = floor_zero_weights(sample.sampling).weight_vector()
        weights = weights if sample.kept is None else weights * sample.kept
        self.projections = [Projection(matrix, weights * (columns.treatment == d)) for d in (0, 1)]
        rows = Rows(sample, slice(None))
        self.regressors = arms.slope_regressors(rows)
        typical = sample.stage.parametric.model.probability(part)
        self.instruments = arms.slope_instruments(rows, typical)
        for own, projection in zip(np.split(self.instruments, 2), self.projections, strict=True):
            own -= projection.fitted(own)
            own *= projection.weights > 0

    def sums(self) -> FloatArray:
        """The instruments' mean products with the regressors and, in the last column, with Y."""
        weighted, outcome = (
            self.instruments * self.sample.weight_vector(),
            self.sample.columns.outcome,
        )
        centred = outcome - outcome.mean()
        return np.c_[weighted @ self.regressors.T, weighted @ centred] / len(outcome)

    def levels(self, slopes: FloatArray) -> FloatArray:
        """W'a for every row, had it no treatment and had it the treatment."""
        outcome = self.sample.columns.outcome
        rest = outcome - outcome.mean() - slopes @ self.regressors
        return (
            np.array([projection.fitted(rest) for projection in self.projections]) + outcome.mean()
        )

    def residuals(self, slopes: FloatArray) -> FloatArray:
        """Y less its fit in the row's own arm."""
        columns, (untreated, treated) = self.sample.columns, self.levels(slopes)
        own = np.where(columns.treatment, treated, untreated)
        return columns.outcome - own - slopes @ self.regressors


class FixedEffectsContrast(Solver):
    """Its parameters are those of `ArmRegressors`, which summarise the rows' own levels.

    They are the within coefficients of the untreated level, the least-squares fit of the effect's
    level on the covariates, and the slopes. What that fit leaves are the solution's offsets.
    """

    restorable = False

    def __init__(self, sample: Sample, specification: Specification) -> None:
        self.arms = ArmRegressors(sample, specification)
        self.maps = self.arms.maps
        self._carried: CarriedCorrection | None = None

    def solve(self, sample: Sample) -> "FixedEffectsSolution":
        weights, deleted = sample.weight_vector(), sample.sampling.deleted
        population = comparable_rows(
            sample.columns, weights if deleted is None else weights * ~deleted
        )
        if not population.any():
            raise IdentificationError(
                "No fixed effect has both treated and untreated rows with like covariates. Use "
                "coarser fixed effects."
            )
        fits = ArmFits(sample, self.arms)
        sums = plain = fits.sums()
        if self._carried is not None:
            sums = self._carried.applied(plain, sample.sampling)
        elif sample.leave_out is not None:
            sums = np.sum([c * f.sums() for c, f in self._replicates(fits, pairs=True)], axis=0)
        bread = self._inverse(sample, plain[:, :-1], sums[:, :-1])
        slopes = bread @ sums[:, -1]
        # With folds, each row's levels are combined over the replicates as any sum is.
        combined, gains = np.zeros((2, len(weights))), []
        for coefficient, part in self._replicates(fits):
            levels = part.levels(slopes)
            combined += coefficient * levels * (part.sample.sampling.weight_vector() > 0)
            gains.append(levels[1] - levels[0])
        on_untreated, on_gain = _level_weights(sample, population)
        base = on_untreated @ (weights * combined[0]) / len(weights)
        gain = on_gain @ (weights * (combined[1] - combined[0])) / len(weights)
        parameters = np.r_[base, gain, slopes]
        explained = gain @ Rows(sample, slice(None)).covariates
        absorbed = np.flatnonzero(np.abs(on_untreated).max(axis=1) < _NO_VARIATION)
        return FixedEffectsSolution(
            sample=sample,
            parameters=parameters,
            effect=self.maps.effect @ parameters,
            offsets=Offsets(population, [(values - explained) * population for values in gains]),
            arms=self.arms,
            bread=bread,
            sums=sums,
            notes=absorbed_notes([sample.columns.names[j] for j in absorbed]),
        )

    def near(self, solution: Solution) -> "FixedEffectsContrast":
        assert isinstance(solution, FixedEffectsSolution)
        sample, solver = solution.sample, copy(self)
        if sample.leave_out is None:
            return self
        fits, weights = ArmFits(sample, self.arms), sample.weight_vector()
        inflation = ArmCells(sample.columns, sample.sampling.without_clusters(), weights).inflation
        scale = float(np.average(inflation, weights=(fits.instruments**2).sum(axis=0) * weights))

        def moments() -> Iterator[RowMoments]:
            for coefficient, part in self._replicates(fits, pairs=True):
                factor = (coefficient - scale * (part is fits)) * part.sample.weight_vector()
                yield slice(None), part.instruments * (factor * part.residuals(solution.slopes))

        total = solution.sums - scale * fits.sums()
        solver._carried = CarriedCorrection.of(scale, total, sample.sampling, moments())
        return solver

    def _replicates(self, whole: ArmFits, pairs: bool = False) -> Iterator[tuple[float, ArmFits]]:
        """The regressions on each of the sample's replicates, with its coefficient in S*."""
        for coefficient, part in whole.sample.replicates(pairs):
            yield coefficient, whole if part is whole.sample else ArmFits(part, self.arms)

    def _inverse(self, sample: Sample, plain: FloatArray, products: FloatArray) -> FloatArray:
        """The inverse of `products` over the slopes that the instruments identify, else zero."""
        first = self.arms.width - len(plain)
        active = np.delete(
            np.arange(len(plain)), [j - first for j in self.arms.unidentified_slopes]
        )
        block, found = np.ix_(active, active), np.zeros_like(plain)
        if linalg.svdvals(plain[block]).min(initial=1) < _NO_VARIATION:
            raise self.arms.too_flexible(sample)
        found[block] = inverse(products[block])
        return found


def _level_weights(sample: Sample, population: BoolArray) -> tuple[FloatArray, FloatArray]:
    """Weights whose means with the untreated level, and with the effect's, are the parameters."""
    columns, weights = sample.columns, sample.weight_vector() * population
    controls, nobs = columns.control_matrix.dense.T, len(weights)
    levels = Projection(columns.control_matrix.with_dense(controls[:1].T), weights)
    within = controls[1:] - levels.fitted(controls[1:])
    within[within**2 @ weights < _NO_VARIATION * nobs] = 0  # the fixed effects absorb these
    slopes = symmetric_pseudo_inverse(within * weights @ within.T / nobs)[0] @ within
    intercept = nobs / weights.sum() - np.average(controls[1:], 1, weights) @ slopes
    x = controls[: columns.n_covariates]
    gains = symmetric_pseudo_inverse(x * weights @ x.T / nobs)[0] @ x
    return np.vstack([intercept, slopes]) * population, gains * population


@dataclass(frozen=True, eq=False, kw_only=True)
class FixedEffectsSolution(Solution):
    """Every estimate is a weighted mean of the outcomes, and its errors follow from those weights.

    They count the first stage and each row's leverage in its cell, and take S as given.

    Attributes:
        sums: The slopes' equations, as `ArmFits.sums` has them, after any leaving out.
        bread: The inverse of their matrix.
    """

    offsets: Offsets
    arms: ArmRegressors
    sums: FloatArray
    bread: FloatArray

    @property
    def slopes(self) -> FloatArray:
        return self.parameters[-len(self.bread) :]

    @cached_property
    def _errors(self) -> "_Errors":
        return _Errors(self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_errors"}

    def influence(self, on_parameters: FloatArray) -> Influence:
        errors = self._errors
        weights = errors.parameter_weights
        on_untreated, on_gain = errors.level_weights
        level, untreated = self.parameters[: len(on_untreated)], errors.untreated
        averaged = np.zeros(weights.shape)
        averaged[0] = on_untreated[0] * (
            untreated - level @ Rows(self.sample, slice(None)).controls
        )
        averaged[len(level) : len(level) + len(on_gain)] = on_gain * self.offsets.values[0]
        own = errors.influence(weights, averaged)

        def evaluate(rows: Rows) -> tuple[FloatArray, FloatArray]:
            values = own(rows)
            return values, on_parameters @ values

        return Influence(np.eye(len(weights)), evaluate)

    def offset_influence(self, weights: FloatArray) -> Callable[[Rows], FloatArray]:
        errors, x = self._errors, np.asarray(Rows(self.sample, slice(None)).covariates)
        # The offsets are residuals on the covariates, so only the weights' own residuals count.
        means = weights * self.sample.weight_vector() @ x.T / x.shape[1]
        left = weights - means @ errors.level_weights[1]
        return errors.influence(errors.outcome_weights(-left, left), left * self.offsets.values[0])

    def moments(self) -> LinearMoments:
        weights = self._errors.parameter_weights
        return LinearMoments(
            np.eye(len(weights)), lambda rows, _: weights[:, rows.span], self.arms.slope
        )


class _Errors:
    """The weights that a solution's estimates put on the outcomes, and their influence values."""

    def __init__(self, solution: FixedEffectsSolution) -> None:
        self._solution, self._sample = solution, solution.sample
        sample, self.fits = solution.sample, ArmFits(solution.sample, solution.arms)
        self.level_weights = _level_weights(sample, solution.offsets.population)
        self._cells = ArmCells(sample.columns, sample.sampling, sample.weight_vector())
        self.untreated = self.fits.levels(solution.slopes)[0]
        self._residuals = self.fits.residuals(solution.slopes) * self._cells.residual_scale
        self._slope_weights = solution.bread @ self.fits.instruments
        if sample.leave_out is not None:  # S* restores what demeaning takes from a row's part
            rows = sample.sampling.without_clusters()
            self._slope_weights *= ArmCells(sample.columns, rows, sample.weight_vector()).inflation

    @cached_property
    def parameter_weights(self) -> FloatArray:
        """Each parameter's weight on each outcome."""
        on_untreated, on_gain = self.level_weights
        levels = self.outcome_weights(
            np.vstack([on_untreated, -on_gain]), np.vstack([0 * on_untreated, on_gain])
        )
        return np.vstack([levels, self._slope_weights])

    def outcome_weights(self, *on_levels: FloatArray) -> FloatArray:
        """The weights on the outcomes of means that put these weights on each arm's levels."""
        weights, found = self._sample.weight_vector(), np.zeros(on_levels[0].shape)
        for projection, values in zip(self.fits.projections, on_levels, strict=True):
            sums, norms = projection.matrix.cross(values * weights), np.sqrt(values**2 @ weights)
            found += projection.matrix.dot(projection.solve(sums, norms)) * (projection.weights > 0)
        on_slopes = found * weights @ self.fits.regressors.T / len(weights)
        return found - on_slopes @ self._slope_weights

    def influence(self, weights: FloatArray, averaged: FloatArray) -> Callable[[Rows], FloatArray]:
        """That of estimates with these weights on the outcomes, which average these rows' terms."""
        solution, arms = self._solution, self._solution.arms
        values = weights * self._residuals + self._cells.pooled(averaged)
        noise = self._through_instruments(weights)
        first_stage = self._sample.first_stage_influence(
            lambda rows, d: (
                noise[:, rows.span]
                - weights[:, rows.span] * arms.slope(rows, d, solution.parameters)
            )
        )
        if self._sample.leave_out is not None:  # whose first stage has its own correction
            return lambda rows: values[:, rows.span] + first_stage(rows)
        return lambda rows: values[:, rows.span] + first_stage(rows) * rows.residual_scale

    def _through_instruments(self, weights: FloatArray) -> FloatArray:
        """The estimates' derivative in each row's score, by way of that row's instruments.

        Its terms have mean zero and vanish with few judges. With many they carry the variance that
        the scores' noise adds, as in Kolesár's (2013) error for UJIVE, so they count with folds.
        """
        sample, arms = self._sample, self._solution.arms
        if sample.leave_out is None:
            return np.broadcast_to(0.0, weights.shape)
        rows, instruments = Rows(sample, slice(None)), self.fits.instruments
        weighted = instruments * sample.weight_vector()
        on_instruments = (
            weights @ weighted.T @ symmetric_pseudo_inverse(instruments @ weighted.T)[0]
        )
        below, above = (arms.slope_instruments(rows, rows.scores + h) for h in (-_STEP, _STEP))
        return on_instruments @ (below - above) / (2 * _STEP) * self._residuals
