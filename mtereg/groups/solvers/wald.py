"""Wald ratios between the cells of binary instruments."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.errors import IdentificationError
from mtereg.inference.linearised import Linearised
from mtereg.inference.sampling import Sampling


class Means(Protocol):
    """The means of Y and D in the compared cells, up to a constant that all cells share."""

    def means(self, sampling: Sampling) -> FloatArray: ...

    def linearised(self, sampling: Sampling) -> Linearised: ...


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

    def linearised(self, sampling: Sampling) -> Linearised:
        """The means, by cell and then response, with their influence values."""
        means, sizes = self._cell_means(sampling)
        scale = np.eye(len(means), self.count) / sizes[:, None]

        def influence(rows: slice) -> FloatArray:
            cells = self.cells[rows]
            values = scale[cells, :, None] * (self.responses[rows] - means[cells])[:, None]
            return values.reshape(len(cells), -1)

        return Linearised(means[: self.count].ravel(), influence)

    def _cell_means(self, sampling: Sampling) -> tuple[FloatArray, FloatArray]:
        """Every cell's means, and its share of the sample."""
        weights = sampling.weight_vector()
        sizes = np.bincount(self.cells, weights)
        if not sizes[: self.count].all():
            raise IdentificationError("A cell of the instruments was empty.")
        sums = np.column_stack([np.bincount(self.cells, weights * v) for v in self.responses.T])
        return sums / np.where(sizes > 0, sizes, 1)[:, None], sizes / sampling.nobs


def wald_ratios(cells: Means, sampling: Sampling) -> FloatArray:
    """(E[Y | cell] - E[Y | base]) / (E[D | cell] - E[D | base]), where the base is cell 0.

    The denominators, which are the shares of compliers, follow the ratios.
    """
    means = cells.means(sampling)
    outcome, take_up = (means[1:] - means[0]).T
    return np.concatenate([outcome / np.where(take_up == 0, np.nan, take_up), take_up])


def linearised_ratios(means: Linearised, values: FloatArray) -> Linearised:
    """The `values` of `wald_ratios` as a function of the cells' means, by the delta method."""
    ratios, take_up = values.reshape(2, -1, 1)
    gaps = np.c_[-np.ones(len(ratios)), np.eye(len(ratios))]
    outcome, treatment = np.kron(gaps, [1, 0]), np.kron(gaps, [0, 1])
    return means.mapped(values, np.vstack([(outcome - ratios * treatment) / take_up, treatment]))
