"""How the rows were sampled, and the covariance of estimates that follows from it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mtereg.arrays import FloatArray, IntArray
from mtereg.numerics.blocks import row_blocks


@dataclass(frozen=True, eq=False)
class Sampling:
    """Sampling weights and clusters.

    Attributes:
        nobs: Number of rows.
        weights: Weights with mean one, or None for equal weights. They are positive in a
            Design; a bootstrap draw gives weight zero to the rows it leaves out.
        clusters: Cluster codes from 0 to `n_clusters - 1`, or None for independent rows.
    """

    nobs: int
    weights: FloatArray | None = None
    clusters: IntArray | None = None

    @property
    def n_clusters(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    def weight_vector(self) -> FloatArray:
        """The weights, as ones where there are none."""
        return np.ones(self.nobs) if self.weights is None else self.weights

    def mean(self, values: FloatArray) -> FloatArray:
        """The weighted mean over rows (the first axis)."""
        if self.weights is None:
            return np.mean(values, axis=0)
        return self.weights @ values / self.nobs

    def covariance(self, influence: FloatArray | Callable[[slice], FloatArray]) -> FloatArray:
        """Covariance of estimates whose error is the weighted mean of `influence`.

        `influence` has a row per observation and a column per estimate, with mean zero and
        the sampling weight left out; a function that gives it for a slice of rows avoids
        holding it whole. The result is sum(s s') / n^2, where s is a row's weighted influence,
        or with G clusters G / (G - 1) times the same sum over cluster totals.
        """
        if isinstance(influence, np.ndarray):
            produce: Callable[[slice], FloatArray] = influence.reshape(self.nobs, -1).__getitem__
        else:
            produce = influence
        width = produce(slice(0, 1)).shape[1]
        groups = self.n_clusters
        total = np.zeros((groups or width, width))
        for rows in row_blocks(self.nobs, width):
            values = produce(rows)
            if self.weights is not None:
                values = values * self.weights[rows, None]
            if self.clusters is None:
                total += values.T @ values
            else:
                present, codes = np.unique(self.clusters[rows], return_inverse=True)
                size = len(codes)
                member = sparse.csc_array((np.ones(size), codes, np.arange(size + 1)))
                total[present] += member @ values
        if groups is not None:
            total = total.T @ total * (groups / (groups - 1))
        return total / float(self.nobs) ** 2

    def resample(self, rng: np.random.Generator) -> "Sampling":
        """A bootstrap sample of rows or clusters, as weights on the original rows."""
        units = self.n_clusters or self.nobs
        counts = np.bincount(rng.integers(units, size=units), minlength=units).astype(float)
        if self.clusters is not None:
            counts = counts[self.clusters]
        if self.weights is not None:
            counts *= self.weights
        return Sampling(self.nobs, counts / counts.mean(), self.clusters)
