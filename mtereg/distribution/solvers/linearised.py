"""Estimates with their influence values, produced for a block of rows at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mtereg.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Linearised:
    """Estimates, and a function that gives their influence values on some rows of one arm."""

    values: FloatArray
    influence: Callable[[int, slice], FloatArray]

    def mapped(self, values: FloatArray, jacobian: FloatArray) -> "Linearised":
        """A smooth function of the estimates, given its values and derivatives."""
        return Linearised(values, lambda arm, rows: self.influence(arm, rows) @ jacobian.T)

    def linear(self, matrix: FloatArray, shift: FloatArray | float = 0.0) -> "Linearised":
        return self.mapped(matrix @ self.values + shift, matrix)

    def as_probabilities(self) -> "Linearised":
        """Values that are 0 or 1 but for rounding become exact, with no error."""
        certain = np.minimum(np.abs(self.values), np.abs(self.values - 1)) < 1e-12
        return Linearised(
            np.where(certain, np.abs(self.values).round(), self.values),
            lambda arm, rows: self.influence(arm, rows) * ~certain,
        )

    def across_arms(self, controls: int) -> Callable[[slice], FloatArray]:
        """The influence values by slices of the whole sample, where the controls come first."""

        def influence(rows: slice) -> FloatArray:
            pieces = (
                slice(rows.start, min(rows.stop, controls)),
                slice(max(rows.start - controls, 0), rows.stop - controls),
            )
            return np.vstack(
                [self.influence(arm, at) for arm, at in enumerate(pieces) if at.start < at.stop]
            )

        return influence


def stacked(*parts: Linearised) -> Linearised:
    """Several sets of estimates as one, so that their covariance is joint."""
    return Linearised(
        np.concatenate([part.values for part in parts]),
        lambda arm, rows: np.hstack([part.influence(arm, rows) for part in parts]),
    )
