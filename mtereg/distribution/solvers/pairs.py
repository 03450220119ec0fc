"""Means over all pairs of a control and a treated unit, without a loop over the pairs.

The estimate of E g(Y(1), Y(0)) is the sum over bins j and j' of the treatment-side proxy of
pair_weights[j, j'] times the mean of g over controls in j and treated units in j' (Shin 2025,
equation 15). Its influence values are the Hoeffding projections of these two-sample
U-statistics plus the effect of a row on the pair weights.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.distribution.solvers.binning import Tally
from mtereg.distribution.solvers.cells import Cells
from mtereg.distribution.solvers.linearised import Linearised
from mtereg.distribution.solvers.orthogonal import Mixture
from mtereg.inference.sampling import Sampling
from mtereg.numerics.blocks import row_blocks

# kernel(arm, positions)[i, j] is the mean of g between the arm's distinct outcome at
# positions[i] and the units in bin j of the other arm.
Kernel: TypeAlias = Callable[[int, IntArray | slice], FloatArray]

# Differences that agree to this relative precision are ties, so that 0.3 - 0.1 counts as 0.2.
_TIE = 1e-14


@dataclass(frozen=True, eq=False)
class JointLaw:
    """The estimated joint distribution of Y(0) and Y(1), for one set of weights."""

    outcome: tuple[Tally, ...]
    cells: Cells
    sampling: Sampling
    mixture: Mixture

    def support(self, arm: int) -> FloatArray:
        """The arm's distinct outcomes, in order."""
        return self.outcome[arm].values

    @property
    def controls(self) -> int:
        return len(self.outcome[0].codes)

    @cached_property
    def bin_shares(self) -> FloatArray:
        """P(arm, z)."""
        return self.cells.table(self.sampling).sum(axis=(1, 2))

    @cached_property
    def masses(self) -> list[FloatArray]:
        """For each arm, P(distinct outcome | z), indexed [outcome, z]."""
        types, masses = self.cells.shape[-1], list[FloatArray]()
        for arm, tally in enumerate(self.outcome):
            rows = self._in_sample(arm, slice(0, len(tally.codes)))
            weights = None if self.sampling.weights is None else self.sampling.weights[rows]
            totals = np.bincount(
                tally.codes * types + self.cells.codes[rows] % types,
                weights,
                len(tally.values) * types,
            ).reshape(-1, types)
            masses.append(totals / (np.ones(len(totals)) @ totals))
        return masses

    @cached_property
    def cumulative(self) -> list[FloatArray]:
        """For each arm, the total of `masses` over the first 0, 1, 2, ... distinct outcomes."""
        return [np.vstack([0 * mass[:1], np.cumsum(mass, axis=0)]) for mass in self.masses]

    @cached_property
    def centres(self) -> list[float]:
        """A typical outcome in each arm, taken out of products to keep their precision."""
        return [float(tally.values[len(tally.values) // 2]) for tally in self.outcome]

    def locate(self, arm: int, rows: slice) -> tuple[IntArray, IntArray, IntArray]:
        """For some rows of an arm: the position of the outcome, the cell and the bin of z."""
        cells = self.cells.codes[self._in_sample(arm, rows)]
        return self.outcome[arm].codes[rows], cells, cells % self.cells.shape[-1]

    def _in_sample(self, arm: int, rows: slice) -> slice:
        return slice(rows.start + arm * self.controls, rows.stop + arm * self.controls)

    def means(self, kernels: Sequence[Kernel]) -> Linearised:
        """E g(Y(1), Y(0)) for each kernel."""
        masses, weights = self.masses[0], self.mixture.pair_weights
        tables = np.zeros((len(kernels), *weights.value.shape))
        for block in row_blocks(len(masses)):
            tables += [masses[block].T @ kernel(0, block) for kernel in kernels]
        flat = tables.reshape(len(kernels), -1).T

        def influence(arm: int, rows: slice) -> FloatArray:
            positions, cells, bins = self.locate(arm, rows)
            partners = (weights.value.T if arm else weights.value).take(bins, axis=0)
            own = [np.einsum("ij,ij->i", kernel(arm, positions), partners) for kernel in kernels]
            expected = (tables * weights.value).sum(axis=2 - arm).T
            projection = (np.transpose(own) - expected[bins]) / self.bin_shares[arm, bins, None]
            return projection + weights.influence.reshape(-1, len(flat))[cells] @ flat

        return Linearised(weights.value.ravel() @ flat, influence)

    def product(self, treated: FloatArray, control: FloatArray) -> Kernel:
        """The kernel of a(Y(1)) b(Y(0)), given a and b at the distinct outcomes."""
        factors = (control, treated)
        means = [factor @ mass for factor, mass in zip(factors, self.masses, strict=True)]
        return lambda arm, positions: factors[arm][positions, None] * means[1 - arm]

    def at_most(self, effect: float, strict: bool = False) -> Kernel:
        """The kernel of the indicator that Y(1) - Y(0) <= effect, or < if `strict`."""

        def kernel(arm: int, positions: IntArray | slice) -> FloatArray:
            ranks = self.ranks(arm, positions, effect, strict)
            below = self.cumulative[1 - arm].take(ranks, axis=0)
            return 1 - below if arm else below

        return kernel

    def ranks(
        self, arm: int, positions: IntArray | slice, effect: float, strict: bool = False
    ) -> IntArray:
        """Where the pairs of each of an arm's outcomes pass `effect`, among the other arm's.

        For a control, this counts the treated outcomes with a difference of at most `effect`;
        for a treated unit, the control outcomes with a larger difference. `positions` must not
        decrease.
        """
        own, other = self.support(arm)[positions], self.support(1 - arm)
        limit = effect + (np.abs(own) + abs(effect)) * (-_TIE if strict else _TIE)
        keys = own - limit if arm else own + limit
        side: Literal["left", "right"] = "right" if strict == bool(arm) else "left"
        first, last = other.searchsorted(keys[[0, -1]], side)
        return first + other[first:last].searchsorted(keys, side)
