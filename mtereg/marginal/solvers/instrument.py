"""What the instruments offer at given covariates: how many scores, and whether any is 0 or 1."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mtereg.arrays import BoolArray, FloatArray, IntArray
from mtereg.diagnostics.thresholds import FEW_ROWS
from mtereg.numerics.counts import tally
from mtereg.propensity.separation import Separation

MANY_VALUES = 64  # more values than any curve has parameters
MANY_COLUMNS = 10  # as with a dummy for each judge
# Our choice: the rarest values, up to this share of the rows, may be imputed and identify little.
STRAY = 0.05


def common_values(counts: IntArray) -> IntArray:
    """The codes that are not stray, given how many rows hold each. The commonest is first."""
    order = np.argsort(-counts, kind="stable")
    rarer = counts[order][::-1].cumsum()[::-1]
    return order[rarer >= max(FEW_ROWS, STRAY * counts.sum())]


@dataclass(frozen=True, eq=False)
class Instrument:
    """The values of the instruments, as far as they identify a curve.

    Attributes:
        codes: Each row's value, or None if there are MANY_VALUES. Values that differ by rounding
            error or jitter share a code, and so may stray rows with values of their own.
        hand_built: Whether some columns were built by hand from an instrument and the covariates.
        separated: The rows whose treatment the first stage predicts perfectly.
        separated_by_instrument: Those of them for which other values of the instruments would leave
            it open.
        one_arm_only: Those of them whose covariates only one arm has.
        separation: What separates them, for a first stage that is to set them aside.
        has_cutoff: Whether a covariate decides the instrument, as in a fuzzy discontinuity.
        counts: How many rows each row stands for, or None for one.
    """

    codes: IntArray | None
    hand_built: bool
    treatment: FloatArray
    separated: BoolArray
    separated_by_instrument: BoolArray
    one_arm_only: BoolArray
    separation: Separation | None = None
    has_cutoff: bool = False
    counts: IntArray | None = None

    @cached_property
    def interior_values(self) -> int:
        """How many values give a score strictly between 0 and 1; stray rows make none."""
        if self.codes is None:
            return MANY_VALUES
        counts = tally(self.codes, self.counts, ~self.separated)
        common = len(common_values(counts))
        least = 1 if self.separated_by_instrument.any() else 2
        return max(common, min(int(np.count_nonzero(counts)), least))

    @cached_property
    def reaches_end(self) -> tuple[bool, bool]:
        """Whether some value gives a score of 0, and whether one gives a score of 1."""
        rows = self.separated_by_instrument
        if self.codes is not None:
            rows = rows & (np.bincount(self.codes, ~self.separated) == 0)[self.codes]
        arms = self.treatment[rows]
        return bool((arms == 0).any()), bool((arms == 1).any())

    @property
    def values(self) -> int:
        """The number of scores at given covariates."""
        return self.interior_values + sum(self.reaches_end)

    def arm_values(self, arm: int) -> int:
        """The number of scores at which the untreated (0) or the treated (1) are seen."""
        return self.interior_values + self.reaches_end[arm]
