"""Which rows of some regressors are linear combinations of chosen rows."""

from dataclasses import dataclass

import numpy as np

from mtereg.arrays import BoolArray, FloatArray
from mtereg.numerics.regressors import Regressors

# The regressors have about unit variance, so plain tolerances serve.
_NULL, _OFF = 1e-11, 1e-4


@dataclass(frozen=True, eq=False)
class RowSpan:
    """The span of some rows, held as the orthonormal directions (columns) that it lacks.

    A regression on those rows determines the fitted value of a row within the span, and of no
    other. A row with a factor's level that none of them has lies outside.
    """

    lacking: FloatArray

    @classmethod
    def of(cls, regressors: Regressors, among: BoolArray, width: int | None = None) -> "RowSpan":
        """The span of the first `width` columns over the chosen rows."""
        values, vectors = np.linalg.eigh(regressors.gram(among * 1.0)[:width, :width])
        return cls(vectors[:, values <= _NULL * values.max()])

    def excludes(self, rows: FloatArray) -> BoolArray:
        """Whether each row of a matrix in the regressors' coordinates lies outside."""
        return np.abs(rows[:, : len(self.lacking)] @ self.lacking).max(axis=1, initial=0) > _OFF

    def outside(self, regressors: Regressors) -> BoolArray:
        """The same for every row of the regressors."""
        if not self.lacking.size:
            return np.zeros(regressors.nobs, dtype=bool)
        return np.concatenate([self.excludes(regressors.rows(r)) for r in regressors.row_blocks()])

    def involves(self, maps: FloatArray) -> BoolArray:
        """Whether each linear function (a row) of a regression's coefficients is undetermined."""
        sizes = np.linalg.norm(maps, axis=1, keepdims=True)
        return self.excludes(maps / np.where(sizes > 0, sizes, 1))
