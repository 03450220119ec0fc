"""What the instruments offer at given covariates: how many scores, and whether any is 0 or 1."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mtereg.arrays import BoolArray, FloatArray, IntArray

MANY = 64  # more values than any curve has parameters
MANY_COLUMNS = 10  # as with a dummy for each judge
FEW_ROWS = 10
_STRAY = 0.005  # a share of the rows


@dataclass(frozen=True, eq=False)
class Instrument:
    """The values of the instruments, as far as they identify a curve.

    Attributes:
        codes: Each row's value, or None if there are MANY.
        built: Whether some columns were built by hand from an instrument and the covariates.
        certain: The rows whose treatment is certain.
        decided: Those of them for which other values of the instruments would leave it open.
        fixed: Those of them whose covariates only one arm has.
    """

    codes: IntArray | None
    built: bool
    treatment: FloatArray
    certain: BoolArray
    decided: BoolArray
    fixed: BoolArray

    @cached_property
    def open_values(self) -> int:
        """How many values leave the treatment open; a few stray rows do not make one."""
        if self.codes is None:
            return MANY
        counts = np.sort(np.bincount(self.codes[~self.certain]))
        common = np.count_nonzero(counts.cumsum() >= max(FEW_ROWS, _STRAY * counts.sum()))
        return int(max(common, min(np.count_nonzero(counts), 2 - self.decided.any())))

    @cached_property
    def decides(self) -> tuple[bool, bool]:
        """Whether some value gives a score of 0, and whether one gives a score of 1."""
        rows = self.decided
        if self.codes is not None:
            rows = rows & (np.bincount(self.codes, ~self.certain) == 0)[self.codes]
        arms = self.treatment[rows]
        return bool((arms == 0).any()), bool((arms == 1).any())

    @property
    def values(self) -> int:
        """The number of scores at given covariates."""
        return self.open_values + sum(self.decides)

    def arm_values(self, arm: int) -> int:
        """The number of scores at which the untreated (0) or the treated (1) are seen."""
        return self.open_values + self.decides[arm]
