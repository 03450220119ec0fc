"""A constant and design columns, in coordinates where cross-products are accurate."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.numerics.blocks import row_blocks
from mtereg.numerics.linalg import condition

_CACHED_CELLS = 2**24


class Regressors:
    """The matrix [1, columns] @ `transform`, whose columns have about unit variance.

    A calendar year and its square would lose half their digits in a cross-product. Solvers
    therefore work in these coordinates, and `transform @ coefficients` gives the coefficients
    of the user's columns. The first column is the constant, and the first j columns span the
    same space as the user's first j. Collinear columns are left out; `kept` lists the rest.

    A large matrix is produced a block of rows at a time and is never held whole.
    """

    def __init__(self, *blocks: FloatArray) -> None:
        self._blocks = blocks
        self._conditioning = conditioning = condition(blocks)
        self._cache: FloatArray | None = None
        size = len(conditioning.means) + 1
        transform = np.eye(size)
        transform[0, 1:] = -conditioning.means @ conditioning.transform
        transform[1:, 1:] = conditioning.transform
        self.kept = np.delete(np.arange(size), [j + 1 for j in conditioning.dependent])
        self.transform: FloatArray = transform[:, self.kept]
        self.nobs = len(blocks[0])
        self.width = len(self.kept)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": None}

    def row_blocks(self) -> Iterator[slice]:
        """Slices that cover the rows in cache-sized pieces."""
        return row_blocks(self.nobs, self.width)

    def rows(self, rows: slice = slice(None)) -> FloatArray:
        """Some rows, or all; the array must not be written to."""
        if self._cache is None and self.nobs * self.width <= _CACHED_CELLS:
            cache = np.empty((self.nobs, self.width), order="F")
            for block in self.row_blocks():
                self._convert(self._blocks, block, cache[block])
            cache.flags.writeable = False
            self._cache = cache
        return self._convert(self._blocks, rows) if self._cache is None else self._cache[rows]

    def raw(self, rows: slice = slice(None)) -> FloatArray:
        """Some rows of the user's columns, without the constant."""
        return np.hstack([block[rows] for block in self._blocks])

    def encode(self, values: FloatArray) -> FloatArray:
        """New rows of the user's columns (without the constant) in these coordinates."""
        return self._convert([values], slice(None))

    def dot(self, coefficients: FloatArray) -> FloatArray:
        """The matrix times a vector."""
        product = np.empty(self.nobs)
        for rows in self.row_blocks():
            product[rows] = self.rows(rows) @ coefficients
        return product

    def _convert(
        self, blocks: Sequence[FloatArray], rows: slice, out: FloatArray | None = None
    ) -> FloatArray:
        count, size = len(blocks[0][rows]), len(self.transform)
        if out is None:
            out = np.empty((count, self.width), order="F")
        full = out if size == self.width else np.empty((count, size), order="F")
        full[:, 0] = 1
        self._conditioning.apply(blocks, rows, full[:, 1:])
        if full is not out:
            out[:] = full[:, self.kept]
        return out
