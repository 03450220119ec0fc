"""The rows sorted by arm and outcome, and their cells in a contingency table."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mtereg.arrays import FloatArray, IntArray
from mtereg.distribution.binning import Tally
from mtereg.inference.estimates import WaldTest
from mtereg.inference.sampling import Sampling

# An empty cell has no estimated variance, which makes Wald tests reject far too often when the
# proxies are sharp. So the tests' covariances add this many rows to each cell of arm, x and z.
_ADDED_ROWS = 0.25


@dataclass(frozen=True, eq=False)
class Cells:
    """Each row's position in a flattened table whose last axis is the treatment-side proxy."""

    codes: IntArray
    shape: tuple[int, ...]

    def table(self, sampling: Sampling) -> FloatArray:
        """The weighted share of each cell."""
        totals = np.bincount(self.codes, sampling.weights, math.prod(self.shape))
        return (totals / totals.sum()).reshape(self.shape)

    def scores(self, sampling: Sampling) -> "CellScores":
        size, groups = math.prod(self.shape), sampling.n_clusters
        weights = sampling.weight_vector() / sampling.nobs
        squares = np.bincount(self.codes, weights**2, size)
        products = sparse.diags_array(squares)
        if groups is not None:
            totals = sparse.csr_array((weights, (sampling.clusters, self.codes)), (groups, size))
            products = totals.T @ totals * (groups / (groups - 1))
        padding = _ADDED_ROWS / self.shape[1] * squares.sum() / sampling.nobs
        return CellScores(products + padding * sparse.eye_array(size), groups)


@dataclass(frozen=True, eq=False)
class CellScores:
    """`Sampling.covariance` for influence values that depend on a row's cell alone.

    One pass over the rows then serves every test on the table.
    """

    products: sparse.sparray
    n_clusters: int | None

    def wald(self, hypothesis: str, values: FloatArray, influence: FloatArray) -> WaldTest:
        """Test that the values are zero; NaN if there are too few clusters to tell."""
        if self.n_clusters is not None and self.n_clusters <= len(values):
            return WaldTest(hypothesis, math.nan, len(values))
        covariance = influence.T @ (self.products @ influence)
        ridge = 1e-12 * np.trace(covariance) + 1e-20
        statistic = values @ np.linalg.solve(covariance + ridge * np.eye(len(values)), values)
        return WaldTest(hypothesis, float(statistic), len(values))


@dataclass(frozen=True, eq=False)
class Experiment:
    """The sample with the controls first, and each arm in order of its outcome.

    Attributes:
        outcome: A tally for each arm.
        outcome_proxy: One tally for both arms, since a type's law of it is common to them.
        treatment_proxy: A tally for each arm.
        sampling: The weights and clusters, in the same order.
    """

    outcome: tuple[Tally, ...]
    outcome_proxy: Tally
    treatment_proxy: tuple[Tally, ...]
    sampling: Sampling

    @classmethod
    def of(
        cls,
        outcome: FloatArray,
        treatment: FloatArray,
        outcome_proxy: FloatArray,
        treatment_proxy: FloatArray,
        sampling: Sampling,
    ) -> "Experiment":
        arms = [np.flatnonzero(treatment == arm) for arm in (0, 1)]
        arms = [rows[np.argsort(outcome[rows], kind="stable")] for rows in arms]
        order = np.concatenate(arms)

        def weights(rows: IntArray) -> FloatArray | None:
            return None if sampling.weights is None else sampling.weights[rows]

        clusters = None if sampling.clusters is None else sampling.clusters[order]
        return cls(
            tuple(Tally.of(outcome[rows], weights(rows)) for rows in arms),
            Tally.of(outcome_proxy[order], weights(order)),
            tuple(Tally.of(treatment_proxy[rows], weights(rows)) for rows in arms),
            Sampling(sampling.nobs, weights(order), clusters),
        )

    @property
    def arm_sizes(self) -> list[int]:
        return [len(tally.codes) for tally in self.outcome]

    def cells(self, cuts: "Cuts") -> Cells:
        """The table of arm, outcome bin, outcome-side proxy bin and treatment-side proxy bin."""
        codes = np.repeat([0, 1], self.arm_sizes)
        shape = [2]
        for tallies, points in (
            (self.outcome, cuts.outcome),
            ((self.outcome_proxy,), (cuts.outcome_proxy,)),
            (self.treatment_proxy, cuts.treatment_proxy),
        ):
            shape.append(max(map(len, points)) + 1)
            codes *= shape[-1]
            codes += np.concatenate(list(map(Tally.bins, tallies, points)))
        return Cells(codes, tuple(shape))


@dataclass(frozen=True, eq=False)
class Cuts:
    """The cut points of the bins; those of the outcome and the treatment-side proxy by arm."""

    outcome: tuple[FloatArray, ...]
    outcome_proxy: FloatArray
    treatment_proxy: tuple[FloatArray, ...]
