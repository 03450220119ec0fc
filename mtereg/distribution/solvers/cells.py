"""The rows sorted by arm and outcome, and their cells in a contingency table."""

import math
from dataclasses import dataclass

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.distribution.solvers.binning import Ecdf
from mtereg.inference.sampling import Sampling


@dataclass(frozen=True, eq=False)
class Cells:
    """Each row's position in a flattened table whose last axis is the treatment-side proxy."""

    codes: IntArray
    shape: tuple[int, ...]

    def table(self, sampling: Sampling) -> FloatArray:
        """The weighted share of each cell."""
        totals = np.bincount(self.codes, sampling.weights, math.prod(self.shape))
        return (totals / totals.sum()).reshape(self.shape)

    def crossed(self, other: "Cells") -> "Cells":
        """The table whose proxy bins are all pairs of these and another's, which vary fastest."""
        arm, outcome, x, z = np.unravel_index(self.codes, self.shape)
        other_x, other_z = np.unravel_index(other.codes, other.shape)[2:]
        xs, zs = other.shape[2:]
        shape = (*self.shape[:2], self.shape[2] * xs, self.shape[3] * zs)
        codes = np.ravel_multi_index((arm, outcome, x * xs + other_x, z * zs + other_z), shape)
        return Cells(codes, shape)


@dataclass(frozen=True, eq=False)
class Experiment:
    """The sample with the controls first, and each arm in order of its outcome.

    Attributes:
        outcome: A tally for each arm.
        outcome_proxy: One tally for both arms, since a type's law of it is common to them.
        treatment_proxy: A tally for each arm.
        sampling: The weights and clusters, in the same order.
    """

    outcome: tuple[Ecdf, ...]
    outcome_proxy: Ecdf
    treatment_proxy: tuple[Ecdf, ...]
    sampling: Sampling

    @classmethod
    def of(
        cls,
        outcome: FloatArray,
        controls: int,
        outcome_proxy: FloatArray,
        treatment_proxy: FloatArray,
        sampling: Sampling,
    ) -> "Experiment":
        """The experiment from rows that are already in its order."""
        arms, weights = (slice(controls), slice(controls, None)), sampling.weights
        y, z = (
            tuple(Ecdf.of(column[at], None if weights is None else weights[at]) for at in arms)
            for column in (outcome, treatment_proxy)
        )
        return cls(y, Ecdf.of(outcome_proxy, weights), z, sampling)

    @property
    def arm_sizes(self) -> list[int]:
        return [len(ecdf.codes) for ecdf in self.outcome]

    @property
    def arms(self) -> tuple[slice, slice]:
        """The rows of the controls, and those of the treated."""
        return slice(self.arm_sizes[0]), slice(self.arm_sizes[0], None)

    @property
    def variables(self) -> tuple[tuple[Ecdf, ...], ...]:
        """The tallies of y, of x and of z, each of which runs over all the rows."""
        return self.outcome, (self.outcome_proxy,), self.treatment_proxy

    def normal_scores(self) -> FloatArray:
        """Those of y, x and z, indexed [variable, row]."""
        return np.array([np.concatenate([t.normal_scores() for t in v]) for v in self.variables])

    def proxies_coincide(self) -> bool:
        """Whether one proxy is a monotone function of the other in each arm."""
        arms = np.split(self.outcome_proxy.codes, self.arm_sizes[:1])
        for codes, ecdf in zip(arms, self.treatment_proxy, strict=True):
            image = np.empty(len(ecdf.values), dtype=int)
            image[ecdf.codes] = codes
            steps = np.diff(image)
            if not (steps.min(initial=1) > 0 or steps.max(initial=-1) < 0):
                return False
            if not np.array_equal(image[ecdf.codes], codes):
                return False
        return True

    def cells(self, cuts: "Cuts") -> Cells:
        """The table of arm, outcome bin, outcome-side proxy bin and treatment-side proxy bin."""
        codes = np.repeat([0, 1], self.arm_sizes)
        shape = [2]
        for ecdfs, points in (
            (self.outcome, cuts.outcome),
            ((self.outcome_proxy,), (cuts.outcome_proxy,)),
            (self.treatment_proxy, cuts.treatment_proxy),
        ):
            shape.append(max(map(len, points)) + 1)
            codes *= shape[-1]
            codes += np.concatenate(list(map(Ecdf.bins, ecdfs, points)))
        return Cells(codes, tuple(shape))


@dataclass(frozen=True, eq=False)
class Cuts:
    """The cut points of the bins; those of the outcome and the treatment-side proxy by arm."""

    outcome: tuple[FloatArray, ...]
    outcome_proxy: FloatArray
    treatment_proxy: tuple[FloatArray, ...]
