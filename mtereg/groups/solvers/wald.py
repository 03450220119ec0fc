"""Wald ratios between the cells of binary instruments."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.errors import IdentificationError
from mtereg.groups.solvers.adjusted import AdjustedMeans
from mtereg.inference.sampling import Sampling


@dataclass(frozen=True, eq=False)
class CellMeans:
    """The means of Y and D in the instruments' cells.

    Attributes:
        responses: Y and D, side by side.
        cells: Each row's combination of the instruments, numbered from 0.
        count: How many of them, from 0, are compared.
    """

    responses: FloatArray
    cells: IntArray
    count: int

    def means(self, sampling: Sampling) -> FloatArray:
        return self._cell_means(sampling)[0][: self.count]

    def influence(self, sampling: Sampling) -> Callable[[slice], FloatArray]:
        """For some rows, the influence values of the means: rows, cells, responses."""
        means, sizes = self._cell_means(sampling)
        scale = np.eye(len(means), self.count) / sizes[:, None]

        def influence(rows: slice) -> FloatArray:
            cells = self.cells[rows]
            return scale[cells, :, None] * (self.responses[rows] - means[cells])[:, None]

        return influence

    def _cell_means(self, sampling: Sampling) -> tuple[FloatArray, FloatArray]:
        weights = sampling.weight_vector()
        sizes = np.bincount(self.cells, weights)
        if not sizes[: self.count].all():
            raise IdentificationError("A cell of the instruments was empty.")
        sums = np.column_stack([np.bincount(self.cells, weights * v) for v in self.responses.T])
        return sums / np.where(sizes > 0, sizes, 1)[:, None], sizes / sampling.nobs


@dataclass(frozen=True, eq=False)
class WaldRatios:
    """(E[Y | cell] - E[Y | base]) / (E[D | cell] - E[D | base]), where the base is cell 0."""

    cells: CellMeans | AdjustedMeans

    def values(self, sampling: Sampling) -> FloatArray:
        """The ratios and then their denominators, the shares of compliers."""
        means = self.cells.means(sampling)
        outcome, take_up = (means[1:] - means[0]).T
        return np.concatenate([outcome / np.where(take_up == 0, np.nan, take_up), take_up])

    def covariance(self, sampling: Sampling, values: FloatArray) -> FloatArray:
        """That of the `values`, by the delta method."""
        (ratios, take_up), of_means = values.reshape(2, -1), self.cells.influence(sampling)

        def influence(rows: slice) -> FloatArray:
            means = of_means(rows)
            outcome, treatment = (means[:, 1:] - means[:, :1]).transpose(2, 0, 1)
            return np.hstack([(outcome - ratios * treatment) / take_up, treatment])

        return sampling.covariance(influence)
