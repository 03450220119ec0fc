"""Estimates of targets, and their influence values, from a solution."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.marginal.solvers.sample import Rows, Sample
from mtereg.marginal.solvers.solution import Gaps, Solution
from mtereg.marginal.targets.two_stage import TwoStage
from mtereg.marginal.targets.weights import Instrumental, Target
from mtereg.propensity.given import GivenStage
from mtereg.propensity.index import IndexStage

_EMPTY = 1e-9  # a target with less total weight than this is undefined


class Averages:
    """Targets averaged over the kept rows of `sample`, which may be a subgroup.

    A target's error has three sources: the MTE's parameters, the rows it averages over, and
    the scores in its load. The last enters through the first stage's coefficients where it has
    any, and otherwise, as in a one-step estimator, as d load / dP times (D - P).

    Attributes:
        values: The estimates; NaN for a target without any weight, or that is not identified.
        loads: For each target, the derivative of the estimate in the MTE's matrix T. If only the
            curve's level varies with the covariates, the entries that T lacks are zero.
    """

    def __init__(
        self, solution: Solution, sample: Sample, targets: Sequence[Target], gaps: Gaps | None
    ) -> None:
        self._sample, self._targets = sample, targets
        self._has_index = isinstance(sample.stage, IndexStage)
        self._effect = solution.effect if solution.pilot is None else solution.pilot
        # How many functions of u, from the first, have coefficients that vary with the covariates.
        self._wide = len(self._effect) if self._effect[1:, 1:].any() else 1
        self._corrected = [
            solution.pilot is not None and (target.one_step or not self._has_index)
            for target in targets
        ]
        loads, corrections = np.zeros((2, len(targets), *solution.effect.shape))
        for coefficient, part in solution.sample.replicates():
            own = sample if part is solution.sample else replace(part, kept=sample.kept)
            sums = coefficient * self._sums(own, solution.effect.shape)
            loads, corrections = loads + sums[0], corrections + sums[1]
        totals = loads[:, 0, 0] + corrections[:, 0, 0]
        totals[np.abs(totals) < _EMPTY * sample.sampling.nobs] = np.nan
        if gaps is not None:
            totals[[not target.is_identified(gaps) for target in targets]] = np.nan
        corrections[np.logical_not(self._corrected)] = 0
        sums = np.tensordot(loads, solution.effect) + np.tensordot(corrections, self._effect)
        self.values: FloatArray = sums / totals
        self.loads: FloatArray = loads / totals[:, None, None]
        self._totals = totals / sample.sampling.nobs

    def _sums(self, sample: Sample, shape: tuple[int, ...]) -> FloatArray:
        """Sums of the covariates times each load, and times its slope and D - P if needed."""
        sums, wide = np.zeros((2 * len(self._targets), *shape)), self._wide
        targets = [
            replace(target, two_stage=TwoStage(sample))
            if isinstance(target, Instrumental) and sample is not self._sample
            else target
            for target in self._targets
        ]
        for rows in sample.blocks():
            covariates = rows.weighted(rows.covariates)
            # One wide product is several times faster than a narrow one for each target.
            stack = np.empty((shape[0], len(sums), len(rows.scores)))
            places: list[int] = []
            for j, target in enumerate(targets):
                stack[:, len(places)] = target.load(rows)
                places.append(j)
                needed = self._corrected[j] or target.observed_share
                if needed and (slope := target.slope(rows)) is not None:
                    np.multiply(slope, rows.surprise, out=stack[:, len(places)])
                    places.append(len(targets) + j)
            sums[places, :wide] += (stack[:wide, : len(places)] @ covariates.T).swapaxes(0, 1)
            sums[places, wide:, 0] += (stack[wide:, : len(places)] @ covariates[0]).T
        return sums.reshape(2, -1, *shape)

    def linearise(self) -> FloatArray | None:
        """Prepare `influence`; return the targets' derivative in the first stage's coefficients."""
        sample = self._sample
        cross: dict[int, FloatArray] = {}
        jacobian = None
        if isinstance(sample.stage, IndexStage):
            jacobian = np.zeros((len(self._targets), len(sample.stage.coefficients)))
        for rows in sample.blocks():
            curves = self._curves(rows)
            for j, target in enumerate(self._targets):
                if isinstance(target, Instrumental):
                    gain = self._surplus(j, curves, rows.integral)
                    if self._corrected[j]:
                        gain += self._surplus(j, curves, rows.value) * rows.surprise
                    cross[j] = cross.get(j, 0) + target.two_stage.cross(rows, rows.weighted(gain))
                if jacobian is None or self._corrected[j]:
                    continue
                if (slope := target.slope(rows)) is not None:
                    change = self._surplus(j, curves, slope, not target.observed_share)
                    jacobian[j] += rows.index_cross(rows.weighted(change * rows.density))
                for slope, movement in target.shifts(rows):
                    jacobian[j] += movement @ rows.weighted(self._surplus(j, curves, slope))
        self._maps = {
            j: target.two_stage.estimation_maps(cross[j] / sample.sampling.nobs)
            for j, target in enumerate(self._targets)
            if isinstance(target, Instrumental)
        }
        return (
            None if jacobian is None else jacobian / (self._totals * sample.sampling.nobs)[:, None]
        )

    def influence(self, rows: Rows) -> FloatArray:
        """The influence values from the rows averaged over, and from scores without an index."""
        curves = self._curves(rows)
        nonparametric = not isinstance(self._sample.stage, IndexStage | GivenStage)
        values = np.empty((len(self._targets), len(rows.scores)))
        for j, target in enumerate(self._targets):
            values[j] = self._surplus(j, curves, target.load(rows))
            corrected = self._corrected[j] or nonparametric
            if (corrected or target.observed_share) and (slope := target.slope(rows)) is not None:
                change = (
                    self._surplus(j, curves, slope) if corrected else -self.values[j] * slope[0]
                )
                values[j] += change * rows.surprise
            if isinstance(target, Instrumental):
                values[j] += target.two_stage.estimation_term(rows, self._maps[j])
        values *= 1 / self._totals[:, None]
        return rows.masked(values)

    def _curves(self, rows: Rows) -> list[FloatArray]:
        """T x: each function's coefficient for every row, or one for all."""
        return [*self._effect[: self._wide] @ rows.covariates, *self._effect[self._wide :, 0]]

    def _surplus(
        self, j: int, curves: list[FloatArray], load: FloatArray, net: bool = True
    ) -> FloatArray:
        """Each row's load times its curve, less (if `net`) the target times the load's weight."""
        total = (curves[0] - self.values[j] if net else curves[0]) * load[0]
        for curve, weight in zip(curves[1:], load[1:], strict=True):
            total += curve * weight
        return total


def total_loads(sample: Sample, targets: Sequence[Target]) -> FloatArray:
    """Each target's load (a row) on the sample's basis, summed over the kept rows."""
    total: FloatArray = np.zeros(())
    for rows in sample.blocks():
        weight = np.ones(len(rows.scores)) if rows.weight is None else rows.weight
        loads = (target.load(rows) for target in targets)
        sums = [v[:, 0] * weight.sum() if v.shape[1] == 1 else v @ weight for v in loads]
        total = total + np.array(sums)
    return total
