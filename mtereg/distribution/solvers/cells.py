"""The rows sorted by arm and outcome, and their cells in a contingency table."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from mtereg.arrays import FloatArray, IntArray
from mtereg.distribution.solvers.binning import Tally
from mtereg.distribution.solvers.ties import without_rounding_error
from mtereg.inference.sampling import Sampling
from mtereg.inference.tests import WaldTest

# An empty cell has no estimated variance, which makes Wald tests reject far too often when the
# proxies are sharp. So the tests' covariances add this many rows to each cell of arm, x and z.
_ADDED_ROWS = 0.25
FEW_CLUSTERS = 10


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
        padding = _ADDED_ROWS / self.shape[1] * squares.sum() / sampling.nobs
        clustered = None
        if groups is not None:
            totals = sparse.csr_array((weights, (sampling.clusters, self.codes)), (groups, size))
            clustered = totals.T @ totals * (groups / (groups - 1))
            clustered += padding * sparse.eye_array(size)
        return CellScores(squares + padding, clustered, groups or 0)


@dataclass(frozen=True, eq=False)
class CellScores:
    """`Sampling.covariance` for influence values that depend on a row's cell alone.

    One pass over the rows then serves every test on the table.

    Attributes:
        squares: Each cell's sum of squared weights.
        clustered: The products of the cells' total weights, summed over any clusters.
        n_clusters: The number of clusters.
    """

    squares: FloatArray
    clustered: sparse.sparray | None
    n_clusters: int

    def wald(self, hypothesis: str, values: FloatArray, influence: FloatArray) -> WaldTest:
        """Test that the values are zero; NaN if there are too few clusters to tell."""
        count = len(values)
        if self.clustered is not None and self.n_clusters < FEW_CLUSTERS:
            return WaldTest(hypothesis, math.nan, count)
        covariance = influence.T @ (self.squares[:, None] * influence)
        ridge = (1e-12 * np.trace(covariance) + 1e-20) * np.eye(count)
        statistic = float(values @ np.linalg.solve(covariance + ridge, values))
        if self.clustered is not None:
            clustered = influence.T @ (self.clustered @ influence)
            design_effects = np.linalg.solve(covariance + ridge, clustered + ridge)
            statistic = _rao_scott(statistic, design_effects, self.n_clusters - 1)
        return WaldTest(hypothesis, statistic, count)


def _rao_scott(statistic: float, design_effects: FloatArray, freedom: int) -> float:
    """A statistic that ignores the clusters, as the chi-squared with its corrected p-value.

    Inverting a clustered covariance rejects far too often unless the clusters outnumber the
    restrictions many times over. Rao and Scott's second-order correction needs only the sum of
    the design effects and the sum of their squares, here freed of its Wishart bias.
    """
    count, total = len(design_effects), np.trace(design_effects)
    squares = np.sum(design_effects * design_effects.T) - total**2 / freedom
    squares = max(squares * freedom**2 / ((freedom - 1) * (freedom + 2)), total**2 / count)
    effective = total**2 / squares
    p_value = special.fdtrc(effective, effective * freedom, max(statistic, 0) / total)
    return float(special.chdtri(count, p_value) if p_value > 1e-300 else count * statistic / total)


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
        outcome = without_rounding_error(outcome)
        arms = [np.flatnonzero(treatment == arm) for arm in (0, 1)]
        arms = [rows[np.argsort(outcome[rows], kind="stable")] for rows in arms]
        order = np.concatenate(arms)

        def weights(rows: IntArray) -> FloatArray | None:
            return None if sampling.weights is None else sampling.weights[rows]

        return cls(
            tuple(Tally.of(outcome[rows], weights(rows)) for rows in arms),
            Tally.of(outcome_proxy[order], weights(order)),
            tuple(Tally.of(treatment_proxy[rows], weights(rows)) for rows in arms),
            sampling.take(order),
        )

    @property
    def arm_sizes(self) -> list[int]:
        return [len(tally.codes) for tally in self.outcome]

    def proxies_coincide(self) -> bool:
        """Whether one proxy is a monotone function of the other in each arm."""
        arms = np.split(self.outcome_proxy.codes, self.arm_sizes[:1])
        for codes, tally in zip(arms, self.treatment_proxy, strict=True):
            image = np.empty(len(tally.values), dtype=int)
            image[tally.codes] = codes
            steps = np.diff(image)
            if not (steps.min(initial=1) > 0 or steps.max(initial=-1) < 0):
                return False
            if not np.array_equal(image[tally.codes], codes):
                return False
        return True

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
