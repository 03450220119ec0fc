"""Kernel windows: the rows near each dose, and their weights."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.errors import DataError
from mtereg.selection.solvers.labels import DoseLabels


@dataclass(frozen=True, eq=False)
class Windows:
    """Doses with an Epanechnikov kernel around each, or an indicator for a discrete treatment.

    Attributes:
        doses: The increasing grid, followed by any other doses at which bounds are wanted.
        bandwidths: The half-width of each window, or None for a discrete treatment.
        size: The length of the grid. Only the grid defines who is always observed.
    """

    doses: FloatArray
    bandwidths: FloatArray | None
    size: int

    @classmethod
    def of(cls, doses: FloatArray, bandwidth: float | None) -> "Windows":
        """Windows of one width around the doses of a grid."""
        widths = None if bandwidth is None else np.full(len(doses), bandwidth)
        return cls(doses, widths, len(doses))

    @property
    def grid(self) -> FloatArray:
        return self.doses[: self.size]

    @property
    def radii(self) -> FloatArray:
        """The bandwidths, as zeros for a discrete treatment."""
        return np.zeros(len(self.doses)) if self.bandwidths is None else self.bandwidths

    def kernel(self, dose: FloatArray, columns: IntArray | slice = slice(None)) -> FloatArray:
        """K_h(D - d) = 0.75 max(1 - ((D - d) / h)^2, 0) / h, with a column for each dose d."""
        distance = dose[:, None] - self.doses[columns]
        if self.bandwidths is None:
            return (distance == 0).astype(float)
        widths = self.bandwidths[columns]
        distance /= widths
        return np.maximum(1 - distance * distance, 0) * (0.75 / widths)

    def local_weights(
        self, sorted_dose: FloatArray, weights: FloatArray
    ) -> Iterator[tuple[slice, FloatArray]]:
        """For each dose in turn, the rows in its window and their weights times the kernel."""
        for j, rows in enumerate(self.row_slices(sorted_dose)):
            if self.bandwidths is None:
                yield rows, weights[rows]
            else:
                yield rows, weights[rows] * self.kernel(sorted_dose[rows], slice(j, j + 1))[:, 0]

    def row_slices(self, sorted_dose: FloatArray) -> list[slice]:
        """The rows in each window, given doses in increasing order."""
        closed, low, high = (
            self.bandwidths is None,
            self.doses - self.radii,
            self.doses + self.radii,
        )
        starts = np.searchsorted(sorted_dose, low, "left" if closed else "right")
        stops = np.searchsorted(sorted_dose, high, "right" if closed else "left")
        return [slice(start, max(start, stop)) for start, stop in zip(starts, stops, strict=True)]


def require_selected(observed: FloatArray, windows: Windows, labels: DoseLabels) -> None:
    """Refuse doses that lack outcomes, given their weight with a row for each fold."""
    empty = (observed > 0).sum(axis=0) < min(len(observed), 2)
    if empty.any():
        where = " outside one fold" if len(observed) > 1 else ""
        raise DataError(
            f"No outcome is observed{where} at dose {labels.listing(windows.doses[empty])}. "
            "Leave it out of grid=."
        )
