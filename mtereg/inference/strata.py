"""A survey's strata, of which a sample may hold only some units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mtereg.arrays import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Strata:
    """The stratum of each unit (a cluster, or a row) in a sample, and the survey's own counts.

    A subpopulation keeps the survey's design: a unit with no row in it has a total of zero.

    Attributes:
        codes: The stratum of each unit that has rows in the sample.
        surveyed: How many units the survey drew in each stratum; empty if all are in the sample.
    """

    codes: IntArray
    surveyed: tuple[int, ...] = ()

    @cached_property
    def present(self) -> IntArray:
        """The number of units of each stratum that have rows in the sample."""
        return np.bincount(self.codes)

    @cached_property
    def sizes(self) -> IntArray:
        """The number of units that were drawn in each stratum."""
        surveyed = np.array(self.surveyed[: len(self.present)] or 0)
        return np.maximum(self.present, surveyed)

    @property
    def degrees_of_freedom(self) -> int:
        """The units less the means that they are compared with.

        Lone units share the whole sample's mean. Where a stratum has empty units, its own total
        varies too, which gives one degree back.
        """
        complete = self.sizes[self.present == self.sizes]
        return max(len(self.codes) - int((complete > 1).sum()) - int((complete == 1).any()), 1)

    def scales(self) -> tuple[FloatArray, FloatArray]:
        """For each stratum, a and b in its variance a sum(t^2) - b sum(t)^2 of the totals t.

        A unit that is alone in its stratum is not centred, which errs towards larger errors.
        """
        others = np.maximum(self.sizes - 1, 1)
        return self.sizes / others, (self.sizes > 1) / others

    def deviations(self, totals: FloatArray) -> FloatArray:
        """Rows whose squares add up to the variance of the sum of the units' `totals` (rows).

        They are the totals, centred in their strata, and a row for each stratum with empty units.
        """
        present, scale = np.maximum(self.present, 1), self.scales()[0]
        sums = np.zeros((len(present), totals.shape[1]))
        np.add.at(sums, self.codes, totals)
        means = sums / present[:, None] * (self.sizes > 1)[:, None]
        within = (totals - means[self.codes]) * np.sqrt(scale)[self.codes, None]
        partial = self.present < self.sizes
        between = scale[partial] * (1 / present[partial] - 1 / self.sizes[partial])
        return np.vstack([within, sums[partial] * np.sqrt(between)[:, None]])

    def draw(self, rng: np.random.Generator) -> FloatArray:
        """Each unit's factor in the rescaled bootstrap; a lone unit counts twice or not at all."""
        codes, present, sizes = self.codes, self.present, self.sizes
        draws = np.maximum(sizes - 1, 0)
        if (present < sizes).any():  # the other draws fall on empty units
            draws = rng.binomial(draws, present / np.maximum(sizes, 1))
        drawn, order = np.repeat(np.arange(len(sizes)), draws), np.argsort(codes, kind="stable")
        picks = order[(present.cumsum() - present)[drawn] + rng.integers(present[drawn])]
        counts = np.bincount(picks, minlength=len(codes)) * self.scales()[0][codes]
        return np.where(sizes[codes] == 1, 2.0 * rng.integers(2, size=len(codes)), counts)
