"""A continuous type: from the fitted sieve to the joint law.

The weight of a pair of outcome bins is the mean, over rows and over the type, of
P(Y(0) in one | u, c) P(Y(1) in the other | u, c).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mtereg.arrays import BoolArray, FloatArray, IntArray
from mtereg.distribution.solvers.binning import Ecdf
from mtereg.distribution.solvers.margins import RangeMargin
from mtereg.distribution.solvers.pairs import CellLaw
from mtereg.distribution.solvers.sieve import NODE_WEIGHTS, Y0, Y1, D, Maximum, Sieve, X
from mtereg.distribution.solvers.solution import Subgroup
from mtereg.errors import ConvergenceError
from mtereg.inference.linearised import Influence
from mtereg.inference.sampling import Sampling

# That mean over rows is taken over 2 ** HALVINGS groups of rows whose covariates act alike.
HALVINGS = 9
_MAX_STEPS = 300  # a safeguard: a refit starts next to its maximum
_REFIT_TOLERANCE = 1e-3  # of log-likelihood: a hundredth of a standard error


@dataclass(frozen=True, eq=False)
class ContinuousType:
    """The `CellSolution` of the sieve.

    Attributes:
        outcome, places: Each arm's outcomes, and where they stand among the whole sample's.
        proxy_ranges: The lowest and highest value in each bin of the outcome-side proxy.
        groups: The two results of `covariate_groups`.
    """

    outcome: tuple[Ecdf, ...]
    places: tuple[IntArray | slice, ...]
    sieve: Sieve
    found: Maximum
    proxy_ranges: FloatArray
    groups: tuple[IntArray, ...]

    @property
    def nobs(self) -> int:
        return len(self.sieve.units)

    @property
    def parameters(self) -> FloatArray:
        return self.found.parameters

    def refit(self, resample: Sampling, search: bool) -> FloatArray:
        counts = self.sieve.counts(resample)
        found = self.sieve.quasi_newton(counts, self.found, _MAX_STEPS, _REFIT_TOLERANCE)
        if not found.converged:
            raise ConvergenceError("The sieve's likelihood did not reach its maximum.")
        return found.parameters

    def law(self, sampling: Sampling, parameters: FloatArray, subgroup: Subgroup) -> CellLaw:
        sieve = self.sieve
        sizes = (len(sieve.measures[number].shares) for number in (Y0, Y1))
        margins = RangeMargin.by_arm(self.outcome, sieve.codes[0, sieve.units], sampling, sizes)
        conditions = {X: subgroup.bins(self.proxy_ranges), D: subgroup.arms}
        conditions = {number: inside for number, inside in conditions.items() if not inside.all()}
        found, groups = replace(self.found, parameters=parameters), self.groups[bool(conditions)]
        pair_weights = _SieveWeights(sieve, found, sieve.counts(sampling), groups, conditions)
        return CellLaw(margins, self.places, pair_weights)


def covariate_groups(sieve: Sieve, found: Maximum, counts: FloatArray) -> tuple[IntArray, ...]:
    """Units grouped by the covariates' effects on the outcomes, and by those on x and d too."""
    laws, effects = sieve.laws(found.parameters), []
    for number in (Y0, Y1, X, D):
        # Coordinates in which distance is the spread of the exponent over the bins.
        measure, slopes = sieve.measures[number], laws[number].slopes
        centred = np.sqrt(measure.shares)[:, None] * (slopes - measure.shares @ slopes)
        _, sizes, axes = np.linalg.svd(centred, full_matrices=False)
        effects.append(sieve.covariates @ (axes.T * sizes)[:, : measure.shifts.shape[1]])
    return tuple(_split_recursively(np.hstack(part), counts) for part in (effects[:2], effects))


def _split_recursively(effects: FloatArray, counts: FloatArray) -> IntArray:
    """Groups of similar rows: each group is halved again and again along its widest column."""
    groups = np.zeros(len(effects), dtype=int)
    if not effects.size:
        return groups
    for _ in range(HALVINGS):
        averages = _group_means(groups, counts)
        gaps = effects - (averages @ effects)[groups]
        widest = (averages @ gaps**2).argmax(axis=1)[groups]
        side = np.take_along_axis(gaps, widest[:, None], 1)[:, 0] > 1e-9
        groups = np.unique(2 * groups + side, return_inverse=True)[1]
    return groups


def _group_means(groups: IntArray, counts: FloatArray) -> sparse.csc_array:
    """The matrix that takes each group's weighted mean."""
    shares = counts / (np.bincount(groups, counts) + 1e-300)[groups]
    return sparse.csc_array((shares, groups, np.arange(len(groups) + 1)))


@dataclass(frozen=True, eq=False)
class _SieveWeights:
    """The `PairWeights` among people whose measures fall in the bins that `conditions` marks."""

    sieve: Sieve
    found: Maximum
    counts: FloatArray
    groups: IntArray
    conditions: dict[int, BoolArray]

    @cached_property
    def _shares(self) -> FloatArray:
        """Each group's share of the population."""
        return np.bincount(self.groups, self.counts) / self.counts.sum()

    @cached_property
    def _covariates(self) -> FloatArray:
        """Each group's mean covariates."""
        return _group_means(self.groups, self.counts) @ self.sieve.covariates

    @cached_property
    def _laws(self) -> dict[int, FloatArray]:
        """For the outcomes and the conditions, P(bin) indexed [group, node, bin]."""
        laws = self.sieve.laws(self.found.parameters)
        return {number: laws[number].at(self._covariates) for number in (Y0, Y1, *self.conditions)}

    @cached_property
    def _nodes(self) -> FloatArray:
        """P(node and the conditions | group)."""
        nodes = np.tile(NODE_WEIGHTS, (len(self._shares), 1))
        for number, inside in self.conditions.items():
            nodes *= self._laws[number] @ inside
        return nodes

    @cached_property
    def value(self) -> FloatArray:
        control = self._laws[Y0] * (self._nodes * self._shares[:, None])[..., None]
        return np.tensordot(control, self._laws[Y1], ((0, 1), (0, 1)))

    def influence(self, tables: FloatArray) -> Influence:
        by_group, gradients = map(np.array, zip(*map(self._derivatives, tables), strict=True))
        by_unit = self.sieve.influence(self.found, self.counts, gradients)
        by_unit += (by_group.T - by_group @ self._shares)[self.groups]
        return lambda rows: by_unit.take(self.sieve.units[rows], axis=0)

    def _derivatives(self, table: FloatArray) -> tuple[FloatArray, FloatArray]:
        """A table's weighted sum in each group, and the gradient of their mean."""
        laws, sieve = self._laws, self.sieve
        given_bin = {Y0: np.tensordot(laws[Y1], table.T, 1), Y1: np.tensordot(laws[Y0], table, 1)}
        means = np.einsum("gub,gub->gu", laws[Y0], given_bin[Y0])
        for number, inside in self.conditions.items():
            given_bin[number] = (means / (laws[number] @ inside + 1e-300))[..., None] * inside
        weights, gradient = self._nodes * self._shares[:, None], np.zeros(len(self.found.root))
        for number, slopes in given_bin.items():
            slopes -= means[..., None]
            slopes *= laws[number]
            by_node = np.einsum("gu,gub->bu", weights, slopes)
            by_covariate = np.einsum("gu,gub->bg", weights, slopes) @ self._covariates
            gradient[sieve.places[number]] = sieve.measures[number].gradient(by_node, by_covariate)
        return (self._nodes * means).sum(axis=1), gradient
