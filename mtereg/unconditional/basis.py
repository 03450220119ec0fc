"""The series basis in the propensity score and the covariates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mtereg.arrays import FloatArray, IntArray
from mtereg.inference.sampling import Sampling
from mtereg.numerics.regressors import Regressors


@dataclass(frozen=True, eq=False)
class ScoreBasis:
    """B(P, X): a constant and X, the powers of P, then the lower powers times X.

    Powers are taken of the standardised score, which spans the same space more accurately.

    Attributes:
        covariates: The constant and X.
        degree: The highest power of P.
        interact: The highest power of P that multiplies X.
        centre: The mean of P.
        spread: Its standard deviation.
    """

    covariates: Regressors
    degree: int
    interact: int
    centre: float
    spread: float

    @cached_property
    def terms(self) -> tuple[IntArray, IntArray]:
        """For each basis function, its power of the score and its column of `covariates`."""
        width = self.covariates.width
        pairs = [(0, column) for column in range(width)]
        pairs += [(power, 0) for power in range(1, self.degree + 1)]
        pairs += [(p, column) for p in range(1, self.interact + 1) for column in range(1, width)]
        powers, columns = np.array(pairs).T
        return powers, columns

    @property
    def width(self) -> int:
        return len(self.terms[0])

    def fill(self, rows: slice, scores: FloatArray, out: FloatArray) -> None:
        """Write the basis of some rows, whose scores are given, into `out`."""
        covariates = self.covariates.rows(rows)
        first, count = self.covariates.width, self.covariates.width - 1
        out[:, :first] = covariates
        out[:, first] = (scores - self.centre) / self.spread
        for column in range(first + 1, first + self.degree):
            np.multiply(out[:, column - 1], out[:, first], out=out[:, column])
        for power in range(self.interact):
            start = first + self.degree + power * count
            target = out[:, start : start + count]
            np.multiply(covariates[:, 1:], out[:, first + power, None], out=target)

    @cached_property
    def derivative(self) -> FloatArray:
        """The matrix with dB/dP = B @ derivative."""
        powers, columns = self.terms
        lower = (powers[:, None] == powers - 1) & (columns[:, None] == columns)
        return lower * powers / self.spread

    def by_power(self, covariates: FloatArray) -> FloatArray:
        """Rows that pick each power's coefficient, from the first up, at one row of covariates."""
        powers, columns = self.terms
        row = self.covariates.encode(covariates[None, :])[0]
        return (np.arange(1, self.degree + 1)[:, None] == powers) * row[columns]

    def power_slopes(self, scores: FloatArray) -> FloatArray:
        """The derivative in P of each power, from the first up, with a row per score."""
        powers = np.arange(1, self.degree + 1)
        standard = (scores[:, None] - self.centre) / self.spread
        return powers * standard ** (powers - 1) / self.spread

    def penalty(self, sampling: Sampling) -> FloatArray:
        """The quadratic form that sums the squared coefficients, the constant's apart.

        The coefficients meant are those of the plain powers of P and the standardised X.
        """
        covariates, weights = self.covariates, sampling.weight_vector()
        blocks = list(covariates.row_blocks())
        sums = [weights[rows] @ covariates.raw(rows) for rows in blocks]
        means = np.sum(sums, axis=0) / sampling.nobs
        squares = sum(weights[rows] @ (covariates.raw(rows) - means) ** 2 for rows in blocks)
        deviations = np.sqrt(squares / sampling.nobs)
        standardised = np.vstack(
            [covariates.encode(means[None, :]), deviations[:, None] * covariates.transform[1:]]
        )[covariates.kept]
        order = np.arange(self.degree + 1)
        gap = np.maximum(order - order[:, None], 0)
        plain = special.comb(order, order[:, None]) * (-self.centre) ** gap / self.spread**order
        powers, columns = self.terms
        change = plain[np.ix_(powers, powers)] * standardised[np.ix_(columns, columns)]
        return change[1:].T @ change[1:]
