"""The series basis in the propensity score and the covariates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from mtereg.arrays import FloatArray, IntArray
from mtereg.inference.sampling import Sampling
from mtereg.numerics.linalg import inverse
from mtereg.numerics.regressors import Regressors


class Terms(NamedTuple):
    """Each basis function's power of P, its power of S and its column of the covariates."""

    powers: IntArray
    index_powers: IntArray
    columns: IntArray


@dataclass(frozen=True, eq=False)
class ScoreBasis:
    """B(P, X): a constant and X, the powers of P, then the lower powers times X.

    Powers are taken of the standardised score, which spans the same space more accurately.

    With `index`, the polynomial is in both P and the covariates' index S, and the terms with S
    come last. P is correlated with X, so without them its powers pick up any curvature in X.
    Some may repeat earlier terms; the regressions leave those out.

    Attributes:
        covariates: The constant and X.
        degree: The polynomial's total degree.
        interact: The degree of the polynomial that multiplies X.
        centre: The mean of P.
        spread: Its standard deviation.
        index: The coefficients of S on `covariates`, or None.
    """

    covariates: Regressors
    degree: int
    interact: int
    centre: float
    spread: float
    index: FloatArray | None = None

    def with_index(self, first_stage: FloatArray, sampling: Sampling) -> "ScoreBasis":
        """The basis with S, the standardised projection of the first stage's index on X."""
        covariates, weights = self.covariates, sampling.weight_vector() / sampling.nobs
        gram, cross = np.zeros((covariates.width, covariates.width)), np.zeros(covariates.width)
        for rows in covariates.row_blocks():
            values = covariates.rows(rows)
            weighted = values * weights[rows, None]
            gram += weighted.T @ values
            cross += first_stage[rows] @ weighted
        slopes = inverse(gram) @ cross
        slopes[0] -= cross[0]
        variance = slopes @ gram @ slopes
        return replace(self, index=slopes / np.sqrt(variance)) if variance > 1e-16 else self

    @cached_property
    def terms(self) -> Terms:
        others, terms = range(1, self.covariates.width), [(0, 0, 0)]
        terms += [(0, 0, column) for column in others]
        for k in range(1 if self.index is None else self.degree + 1):
            first = int(k == 0)
            terms += [(j, k, 0) for j in range(first, self.degree - k + 1)]
            terms += [(j, k, c) for j in range(first, self.interact - k + 1) for c in others]
        return Terms(*np.array(terms).T)

    @property
    def width(self) -> int:
        return len(self.terms.powers)

    def fill(self, rows: slice, scores: FloatArray, out: FloatArray) -> None:
        """Write the basis of some rows, whose scores are given, into `out`."""
        covariates, width = self.covariates.rows(rows), self.covariates.width
        out[:, :width] = covariates
        standard = (scores - self.centre) / self.spread
        index = standard if self.index is None else covariates @ self.index
        for target, source, by_score in self._products:
            np.multiply(out[:, source], standard if by_score else index, out=out[:, target])

    @cached_property
    def _products(self) -> list[tuple[int, int, bool]]:
        """Each later term as an earlier one times P or, failing that, S."""
        places = {term: place for place, term in enumerate(zip(*self.terms, strict=True))}
        return [
            (place, places[(j - 1, k, column) if j else (j, k - 1, column)], bool(j))
            for (j, k, column), place in places.items()
            if j or k
        ]

    @cached_property
    def derivative(self) -> FloatArray:
        """The matrix with dB/dP = B @ derivative."""
        matrix = np.zeros((self.width, self.width))
        for target, source, _ in self._products:
            matrix[source, target] = self.terms.powers[target] / self.spread
        return matrix

    def by_power(self, covariates: FloatArray) -> FloatArray:
        """Rows that pick each power's coefficient, from the first up, at one row of covariates."""
        powers, index_powers, columns = self.terms
        row = self.covariates.encode(covariates[None, :])[0]
        index = 1.0 if self.index is None else row @ self.index
        chosen = np.arange(1, self.degree + 1)[:, None] == powers
        return chosen * row[columns] * index**index_powers

    def power_slopes(self, scores: FloatArray) -> FloatArray:
        """The derivative in P of each power, from the first up, with a row per score."""
        powers = np.arange(1, self.degree + 1)
        standard = (scores[:, None] - self.centre) / self.spread
        return powers * standard ** (powers - 1) / self.spread

    def penalty(self, sampling: Sampling) -> FloatArray:
        """The quadratic form that sums the squared coefficients, the constant's apart.

        The coefficients meant are those of the plain powers of P and the standardised X and S.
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
        powers, index_powers, columns = self.terms
        change = plain[np.ix_(powers, powers)] * standardised[np.ix_(columns, columns)]
        change *= index_powers[:, None] == index_powers
        return change[1:].T @ change[1:]
