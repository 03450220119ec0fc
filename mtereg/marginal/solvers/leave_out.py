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
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from mtereg.arrays import FloatArray, IntArray

FOLDS = 8
_FEW_ROWS = 200  # for each parameter of the first stage; with more, the next term is negligible
_LEAST_LEFT = 0.5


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
        excess: S* less the mean `gain` times S, by the solver's terms.
        shares: For a jackknife, each row's cluster and how the clusters' weights move that excess.
    """

    folds: IntArray
    units: IntArray
    leverages: FloatArray | None
    parameters: int
    stretch: tuple[FloatArray, FloatArray]
    stranded: float
    excess: dict[Any, FloatArray] = field(default_factory=dict)
    shares: dict[Any, tuple[IntArray, FloatArray]] = field(default_factory=dict)

    @property
    def by_cluster(self) -> bool:
        return bool(self.units.max() + 1 < len(self.units))

    @cached_property
    def gain(self) -> FloatArray:
        """S* restores what demeaning takes from a row's part in the sums, and so its noise."""
        return self.stretch[0] ** 2

    def plan(self, pairs: bool) -> Iterator[tuple[float, tuple[int, ...]]]:
        """Each term of S*: its coefficient, and the folds that it leaves out."""
        count = int(self.folds.max()) + 1
        pairs &= len(self.folds) < _FEW_ROWS * self.parameters
        yield (count**2 / 2 if pairs else count), ()
        for fold in range(count):
            yield (1 - count if pairs else -1), (fold,)
        for pair in combinations(range(count), 2) if pairs else ():
            yield (count - 2) / (count - 1), pair


def deal(
    units: IntArray, order: IntArray, factors: Sequence[IntArray], rng: np.random.Generator
) -> IntArray:
    """A random fold for each row's unit, evenly within the levels of up to two factors.

    Uneven folds would add noise to S*, and leave some of a small level's bias. Each round halves
    the folds: it pairs the units of a level, and parts every pair. Pairs of two kinds form paths
    and even cycles, so that can always be done.
    """
    firsts = rng.permutation(order[np.sort(np.unique(units[order], return_index=True)[1])])
    size, folds = len(firsts), np.zeros(len(firsts), dtype=int)
    levels = [codes[firsts] for codes in factors] + [folds.copy()] * (2 - len(factors))
    nodes = np.argsort(np.argsort(levels[0], kind="stable"))  # neighbours lie close in memory
    while (count := folds.max() + 1) < FOLDS:
        one, other = nodes[np.hstack([_pairs(codes * count + folds) for codes in levels])]
        # Node i stands for its unit in the first half, and node size + i for it in the second.
        links = np.ones(2 * len(one)), (np.r_[one, one + size], np.r_[other + size, other])
        graph = sparse.coo_array(links, shape=(2 * size, 2 * size))
        sets = csgraph.connected_components(graph, directed=False)[1]
        sets = pd.factorize(sets[np.r_[nodes, nodes + size]])[0]  # numbered whatever the labels
        first, second = rng.random(2 * size)[sets].reshape(2, -1)
        folds = 2 * folds + (first < second)
    dealt = np.empty(units.max() + 1, dtype=int)
    dealt[units[firsts]] = folds
    return dealt[units]


def _pairs(keys: IntArray) -> IntArray:
    """Disjoint pairs of places with equal keys, in two rows."""
    size = np.int64(len(keys))
    keys, order = np.divmod(np.sort(keys * size + np.arange(size)), size)  # a quick stable sort
    even = (np.arange(size) - np.searchsorted(keys, keys)) % 2 == 0
    places = np.flatnonzero(even[:-1] & (keys[:-1] == keys[1:]))
    return order[np.stack([places, places + 1])]


def stretches(
    absorbed: Sequence[IntArray], judges: Sequence[IntArray], units: IntArray, weights: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """One over the root of what a row, or its cluster, leaves to others in its cell and judge."""

    def stretch(factors: Sequence[IntArray]) -> FloatArray:
        left = np.ones(len(weights))
        for codes in factors:
            rest = 1 - own_shares(codes, units, weights)
            left *= np.where(rest > 1e-9, rest, 1)  # a level of one unit is in a fold whole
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
