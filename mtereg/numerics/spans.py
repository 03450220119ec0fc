"""Which rows of some regressors are linear combinations of chosen rows."""

from dataclasses import dataclass

import numpy as np

from mtereg.arrays import BoolArray, FloatArray
from mtereg.numerics.regressors import Regressors

# Numerical tolerances, which need no scaling because the regressors have about unit variance.
_NULL_EIGENVALUE = 1e-11  # as a share of the largest
_OUTSIDE = 1e-4  # a row's component in the null space that is more than rounding error


@dataclass(frozen=True, eq=False)
class RowSpan:
    """The span of some rows, held as an orthonormal basis (columns) of their null space.

    A regression on those rows determines the fitted value of a row within the span, and of no
    other. A row with a factor's level that none of them has lies outside.
    """

    null_space: FloatArray

    @classmethod
    def of(cls, regressors: Regressors, among: BoolArray, width: int | None = None) -> "RowSpan":
        """The span of the first `width` columns over the chosen rows."""
        values, vectors = np.linalg.eigh(regressors.gram(among * 1.0)[:width, :width])
        return cls(vectors[:, values <= _NULL_EIGENVALUE * values.max()])

    def excludes(self, rows: FloatArray) -> BoolArray:
        """Whether each row of a matrix in the regressors' coordinates lies outside."""
        return (
            np.abs(rows[:, : len(self.null_space)] @ self.null_space).max(axis=1, initial=0)
            > _OUTSIDE
        )

    def outside(self, regressors: Regressors) -> BoolArray:
        """Whether each row of the regressors lies outside the span."""
        if not self.null_space.size:
            return np.zeros(regressors.nobs, dtype=bool)
        sizes = (np.abs(part.dot(self.null_space.T)).max(axis=0) for _, part in regressors.parts())
        return np.concatenate([*sizes]) > _OUTSIDE

    def involves(self, maps: FloatArray) -> BoolArray:
        """Whether each linear function (a row) of the coefficients is not estimable."""
        sizes = np.linalg.norm(maps, axis=1, keepdims=True)
        return self.excludes(maps / np.where(sizes > 0, sizes, 1))
