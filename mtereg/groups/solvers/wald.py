"""Wald ratios between the cells of binary instruments."""

from dataclasses import dataclass

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.errors import IdentificationError
from mtereg.inference.sampling import Sampling


@dataclass(frozen=True, eq=False)
class WaldRatios:
    """(E[Y | cell] - E[Y | base]) / (E[D | cell] - E[D | base]) for several cells.

    Attributes:
        responses: Y and D, side by side.
        cells: Each row's cell: 0 for the base, 1 to `count` for the others, and `count + 1`
            for rows that are in none.
        count: The number of ratios.
    """

    responses: FloatArray
    cells: IntArray
    count: int

    def values(self, sampling: Sampling) -> FloatArray:
        """The ratios and then their denominators, the shares of compliers."""
        means, _ = self._cell_means(sampling)
        outcome, take_up = (means[1:] - means[0]).T
        return np.concatenate([outcome / take_up, take_up])

    def take_up(self, sampling: Sampling) -> FloatArray:
        """The denominators alone, which may be zero."""
        means, _ = self._cell_means(sampling)
        return means[1:, 1] - means[0, 1]

    def covariance(self, sampling: Sampling) -> FloatArray:
        """That of `values`, by the delta method."""
        means, sizes = self._cell_means(sampling)
        ratios, take_up = self.values(sampling).reshape(2, -1)
        signs = np.vstack([-np.ones(self.count), np.eye(self.count)]) / sizes[:, None]
        signs, means = np.vstack([signs, np.zeros(self.count)]), np.vstack([means, np.zeros(2)])

        def influence(rows: slice) -> FloatArray:
            cells = self.cells[rows]
            outcome, treatment = (self.responses[rows] - means[cells]).T[:, :, None]
            sign = signs[cells]
            return np.hstack([sign * (outcome - ratios * treatment) / take_up, sign * treatment])

        return sampling.covariance(influence)

    def _cell_means(self, sampling: Sampling) -> tuple[FloatArray, FloatArray]:
        weights = sampling.weight_vector()
        sums = [
            np.bincount(self.cells, weights * values, self.count + 2)[:-1]
            for values in (1.0, *self.responses.T)
        ]
        if not sums[0].all():
            raise IdentificationError("A cell of the instruments was empty.")
        return np.column_stack(sums[1:]) / sums[0][:, None], sums[0] / sampling.nobs
