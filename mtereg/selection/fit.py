"""A finished fit: the bounds at each dose, with their covariance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray, IntArray
from mtereg.inference.estimates import Estimates
from mtereg.inference.variance import Variance
from mtereg.selection.solvers.solution import CURVES, LOWER, UPPER, Findings
from mtereg.selection.solvers.windows import Windows
from mtereg.selection.targets.intervals import crossing


@dataclass(frozen=True, eq=False)
class Fit:
    """The estimates; `values`, and their `bias` in small cells, are laid out as in a Solution."""

    windows: Windows
    values: FloatArray
    variance: Variance
    findings: Findings
    bias: FloatArray | None = None

    @property
    def curves(self) -> FloatArray:
        """A row for each curve and a column for each dose."""
        return self.values[:-1].reshape(CURVES, -1)

    @property
    def share(self) -> float:
        return float(self.values[-1])

    @property
    def crossed(self) -> FloatArray:
        """The doses at which the lower bound exceeds the upper."""
        return self.windows.doses[crossing(self.curves[LOWER], self.curves[UPPER])]

    @property
    def estimates(self) -> Estimates:
        return self.variance.estimates(pd.RangeIndex(len(self.values)), self.values)

    def at(self, curves: Sequence[int], positions: IntArray) -> Estimates:
        """Some curves, one after another, at some doses."""
        return self.estimates.at(
            np.add.outer(np.multiply(curves, len(self.curves[0])), positions).ravel()
        )

    def narrowing(self, bounds: Callable[["Fit"], Estimates]) -> FloatArray | float:
        """How far the bias has moved some lower and then upper bounds inwards."""
        if self.bias is None:
            return 0.0
        sides = bounds(replace(self, values=self.bias)).values.reshape(2, -1)
        return np.maximum(sides * [[1], [-1]], 0).ravel()

    def difference_matrix(self, starts: IntArray, ends: IntArray) -> FloatArray:
        """The map from `values` to bounds on the effects of moving between doses, by side."""
        count, pairs = len(self.windows.doses), np.arange(len(starts))
        matrix = np.zeros((2, len(pairs), len(self.values)))
        for side, other in ((LOWER, UPPER), (UPPER, LOWER)):
            matrix[side, pairs, side * count + ends] += starts != ends
            matrix[side, pairs, other * count + starts] -= starts != ends
        return matrix

    def differences(self, starts: IntArray, ends: IntArray) -> Estimates:
        """The lower and then the upper bounds on those effects."""
        matrix = self.difference_matrix(starts, ends).reshape(2 * len(starts), -1)
        return self.estimates.linear(matrix, pd.RangeIndex(len(matrix)))
