"""Estimates with their influence values, produced for a block of rows at a time."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import TypeAlias

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.inference.sampling import Sampling
from mtereg.numerics.products import Products

Influence: TypeAlias = Callable[[slice], FloatArray]


@dataclass(frozen=True, eq=False)
class Linearised:
    """Estimates whose error is, to first order, the mean of their influence values.

    Attributes:
        moments: Gives a slice of the rows' moments, with a row for each observation, or
            as `Products`.
        bread: Turns moments into influence values, as in a sandwich; None if they are the same.
    """

    values: FloatArray
    moments: Callable[[slice], FloatArray | Products]
    bread: FloatArray | None = None

    def influence(self, rows: slice) -> FloatArray:
        """The influence values of some rows, with a column for each estimate."""
        return self._combined(self.bread, rows)

    def covariance(self, sampling: Sampling) -> FloatArray:
        """The sandwich covariance under this sampling design."""
        meat = sampling.covariance(self.moments)
        return meat if self.bread is None else self.bread @ meat @ self.bread.T

    def mapped(self, values: FloatArray, jacobian: FloatArray) -> "Linearised":
        """A smooth function of the estimates, given its values and derivatives."""
        maps = jacobian if self.bread is None else jacobian @ self.bread
        return Linearised(values, partial(self._combined, maps))

    def _combined(self, maps: FloatArray | None, rows: slice) -> FloatArray:
        """Linear maps of the moments of some rows; with None, the moments."""
        if isinstance(moments := self.moments(rows), Products):
            return (np.asarray(moments) if maps is None else maps @ moments).T
        return moments if maps is None else moments @ maps.T

    def linear(self, matrix: FloatArray, shift: FloatArray | float = 0.0) -> "Linearised":
        """The linear combinations in the rows of `matrix`, plus `shift`."""
        return self.mapped(matrix @ self.values + shift, matrix)

    def ratios(self, above: FloatArray, below: FloatArray) -> "Linearised":
        """The linear combinations in the rows of `above`, over those of `below` unless zero."""
        divisors = below @ self.values
        divisors[np.abs(divisors) < 1e-10] = np.nan
        values = above @ self.values / divisors
        return self.mapped(values, (above - values[:, None] * below) / divisors[:, None])

    def as_probabilities(self) -> "Linearised":
        """Values that are 0 or 1 but for rounding become exact, with no error."""
        certain = np.minimum(np.abs(self.values), np.abs(self.values - 1)) < 1e-12
        return Linearised(
            np.where(certain, np.abs(self.values).round(), self.values),
            lambda rows: self.influence(rows) * ~certain,
        )


def stacked(*parts: Linearised) -> Linearised:
    """Several sets of estimates as one, so that their covariance is joint."""
    return Linearised(
        np.concatenate([part.values for part in parts]),
        lambda rows: np.hstack([part.influence(rows) for part in parts]),
    )


def joined(pieces: Sequence[Influence], sizes: Sequence[int]) -> Influence:
    """Influence values on runs of rows that follow each other, each numbered from zero."""
    starts = [0, *accumulate(sizes)]

    def influence(rows: slice) -> FloatArray:
        reached = range(bisect_right(starts, rows.start) - 1, bisect_left(starts, rows.stop))
        parts = ((k, max(rows.start, starts[k]), min(rows.stop, starts[k + 1])) for k in reached)
        return np.vstack([pieces[k](slice(a - starts[k], b - starts[k])) for k, a, b in parts])

    return influence
