"""Passes over the rows in pieces that stay in the processor's cache."""

from collections.abc import Iterator

import numpy as np

from mtereg.arrays import RowIndex

_BLOCK_CELLS = 500_000
_MIN_ROWS, _MAX_ROWS = 2_000, 15_000  # at a power of two, columns compete for the same cache lines
_GLIMPSE_ROWS, _GLIMPSE_CELLS = 100_000, 5_000_000


def row_blocks(nobs: int, width: int = 1) -> Iterator[slice]:
    """Consecutive slices covering `nobs` rows, sized for work on `width` columns."""
    size = min(max(_BLOCK_CELLS // max(width, 1), _MIN_ROWS), _MAX_ROWS)
    for start in range(0, nobs, size):
        yield slice(start, min(start + size, nobs))


def glimpse_stride(nobs: int, width: int) -> int:
    """A check of a model with `width` columns looks at one row in so many."""
    return -(-nobs // max(min(_GLIMPSE_ROWS, _GLIMPSE_CELLS // width), 50 * width))


def scattered_rows(nobs: int, stride: int) -> RowIndex:
    """One row from each run of `stride`, always the same.

    Equal steps would see only one arm of a file in which the arms take turns, or one wave of a
    panel.
    """
    if stride == 1:
        return slice(None)
    starts = np.arange(0, nobs - stride + 1, stride)
    return starts + np.random.default_rng(0).integers(stride, size=len(starts))
