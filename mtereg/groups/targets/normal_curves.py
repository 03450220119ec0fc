"""Curves under endogenous membership (Theorems 4.1 and 4.2 of Hoshino and Yanagi 2022)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from mtereg.arrays import FloatArray, IntArray
from mtereg.groups.solvers.endogenous import SIGNS, correlation
from mtereg.groups.solvers.membership import NODES
from mtereg.groups.targets.curves import EFFECT, UNTREATED, Arms, Curves, Points
from mtereg.inference.estimates import Estimates
from mtereg.inference.tests import WaldTest
from mtereg.numerics.blocks import row_blocks
from mtereg.numerics.links import PROBIT

_STEP = 1e-5  # of a central difference
_LOG_FLOOR = -600.0  # keeps some weight where a group all but vanishes


class _Positions(NamedTuple):
    """Where each kind of parameter lies; the coefficients by arm, group and term."""

    correlations: IntArray
    coefficients: IntArray
    means: IntArray
    slopes: IntArray
    masses: IntArray


@dataclass(frozen=True, eq=False)
class NormalCurves(Curves):
    """E[Y(d) | x, group j, u] = x'beta + lambda E[e | x, group j, u] + kappa Phi^-1(u).

    The mean of the membership error e averages over the distribution of the membership index given
    x. Resistance is not uniform within a group, so the average effect is not the curve's integral.
    `joint` has the correlations' coefficients, and then the fit's later parameters.
    """

    @property
    def finite_at_ends(self) -> bool:
        return False

    @property
    def terms(self) -> list[str]:
        return [*self.outcome.terms, "membership error", "choice error"]

    def coefficient_weights(self) -> FloatArray:
        regressors, pairs = self.outcome.regressors, product((0, 1), (UNTREATED, EFFECT))
        transform = linalg.block_diag(regressors.transform[regressors.kept], np.eye(2))
        return np.vstack([transform @ self._selector(j, arms) for j, arms in pairs])

    def heterogeneity_tests(self, in_x: bool) -> list[WaldTest]:
        """The last is that the membership error is unrelated to both choices and all outcomes."""
        tested = [*self._positions.correlations, *self._positions.coefficients[:, :, -2].ravel()]
        exogenous = self.joint.at(tested).wald("Exogenous membership")
        return [*super().heterogeneity_tests(in_x), exogenous]

    def surface(
        self, covariates: FloatArray | None, ranks: FloatArray, points: FloatArray
    ) -> Estimates:
        """Theorem 4.1's MTE(x, q, p), in which e = Phi^-1(q) and v = Phi^-1(p) are both given."""
        positions, values = self._positions, self.joint.values
        row = values[None, positions.means] if covariates is None else self._encode(covariates)
        errors = special.ndtri(np.array(list(product(ranks, points))))
        terms, blocks = np.hstack([np.repeat(row, len(errors), axis=0), errors]), []
        for pick in (self._selector(j, EFFECT) for j in (0, 1)):
            blocks.append(gradient := terms @ pick)
            if covariates is None:  # the means' error counts; the masses carry the intercept
                gradient[:, positions.means] = slopes = (pick @ values)[:-2]
                gradient[:, positions.masses] -= slopes @ row[0]
        index = pd.MultiIndex.from_product([self.groups, ranks, points], names=["group", "q", "u"])
        return self.joint.linear(np.vstack(blocks), index)

    def _evaluate(
        self, covariates: FloatArray | None, points: Points, kinds: Sequence[Arms], index: pd.Index
    ) -> Estimates:
        means = self.joint.values[None, self._positions.means]
        row = means if covariates is None else self._encode(covariates)
        rows = np.repeat(row, 1 if points is None else len(points), axis=0)
        blocks = [
            self._linearisation(j, arms, rows, points, at_means=covariates is None)
            for j, arms in product((0, 1), kinds)
        ]
        return self.joint.linear(np.vstack(blocks), index)

    def _predict(
        self, j: int, rows: FloatArray, index: pd.Index, u: float | None, level: float
    ) -> pd.DataFrame:
        frames, points = [], None if u is None else np.array([u])
        for block in list(row_blocks(len(rows), len(self.joint.values))) or [slice(0)]:
            tangent = self._linearisation(j, EFFECT, rows[block], points)
            frames.append(self.joint.predictions(tangent, index[block], level))
        return pd.concat(frames)

    def _comparison_weights(
        self, row: FloatArray, ends: tuple[float, float]
    ) -> tuple[FloatArray, FloatArray]:
        """Two points of a curve, then one of them a standard deviation along each covariate."""
        points = np.linspace(*ends, 4)[1:-1]
        rows = np.vstack([row, row, row + np.eye(row.shape[1])[1:]])
        points = np.append(points, np.full(len(rows) - 2, points[0]))
        tangents = np.array([self._linearisation(j, EFFECT, rows, points) for j in (0, 1)])
        return tangents[:, :2], tangents[:, 2:]

    def _heterogeneity(self, j: int) -> tuple[FloatArray, FloatArray]:
        effect = self._selector(j, EFFECT)
        return effect[1:-2], effect[-2:]

    @cached_property
    def _positions(self) -> _Positions:
        width = self.outcome.regressors.width
        ends = np.cumsum([2, 4 * (width + 2), width, width])
        first, second, *rest = np.split(np.arange(len(self.joint.values)), ends)
        return _Positions(first, second.reshape(2, 2, -1), *rest)

    def _selector(self, j: int, arms: Arms) -> FloatArray:
        """Weights on the parameters for each of group j's coefficients in some combination."""
        untreated, treated = np.eye(len(self.joint.values))[self._positions.coefficients[:, j]]
        return arms[1] * treated - arms[0] * untreated

    def _linearisation(
        self, j: int, arms: Arms, rows: FloatArray, points: Points, at_means: bool = False
    ) -> FloatArray:
        """For each row and point, weights on the parameters with the curve's value and error."""
        positions, values, pick = self._positions, self.joint.values, self._selector(j, arms)
        coefficients, masses = pick @ values, values[positions.masses]
        index, fisher_z = rows @ values[positions.slopes], values[positions.correlations[j]]

        def members(index: FloatArray, fisher_z: FloatArray) -> tuple[FloatArray, ...]:
            """The means of e and v, and the derivative of their part of the curve in the masses."""
            shares, errors = _selection_moments(SIGNS[j], index[:, None] + NODES, fisher_z, points)
            shares /= (shares @ masses)[:, None]
            means = (errors * shares) @ masses
            return means, np.tensordot(coefficients[-2:], errors - means[..., None], 1) * shares

        def slope(in_index: float, in_z: float) -> FloatArray:
            up, down = (members(index + h * in_index, fisher_z + h * in_z) for h in (_STEP, -_STEP))
            return coefficients[-2:] @ (up[0] - down[0]) / (2 * _STEP)

        (errors, in_masses), in_index = members(index, fisher_z), slope(1, 0)[:, None]
        terms = np.hstack([rows, errors.T])
        gradient = terms @ pick
        gradient[:, positions.correlations[j]] = slope(0, 1)
        gradient[:, positions.slopes], gradient[:, positions.masses] = in_index * rows, in_masses
        if at_means:
            gradient[:, positions.means] = coefficients[:-2] + in_index * values[positions.slopes]
        # The masses always sum to one, so they can carry the tangent's intercept at no variance.
        gradient[:, positions.masses] += (terms @ coefficients - gradient @ values)[:, None]
        return gradient


def _selection_moments(
    sign: float, index: FloatArray, fisher_z: FloatArray, points: Points
) -> tuple[FloatArray, FloatArray]:
    """The probability of being in a group at each index, and its members' means of e and v.

    Both are given v = Phi^-1(u) if there are points. `fisher_z` is the correlation's coefficient.
    """
    r = sign * correlation(fisher_z)[0]
    if points is None:
        log_probabilities, mills, _ = PROBIT.log_cdf(sign * index)
        errors = [-sign * mills, -r * mills]
    else:
        v, s = special.ndtri(points)[:, None], np.sqrt(1 - r**2)
        log_probabilities, mills, _ = PROBIT.log_cdf((sign * index - r * v) / s)
        errors = [sign * (r * v - s * mills), np.broadcast_to(v, index.shape)]
    return np.exp(np.maximum(log_probabilities, _LOG_FLOOR)), np.array(errors)
