"""A finished fit: the bounds at each dose, with their covariance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray, IntArray
from mtereg.inference.estimates import Estimates
from mtereg.inference.variance import Variance
from mtereg.selection.estimator import Estimator
from mtereg.selection.settings import require_data
from mtereg.selection.solvers.solution import CURVES, LOWER, UPPER, Findings, SmallCells
from mtereg.selection.solvers.windows import Windows
from mtereg.selection.targets.intervals import bounds_cross


@dataclass(frozen=True, eq=False)
class Fit:
    """The estimates of an estimator. `values` holds the curves in turn, and then the share."""

    estimator: Estimator
    windows: Windows
    values: FloatArray
    variance: Variance
    findings: Findings
    small_cells: SmallCells | None

    @classmethod
    def of(cls, estimator: Estimator, extra: FloatArray | None = None) -> "Fit":
        """Estimate the bounds on the grid, and then at any `extra` doses."""
        grid = estimator.grid
        doses = grid if extra is None else np.append(grid, extra)
        widths = None if estimator.bandwidth is None else estimator.bandwidth.at(doses)
        pilot = Windows(doses, widths, len(grid))
        require_data(estimator.sample, pilot, estimator.treatment)
        windows = estimator.choose_windows(pilot)
        solution = estimator.solve(windows)
        variance, findings = estimator.variance(solution, pilot, windows), solution.findings
        if extra is None:
            findings = replace(findings, violation=estimator.violation(solution, variance))
        small_cells = None
        if findings.informative:
            small_cells = estimator.solver.small_cells(estimator.rule, solution.values)
        return cls(estimator, windows, solution.values, variance, findings, small_cells)

    @property
    def curves(self) -> FloatArray:
        """A row for each curve and a column for each dose."""
        return self.values[:-1].reshape(CURVES, -1)

    @property
    def share(self) -> float:
        """The always-observed share."""
        return float(self.values[-1])

    @property
    def crossed(self) -> FloatArray:
        """The doses at which the lower bound exceeds the upper."""
        return self.windows.doses[bounds_cross(self.curves[LOWER], self.curves[UPPER])]

    @property
    def estimates(self) -> Estimates:
        return self.variance.estimates(pd.RangeIndex(len(self.values)), self.values)

    def at(self, curves: Sequence[int], positions: IntArray) -> Estimates:
        """Some curves, one after another, at some doses."""
        starts = np.multiply(curves, len(self.windows.doses))
        return self.estimates.at(np.add.outer(starts, positions).ravel())

    def inward_bias(self, bounds: Callable[["Fit"], Estimates]) -> FloatArray | float:
        """How far the bias of small cells has moved some lower and then upper bounds inwards."""
        if self.small_cells is None:
            return 0.0
        sides = bounds(replace(self, values=self.small_cells.bias)).values.reshape(2, -1)
        return np.maximum(sides * [[1], [-1]], 0).ravel()

    def effect_matrix(self, pairs: IntArray) -> FloatArray:
        """The map from `values` to `effect_bounds`, indexed [side, pair, estimate]."""
        count, rows, (starts, ends) = len(self.windows.doses), np.arange(len(pairs)), pairs.T
        matrix = np.zeros((2, len(pairs), len(self.values)))
        for side, other in ((LOWER, UPPER), (UPPER, LOWER)):
            matrix[side, rows, side * count + ends] += starts != ends
            matrix[side, rows, other * count + starts] -= starts != ends
        return matrix

    def effect_bounds(self, pairs: IntArray) -> Estimates:
        """The lower and then the upper bounds on E[Y(d1) - Y(d0)], for positions (d0, d1)."""
        matrix = self.effect_matrix(pairs).reshape(2 * len(pairs), -1)
        return self.estimates.linear(matrix, pd.RangeIndex(len(matrix)))
