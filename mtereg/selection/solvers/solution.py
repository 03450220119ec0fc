"""What the solvers take and return."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

from mtereg.arrays import FloatArray, IntArray
from mtereg.inference.sampling import Sampling
from mtereg.selection.solvers.subgroups import Contradiction

# How the sufficient dose is found, or the grid positions of a given dose or set.
Rule: TypeAlias = Literal["auto", "common", "individual"] | tuple[int, ...]

# The curves in a vector of estimates, in order. The always-observed share comes last.
LOWER, UPPER, SELECTION, SELECTED_MEAN, ZERO_FILLED_MEAN = range(5)
CURVES = 5

# Selection rates closer than this are equal: they differ by rounding alone.
TIE = 1e-12


@dataclass(frozen=True, eq=False)
class Overlap:
    """How well the covariates of the rows near each dose represent everybody.

    Attributes:
        effective_rows: Kish's sample size under the inverse-density weights.
        unsupported: The share of people whose density at the dose was raised to its floor.
    """

    effective_rows: FloatArray
    unsupported: FloatArray


@dataclass(frozen=True, eq=False)
class Findings:
    """What a fit found beside its estimates.

    Attributes:
        sufficient: Grid positions of the sufficient dose or set; empty if it varies by person.
        personal: Each row's sufficient position if it varies by person.
        informative: False if the always-observed share is zero. The bounds are then
            infinite, and zeros stand in for them among the estimates.
        common_share: The share under the best common dose, if the dose varies by person.
        overstated: Under a dose that is assumed common, how far its share exceeds that of the
            held-out personal doses, and the standard error of the gap.
        contradiction: A subgroup in which another dose has the lower selection rate.
        overlap: The diagnostics of a fit with covariates.
    """

    sufficient: tuple[int, ...]
    personal: IntArray | None = None
    informative: bool = True
    common_share: float | None = None
    overstated: tuple[float, float] | None = None
    contradiction: Contradiction | None = None
    overlap: Overlap | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """The curves and the share as one vector, and the means to find its covariance.

    Attributes:
        selection: For some rows, with a column for each dose, the predicted selection rate (or
            zero) and the weight with which a row stands for everybody at that dose.
        without: The values after a jackknife's deletion, where solving again would be slow.
    """

    values: FloatArray
    covariance: Callable[[], FloatArray]
    findings: Findings
    selection: Callable[[slice], tuple[FloatArray, FloatArray]]
    without: Callable[[Sampling], FloatArray] | None = None
