"""What the solvers take and return."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.inference.linearised import Linearised
from mtereg.inference.sampling import Sampling
from mtereg.numerics.blocks import row_blocks
from mtereg.selection.solvers.rules import Rule
from mtereg.selection.solvers.sample import Sample
from mtereg.selection.solvers.subgroups import Grouping, Violation
from mtereg.selection.solvers.windows import Windows

# The curves in a vector of estimates, in order. The always-observed share comes last.
LOWER, UPPER, SELECTION, SELECTED_MEAN, ZERO_FILLED_MEAN = range(5)
CURVES = 5
TAILS = (np.minimum, np.maximum)  # the lower bound uses min(Y - Q, 0), the upper max(Y - Q, 0)


class Overlap(NamedTuple):
    """How well the covariates of the rows near each dose represent everybody.

    Attributes:
        effective_rows: Kish's sample size under the inverse-density weights.
        unsupported: The share of people whose density at the dose was raised to its floor.
    """

    effective_rows: FloatArray
    unsupported: FloatArray


class SmallCells(NamedTuple):
    """The number of cells, their `CellTable.leverage`, and the bias of each estimate."""

    number: int
    leverage: float
    bias: FloatArray


@dataclass(frozen=True, eq=False)
class Findings:
    """The sufficient doses that a fit used, and its diagnostics.

    Attributes:
        sufficient: Grid positions of the sufficient dose or set; empty if it varies by person.
        by_person: Each row's sufficient position if it varies by person.
        informative: False if the always-observed share is zero. The bounds are then
            infinite, and zeros stand in for them among the estimates.
        common_share: The share under the best common dose, if the dose varies by person.
        common_dose_gap: Under a dose that is assumed common, how far its share exceeds that of the
            held-out personal doses, and the standard error of the gap.
        violation: A subgroup in which another dose has the lower selection rate.
        overlap: The diagnostics of a fit with covariates.
    """

    sufficient: tuple[int, ...]
    by_person: IntArray | None = None
    informative: bool = True
    common_share: float | None = None
    common_dose_gap: tuple[float, float] | None = None
    violation: Violation | None = None
    overlap: Overlap | None = None

    @property
    def is_set(self) -> bool:
        """Whether several doses suffice together, so that the share is a Frechet bound."""
        return len(self.sufficient) > 1

    def positions(self, nobs: int) -> IntArray:
        """The grid position of each row's single sufficient dose."""
        return np.full(nobs, self.sufficient[0]) if self.by_person is None else self.by_person


@dataclass(frozen=True, eq=False)
class Solution:
    """The curves and the always-observed share as one vector, with its influence values.

    Attributes:
        sampling: The weights and clusters, in the solver's order of the rows.
        selection: For a slice of those rows, with a column for each dose: the predicted selection
            rate (or zero), and the Riesz weight with which a row stands for everybody there.
        order: The sample's rows in the solver's order, if that differs.
        with_same_models: The estimates on a resample with the sample's own nuisance models, and
            whether the share is positive there.
    """

    estimates: Linearised
    sampling: Sampling
    findings: Findings
    selection: Callable[[slice], tuple[FloatArray, FloatArray]]
    order: IntArray | None = None
    with_same_models: Callable[[Sampling], tuple[FloatArray, bool]] | None = None

    @property
    def values(self) -> FloatArray:
        return self.estimates.values

    def covariance(self) -> FloatArray:
        """The analytic covariance of the estimates."""
        return self.estimates.covariance(self.sampling)

    def selection_at(self, positions: IntArray) -> FloatArray:
        """The rates and the Riesz weights at some doses for each row, as [2, dose, row]."""
        found = np.empty((2, *positions.shape[::-1]))
        for block in row_blocks(len(positions), len(self.values) // CURVES):
            rows = block if self.order is None else self.order[block]
            for part, values in zip(found, self.selection(block), strict=True):
                part[:, rows] = np.take_along_axis(values, positions[rows], axis=1).T
        return found


@dataclass(frozen=True, eq=False)
class Solver(ABC):
    """A way to estimate the bounds, with the data that it needs for any weights.

    Attributes:
        sample: The rows, sorted by dose.
        grid: The increasing doses that define who is always observed.
        name: One word for a table's footer.
        fits_models: Whether the bounds rest on fitted models of the covariates.
    """

    sample: Sample
    grid: FloatArray
    name: ClassVar[str]
    fits_models: ClassVar[bool] = False

    def __getstate__(self) -> dict[str, Any]:
        """Leave cached tables out of pickles: they are as large as the sample."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @abstractmethod
    def solve(self, windows: Windows, sampling: Sampling, rule: Rule) -> Solution:
        """The estimates at the windows' doses, on the sample or on a resample."""

    @property
    def label(self) -> str:
        """The summary's words for the method."""
        return self.name

    @property
    def refits_draws(self) -> bool:
        """Whether a bootstrap draw fits any nuisance models again."""
        return True

    def subgroups(self, rule: Rule) -> tuple[Grouping, ...]:
        """The subgroups in which the data could contradict the sufficient doses."""
        return ()

    def small_cells(self, rule: Rule, values: FloatArray) -> SmallCells | None:
        """What noise within cells does to these estimates, if that may matter."""
        return None

    def smooths_arms(self, windows: Windows) -> bool:
        """Whether the arms of a discrete treatment are modelled as a smooth dose."""
        return False
