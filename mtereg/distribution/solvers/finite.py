"""Finitely many types: from each covariate cell's table to the joint law."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.distribution.solvers.binning import Ecdf
from mtereg.distribution.solvers.cells import Cells
from mtereg.distribution.solvers.factorisation import Factors
from mtereg.distribution.solvers.first_step import FirstStep
from mtereg.distribution.solvers.margins import Margin
from mtereg.distribution.solvers.orthogonal import Mixture, orthogonalise
from mtereg.distribution.solvers.pairs import CellLaw
from mtereg.distribution.solvers.solution import Subgroup
from mtereg.inference.linearised import Influence, Linearised, joined, stacked
from mtereg.inference.sampling import Sampling


@dataclass(frozen=True, eq=False)
class TypeWeights:
    """The pair weights of a mixture, and each row's cell in its table."""

    mixture: Mixture
    codes: IntArray

    @property
    def value(self) -> FloatArray:
        return self.mixture.pair_weights.value

    def influence(self, tables: FloatArray) -> Influence:
        by_cell = np.tensordot(self.mixture.pair_weights.influence, tables, ((1, 2), (1, 2)))
        return lambda rows: by_cell.take(self.codes[rows], axis=0)


@dataclass(frozen=True, eq=False)
class MixtureLaw(CellLaw):
    """A covariate cell's joint law under finite types, which it can also describe one by one."""

    pair_weights: TypeWeights

    @property
    def type_shares(self) -> FloatArray:
        return self.pair_weights.mixture.shares.value

    def type_totals(self) -> Linearised:
        shares, codes = self.pair_weights.mixture.shares, self.pair_weights.codes
        estimates = Linearised(shares.value, lambda rows: shares.influence[codes[rows]])
        together = stacked(estimates, self.type_means(0), self.type_means(1))
        share, *means = together.values.reshape(3, -1)
        jacobian = np.diag(np.concatenate([np.ones(len(share)), share, share]))
        jacobian[len(share) :, : len(share)] = np.vstack([np.diag(mean) for mean in means])
        return together.mapped(np.concatenate([share, *(share * means)]), jacobian)

    def type_means(self, arm: int) -> Linearised:
        """E[Y(arm) | type]."""
        weights, margin, support = self.pair_weights, self.margins[arm], self.support(arm)
        unmixing, centre = weights.mixture.unmixing, margin.outcome.centre
        outcome = support - centre
        in_bins = outcome @ margin.masses
        by_cell = in_bins @ unmixing.influence[:, arm]

        def projection(rows_arm: int, rows: slice) -> FloatArray:
            if rows_arm != arm:
                return np.zeros((rows.stop - rows.start, len(in_bins)))
            bins = margin.bins[rows]
            own = (outcome[margin.outcome.codes[rows]] - in_bins[bins]) / margin.sizes[bins]
            return self.weight * own[:, None] * unmixing.value[arm, bins]

        projections = joined([partial(projection, side) for side in (0, 1)], self.arm_sizes)
        return Linearised(
            in_bins @ unmixing.value[arm] + centre,
            lambda rows: by_cell[weights.codes[rows]] + projections(rows),
        )


@dataclass(frozen=True, eq=False)
class CellTypes:
    """The `CellSolution` of finite types.

    Attributes:
        outcome, places: Each arm's outcomes, and where they stand among the whole sample's.
        cells: Each row's position in the table.
        proxy_ranges: The lowest and highest value in each bin of the outcome-side proxy.
    """

    outcome: tuple[Ecdf, ...]
    places: tuple[IntArray | slice, ...]
    cells: Cells
    proxy_ranges: FloatArray
    first_step: FirstStep
    factors: Factors

    @property
    def nobs(self) -> int:
        return len(self.cells.codes)

    @property
    def parameters(self) -> FloatArray:
        return self.factors.vector()

    def refit(self, resample: Sampling, search: bool) -> FloatArray:
        return self.first_step.solve_near(self.cells.table(resample), self.factors, search).vector()

    def law(self, sampling: Sampling, parameters: FloatArray, subgroup: Subgroup) -> MixtureLaw:
        factors = self.factors.filled_with(parameters)
        inside = None if subgroup.limits is None else subgroup.bins(self.proxy_ranges)
        mixture = orthogonalise(self.cells.table(sampling), factors, subgroup.arms, inside)
        types = self.cells.shape[-1]
        margins = Margin.by_arm(self.outcome, self.cells.codes % types, sampling, (types, types))
        return MixtureLaw(margins, self.places, TypeWeights(mixture, self.cells.codes))

    def ordered(self, sampling: Sampling) -> "CellTypes":
        """The same with the types in order of their mean untreated outcome."""
        law = self.law(sampling, self.parameters, Subgroup())
        order = np.lexsort([law.type_means(arm).values for arm in (1, 0)])
        return replace(self, factors=self.factors.reordered(order))
