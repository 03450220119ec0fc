"""Series regressions of the transformed outcomes, and the effects that are linear in them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mtereg.arrays import FloatArray, IntArray
from mtereg.inference.sampling import Sampling
from mtereg.numerics.blocks import row_blocks
from mtereg.numerics.linalg import inverse, singular_columns
from mtereg.unconditional.solvers.basis import ScoreBasis
from mtereg.unconditional.solvers.outcomes import Outcomes
from mtereg.unconditional.solvers.take_up import TakeUp


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows as the regressions see them."""

    sampling: Sampling
    take_up: TakeUp
    basis: ScoreBasis
    outcomes: Outcomes

    def row_blocks(self) -> Iterator[slice]:
        return row_blocks(self.sampling.nobs, 4 * (self.basis.width + self.outcomes.width))

    def regressors(self, rows: slice, count: int) -> FloatArray:
        """`count` columns: B, which pools the arms, or [B, (D - 1/2) B], which fits each apart."""
        stage, width = self.take_up.stage, self.basis.width
        values = np.empty((rows.stop - rows.start, count), order="F")
        self.basis.fill(rows, stage.scores[rows], values[:, :width])
        if count > width:
            arm = stage.model.treatment[rows, None] - 0.5
            np.multiply(values[:, :width], arm, out=values[:, width:])
        return values

    def weighted(self, rows: slice, values: FloatArray) -> FloatArray:
        """Some rows' values times their sampling weights."""
        weights = self.sampling.weights
        return values if weights is None else values * weights[rows, None]


@dataclass(frozen=True, eq=False)
class Regression:
    """Least squares of every outcome column on the leading regressors.

    Attributes:
        bread: The inverse of the penalised mean cross-product.
        coefficients: A column per outcome.
        mean_moments: The mean of regressor times residual, which a ridge leaves non-zero.
        derivative: Takes coefficients to those of their derivative in P.
        dependent: Regressors left out because those before them explain them in full.
    """

    bread: FloatArray
    coefficients: FloatArray
    mean_moments: FloatArray
    derivative: FloatArray
    dependent: IntArray


@dataclass(frozen=True, eq=False)
class Contrast:
    """One linear function of a regression's coefficients, for every outcome column.

    Attributes:
        regression: The regression.
        values: The estimates.
        representer: The coefficients of r, for which the estimates are mean(r * outcome).
        effects: For an average of row-level effects, their coefficients on B.
        marginal: Whether that average is over the marginal entrants, not over everybody.
    """

    regression: Regression
    values: FloatArray
    representer: FloatArray
    effects: FloatArray | None = None
    marginal: bool = False


@dataclass(frozen=True, eq=False)
class SeriesFit:
    """E[outcome | P, X] and E[outcome | D, P, X].

    Attributes:
        pooled: The first regression.
        by_arm: The second.
        everybody: The mean of B.
        entrants: Its mean among the marginal entrants.
    """

    pooled: Regression
    by_arm: Regression
    everybody: FloatArray
    entrants: FloatArray

    def policy(self) -> Contrast:
        """The marginal entrants' mean of dE[outcome | P, X]/dP: the paper's T2 / T1."""
        pooled = self.pooled
        return self._average(pooled, pooled.derivative, marginal=True)

    def apparent(self, marginal: bool) -> Contrast:
        """The mean gap between the arms given (P, X), over everybody or over the entrants."""
        width = len(self.everybody)
        return self._average(self.by_arm, np.eye(width, 2 * width, width), marginal)

    def coefficient(self, row: FloatArray) -> Contrast:
        """A fixed combination of the pooled coefficients."""
        return Contrast(self.pooled, row @ self.pooled.coefficients, self.pooled.bread @ row)

    def _average(self, regression: Regression, to_effects: FloatArray, marginal: bool) -> Contrast:
        means = self.entrants if marginal else self.everybody
        effects = to_effects @ regression.coefficients
        representer = regression.bread @ (means @ to_effects)
        return Contrast(regression, means @ effects, representer, effects, marginal)


def fit_series(sample: Sample, penalty: FloatArray) -> SeriesFit:
    """Both regressions for all the outcome columns, in one pass over the rows."""
    width, nobs = sample.basis.width, sample.sampling.nobs
    gram = np.zeros((2 * width, 2 * width))
    cross, entrants = np.zeros((2 * width, sample.outcomes.width)), np.zeros(width)
    for rows in sample.row_blocks():
        regressors = sample.regressors(rows, 2 * width)
        weighted = sample.weighted(rows, regressors)
        gram[:width] += weighted[:, :width].T @ regressors
        cross += weighted.T @ sample.outcomes.rows(rows)
        entrants += sample.take_up.entry[rows] @ weighted[:, :width]
    gram[width:] = np.hstack([gram[:width, width:], gram[:width, :width] / 4])  # (D - 1/2)^2 = 1/4
    gram, cross, derivative = gram / nobs, cross / nobs, sample.basis.derivative
    pooled = _regression(gram[:width, :width], cross[:width], penalty, derivative)
    # This is the average of the two arms' penalties.
    penalty = linalg.block_diag(penalty, penalty / 4)
    by_arm = _regression(gram, cross, penalty, linalg.block_diag(derivative, derivative))
    return SeriesFit(pooled, by_arm, gram[0, :width], entrants / nobs)


def _regression(
    gram: FloatArray, cross: FloatArray, penalty: FloatArray, derivative: FloatArray
) -> Regression:
    penalised = gram + penalty
    dependent = np.array(singular_columns(penalised), dtype=int)
    kept = np.delete(np.arange(len(gram)), dependent)
    bread = np.zeros_like(gram)
    bread[np.ix_(kept, kept)] = inverse(penalised[np.ix_(kept, kept)])
    coefficients = bread @ cross
    return Regression(bread, coefficients, penalty @ coefficients, derivative, dependent)
