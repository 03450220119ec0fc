"""The distinct values of a column, seen through rounding error, jitter and a few stray rows."""

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray, IntArray
from mtereg.diagnostics.thresholds import FEW_ROWS
from mtereg.marginal.solvers.instrument import MANY_VALUES, STRAY
from mtereg.numerics.counts import count_of, tally

FEW_VALUES = 12  # enough for a curve of the highest degree
_ROUNDING = 1e-5  # of the spread: single precision's error in numbers a hundred times as large
# Our choices: a value is a clump of rows within about a hundredth of the column's spread.
_TAIL = 0.005  # the share of the rows at each end that the spread ignores; also a full bin's
_BINS = 200
_WIDEST = 3  # full bins in one clump


def column_codes(column: FloatArray, counts: IntArray | None = None) -> IntArray | None:
    """A code for each row's value, or None if the values are many.

    Where a few values hold nearly all the rows and the rest have many, those share one code.
    """
    codes, values = pd.factorize(column)
    if len(values) >= MANY_VALUES:
        return clump_codes(column, counts)
    return codes if len(values) < 3 else without_rounding(values, tally(codes, counts))[codes]


def without_rounding(values: FloatArray, counts: IntArray) -> IntArray:
    """Ranks of distinct values that so many rows hold, equal where only rounding parts them."""
    order = np.argsort(values)
    values, shares = values[order], counts[order].cumsum() / counts.sum()
    low, high = values[np.searchsorted(shares, [_TAIL, 1 - _TAIL])]
    ranks = np.zeros(len(values), dtype=int)
    ranks[order[1:]] = np.cumsum(np.diff(values) > _ROUNDING * (high - low))
    return ranks


def clump_codes(column: FloatArray, counts: IntArray | None = None) -> IntArray | None:
    """Codes for a few narrow clumps and one for the stray rows, if the column is like that."""
    size = len(column) if counts is None else int(counts.sum())
    if counts is None:
        low, high = np.quantile(column, [_TAIL, 1 - _TAIL], method="nearest")
    else:
        order, ranks = np.argsort(column), np.rint(np.array([_TAIL, 1 - _TAIL]) * (size - 1))
        low, high = column[order[np.searchsorted(counts[order].cumsum(), ranks, side="right")]]
    if low == high:
        return None
    # The bins beyond the spread leave room for the end clumps, and the outermost take the rest.
    places = np.rint((column - low) * (_BINS / (high - low))).clip(-_WIDEST, _BINS + _WIDEST)
    bins = places.astype(int) + _WIDEST
    full = tally(bins, counts, length=_BINS + 2 * _WIDEST + 1) >= max(_TAIL * size, FEW_ROWS)
    full[[0, -1]] = False
    near = np.convolve(full, np.ones(3), "same") > 0
    clumps = np.cumsum(np.diff(near * 1, prepend=0) > 0) * near
    if not 2 <= clumps.max() <= FEW_VALUES or np.bincount(clumps)[1:].max() > _WIDEST + 2:
        return None
    codes = clumps[bins]
    return pd.factorize(codes)[0] if count_of(codes == 0, counts) / size < STRAY else None
