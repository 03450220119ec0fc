"""What every model of the type provides, and the subgroups that it can describe."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mtereg.arrays import BoolArray, FloatArray
from mtereg.distribution.solvers.binning import Ecdf
from mtereg.distribution.solvers.pairs import CellLaw, JointLaw
from mtereg.errors import OptionError
from mtereg.inference.sampling import Sampling


@dataclass(frozen=True)
class Subgroup:
    """People in one arm, or with low < outcome-side proxy <= high. None sets no condition."""

    treated: bool | None = None
    limits: tuple[float, float] | None = None

    @property
    def is_everybody(self) -> bool:
        return self == Subgroup()

    @property
    def arms(self) -> BoolArray:
        """Whether the untreated belong, and whether the treated do."""
        return np.array([self.treated is not True, self.treated is not False])

    def bins(self, ranges: FloatArray) -> BoolArray:
        """Which bins of the proxy belong, given their lowest and highest values [bin, 2]."""
        low, high = self.limits or (-np.inf, np.inf)
        inside = (ranges[:, 0] > low) & (ranges[:, 1] <= high)
        if not (inside | (ranges[:, 1] <= low) | (ranges[:, 0] > high)).all():
            cuts = ", ".join(f"{limit:g}" for limit in (low, high) if np.isfinite(limit))
            raise OptionError(
                "The limits of x must be edges of its bins. Fit again with cut points that "
                f'include them, as in bins={{"x": [..., {cuts}, ...]}}.'
            )
        return inside


class CellSolution(Protocol):
    """A model of the type in one covariate cell. Its parameters are one vector."""

    @property
    def nobs(self) -> int:
        """The cell's number of rows."""

    @property
    def parameters(self) -> FloatArray:
        """The parameters of the full sample."""

    def refit(self, resample: Sampling, search: bool) -> FloatArray:
        """The parameters on a resample, from those of the full sample and, if `search`, others."""

    def law(self, sampling: Sampling, parameters: FloatArray, subgroup: Subgroup) -> CellLaw:
        """The joint law of the outcomes in a subgroup of the cell."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The models of the cells, whose parameters are one vector so that draws can keep them."""

    outcome: tuple[Ecdf, ...]
    cells: tuple[CellSolution, ...]

    @property
    def parameters(self) -> FloatArray:
        """The parameters of the full sample."""
        return np.concatenate([cell.parameters for cell in self.cells])

    def refit(self, resample: Sampling) -> FloatArray:
        """The parameters on a resample."""
        parameters = self.parameters
        search = not resample.is_deletion  # a deletion's optimum is next to the full sample's
        for cell, part, at in self._occupied_cells(resample):
            parameters[at] = cell.refit(part, search)
        return parameters

    def law(self, sampling: Sampling, parameters: FloatArray, subgroup: Subgroup) -> JointLaw:
        """The joint law of the outcomes in a subgroup."""
        cells = self._occupied_cells(sampling)
        laws = (cell.law(part, parameters[at], subgroup) for cell, part, at in cells)
        return JointLaw(self.outcome, tuple(laws), sampling)

    def _occupied_cells(self, sampling: Sampling) -> Iterator[tuple[CellSolution, Sampling, slice]]:
        """The cells that have any weight, with their rows' weights and their parameters' slice."""
        rows = at = slice(0, 0)
        for cell in self.cells:
            rows = slice(rows.stop, rows.stop + cell.nobs)
            at = slice(at.stop, at.stop + len(cell.parameters))
            weights = None if sampling.weights is None else sampling.weights[rows]
            if weights is None or weights.any():
                yield cell, Sampling(cell.nobs, weights), at
