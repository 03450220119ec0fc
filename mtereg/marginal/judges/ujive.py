"""The unbiased jackknife IV estimator (Kolesar, 2013)."""

from dataclasses import replace

import numpy as np

from mtereg.arrays import BoolArray, FloatArray
from mtereg.design import Design
from mtereg.inference.sampling import Sampling
from mtereg.marginal.judges.folds import make_folds
from mtereg.marginal.solvers.leave_out import FULL_LEVERAGE
from mtereg.marginal.solvers.sample import Sample
from mtereg.marginal.solvers.trimming import restricted
from mtereg.numerics.factors import Projection

_MAX_LEVEL_NOISE = (
    0.2  # our choice: the share of UJIVE's variance that the outcome's mean may cause
)


class Leniency:
    """Leave-out leniency: the linear map G from the treatments to each row's instrument.

    G is the projection H on the instruments given the controls, less diag(H) / diag(M) times M,
    where M makes the first stage's residuals. With clusters, a fold's own treatments are replaced
    by their predictions from the other folds, which is the same thing for blocks.

    A sample without folds leaves out rows, and needs their `leverages` in the first stage.
    """

    def __init__(self, sample: Sample, leverages: FloatArray | None = None) -> None:
        columns, leave_out, weights = sample.columns, sample.leave_out, sample.weight_vector()
        self.full, self._leave_out = Projection(columns.first_stage_matrix, weights), leave_out
        own = leverages
        if leave_out is not None:
            own = None if leave_out.by_cluster else leave_out.leverages
        if own is not None and sample.kept is not None:
            own = self.full.leverages()
        own = None if own is None else own / sample.sampling.repeats()
        if own is not None and (own > FULL_LEVERAGE).any():
            weights, own = weights * (own <= FULL_LEVERAGE), own * (own <= FULL_LEVERAGE)
        self.controls = Projection(columns.control_matrix, weights)
        other = None if own is None else self.controls.leverages()
        other = None if other is None else other / sample.sampling.repeats()
        self._ratios = None if own is None or other is None else (own - other) / (1 - own)
        self.weights = weights

    def of(self, values: FloatArray) -> FloatArray:
        """G times each variable."""
        if self._ratios is not None:
            fitted = self.full.fitted(values)
            found = fitted - self.controls.fitted(values) - self._ratios * (values - fitted)
            return found * (self.weights > 0)
        assert self._leave_out is not None
        found = np.zeros(values.shape)
        values = values - np.average(values, -1, self.weights, keepdims=True)
        for fold in range(self._leave_out.count):
            own = self._leave_out.folds == fold
            predicted = Projection(self.full.matrix, self.weights * ~own, True).fitted(values)
            part = predicted - self.controls.fitted(np.where(own, predicted, values))
            found[..., own] = part[..., own]
        return found * (self.weights > 0)

    def transposed_on_controls(self, values: FloatArray) -> FloatArray | None:
        """G' times a variable that the controls explain in full. For folds it is not known."""
        return None if self._ratios is None else -self._ratios * values

    def transposed(self, values: FloatArray) -> FloatArray:
        """G' times a variable. For folds G, which is nearly symmetric, stands in."""
        if self._ratios is None:
            return self.of(values - self.controls.fitted(values))
        scaled = self._ratios * values
        return self.full.fitted(values + scaled) - self.controls.fitted(values) - scaled


class Ujive:
    """The estimate, with influence values that allow for effects that differ between people.

    With `net`, the outcome and the treatment are first taken net of the controls. The instrument
    is not quite orthogonal to those, so Kolesar's own form takes noise from the outcome's mean
    and fixed effects. It is kept, to agree with other programs, only where that noise is slight.
    """

    def __init__(
        self, sample: Sample, net: bool = False, leverages: FloatArray | None = None
    ) -> None:
        self._leniency = leniency = Leniency(sample, leverages)
        self._sampling, y, d = sample.sampling, sample.columns.outcome, sample.columns.treatment
        self._instrument, self._residual = leniency.of(d), d - leniency.full.fitted(d)
        self._scale = sample.linear_residual_scale
        left = d - leniency.controls.fitted(d)
        levels = leniency.controls.fitted(y)
        if net or (leak := leniency.transposed_on_controls(levels)) is None:
            self._solve(y - levels, left)
        else:
            self._solve(y, d)
            parts = np.stack([leak * self._residual, self.influence * self._strength])
            noise, total = np.sum(
                (parts * leniency.weights) ** 2 / self._sampling.repeats(), axis=1
            )
            if noise > _MAX_LEVEL_NOISE * total:
                self._solve(y - levels, left)
        self._shares = self._instrument * left
        self._shares /= self._sampling.mean(self._shares) or np.nan

    def _solve(self, outcome: FloatArray, treatment: FloatArray) -> None:
        """Instrumental variables with the leniency as the instrument."""
        self._treatment = treatment
        self._strength = float(self._sampling.mean(self._instrument * treatment)) or np.nan
        self.estimate = float(self._sampling.mean(self._instrument * outcome)) / self._strength
        self.influence = self._influence(outcome - np.nan_to_num(self.estimate) * treatment)

    def first_stage_influence(self) -> FloatArray:
        """The derivative of the influence values in the coefficient, centred."""
        values = -self._influence(self._treatment)
        return values - self._sampling.mean(values)

    def resampled(self, sampling: Sampling) -> float:
        """The estimate under other weights, from its influence values."""
        change = sampling.mean(self.influence) - self._sampling.mean(self.influence)
        return float(self.estimate + change / sampling.mean(self._shares))

    def _influence(self, error: FloatArray) -> FloatArray:
        """The influence values for this structural residual, the leniency's own error included."""
        leniency = self._leniency
        values = self._instrument * (error - leniency.controls.fitted(error))
        values += leniency.transposed(error) * self._residual
        return values * self._scale * (leniency.weights > 0) / self._strength


def judges_ujive(
    design: Design, sample: Sample, subgroup: BoolArray | None, seed: int
) -> Ujive | None:
    """UJIVE, for a fit that leaves out or whose instrument is a factor, as judges are.

    Two levels count only under fixed effects. Without those they are an ordinary binary instrument.
    """
    if sample.leave_out is not None:
        return Ujive(restricted(sample, subgroup))
    from_formula = sample.stage.is_estimated and "first_stage" not in design.parts
    if not from_formula or design.factor_columns("instruments") < (1 if design.absorbed else 2):
        return None
    sample, columns, sampling = restricted(sample, subgroup), sample.columns, design.sampling
    leverages = Projection(columns.first_stage_matrix, sampling.weight_vector()).leverages()
    if sampling.ways or leverages is None:
        sample = replace(sample, leave_out=make_folds(design, columns, leverages, seed))
    return Ujive(sample, leverages=leverages)
