"""The rows of a fit. Those that are alike in all but the outcome are worked on once."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray, IntArray
from mtereg.marginal.solvers.sample import Rows, Sample
from mtereg.marginal.targets.weights import FixedPoint, Threshold
from mtereg.numerics.blocks import row_blocks
from mtereg.propensity.index import IndexStage
from mtereg.propensity.stage import exact

ByRow: TypeAlias = Callable[[Any], FloatArray]  # from a slice or positions to a row for each

FEW_CELLS = 20  # up to which each cell gets a step of its own; a convention of this package
_MAX_GROUPS = 2_000  # beyond which the search for equal rows is given up, to save time


def cell_codes(columns: Iterable[FloatArray], most: int = _MAX_GROUPS) -> IntArray | None:
    """A code for each combination of values, in order of appearance; None beyond `most`."""
    codes: IntArray = np.zeros(1, dtype=int)
    for column in columns:
        if len(pd.unique(column[: 4 * most])) > 2 * most:
            return None
        own, values = pd.factorize(column)
        # Equal inputs to a transform such as poly() can differ in their last digits.
        merged, values = pd.factorize(np.round(values / (np.abs(values).max() or 1), 12))
        codes, joint = pd.factorize(codes * len(values) + merged[own])
        if len(joint) > most:
            return None
    return codes


@dataclass(frozen=True, eq=False)
class Groups:
    """Each row's group, and one row of each group. Without few groups, each row is its own."""

    codes: IntArray
    rows: IntArray

    @classmethod
    def of(cls, codes: IntArray | None, nobs: int) -> "Groups":
        if codes is None:
            return cls(np.arange(nobs), np.arange(nobs))
        codes, rows = np.broadcast_to(codes, nobs), np.empty(codes.max() + 1, dtype=int)
        rows[codes] = np.arange(nobs)
        return cls(codes, rows)

    def sums(self, values: FloatArray) -> FloatArray:
        """The total of the values in each group."""
        return np.bincount(self.codes, values).astype(float, copy=False)

    def tabulated(self, function: ByRow) -> ByRow:
        """A function of the rows that is constant in each group, evaluated once for each."""
        if len(self.rows) == len(self.codes):
            return function
        table = function(self.rows)
        return lambda rows: table[self.codes[rows]]


class Endpoint(NamedTuple):
    """A point of the u axis for each row, and its derivative in the first stage's coefficients."""

    points: FloatArray
    jacobian: FloatArray | None = None


@dataclass(frozen=True, eq=False)
class GroupedSample(Sample):
    """A sample with its cells, which are the combinations of the covariates and instruments.

    Its basis is the constant, so a threshold's integral is the threshold itself.

    Attributes:
        cells: The code of each row's cell, or None if there are many.
    """

    stage: IndexStage
    cells: IntArray | None = None

    @property
    def nobs(self) -> int:
        return self.sampling.nobs

    @property
    def n_instruments(self) -> int:
        """The first stage's coefficients beyond those of the covariates."""
        return len(self.stage.coefficients) - self.columns.n_covariates

    @property
    def has_covariates(self) -> bool:
        return self.columns.n_covariates > 1

    @property
    def has_few_cells(self) -> bool:
        return self.cells is not None and bool(self.cells.max() < FEW_CELLS)

    @cached_property
    def shares(self) -> FloatArray:
        """The weights, summing to one."""
        return self.weight_vector() / self.nobs

    @cached_property
    def outcome_mean(self) -> float:
        return float(self.shares @ self.columns.outcome)

    @cached_property
    def outcome_sd(self) -> float:
        return float(np.sqrt(self.shares @ (self.columns.outcome - self.outcome_mean) ** 2))

    @cached_property
    def standardised(self) -> FloatArray:
        """The outcome in standard deviations from its mean, which is the solvers' unit."""
        return (self.columns.outcome - self.outcome_mean) / self.outcome_sd

    @cached_property
    def arm_groups(self) -> Groups:
        """The rows by cell and treatment."""
        return self.groups([self.columns.treatment])

    @cached_property
    def extreme_covariates(self) -> tuple[FloatArray, FloatArray]:
        """The covariates' distinct rows, the farthest from their mean first, and the distances."""
        values = self.covariates(Groups.of(self.cells, self.nobs).rows)[:, 1:]
        values = values[Groups.of(cell_codes(values.T), len(values)).rows]
        distances = np.linalg.norm(values, axis=1)
        order = np.argsort(-distances)
        return values[order], distances[order]

    @cached_property
    def arm_products(self) -> FloatArray:
        """Each arm's part of the mean cross-products of the covariates, score and outcome."""
        treatment, size = self.columns.treatment, self.columns.n_covariates + 2
        total = np.zeros((2, size, size))
        for span in row_blocks(self.nobs, size):
            rows = np.c_[self.covariates(span), self.stage.scores[span], self.standardised[span]]
            for arm in (0, 1):
                total[arm] += (rows.T * (self.shares[span] * (treatment[span] == arm))) @ rows
        return total

    def groups(self, columns: Iterable[FloatArray]) -> Groups:
        """The cells, split by further columns."""
        codes = None if self.cells is None else cell_codes([self.cells * 1.0, *columns])
        return Groups.of(codes, self.nobs)

    def covariates(self, rows: Any) -> FloatArray:
        """The constant and the standardised covariates."""
        return self.columns.regressors.part(rows).leading(self.columns.n_covariates).T

    def new_points(self, threshold: Threshold) -> FloatArray:
        """The values of u that a threshold adds to the scores: none, one, or one for each row."""
        if type(threshold) is Threshold:
            return np.empty(0)
        if isinstance(threshold, FixedPoint):
            return np.array([threshold.point])
        blocks = [threshold.integral(Rows(self, span))[0] for span in row_blocks(self.nobs)]
        return exact(np.concatenate(blocks))

    def endpoint(self, threshold: Threshold, positions: Any) -> Endpoint:
        """A threshold at some rows."""
        rows = Rows(self, positions)
        points = exact(np.broadcast_to(threshold.integral(rows)[0], len(rows.scores)))
        if (slope := threshold.slope(rows)) is not None:
            return Endpoint(points, np.asarray(rows.index_regressors * (slope[0] * rows.density)).T)
        shift = threshold.shift(rows)
        return Endpoint(points, None if shift is None else shift[1].T)
