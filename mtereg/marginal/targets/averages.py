"""Estimates of targets, and their influence values, from a solution."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.marginal.solvers.sample import Rows, Sample
from mtereg.marginal.solvers.solution import Solution, Unidentified
from mtereg.marginal.targets.two_stage import TwoStage
from mtereg.marginal.targets.weights import IVWeighted, Target

_EMPTY = 1e-9  # a target with less total weight than this is undefined


class TargetEstimates:
    """Targets averaged over the kept rows of `sample`, which may be a subgroup.

    A target's error has three sources: the MTE's parameters, the rows it averages over, and
    the scores in its basis weights. The last enters through the first stage's coefficients where it
    has any, and otherwise, as in a one-step estimator, as their derivative in P times (D - P).

    Attributes:
        values: The estimates; NaN for a target without any weight, or that is not identified.
        gradients: For each target, the derivative of the estimate in the MTE's matrix T. If only
            the curve's level varies with the covariates, the entries that T lacks are zero.
    """

    def __init__(
        self,
        solution: Solution,
        sample: Sample,
        targets: Sequence[Target],
        unidentified: Unidentified | None,
    ) -> None:
        self._solution, self._sample, self._targets = solution, sample, targets
        self._offsets = None if solution.offsets is None else solution.offsets.values
        self._wider: tuple[int, TargetEstimates] | None = None
        self._has_index = sample.stage.has_index
        self._effect = solution.effect if solution.pilot is None else solution.pilot
        # How many functions of u, from the first, have coefficients that vary with the covariates.
        self._n_varying = len(self._effect) if self._effect[1:, 1:].any() else 1
        self._corrected = [
            solution.pilot is not None and (target.one_step or not self._has_index)
            for target in targets
        ]
        gradients, corrections = np.zeros((2, len(targets), *solution.effect.shape))
        offsets, signatures = np.zeros(len(targets)), tuple(target.signature for target in targets)
        key: object = signatures, solution.effect.shape, self._n_varying, tuple(self._corrected)
        if None in signatures or self._offsets is not None:
            key = None
        for number, (coefficient, part) in enumerate(solution.sample.replicates()):
            own = sample if part is solution.sample else replace(part, kept=sample.kept)
            sums, of_offsets = own.shared_by_outcomes(key, partial(self._sums, own, number))
            gradients += coefficient * sums[0]
            corrections += coefficient * sums[1]
            offsets += coefficient * of_offsets
        masses = gradients[:, 0, 0] + corrections[:, 0, 0]
        self._counts = np.array([target.counts for target in targets])
        totals = masses.copy()
        if any(per_person := [target.per_person for target in targets]):
            totals[per_person] = sample.weight_vector().sum()
            gradients[self._counts] = 0
        totals[np.abs(totals) < _EMPTY * sample.sampling.nobs] = np.nan
        if unidentified is not None:
            totals[[not target.is_identified(unidentified) for target in targets]] = np.nan
        corrections[np.logical_not(self._corrected)] = 0
        sums = np.tensordot(gradients, solution.effect) + np.tensordot(corrections, self._effect)
        self.values: FloatArray = np.where(self._counts, masses, sums + offsets) / totals
        self.gradients: FloatArray = gradients / totals[:, None, None]
        self._totals = totals / sample.sampling.nobs

    def extend_rows(self, number: int, sample: Sample) -> None:
        """Average one target over these rows, of which some have no offset."""
        wider = TargetEstimates(self._solution, sample, [self._targets[number]], None)
        self.values[number], self.gradients[number] = wider.values[0], wider.gradients[0]
        self._wider = number, wider

    def _sums(self, sample: Sample, number: int) -> tuple[FloatArray, FloatArray]:
        """Sums of the covariates times each target's basis weights and their correction.

        Also those of any offsets times each target's weight. `number` is the replicate's.
        """
        offsets = None if self._offsets is None else self._offsets[number]
        shape, n_varying = self._effect.shape, self._n_varying
        sums, of_offsets = np.zeros((2 * len(self._targets), *shape)), np.zeros(len(self._targets))
        targets = [
            replace(target, instrument=self._instrument(target, sample, number))
            if isinstance(target, IVWeighted) and sample is not self._sample
            else target
            for target in self._targets
        ]
        for rows in sample.blocks():
            # One wide product is several times faster than a narrow one for each target.
            stack = np.empty((shape[0], len(sums), len(rows.scores)))
            places: list[int] = []
            for j, target in enumerate(targets):
                stack[:, len(places)] = target.basis_weights(rows)
                if offsets is not None:
                    of_offsets[j] += stack[0, len(places)] @ rows.weighted(offsets[rows.span])
                places.append(j)
                needed = self._corrected[j] or target.observed_share
                if needed and (slope := target.slope(rows)) is not None:
                    np.multiply(slope, rows.treatment_residual, out=stack[:, len(places)])
                    places.append(len(targets) + j)
            stack = rows.weighted(stack[:, : len(places)])
            sums[places, :n_varying] += rows.part.cross(stack[:n_varying], shape[1]).swapaxes(0, 1)
            sums[places, n_varying:, 0] += stack[n_varying:].sum(axis=2).T
        return sums.reshape(2, -1, *shape), of_offsets

    def _instrument(self, target: IVWeighted, replicate: Sample, number: int) -> FloatArray:
        """The values of a target's instrument, estimated without a fold."""
        whole, kept = self._solution.sample, target.two_stage.kept
        known = whole.instruments_by_fold if kept is whole.kept else {}
        if number not in known:
            known[number] = TwoStage(replace(replicate, kept=kept)).instrument_values
        return known[number]

    def linearise(self) -> tuple[FloatArray, Callable[[Rows], FloatArray]]:
        """The targets' derivative in the first stage's coefficients, and their own influence."""
        jacobian, own = self._linearise()
        if self._wider is None:
            return jacobian, own
        number, wider = self._wider
        (jacobian[number],), other = wider.linearise()

        def influence(rows: Rows) -> FloatArray:
            values = own(rows)
            values[number] = other(Rows(wider._sample, rows.span, rows.part))[0]
            return values

        return jacobian, influence

    def _linearise(self) -> tuple[FloatArray, Callable[[Rows], FloatArray]]:
        sample = self._sample
        cross: dict[int, FloatArray] = {}
        width = len(sample.stage.parametric.coefficients) if self._has_index else 0
        jacobian = np.zeros((len(self._targets), width))
        for rows in sample.blocks():
            curves = self._curves(rows)
            for j, target in enumerate(self._targets):
                if isinstance(target, IVWeighted):
                    deviation = self._deviation(j, curves, target.treated.basis_weights(rows))
                    if self._corrected[j]:
                        deviation += (
                            self._deviation(j, curves, rows.value) * rows.treatment_residual
                        )
                    cross[j] = cross.get(j, 0) + target.two_stage.cross(
                        rows, rows.weighted(deviation)
                    )
                if not width or self._corrected[j]:
                    continue
                if (slope := target.slope(rows)) is not None:
                    change = self._deviation(j, curves, slope, not target.observed_share)
                    jacobian[j] += rows.index_cross(rows.weighted(change * rows.density))
                for slope, movement in target.shifts(rows):
                    jacobian[j] += movement @ rows.weighted(self._deviation(j, curves, slope))
        maps = {
            j: target.two_stage.estimation_maps(cross[j] / sample.sampling.nobs)
            for j, target in enumerate(self._targets)
            if isinstance(target, IVWeighted)
        }
        jacobian /= (self._totals * sample.sampling.nobs)[:, None]
        own = partial(self._influence, maps)
        if self._solution.offsets is None:
            return jacobian, own
        rows = Rows(sample, slice(None))
        ones = rows.masked(self._solution.offsets.population * 1.0)
        weights = np.array([target.basis_weights(rows)[0] * ones for target in self._targets])
        weights = np.nan_to_num(weights / self._totals[:, None]) * ~self._counts[:, None]
        offsets = self._solution.offsets.values[0]
        levels = self._solution.offset_influence(weights)
        # Both count the rows' own offsets, and the solution's terms allow for small cells.
        return jacobian, lambda r: own(r) + levels(r) - weights[:, r.span] * offsets[r.span]

    def _influence(self, maps: dict[int, FloatArray], rows: Rows) -> FloatArray:
        """The influence values from the rows averaged over, and from scores without an index."""
        curves = self._curves(rows)
        nonparametric = self._sample.stage.is_nonparametric
        values = np.empty((len(self._targets), len(rows.scores)))
        for j, target in enumerate(self._targets):
            values[j] = self._deviation(j, curves, target.basis_weights(rows))
            if target.per_person:
                values[j] -= self.values[j]
            corrected = self._corrected[j] or nonparametric
            if (corrected or target.observed_share) and (slope := target.slope(rows)) is not None:
                change = (
                    self._deviation(j, curves, slope) if corrected else -self.values[j] * slope[0]
                )
                values[j] += change * rows.treatment_residual
            values[j] = rows.masked(values[j])
            if isinstance(target, IVWeighted):
                values[j] += target.two_stage.estimation_term(rows, maps[j])
        return values / self._totals[:, None]

    def _curves(self, rows: Rows) -> list[FloatArray]:
        """T x, with any offsets: each function's coefficient for every row, or one for all."""
        varying = rows.part.dot(self._effect[: self._n_varying])
        if self._offsets is not None:
            varying[0] += self._offsets[0][rows.span]
        return [*varying, *self._effect[self._n_varying :, 0]]

    def _deviation(
        self, j: int, curves: list[FloatArray], basis_weights: FloatArray, net: bool = True
    ) -> FloatArray:
        """Each row's weighted integral of its MTE, less (if `net`) the target times its weight."""
        if self._counts[j]:
            return basis_weights[0] * np.ones(len(curves[0]))
        net = net and not self._targets[j].per_person
        total = (curves[0] - self.values[j] if net else curves[0]) * basis_weights[0]
        for curve, weight in zip(curves[1:], basis_weights[1:], strict=True):
            total += curve * weight
        return total


def total_basis_weights(sample: Sample, targets: Sequence[Target]) -> FloatArray:
    """Each target's basis weights (a row), summed over the kept rows."""
    total: FloatArray = np.zeros(())
    for rows in sample.blocks():
        weight = np.ones(len(rows.scores)) if rows.weight is None else rows.weight
        gradients = (target.basis_weights(rows) for target in targets)
        sums = [v[:, 0] * weight.sum() if v.shape[1] == 1 else v @ weight for v in gradients]
        total = total + np.array(sums)
    return total
