"""Which rows speak for each dose, and with what weight."""

from dataclasses import dataclass

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.errors import DataError
from mtereg.selection.solvers.labels import Labels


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

    @property
    def grid(self) -> FloatArray:
        return self.doses[: self.size]

    @property
    def reach(self) -> FloatArray:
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

    def column(self, dose: FloatArray, position: int) -> FloatArray:
        """The kernel of one dose."""
        return self.kernel(dose, slice(position, position + 1))[:, 0]

    def spans(self, sorted_dose: FloatArray) -> list[slice]:
        """The rows in each window, given doses in increasing order."""
        closed = self.bandwidths is None
        starts = np.searchsorted(
            sorted_dose, self.doses - self.reach, "left" if closed else "right"
        )
        stops = np.searchsorted(sorted_dose, self.doses + self.reach, "right" if closed else "left")
        return [slice(start, max(start, stop)) for start, stop in zip(starts, stops, strict=True)]


def require_selected(seen: FloatArray, windows: Windows, labels: Labels) -> None:
    """Refuse doses that lack outcomes, given their weight with a row for each fold."""
    empty = (seen > 0).sum(axis=0) < min(len(seen), 2)
    if empty.any():
        where = " outside one fold" if len(seen) > 1 else ""
        raise DataError(
            f"No outcome is observed{where} at dose {labels.listing(windows.doses[empty])}. "
            "Leave it out of grid=."
        )
