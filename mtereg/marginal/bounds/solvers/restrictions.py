"""Ranges and monotonicity, as linear inequalities in the coefficients of both arms."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from mtereg.arrays import BoolArray, FloatArray, IntArray
from mtereg.marginal.bounds.solvers.curves import Curves

# What each curve takes of the untreated and the treated response.
ARMS = {"Y0": (1.0, 0.0), "Y1": (0.0, 1.0), "MTE": (-1.0, 1.0)}
_VIOLATION = 1e-6  # a numerical tolerance, in standard deviations of the outcome


@dataclass(frozen=True, eq=False)
class Restrictions:
    """Inequalities that hold at every value of the covariates in the sample.

    Each says that `arms` times the two responses' `basis` combinations is at most its `limit`.

    Attributes:
        shares: The share of the way from the covariates' mean to each value at which it applies.
        covariates, distances: As in `GroupedSample.extreme_covariates`.
    """

    curves: Curves
    arms: FloatArray
    basis: FloatArray
    limits: FloatArray
    shares: FloatArray
    covariates: FloatArray
    distances: FloatArray

    @classmethod
    def of(
        cls,
        curves: Curves,
        ranges: Mapping[str, tuple[float, float]],
        directions: Mapping[str, int],
        extreme_covariates: tuple[FloatArray, FloatArray],
        range_shares: Mapping[str, float],
    ) -> "Restrictions":
        """From each curve's range, and +1 or -1 for each that rises or falls.

        `range_shares` has the shares for some curves' ranges; the other shares are one.
        """
        controls = curves.control_points()
        found = [
            (name, sign * controls, sign * end, range_shares.get(name, 1.0))
            for name, ends in ranges.items()
            for sign, end in zip((-1, 1), ends, strict=True)
            if np.isfinite(end)
        ]
        steps = np.diff(controls, axis=0)
        steps /= np.abs(steps).max(axis=1, keepdims=True)
        found += [(name, -sign * steps, 0.0, 1.0) for name, sign in directions.items()]
        counts = np.array([len(rows) for _, rows, *_ in found], dtype=int)
        arms = np.repeat(np.reshape([ARMS[name] for name, *_ in found], (-1, 2)), counts, axis=0)
        basis = np.vstack([controls[:0], *(rows for _, rows, *_ in found)])
        limits, shares = (np.repeat([entry[j] for entry in found], counts) for j in (2, 3))
        return cls(curves, arms, basis, limits, shares, *extreme_covariates)

    def matrix(self, chosen: IntArray, covariates: FloatArray) -> FloatArray:
        """Some inequalities' rows, each at its own covariates."""
        covariates = np.c_[np.ones(len(chosen)), covariates * self.shares[chosen, None]]
        terms = self.curves.terms(self.basis[chosen], covariates)
        return np.hstack([self.arms[chosen, :1] * terms, self.arms[chosen, 1:] * terms])

    def every_row(self) -> tuple[FloatArray, FloatArray]:
        """The distinct inequalities at all values of the covariates, and their limits."""
        chosen, values = np.indices((len(self.limits), len(self.covariates))).reshape(2, -1)
        rows = np.c_[self.matrix(chosen, self.covariates[values]), self.limits[chosen]]
        rounded = rows[:, :-1].round(9) + 0.0
        kept = np.unique(np.c_[rounded, rows[:, -1]], axis=0, return_index=True)[1]
        kept = kept[rounded[kept].any(axis=1)]
        return rounded[kept], rows[kept, -1]

    def violated(self, coefficients: FloatArray) -> tuple[IntArray, IntArray]:
        """The inequalities that fail somewhere, and the covariates (a row) where each is worst."""
        size, both = self.basis.shape[1], self.arms @ coefficients.reshape(2, -1)
        room = self.limits + _VIOLATION - np.einsum("ij,ij->i", both[:, :size], self.basis)
        room /= self.shares
        first, kind = self._slope_classes
        slopes, basis = both[first, size:], self.basis[first]
        if self.curves.interact:
            slopes = np.einsum("ikj,ij->ik", slopes.reshape(len(first), -1, size), basis)
        else:
            slopes = slopes * basis.sum(axis=1, keepdims=True)
        # Covariates nearer to their mean than this cannot use up the room.
        nearest = room / np.maximum(np.linalg.norm(slopes, axis=1), 1e-12)[kind]
        count = len(self.distances) - np.searchsorted(self.distances[::-1], nearest.min())
        values = slopes @ self.covariates[: max(count, 1)].T
        failing = np.flatnonzero(values.max(axis=1)[kind] > room)
        return failing, values.argmax(axis=1)[kind[failing]]

    @cached_property
    def _slope_classes(self) -> tuple[IntArray, IntArray]:
        """Classes of inequalities with equal slopes in x: one member of each, and their codes."""
        if self.curves.interact:
            return np.arange(len(self.limits)), np.arange(len(self.limits))
        keys = (self.arms @ [1, 3]) * self.basis.sum(axis=1).round()
        return np.unique(keys, return_index=True, return_inverse=True)[1:]


class WorkingSet:
    """The inequalities `matrix @ coefficients <= limits` that a solver has met so far.

    It starts at the mean covariates, and gains other values as solutions violate them. Merged
    steps leave so few inequalities that it holds them all.
    """

    def __init__(self, restrictions: Restrictions) -> None:
        self._all, count = restrictions, len(restrictions.limits)
        self._is_whole = not (count and restrictions.covariates.size)
        if restrictions.curves.merging is None:
            means = np.zeros((count, restrictions.covariates.shape[1]))
            self.matrix = restrictions.matrix(np.arange(count), means)
            self.limits = restrictions.limits
        else:
            (self.matrix, self.limits), self._is_whole = restrictions.every_row(), True
        self._added: list[tuple[int, int]] = []
        self.binding: BoolArray = np.zeros(len(self.limits), dtype=bool)

    def add_violated(self, coefficients: FloatArray) -> bool:
        """Add what these coefficients violate, and say whether there was any."""
        if self._is_whole:
            return False
        failing, rows = self._all.violated(coefficients)
        new = sorted(set(zip(failing.tolist(), rows.tolist(), strict=True)) - set(self._added))
        if new:
            self._added += new
            failing, rows = np.transpose(new)
            self.matrix = np.r_[self.matrix, self._all.matrix(failing, self._all.covariates[rows])]
            self.limits = np.r_[self.limits, self._all.limits[failing]]
            self.binding = np.r_[self.binding, np.zeros(len(new), dtype=bool)]
        return bool(new)

    def settle(self, binding: BoolArray) -> None:
        """Note which bind at a solution. Once many were gained, drop those that do not."""
        first, self.binding = len(self._all.limits), binding
        if len(self._added) > first + 2 * self.matrix.shape[1]:
            self._added = list(compress(self._added, binding[first:]))
            kept = binding | (np.arange(len(binding)) < first)
            self.matrix, self.limits = self.matrix[kept], self.limits[kept]
            self.binding = binding[kept]
