"""The series basis in the propensity score and the covariates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from mtereg.arrays import FloatArray, IntArray
from mtereg.inference.sampling import Sampling
from mtereg.numerics.linalg import inverse
from mtereg.numerics.regressors import Regressors
from mtereg.unconditional.solvers.controls import AddedControls
from mtereg.unconditional.solvers.skew import POWERS, DenseEnd

Rows: TypeAlias = slice | IntArray

_LONG_SERIES_ROWS = 10_000  # the doubly robust series grows with the sample, in one step


class Term(NamedTuple):
    """P^p V^v S^s T^t U^u times a column of the covariates (0 is the constant)."""

    p: int = 0
    v: int = 0
    s: int = 0
    t: int = 0
    u: int = 0
    column: int = 0

    def lowered(self, variable: int) -> "Term":
        """The term with one power less of the variable at this position."""
        return Term(*(power - (j == variable) for j, power in enumerate(self)))


@dataclass(frozen=True, eq=False)
class DoublyRobustTerms:
    """What the doubly robust series adds. Each variable has mean zero and variance one.

    Powers of V, the part of the first stage's index that X does not explain, approximate the
    weights that turn a mean into an average derivative (the Riesz representer). Powers of S and
    of T, the projection of the outcome's ranks on X, approximate the regression. The bias is
    the product of the two errors.

    Attributes:
        ranks: The coefficients of T on the covariates.
        explained: Those of the first stage's index.
        spread: The standard deviation of the rest of that index.
    """

    ranks: FloatArray
    explained: FloatArray
    spread: float

    def terms(self, degree: int, nobs: int) -> list[Term]:
        """The terms that join the basis."""
        extra = int(nobs >= _LONG_SERIES_ROWS and degree > 1)
        powers = range(1, degree + 2 * extra + 1)
        terms = [Term(s=k) for k in powers] + [Term(t=k) for k in powers]
        terms += [Term(p=1, s=1), Term(p=1, t=1), *[Term(s=1, t=1)] * (degree > 1)]
        terms += [Term(p=2, t=1), Term(p=1, t=2)] * (degree > 2)
        terms += [Term(v=k) for k in range(1, degree + 1)]
        return terms + [Term(v=1, t=k) for k in range(2, degree + extra)]


@dataclass(frozen=True, eq=False)
class ScoreBasis:
    """B(P, X): a constant and X, the powers of P, then the lower powers times X.

    Powers are taken of the standardised score, which spans the same space more accurately.

    With `index`, the polynomial is in both P and the covariates' index S, unless `robust` gives
    other terms. P is correlated with X, so without either its powers pick up any curvature in X.
    Some terms may repeat earlier ones; the regressions leave those out.

    Attributes:
        covariates: The constant, X, the common covariates and those in `added`.
        varying: How many of those columns are not common, so that effects may vary with them.
        degree: The polynomial's total degree.
        interact: The degree of the polynomial that multiplies X.
        centre: The mean of P.
        spread: Its standard deviation.
        interacted: Columns that multiply P even without `interact`.
        index: The coefficients of S on `covariates`, or None.
        robust: The doubly robust terms, or None.
        added: The functions of the user's covariates that the data called for, or None.
        dense_end: The variable U of a skewed instrument, if the data called for it.
    """

    covariates: Regressors
    varying: int
    degree: int
    interact: int
    centre: float
    spread: float
    interacted: tuple[int, ...] = ()
    index: FloatArray | None = None
    robust: DoublyRobustTerms | None = None
    added: AddedControls | None = None
    dense_end: DenseEnd | None = None

    def with_index(self, first_stage: FloatArray, sampling: Sampling) -> "ScoreBasis":
        """The polynomial in P and S, the standardised projection of the first stage's index."""
        index = self._project(sampling, first_stage)[1][0]
        return replace(self, index=index if index.any() else None, robust=None, dense_end=None)

    def doubly_robust(
        self, first_stage: FloatArray, bounded: FloatArray, ranks: FloatArray, sampling: Sampling
    ) -> "ScoreBasis":
        """The basis with `DoublyRobustTerms`: V from `first_stage`, and S from `bounded`."""
        slopes, standard = self._project(sampling, first_stage, bounded, ranks)
        spread = np.sqrt(sampling.mean((first_stage - self.covariates.dot(slopes[0])) ** 2))
        robust = DoublyRobustTerms(standard[2], slopes[0], max(float(spread), 1e-6))
        return replace(self, index=standard[1], robust=robust)

    def _project(self, sampling: Sampling, *targets: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Coefficients on the covariates, a row per target; then those of the standardised fit."""
        covariates, weights = self.covariates, sampling.weight_vector() / sampling.nobs
        gram = covariates.gram(sampling.weights) / sampling.nobs
        cross = np.array([covariates.cross(weights * target) for target in targets])
        slopes = cross @ inverse(gram)
        centred = slopes.copy()
        centred[:, 0] -= cross[:, 0]
        variances = (centred @ gram * centred).sum(axis=1, keepdims=True)
        return slopes, centred / np.sqrt(np.where(variances > 1e-16, variances, np.inf))

    @cached_property
    def terms(self) -> list[Term]:
        """The columns of B, in order. Each comes after the terms that divide it."""
        terms = [Term(column=column) for column in range(self.covariates.width)]
        others = range(1, self.varying)
        for k in range(1 if self.index is None or self.robust else self.degree + 1):
            first = int(k == 0)
            terms += [Term(j, s=k) for j in range(first, self.degree - k + 1)]
            terms += [
                Term(j, s=k, column=c) for j in range(first, self.interact - k + 1) for c in others
            ]
        terms += [Term(1, column=column) for column in self.interacted]
        if self.robust:
            terms += self.robust.terms(self.degree, self.covariates.nobs)
        if self.dense_end:
            terms += [Term(u=k) for k in range(1, POWERS + 1)]
            terms += [Term(s=1, u=1), Term(t=1, u=1), Term(t=2, u=1)] * bool(self.robust)
        return list(dict.fromkeys(terms))

    @property
    def uses_index(self) -> bool:
        """Whether some terms depend on the first stage's index other than through P."""
        return bool(self.robust or self.dense_end)

    @property
    def width(self) -> int:
        return len(self.terms)

    @cached_property
    def by_arm(self) -> IntArray:
        """The terms whose coefficients may differ between the treated and the untreated.

        Each arm is extrapolated to the other's scores, which powers of V and U make erratic.
        """
        return np.flatnonzero([t.column < self.varying and not (t.v or t.u) for t in self.terms])

    def fill(self, rows: Rows, scores: FloatArray, index: FloatArray, out: FloatArray) -> None:
        """Write into `out` the basis of some rows, given their scores and first-stage index."""
        covariates = out[:, : self.covariates.width]
        covariates[:] = self.covariates.rows(rows)
        variables = {0: (scores - self.centre) / self.spread}
        if self.index is not None:
            variables[2] = covariates @ self.index
        if robust := self.robust:
            variables[1] = (index - covariates @ robust.explained) / robust.spread
            variables[3] = covariates @ robust.ranks
        if self.dense_end:
            variables[4] = self.dense_end(index, covariates)
        for target, source, variable in self._products:
            np.multiply(out[:, source], variables[variable], out=out[:, target])

    @cached_property
    def _places(self) -> dict[Term, int]:
        return {term: place for place, term in enumerate(self.terms)}

    @cached_property
    def _products(self) -> list[tuple[int, int, int]]:
        """Each later term as an earlier one times its first variable."""
        later = self.terms[self.covariates.width :]
        firsts = [next(j for j, power in enumerate(term) if power) for term in later]
        return [
            (self._places[term], self._places[term.lowered(first)], first)
            for term, first in zip(later, firsts, strict=True)
        ]

    @cached_property
    def derivatives(self) -> FloatArray:
        """Two matrices: the derivative of B in the index t is B @ (first * dP/dt + second)."""
        matrices = np.zeros((2, self.width, self.width))
        spreads = self.spread, self.robust.spread if self.robust else 1.0
        for term, place in self._places.items():
            for j in (0, 1):
                if term[j]:
                    matrices[j, self._places[term.lowered(j)], place] = term[j] / spreads[j]
            if self.dense_end:
                matrices[1, place, place] = -term.u / self.dense_end.scale
        return matrices

    def by_power(self, covariates: FloatArray) -> FloatArray:
        """Rows that pick each power's coefficient, from the first up, at one row of covariates."""
        powers, _, index_powers, *_, columns = np.transpose(self.terms)
        given = covariates[None, :]
        row = self.covariates.encode(self.added(given) if self.added else given)[0]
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

        The coefficients meant are those of the plain powers of P and of the other variables
        standardised.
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
        terms = np.array(self.terms)
        powers, others, columns = terms[:, 0], terms[:, 1:-1], terms[:, -1]
        change = plain[np.ix_(powers, powers)] * standardised[np.ix_(columns, columns)]
        change *= (others[:, None] == others).all(axis=2)
        return change[1:].T @ change[1:]
