"""Counting rows, of which each may stand for several identical ones.

`counts` says for how many. None means that each row stands for itself.
"""

import numpy as np

from mtereg.arrays import BoolArray, FloatArray, IntArray


def count_of(rows: BoolArray, counts: IntArray | None) -> int:
    """The number of marked rows."""
    return int(np.count_nonzero(rows) if counts is None else counts @ (rows != 0))


def tally(
    codes: IntArray, counts: IntArray | None, among: BoolArray | None = None, length: int = 0
) -> IntArray:
    """The number of rows with each code, of all rows or `among` some."""
    if among is not None:
        counts = among * (1 if counts is None else counts)
    return np.bincount(codes, counts, length).astype(np.int64, copy=False)


def deviation(
    values: FloatArray, counts: IntArray | None, among: BoolArray | slice = slice(None)
) -> FloatArray:
    """The standard deviation over all rows (the first axis), or `among` some."""
    values, own = values[among], None if counts is None else counts[among]
    return np.sqrt(np.average((values - np.average(values, 0, own)) ** 2, 0, own))


def every(stride: int, counts: IntArray) -> IntArray:
    """The rows that stand for every `stride`-th of the repeated rows."""
    ends = np.cumsum(counts)
    return np.searchsorted(ends, np.arange(0, ends[-1], stride), side="right")
