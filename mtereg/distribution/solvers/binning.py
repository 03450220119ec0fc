"""Cut points that give bins of nearly equal weight, whatever the mass points."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mtereg.arrays import FloatArray, IntArray
from mtereg.numerics.quantiles import even_levels, quantile_position

MASS_POINT = 0.05  # by convention, a value with this share of the rows gets a bin of its own
_ROUNDING = 1e-10  # a numerical tolerance for shares
_CANDIDATES = 60  # quantiles among which to search for even cuts: three for each of 20 bins


@dataclass(frozen=True, eq=False)
class Ecdf:
    """An empirical cdf: the distinct values, the share at or below each, and each row's code."""

    values: FloatArray
    cumulative: FloatArray
    codes: IntArray

    @classmethod
    def of(cls, column: FloatArray, weights: FloatArray | None) -> "Ecdf":
        values, codes = np.unique(column, return_inverse=True)
        cumulative = np.cumsum(np.bincount(codes, weights))
        return cls(values, cumulative / cumulative[-1], codes)

    @property
    def masses(self) -> FloatArray:
        """The share of each distinct value."""
        return np.diff(self.cumulative, prepend=0)

    @property
    def column(self) -> FloatArray:
        """Each row's value."""
        return self.values[self.codes]

    @property
    def centre(self) -> float:
        """A typical value, which is taken out of products to keep their precision."""
        return float(self.values[len(self.values) // 2])

    def bins(self, cuts: FloatArray) -> IntArray:
        """Each row's bin; a value equal to a cut point falls in the bin below it."""
        return np.searchsorted(cuts, self.values).astype(np.int16)[self.codes]

    def mid_ranks(self) -> FloatArray:
        """For each row, the share of lower values plus half the share of its own."""
        return (self.cumulative - self.masses / 2)[self.codes]

    def normal_scores(self) -> FloatArray:
        """For each row, the normal quantile of its mid-rank."""
        return special.ndtri(self.mid_ranks().clip(_ROUNDING, 1 - _ROUNDING))

    def ranges(self, cuts: FloatArray) -> FloatArray:
        """The lowest and highest value in each bin, indexed [bin, 2]."""
        ends = np.append(np.searchsorted(self.values, cuts, "right"), len(self.values))
        return np.column_stack([self.values[np.append(0, ends[:-1])], self.values[ends - 1]])

    def occupied(self, cuts: FloatArray) -> FloatArray:
        """The cut points that remain when each empty bin joins its neighbour."""
        below, first = np.unique(np.searchsorted(self.values, cuts, "right"), return_index=True)
        return cuts[first[(below > 0) & (below < len(self.values))]]

    def cut_positions(self, count: int) -> IntArray:
        """The positions in `values` of the quantiles 1 / count, ..., (count - 1) / count."""
        return quantile_position(self.cumulative, even_levels(count - 1))

    def even_cuts(self, count: int) -> FloatArray:
        """Cut points for `count` occupied bins, or a bin for each value if there are fewer.

        These are the quantiles, unless mass points make those coincide or leave slivers; then
        they minimise the sum of the bins' squared shares.
        """
        if len(self.values) <= count:
            return self.values[:-1]
        if self.masses.max() < 0.1 / count - _ROUNDING:
            return self.values[self.cut_positions(count)]
        crossings = self.cut_positions(_CANDIDATES)
        spread = np.linspace(0, len(self.values) - 1, _CANDIDATES).round().astype(int)
        ends = np.unique(np.concatenate([crossings, np.maximum(crossings - 1, 0), spread]))
        return self.values[ends[_most_even(self.cumulative[ends], count)]]

    def normal_cuts(self, count: int, reach: float) -> FloatArray:
        """Cut points for `count` bins, at even steps of the normal score from -reach to reach.

        A mass point gets a bin of its own, and bins that would be empty are left out.
        """
        if len(self.values) <= count:
            return self.values[:-1]
        levels = special.ndtr(np.linspace(-reach, reach, count - 1))
        heavy = np.flatnonzero(self.masses >= MASS_POINT)
        ends = np.unique([*quantile_position(self.cumulative, levels), *heavy, *heavy - 1])
        return self.values[ends[(ends >= 0) & (ends < len(self.values) - 1)]]


def _most_even(cumulative: FloatArray, count: int) -> list[int]:
    """Dynamic programming for the ends of all the bins but the last."""
    order = np.arange(len(cumulative))
    cost = np.where(order[:, None] < order, (cumulative - cumulative[:, None]) ** 2, np.inf)
    best, choices = cumulative**2, []
    for _ in range(count - 1):
        totals = best[:, None] + cost
        best = totals.min(axis=0)
        choices.append(np.argmax(totals <= best + 1e-13, axis=0))
    ends = [len(cumulative) - 1]
    for previous in reversed(choices):
        ends.append(int(previous[ends[-1]]))
    return ends[:0:-1]
