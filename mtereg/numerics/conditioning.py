"""Coordinates in which columns are far from collinear, and the columns that are collinear."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from mtereg.arrays import FloatArray, IntArray, RowIndex
from mtereg.numerics.blocks import coded_blocks, row_blocks
from mtereg.numerics.coded import CodedMatrix, Matrix
from mtereg.numerics.linalg import ordered_cholesky
from mtereg.numerics.parts import CodedRows

# Numerical tolerances on the share of a column's variance that is left after regressing it on
# the columns before it (1 - R^2).
_ILL_CONDITIONED = 1e-3  # replace the column by its residual
_UNRESOLVED = 1e-9  # a Gram matrix cannot measure less: look at the rows again
_COLLINEAR = 1e-14  # drop the column: as R's lm does, at a share of 1e-7 of the norm
_CONSTANT = 1e-26  # a variance, as a share of the squared mean, that is rounding error
_MAX_PASSES = 8  # over the rows, each of which resolves nine more digits of that share


@dataclass(frozen=True, eq=False)
class Conditioning:
    """A change of coordinates: (columns - means) @ transform is far from collinear.

    Attributes:
        means: Approximate column means.
        transform: Upper triangular, so any leading columns keep their span.
        mixed: Columns of `transform` with entries off the diagonal.
        dependent: Columns that are constant, or collinear with those before them. Their
            column of `transform` is zero.
    """

    means: FloatArray
    transform: FloatArray
    mixed: IntArray
    dependent: tuple[int, ...]

    def apply(self, blocks: Sequence[FloatArray], rows: RowIndex, out: FloatArray) -> None:
        """Write the new coordinates of some rows of side-by-side matrices into `out`."""
        start = 0
        for block in blocks:
            stop = start + block.shape[1]
            np.subtract(block[rows], self.means[start:stop], out=out[:, start:stop])
            start = stop
        residuals = out @ self.transform[:, self.mixed]
        out *= np.diag(self.transform)
        out[:, self.mixed] = residuals

    def dense_columns(self, matrix: CodedMatrix, kept: IntArray) -> FloatArray:
        """The constant, and the new coordinates that codes cannot hold, with a row for each."""
        own = sorted(matrix.dense)
        centred = np.empty((len(own) + 1, len(matrix)))
        centred[0] = 1
        for row, j in zip(centred[1:], own, strict=True):
            np.subtract(matrix.dense[j], self.means[j], out=row)
        wanted = self._dense_places(matrix, kept)
        is_mixed = np.isin(wanted, self.mixed)
        residuals: FloatArray = np.empty((0, len(matrix)))
        if is_mixed.any():
            shift = np.append(0, -self.means)
            shift[np.add(own, 1, dtype=int)] = 0
            factors = [replace(factor, places=factor.places + 1) for factor in matrix.factors]
            places = np.array([-1, *own]) + 1
            rows = CodedRows(centred, places, factors, np.ones(len(shift)), shift)
            residuals = rows.dot(np.pad(self.transform.T[wanted[is_mixed]], ((0, 0), (1, 0))))
        centred[1:] *= np.diag(self.transform)[own, None]
        if is_mixed.any() or len(wanted) < len(own):
            centred = centred[np.append(0, (np.searchsorted(own, wanted) + 1) * ~is_mixed)]
            centred[1:][is_mixed] = residuals
        return centred

    def coded_rows(self, matrix: CodedMatrix, kept: IntArray, dense: FloatArray) -> CodedRows:
        """The constant and the `kept` columns in the new coordinates, given `dense_columns`."""
        wanted, width = self._dense_places(matrix, kept), len(kept) + 1
        moved = np.full(len(self.means), width)
        moved[kept] = np.arange(1, width)
        places = np.append(0, moved[wanted])
        moved[wanted] = width
        scale = np.append(1, np.diag(self.transform)[kept])
        shift = -scale * np.append(0, self.means[kept])
        scale[places], shift[places] = 1, 0
        factors = [replace(factor, places=moved[factor.places]) for factor in matrix.factors]
        return CodedRows(dense, places, factors, scale, shift)

    def _dense_places(self, matrix: CodedMatrix, kept: IntArray) -> IntArray:
        is_dense = np.zeros(len(self.means), dtype=bool)
        is_dense[list(matrix.dense)] = is_dense[self.mixed] = True
        return kept[is_dense[kept]]


def condition(blocks: Sequence[Matrix]) -> Conditioning:
    """Centre and scale side-by-side matrices, and residualise their nearly collinear columns."""
    width = sum(block.shape[1] for block in blocks)
    stride = len(blocks[0]) // max(10_000, 50 * width)
    if stride > 1:
        # Full rank on some rows implies full rank on all, and any good coordinates will do.
        trial = _condition([block[::stride] for block in blocks])
        if not trial.dependent and not trial.mixed.size:
            return trial
    return _condition(blocks)


def _condition(blocks: Sequence[Matrix]) -> Conditioning:
    """Gram-Schmidt through the Cholesky factor, repeated until every column is resolved."""
    means = np.concatenate([block.mean(axis=0) for block in blocks])
    width = len(means)
    current = Conditioning(means, np.eye(width), np.empty(0, dtype=int), ())
    floor = None
    for _ in range(_MAX_PASSES):
        gram = _covariance(blocks, current)
        variance = np.diag(gram)
        if floor is None:
            floor = _COLLINEAR * variance + _CONSTANT * means**2
        alive = variance > floor * np.diag(current.transform) ** 2
        scale = np.where(alive, 1 / np.sqrt(np.where(alive, variance, 1)), 0)
        gram = gram * np.outer(scale, scale)
        factor, share = ordered_cholesky(gram, _UNRESOLVED)
        step = np.diag(scale)
        for j in np.flatnonzero(alive & (share < _ILL_CONDITIONED)):
            before = np.flatnonzero(share[:j] > _UNRESOLVED)
            slopes = linalg.solve_triangular(factor[np.ix_(before, before)].T, factor[j, before])
            step[before, j] = -slopes * scale[before]
            if share[j] > _UNRESOLVED:
                step[:, j] /= np.sqrt(share[j])
        transform = current.transform @ step
        alive &= floor * np.diag(transform) ** 2 < 1
        transform[:, ~alive] = 0
        mixed = np.flatnonzero(np.triu(transform, 1).any(axis=0))
        current = Conditioning(means, transform, mixed, tuple(np.flatnonzero(~alive).tolist()))
        if (share[alive] > _UNRESOLVED).all():
            break
    return current


def _covariance(blocks: Sequence[Matrix], conditioning: Conditioning) -> FloatArray:
    """The covariance matrix of the columns in the new coordinates."""
    nobs, width = len(blocks[0]), len(conditioning.means)
    gram, total = np.zeros((width, width)), np.zeros(width)
    if len(arrays := [block for block in blocks if isinstance(block, np.ndarray)]) == len(blocks):
        for rows in row_blocks(nobs, width):
            values = np.empty((rows.stop - rows.start, width), order="F")
            conditioning.apply(arrays, rows, values)
            gram += values.T @ values
            total += values.sum(axis=0)
    else:
        matrix, every = CodedMatrix.joined(blocks), np.arange(width)
        for part in (matrix[rows] for rows in coded_blocks(nobs, width)):
            dense = conditioning.dense_columns(part, every)
            sums = conditioning.coded_rows(part, every, dense).gram(None)
            gram, total = gram + sums[1:, 1:], total + sums[0, 1:]
    return gram / nobs - np.outer(total, total) / nobs**2
