"""The second stage: two ridge series regressions, each with a block of terms per group."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.errors import IdentificationError, IdentificationWarning
from mtereg.groups.solvers.mixture import Choices, Columns
from mtereg.groups.solvers.stages import Stage
from mtereg.groups.solvers.terms import GroupTerms
from mtereg.inference.sampling import Sampling
from mtereg.numerics.blocks import row_blocks
from mtereg.numerics.linalg import symmetric_pseudo_inverse


@dataclass(frozen=True, eq=False)
class Series:
    """(1 - D) Y and D Y on [pi_j r_j(X, P_j)], equations 3.3 to 3.5 of Hoshino and Yanagi (2022).

    Attributes:
        outcome: Y.
        treatment: D.
        covariates: X.
        terms: Each group's r_j.
        ridge: The penalty on the squared spline coefficients, against the sum of squares.
        centred: Whether Y's mean is taken out first. Otherwise the level of Y is multiplied by
            the noise in D, and a constant added to Y changes the estimates.
    """

    outcome: FloatArray
    treatment: FloatArray
    covariates: Columns
    terms: tuple[GroupTerms, ...]
    ridge: float
    centred: bool

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of the coefficients: arms, groups, terms."""
        return 2, len(self.terms), self.covariates.width + self.terms[0].spline_width

    @property
    def penalty(self) -> FloatArray:
        """The diagonal that is added to each arm's mean cross-product."""
        penalty = np.zeros(self.shape[1:])
        penalty[:, self.covariates.width :] = self.ridge / len(self.outcome)
        return penalty.ravel()

    def blocks(self) -> Iterator[slice]:
        return row_blocks(len(self.outcome), 4 * int(np.prod(self.shape)))

    def fit(self, stage: Stage, sampling: Sampling) -> "SeriesFit":
        """Solve both regressions."""
        centre = float(sampling.mean(self.outcome)) if self.centred else 0.0
        weights = sampling.weight_vector() / sampling.nobs
        width = len(self.penalty)
        gram, cross = np.array([np.diag(self.penalty)] * 2), np.zeros((2, width, 1))
        means = np.zeros(self.covariates.width)
        for rows in self.blocks():
            means += weights[rows] @ self.covariates.rows(rows)
            regressors = self.regressors(rows, stage.choices(rows))
            weighted = regressors.transpose(0, 2, 1) * weights[rows]
            gram += weighted @ regressors
            cross += weighted @ self.responses(rows, centre)[:, :, None]
        # The splines span p, so without a penalty they overlap the constant's term.
        bread = np.array([symmetric_pseudo_inverse(matrix)[0] for matrix in gram])
        if lost := self.unidentified(gram):
            raise IdentificationError(
                f"The outcome regressions cannot separate the terms of group {lost[0]}. Its "
                "score varies too little given the covariates, overall or within a rare "
                "category. Use fewer knots, covariates or groups, or a larger ridge."
            )
        solution = (bread @ cross)[:, :, 0]
        return SeriesFit(self, stage, sampling, centre, means, solution, gram, bread)

    def regressors(self, rows: slice, choices: Choices) -> FloatArray:
        """Both regressions' columns: arms, rows, columns."""
        covariates = self.covariates.rows(rows)
        groups = zip(self.terms, choices.scores, choices.shares, strict=True)
        blocks = [terms.values(covariates, p) * share[:, None] for terms, p, share in groups]
        return np.concatenate(blocks, axis=2)

    def responses(self, rows: slice, centre: float) -> FloatArray:
        treatment = self.treatment[rows]
        return np.array([1 - treatment, treatment]) * (self.outcome[rows] - centre)

    def unidentified(self, gram: FloatArray) -> list[int]:
        """The groups, from 1, whose curves depend on the choice of generalised inverse."""
        width, groups = self.covariates.width, []
        projection = np.array([symmetric_pseudo_inverse(matrix)[0] @ matrix for matrix in gram])
        lost = (np.eye(projection.shape[1]) - projection).reshape(*self.shape, -1)
        for j, terms in enumerate(self.terms):
            points = np.concatenate([np.zeros(width), terms.knots, [1.0]])
            covariates = np.eye(len(points), width)
            covariates[:, 0] = 1
            if np.abs(terms.slopes(covariates, points) @ lost[:, j]).max() > 1e-3:
                groups.append(j + 1)
        return groups


@dataclass(frozen=True, eq=False)
class SeriesFit:
    """The solved regressions.

    Attributes:
        centre: What was subtracted from Y.
        means: The covariates' means.
        solution: Each arm's coefficients, for Y less `centre`.
        gram: Each arm's mean cross-product, penalty included.
        bread: Its inverse.
    """

    series: Series
    stage: Stage
    sampling: Sampling
    centre: float
    means: FloatArray
    solution: FloatArray
    gram: FloatArray
    bread: FloatArray

    @property
    def coefficients(self) -> FloatArray:
        """The coefficients for Y itself: arms, groups, terms."""
        coefficients = self.solution.reshape(self.series.shape).copy()
        coefficients[:, :, 0] += self.centre
        return coefficients

    @property
    def parameters(self) -> FloatArray:
        """The coefficients of the first stage and of the second, then the covariates' means."""
        return np.concatenate([self.stage.coefficients, self.coefficients.ravel(), self.means])

    def notes(self) -> Iterator[IdentificationWarning]:
        """A warning for each curve that the penalty fills in, because the data cannot."""
        for group in self.series.unidentified(self.gram - np.diag(self.series.penalty)):
            yield IdentificationWarning(
                f"The data do not identify the curve of group {group}: its score takes too few "
                "values, or follows another group's. The ridge fills the gap, and the errors do "
                "not show it. Use fewer knots or groups."
            )

    def refit(self, sampling: Sampling) -> "SeriesFit":
        """Both stages on a bootstrap resample, with the knots held fixed."""
        return self.series.fit(self.stage.refit(sampling), sampling)

    def influence(self, rows: slice) -> FloatArray:
        """The influence values of `parameters`, from the sandwich of both stages together."""
        first = self.stage.influence(rows)
        regressors = self.series.regressors(rows, self.stage.choices(rows))
        moments = regressors * self._residuals(rows, regressors)[:, :, None]
        moments -= (self.series.penalty * self.solution)[:, None, :]
        moments += first @ self._first_stage_effect.transpose(0, 2, 1)
        return np.hstack(
            [first, *(moments @ self.bread), self.series.covariates.rows(rows) - self.means]
        )

    def _residuals(self, rows: slice, regressors: FloatArray) -> FloatArray:
        fitted = (regressors @ self.solution[:, :, None])[:, :, 0]
        return self.series.responses(rows, self.centre) - fitted

    @cached_property
    def _first_stage_effect(self) -> FloatArray:
        """The derivative of each arm's mean normal equations in the first stage's coefficients."""
        series, width = self.series, len(self.stage.coefficients)
        solution = self.solution.reshape(*series.shape, 1)
        weights = self.sampling.weight_vector() / self.sampling.nobs
        through_terms = np.zeros((*series.shape, width))
        through_fit = np.zeros((*self.solution.shape, width))
        for rows in series.blocks() if width else ():
            choices = self.stage.choices(rows, gradients=True)
            covariates, regressors = series.covariates.rows(rows), series.regressors(rows, choices)
            residuals = (self._residuals(rows, regressors) * weights[rows])[:, :, None]
            fit_gradient = np.zeros((2, len(covariates), width))
            for j, terms in enumerate(series.terms):
                scores, shares = choices.scores[j], choices.shares[j, :, None]
                for change, gradient in (
                    (terms.slopes(covariates, scores) * shares, choices.score_gradients[j]),
                    (terms.values(covariates, scores), choices.share_gradients[j]),
                ):
                    through_terms[:, j] += (change * residuals).transpose(0, 2, 1) @ gradient
                    fit_gradient += change @ solution[:, j] * gradient
            through_fit += (regressors.transpose(0, 2, 1) * weights[rows]) @ fit_gradient
        return through_terms.reshape(through_fit.shape) - through_fit
