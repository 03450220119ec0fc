"""Two or three values, with counts, that have a group's size, mean and variance."""

import numpy as np

from mtereg.arrays import FloatArray, IntArray


def stand_ins(
    sizes: IntArray,
    means: FloatArray,
    squares: FloatArray,
    low: FloatArray | float,
    high: FloatArray | float,
) -> tuple[IntArray, FloatArray, IntArray]:
    """The group, the value and the whole count of each stand-in, in the order of the groups.

    `squares` are the sums of squared deviations. A group's values lie between `low` and `high`,
    and so do its stand-ins. Half the rows go above the mean and half below, where that allows it.
    Otherwise they take the most spread-out arrangement with their mean, which has all rows but one
    at the limits, and shrink it towards the mean.
    """
    varies = (squares > 0) & (sizes > 1)
    upper = np.where(varies, sizes // 2, 0)
    counts = np.stack([sizes - upper, 0 * sizes, upper])
    shape = np.outer([0, 0.5, 1], np.ones(len(sizes)))
    values = _scaled(shape, counts, means, squares)
    if (beyond := varies & ((values[0] <= low) | (values[2] >= high))).any():
        places = (sizes * (means - low))[beyond] / np.broadcast_to(high - low, len(sizes))[beyond]
        upper = np.clip(places.astype(np.int64), 0, sizes[beyond] - 1)
        shape[1, beyond] = places - upper
        counts[:, beyond] = sizes[beyond] - upper - 1, np.ones_like(upper), upper
        values = _scaled(shape, counts, means, squares)
        inside = np.clip(values, np.nextafter(low, np.inf), np.nextafter(high, -np.inf))
        values = np.where(beyond, inside, values)  # against rounding
    groups, places = np.nonzero(counts.T)
    return groups, values[places, groups], counts[places, groups]


def _scaled(
    shape: FloatArray, counts: IntArray, means: FloatArray, squares: FloatArray
) -> FloatArray:
    """Each group's (a column's) values, moved and stretched to have its mean and variance."""
    centred = shape - (counts * shape).sum(axis=0) / counts.sum(axis=0)
    own = (counts * centred**2).sum(axis=0)
    return means + centred * np.sqrt(squares.clip(0) / np.where(own > 0, own, np.inf))
