"""How the policy moves each person's propensity score."""

from dataclasses import dataclass

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.errors import IdentificationError
from mtereg.inference.sampling import Sampling
from mtereg.numerics.links import Link
from mtereg.propensity.index import IndexStage


@dataclass(frozen=True, eq=False)
class Shift:
    """The policy's effect on the first-stage regressors: g(W) dW/dz = slopes @ loadings.

    Attributes:
        slopes: The derivative of each column that holds the instrument, times g(W).
        loadings: Those columns in the coordinates of the regressors.
    """

    slopes: FloatArray
    loadings: FloatArray


@dataclass(frozen=True, eq=False)
class TakeUp:
    """The first stage and its derivative along the policy (Proposition 2).

    Attributes:
        stage: The fitted P = F(W'a).
        link: F.
        shift: The policy.
        density: F'(W'a) for each row.
        derivative: The average of g(W) dP/dz, the paper's T1.
        entry: g(W) dP/dz over its average: each row's weight among the marginal entrants.
    """

    stage: IndexStage
    link: Link
    shift: Shift
    density: FloatArray
    derivative: float
    entry: FloatArray

    def entry_gradient(self, rows: slice, values: FloatArray) -> FloatArray:
        """The sum over some rows of d entry / da times `values`, holding the average fixed."""
        curved = self.entry[rows] * self.link.log_pdf_slope(self.stage.index[rows])
        direct = self.shift.slopes[rows] * (self.density[rows] / self.derivative)[:, None]
        regressors = self.stage.model.regressors.rows(rows)
        return (regressors * curved[:, None]).T @ values + self.shift.loadings.T @ (
            direct.T @ values
        )

    def std_error(self, sampling: Sampling) -> float:
        """The analytic error of `derivative`, for a fit that finds no other errors."""
        stage, weights = self.stage, sampling.weight_vector()[:, None]
        blocks = stage.model.regressors.row_blocks()
        gradient = sum(self.entry_gradient(rows, weights[rows]) for rows in blocks) / sampling.nobs
        relative = sampling.covariance(
            lambda rows: self.entry[rows, None] - 1 + stage.moments(rows) @ (stage.bread @ gradient)
        )
        return abs(self.derivative) * float(np.sqrt(relative[0, 0]))

    def score_gradient(self, rows: slice) -> FloatArray:
        """dP/da for some rows."""
        return self.stage.model.regressors.rows(rows) * self.density[rows, None]


def take_up(stage: IndexStage, link: Link, shift: Shift, sampling: Sampling) -> TakeUp:
    """Differentiate a fitted first stage along a policy."""
    density = link.pdf(stage.index)
    response = density * (shift.slopes @ (shift.loadings @ stage.coefficients))
    derivative = float(sampling.mean(response))
    if abs(derivative) <= 1e-10 * float(sampling.mean(np.abs(response))):
        raise IdentificationError(
            "The policy leaves the share treated unchanged, so there is no effect per unit of "
            "take-up. Shift another instrument, or change shift_by=."
        )
    return TakeUp(stage, link, shift, density, derivative, response / derivative)
