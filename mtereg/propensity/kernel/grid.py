"""Local linear regression of a binary variable on a grid, and its cross-validation."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.propensity.kernel.axes import Axis, ContinuousAxis

# Both in rows of average weight, so they matter only where a neighbourhood is all but empty.
SLOPE_RIDGE = 1.0  # flattens the local line
LEVEL_RIDGE = 1e-6  # draws its level to the share treated


@dataclass(frozen=True, eq=False)
class Grid:
    """The product of the axes, with its nodes numbered in row-major order.

    Attributes:
        local_linear: Whether to fit a line along the continuous axes, or only a local mean.
    """

    axes: tuple[Axis, ...]
    local_linear: bool = True

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def continuous(self) -> list[int]:
        """The positions of the continuous axes."""
        return [k for k, axis in enumerate(self.axes) if isinstance(axis, ContinuousAxis)]

    def locate(self, values: FloatArray) -> FloatArray:
        """The position of each row (columns) on each axis (rows), counted in nodes."""
        return np.array([axis.locate(values) for axis in self.axes]).reshape(-1, len(values))

    def nearest(self, positions: FloatArray) -> IntArray:
        """The flat index of the node nearest to each row."""
        return (self._strides() @ np.rint(positions)).astype(np.intp)

    def interpolate(self, surface: FloatArray, positions: FloatArray) -> FloatArray:
        """A flat array on the grid at the rows' positions, linearly between nodes."""
        strides, continuous = self._strides(), self.continuous
        below = np.floor(positions)
        for k in continuous:
            np.minimum(below[k], self.shape[k] - 2, out=below[k])
        base = (strides @ below).astype(np.intp)
        fractions = [positions[k] - below[k] for k in continuous]
        total = np.zeros(len(base))
        for corner in itertools.product((0, 1), repeat=len(continuous)):
            term = surface[base + int(strides[continuous] @ corner)]
            for above, fraction in zip(corner, fractions, strict=True):
                term *= fraction if above else 1 - fraction
            total += term
        return total

    def totals(self, nodes: IntArray, groups: IntArray, count: int, mass: FloatArray) -> FloatArray:
        """The sum of `mass` at each node (columns) for each of `count` groups of rows."""
        sums = np.bincount(groups * self.size + nodes, mass, count * self.size)
        return np.asarray(sums, dtype=float).reshape(count, -1)

    def smooth(
        self, arms: FloatArray, bandwidths: Sequence[float], at: IntArray | slice = slice(None)
    ) -> tuple[FloatArray, FloatArray]:
        """The fit at some nodes, and the leverage of a unit of weight on them.

        `arms` has the total weight of the untreated and of the treated at each node.
        """
        sums = self._kernel_sums(arms, bandwidths)
        terms = [key for key in sums if len(key) < 2]
        moments = {key: value[:, at] for key, value in sums.items()}
        gram = [[moments[tuple(sorted(a + b))].sum(axis=0) for b in terms] for a in terms]
        cross = [moments[a][1] for a in terms]
        # Eliminate the slopes from the normal equations of all nodes at once.
        for last in range(len(terms) - 1, 0, -1):
            pivot = gram[last][last] + SLOPE_RIDGE
            for row in range(last):
                factor = gram[row][last] / pivot
                cross[row] = cross[row] - factor * cross[last]
                for column in range(last):
                    gram[row][column] = gram[row][column] - factor * gram[last][column]
        leverage = 1 / (gram[0][0] + LEVEL_RIDGE)
        return (cross[0] + LEVEL_RIDGE * arms[1].sum() / arms.sum()) * leverage, leverage

    def _kernel_sums(
        self, arms: FloatArray, bandwidths: Sequence[float]
    ) -> dict[tuple[int, ...], FloatArray]:
        """Kernel-weighted sums of the distances along up to two axes, keyed by those axes.

        The kernel is a product, so each axis in turn is one matrix multiplication.
        """
        sums: dict[tuple[int, ...], FloatArray] = {(): arms}
        for k, (axis, bandwidth) in enumerate(zip(self.axes, bandwidths, strict=True)):
            powers = range(3 if self.local_linear and isinstance(axis, ContinuousAxis) else 1)
            kernels = [axis.kernel(bandwidth, power) for power in powers]
            after = math.prod(self.shape[k + 1 :])
            sums = {
                key + (k,) * power: _convolve(kernels[power], value, after)
                for key, value in sums.items()
                for power in powers[: 3 - len(key)]
            }
        return sums

    def _strides(self) -> FloatArray:
        return np.array([math.prod(self.shape[k + 1 :]) for k in range(len(self.axes))], float)


def _convolve(kernel: FloatArray, arms: FloatArray, after: int) -> FloatArray:
    """Apply a kernel along the axis that has `after` nodes on the axes behind it."""
    if after == 1:
        return (arms.reshape(-1, len(kernel)) @ kernel.T).reshape(2, -1)
    return (kernel @ arms.reshape(-1, len(kernel), after)).reshape(2, -1)


Criterion = Callable[[Sequence[float]], float]


def leave_one_out(grid: Grid, nodes: IntArray, arm: IntArray, weights: FloatArray) -> Criterion:
    """The weighted mean of (D - fit without the row)^2, as a function of the bandwidths.

    It is exact for rows moved to their nearest nodes, if those of one node and arm weigh alike.
    """
    arms = grid.totals(nodes, arm, 2, weights)
    occupied = np.flatnonzero(arms.sum(axis=0))
    mass = arms[:, occupied]
    row_weight = grid.totals(nodes, arm, 2, weights**2)[:, occupied] / np.where(mass > 0, mass, 1)

    def criterion(bandwidths: Sequence[float]) -> float:
        fit, leverage = grid.smooth(arms, bandwidths, occupied)
        errors = np.array([fit, 1 - fit]) / np.maximum(1 - row_weight * leverage, 1e-12)
        return float(np.sum(mass * errors.clip(0, 1) ** 2) / mass.sum())

    return criterion


def leave_fold_out(
    grid: Grid, nodes: IntArray, arm: IntArray, weights: FloatArray, folds: IntArray
) -> Criterion:
    """The weighted mean of (D - fit without the row's fold)^2."""
    count = int(folds.max()) + 1
    held_out = grid.totals(nodes, 2 * folds + arm, 2 * count, weights).reshape(count, 2, -1)
    training = [np.delete(held_out, fold, axis=0).sum(axis=0) for fold in range(count)]
    occupied = [np.flatnonzero(arms.sum(axis=0)) for arms in held_out]

    def criterion(bandwidths: Sequence[float]) -> float:
        total = 0.0
        for arms, others, at in zip(held_out, training, occupied, strict=True):
            fit = grid.smooth(others, bandwidths, at)[0].clip(0, 1)
            total += arms[0, at] @ fit**2 + arms[1, at] @ (1 - fit) ** 2
        return float(total / held_out.sum())

    return criterion


def choose_bandwidths(
    grid: Grid, criterion: Criterion, candidates: Sequence[FloatArray]
) -> tuple[float, ...]:
    """Minimise the criterion over the axes' candidates by a pattern search.

    The search treats all axes alike and moves among fixed candidates, so neither the order of
    the columns nor rounding changes its answer.
    """
    last = [len(values) - 1 for values in candidates]

    def bandwidths(point: tuple[int, ...]) -> tuple[float, ...]:
        return tuple(float(values[k]) for values, k in zip(candidates, point, strict=True))

    @cache
    def loss(point: tuple[int, ...]) -> float:
        return round(criterion(bandwidths(point)), 12)

    def moved(point: tuple[int, ...], axis: int, step: int) -> tuple[int, ...]:
        return (*point[:axis], min(max(point[axis] + step, 0), last[axis]), *point[axis + 1 :])

    # The criterion can have several local minima: start from the best of a coarse scan.
    smooth = [isinstance(axis, ContinuousAxis) for axis in grid.axes]
    starts = [
        tuple(max(top - (down if wide else 8), 0) for top, wide in zip(last, smooth, strict=True))
        for down in range(4, 37, 3)
    ]
    point = min(starts, key=loss)
    for step in (8, 4, 2, 1):
        while True:
            singles = [
                min(point, moved(point, k, step), moved(point, k, -step), key=loss)
                for k in range(len(point))
            ]
            joint = tuple(single[k] for k, single in enumerate(singles))
            best = min([point, joint, *singles], key=loss)
            if best == point:
                break
            point = best
    return bandwidths(point)
