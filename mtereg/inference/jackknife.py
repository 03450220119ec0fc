"""The cluster jackknife, with the degrees of freedom that its own deletions suggest."""

from dataclasses import replace

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.inference.estimates import Clustering
from mtereg.inference.pooling import MAX_GROUPS, PooledStrata, pool
from mtereg.inference.resampling import Replicates, ResampledCovariance
from mtereg.inference.sampling import Resample, Sampling

# A deleted cluster keeps this much of its weight. That fixes any dummy of its own, as
# partialling out would, and moves nothing else.
_WEIGHT_FLOOR = 1e-7


class Jackknife:
    """Leave out each cluster in turn, or each group of clusters if they are many."""

    def __init__(self, sampling: Sampling) -> None:
        self._sampling, weights = sampling, sampling.weight_vector()
        totals = [np.bincount(way, weights).astype(float) for way in sampling.ways]
        self._variation_df, variation = np.inf, sampling.variation
        if variation and sampling.informative_clusters() < sampling.effective_clusters():
            # About those of Bell and McCaffrey (2002). The clusters that matter are pooled apart.
            self._variation_df = max(variation.effective - 1, 1)
            pairs = zip(totals, variation.shares, strict=True)
            totals = [total / total.sum() + shares[: len(total)] for total, shares in pairs]
        self._strata = None
        if sampling.strata is not None:
            self._strata = PooledStrata.of(sampling.unit_strata(), totals[0])
        pools = [self._strata.groups] if self._strata else map(pool, totals)
        self._groups = [own[way] for own, way in zip(pools, sampling.ways, strict=True)]
        if len(self._groups) > 1:
            self._groups.append(_combinations(*self._groups))
        self._starts = np.cumsum([0, *(way.max() + 1 for way in self._groups)])
        self.count = int(self._starts[-1])

    def resample(self, number: int) -> Sampling:
        way = np.searchsorted(self._starts, number, side="right") - 1
        deleted = self._groups[way] == number - self._starts[way]
        factors = np.where(deleted, _WEIGHT_FLOOR, 1.0)
        return self._sampling.reweighted(factors, Resample(number, deleted))

    def covariance(
        self, replicates: Replicates, estimates: FloatArray
    ) -> ResampledCovariance | None:
        """The sum of a a', with a = sqrt((G - 1) / G) times a deletion's distance from `estimates`.

        This follows MacKinnon, Nielsen and Webb (2023). Two ways add their sums and subtract that
        of their combinations. No failed deletion is passed over (Hansen, 2025).
        """
        if replicates.failures:
            return None
        moves = np.split(replicates.values - estimates, self._starts[1:-1])
        parts = [np.sqrt(1 - 1 / len(move)) * move for move in moves]
        max_df = len(moves[0]) - 1
        if self._strata is not None:
            parts = [self._strata.deviations(moves[0]) * max_df / (max_df + 1)]
            max_df = self._strata.degrees_of_freedom
        matrix = sum(sign * part.T @ part for sign, part in zip((1, 1, -1), parts, strict=False))
        clustering = Clustering(max_df, len(parts) > 1, tuple(parts[:2]), self._variation_df)
        return ResampledCovariance(np.asarray(matrix), clustering)


def floor_zero_weights(sampling: Sampling) -> Sampling:
    """A resample in which absent rows keep just enough weight to fix their own dummies."""
    if sampling.weights is None or sampling.weights.all():
        return sampling
    weights = np.where(sampling.weights > 0, sampling.weights, _WEIGHT_FLOOR)
    return replace(sampling, weights=weights)


def _combinations(first: IntArray, second: IntArray) -> IntArray:
    """Each row's group of combinations. No two in a group share a cluster, so they are independent.

    Many are pooled along the diagonals of their table.
    """
    height, width = int(first.max()) + 1, int(second.max()) + 1
    cells = np.unique(first * width + second, return_inverse=True)[1]
    if cells.max() < MAX_GROUPS:
        return cells
    diagonals = (first * (MAX_GROUPS // height) + second) % MAX_GROUPS
    return np.unique(diagonals, return_inverse=True)[1]
