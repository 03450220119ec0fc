"""What random assignment gives without any types: each outcome's distribution, and the ATE."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from mtereg.arrays import BoolArray, FloatArray
from mtereg.distribution.solvers.pairs import JointLaw
from mtereg.inference.linearised import Linearised, joined


class Marginals(Protocol):
    """The distributions of Y(0) and of Y(1), with nothing on how they are joined."""

    def support(self, arm: int) -> FloatArray:
        """The arm's distinct outcomes, in order."""

    def mass(self, arm: int) -> FloatArray:
        """The distribution of Y(arm) over them."""

    def differences(
        self, treated: Sequence[FloatArray], control: Sequence[FloatArray]
    ) -> Linearised:
        """E a(Y(1)) - E b(Y(0)) for each a and b, given at the distinct outcomes."""


def design_based(covariates: FloatArray | None, law: JointLaw) -> Marginals:
    """The arms' own outcomes, within covariate cells or after a regression in each arm."""
    if covariates is None:
        return law.without_types()
    return _RegressionAdjusted(law, np.column_stack([np.ones(len(covariates)), covariates]))


def difference_in_means(covariates: FloatArray | None, law: JointLaw) -> Linearised:
    """The experiment's own ATE, adjusted for any covariates."""
    control, treated = law.centred
    found = design_based(covariates, law).differences([treated], [control])
    return found.linear(np.eye(1), law.centre_gap)


@dataclass(frozen=True, eq=False)
class _RegressionAdjusted:
    """`Marginals` from each arm's least-squares predictions, averaged over the whole sample."""

    law: JointLaw
    columns: FloatArray

    @cached_property
    def _arms(self) -> list[FloatArray]:
        """Each arm's regressors."""
        return [self.columns[self._treated == arm] for arm in (0, 1)]

    @cached_property
    def _treated(self) -> BoolArray:
        return self.law.treated

    @cached_property
    def _means(self) -> FloatArray:
        """The regressors' means over both arms."""
        return self.law.sampling.mean(self.columns)

    @cached_property
    def _fits(self) -> list[tuple[FloatArray, FloatArray]]:
        """For each arm, (X'WX)^-1, and the sums of WX by distinct outcome [column, outcome]."""
        shares, fits = self.law.sampling.weight_vector() / len(self.columns), []
        for arm, (columns, ecdf) in enumerate(zip(self._arms, self.law.outcome, strict=True)):
            weighted = columns.T * shares[self._treated == arm]
            sums = np.array([np.bincount(ecdf.codes, column) for column in weighted], float)
            fits.append((np.linalg.pinv(weighted @ columns, 1e-12, hermitian=True), sums))
        return fits

    def support(self, arm: int) -> FloatArray:
        return self.law.support(arm)

    def mass(self, arm: int) -> FloatArray:
        inverse, sums = self._fits[arm]
        return self._means @ inverse @ sums

    def differences(
        self, treated: Sequence[FloatArray], control: Sequence[FloatArray]
    ) -> Linearised:
        functions = control, treated
        slopes = [
            inverse @ np.transpose([sums @ function for function in own])
            for (inverse, sums), own in zip(self._fits, functions, strict=True)
        ]
        values = self._means @ (slopes[1] - slopes[0])

        def influence(arm: int, first: int, run: slice) -> FloatArray:
            rows = slice(first + run.start, first + run.stop)
            columns, codes = self._arms[arm][rows], self.law.outcome[arm].codes[rows]
            residuals = np.transpose([f[codes] for f in functions[arm]]) - columns @ slopes[arm]
            factors = (2 * arm - 1) * columns @ (self._fits[arm][0] @ self._means)
            return factors[:, None] * residuals + columns @ (slopes[1] - slopes[0]) - values

        sizes = np.array([cell.arm_sizes for cell in self.law.cells])
        firsts = (np.cumsum(sizes, axis=0) - sizes).tolist()
        pieces = [partial(influence, arm, first[arm]) for first in firsts for arm in (0, 1)]
        return Linearised(values, joined(pieces, sizes.ravel().tolist()))
