"""The unbiased jackknife IV estimator (Kolesar, 2013)."""

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.inference.sampling import Sampling
from mtereg.marginal.solvers.sample import Sample
from mtereg.numerics.factors import Projection

LONE = 1 - 1e-7  # the leverage of a row that only its own coefficient fits


class Leniency:
    """The map G from treatments to each row's instrument, in which its own treatment has no part.

    G is the projection H on the instruments given the controls, less diag(H) / diag(M) times M,
    where M makes the first stage's residuals. With clusters, a fold's own treatments are replaced
    by their predictions from the other folds, which is the same thing for blocks.
    """

    def __init__(self, sample: Sample) -> None:
        columns, plan, weights = sample.columns, sample.leave_out, sample.weight_vector()
        assert plan is not None
        self.full, self._folds = Projection(columns.everything, weights), plan.folds
        own = None if plan.by_cluster else plan.leverages
        if own is not None and sample.kept is not None:
            own = self.full.leverages()
        if own is not None and (own > LONE).any():
            weights, own = weights * (own <= LONE), own * (own <= LONE)
        self.controls = Projection(columns.controls, weights)
        other = None if own is None else self.controls.leverages()
        self._ratios = None if own is None or other is None else (own - other) / (1 - own)
        self.weights = weights

    def of(self, values: FloatArray) -> FloatArray:
        """G times each variable."""
        if self._ratios is not None:
            fitted = self.full.fitted(values)
            found = fitted - self.controls.fitted(values) - self._ratios * (values - fitted)
            return found * (self.weights > 0)
        found = np.zeros(values.shape)
        values = values - np.average(values, -1, self.weights, keepdims=True)
        for fold in range(self._folds.max() + 1):
            own = self._folds == fold
            predicted = Projection(self.full.matrix, self.weights * ~own, True).fitted(values)
            part = predicted - self.controls.fitted(np.where(own, predicted, values))
            found[..., own] = part[..., own]
        return found * (self.weights > 0)

    def transposed(self, values: FloatArray) -> FloatArray:
        """G' times a variable. For folds G, which is nearly symmetric, stands in."""
        if self._ratios is None:
            return self.of(values - self.controls.fitted(values))
        scaled = self._ratios * values
        return self.full.fitted(values + scaled) - self.controls.fitted(values) - scaled


class Ujive:
    """The estimate, with influence values that allow for effects that differ between people.

    With `net`, the outcome and the treatment are first taken net of the controls.
    """

    def __init__(self, sample: Sample, net: bool = False) -> None:
        self._leniency = leniency = Leniency(sample)
        self._sampling, y, d = sample.sampling, sample.columns.outcome, sample.columns.treatment
        self._instrument, self._residual = leniency.of(d), d - leniency.full.fitted(d)
        left = d - leniency.controls.fitted(d)
        self._treatment: FloatArray = left if net else d
        y = y - leniency.controls.fitted(y) if net else y
        self._strength = float(self._sampling.mean(self._instrument * self._treatment)) or np.nan
        self.estimate = float(self._sampling.mean(self._instrument * y)) / self._strength
        self.influence = self._influence(y - np.nan_to_num(self.estimate) * self._treatment)
        self._shares = self._instrument * left
        self._shares /= self._sampling.mean(self._shares) or np.nan

    def drift(self) -> FloatArray:
        """The change in the influence values for each unit of the coefficient, centred."""
        values = -self._influence(self._treatment)
        return values - self._sampling.mean(values)

    def resampled(self, sampling: Sampling) -> float:
        """The estimate under other weights, from its influence values."""
        change = sampling.mean(self.influence) - self._sampling.mean(self.influence)
        return float(self.estimate + change / sampling.mean(self._shares))

    def _influence(self, error: FloatArray) -> FloatArray:
        leniency = self._leniency
        values = self._instrument * (error - leniency.controls.fitted(error))
        values += leniency.transposed(error) * self._residual
        return values * (leniency.weights > 0) / self._strength
