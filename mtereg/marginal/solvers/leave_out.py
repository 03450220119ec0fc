"""Removing the bias that estimated scores leave in sums over the rows.

With many instruments a row's own treatment enters its score, and the score is noisy. Both leave
a bias in each sum S that does not grow with the rows. With the first stage fitted again without
each of K folds, and without each pair of them,

    S* = K^2 / 2 S - (K - 1) sum of S_k + (K - 2) / (K - 1) sum of S_kl

cancels that bias and the next term, which falls as one over the rows. Cattaneo, Jansson and Ma
(2019) jackknife the estimates in this way; doing it to the normal equations is our own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np

from mtereg.arrays import FloatArray, IntArray

FOLDS = 8
_FEW_ROWS = 200  # for each parameter of the first stage; with more, the next term is negligible
_LEAST_LEFT = 0.1


@dataclass(frozen=True, eq=False)
class LeaveOut:
    """The folds, and what else stays fixed in every resample.

    Attributes:
        units: The rows or clusters that were dealt out.
        leverages: Each row's in a linear first stage, if they could be found.
        parameters: The number of that stage's coefficients.
        stretch: Factors for each row's outcome residual and its first-stage residual, which the
            row's own cell and judge have shrunk.
        stranded: The share of the judges whom one cluster holds, and whose bias therefore stays.
        excess: S* - S of the full sample, by the solver's terms. A jackknife holds it fixed.
    """

    folds: IntArray
    units: IntArray
    leverages: FloatArray | None
    parameters: int
    stretch: tuple[FloatArray, FloatArray]
    stranded: float
    excess: dict[Any, FloatArray] = field(default_factory=dict)

    @property
    def by_cluster(self) -> bool:
        return bool(self.units.max() + 1 < len(self.units))

    def plan(self, pairs: bool) -> Iterator[tuple[float, tuple[int, ...]]]:
        """Each term of S*: its coefficient, and the folds that it leaves out."""
        count = int(self.folds.max()) + 1
        pairs &= len(self.folds) < _FEW_ROWS * self.parameters
        yield (count**2 / 2 if pairs else count), ()
        for fold in range(count):
            yield (1 - count if pairs else -1), (fold,)
        for pair in combinations(range(count), 2) if pairs else ():
            yield (count - 2) / (count - 1), pair


def stretches(
    absorbed: Sequence[IntArray], judges: Sequence[IntArray], units: IntArray, weights: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """One over the root of what a row, or its cluster, leaves to others in its cell and judge."""

    def stretch(factors: Sequence[IntArray]) -> FloatArray:
        left = np.ones(len(weights))
        for codes in factors:
            left *= 1 - own_shares(codes, units, weights)
        return np.maximum(left, _LEAST_LEFT) ** -0.5

    cells = stretch(absorbed)
    return cells, cells * stretch(judges)


def own_shares(codes: IntArray, units: IntArray, weights: FloatArray) -> FloatArray:
    """The share of each row's level that its unit holds."""
    own = weights
    if units.max() + 1 < len(units):
        pairs = np.unique(units * (int(codes.max()) + 1) + codes, return_inverse=True)[1]
        own = np.bincount(pairs, weights).astype(float)[pairs]
    return own / np.bincount(codes, weights)[codes]
