"""The outcome's law as mean(d, X) + scale(d, X) e, with the law of e taken near each dose."""

from dataclasses import dataclass

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.selection.solvers.nuisance.pooled import fit_pooled
from mtereg.selection.solvers.nuisance.protocol import Fold, LinearSurface, Marginal, Surface, Tails
from mtereg.selection.solvers.sample import Sample
from mtereg.selection.solvers.windows import Windows

_LEAST_SCALE = 0.2  # as a share of the mean absolute residual
_FEW_VALUES = 20


@dataclass(frozen=True, eq=False)
class LocationScale:
    """Quantiles and tail means from the sorted standardised residuals.

    Attributes:
        mean, scale: The two regressions.
        least_scale: A floor for the second.
        errors: The law of e at each dose.
        limits: The smallest and largest outcome; no cut lies beyond them.
        support: The values of an outcome that has few. Cuts move to the nearest, where the
            true quantile must lie.
    """

    mean: Surface
    scale: Surface
    least_scale: float
    errors: tuple[Marginal, ...]
    limits: tuple[float, float]
    support: FloatArray | None

    def tails(self, rows: slice, trimmed: FloatArray) -> Tails:
        mean = np.ascontiguousarray(self.mean(rows).T)
        scale = np.maximum(np.ascontiguousarray(self.scale(rows).T), self.least_scale)
        cuts, excess = np.empty((2, 2, *mean.shape))
        for j, error in enumerate(self.errors):
            levels = np.array([1 - trimmed[:, j], trimmed[:, j]])
            cut = mean[j] + scale[j] * np.interp(levels, error.levels, error.quantiles)
            np.clip(cut, *self.limits, out=cut)
            if self.support is not None:
                cut = self.support[np.searchsorted((self.support[1:] + self.support[:-1]) / 2, cut)]
            cuts[:, j] = cut
            excess[:, j] = scale[j] * error.shortfall((cut - mean[j]) / scale[j])
            mean[j] += scale[j] * error.integrals[-1]
        excess[1] = mean - cuts[1] - excess[1]
        return Tails(mean.T, cuts.transpose(0, 2, 1), excess.transpose(0, 2, 1))


def location_scale(fold: Fold, seen: Sample, mean: Surface, residuals: FloatArray) -> LocationScale:
    """Complete a model of the mean, given its residuals in the selected rows `seen`."""
    sizes = np.abs(residuals)
    spread = fit_pooled(seen, sizes, fold.windows)
    least = _LEAST_SCALE * float(np.average(sizes, weights=seen.weights)) or 1.0
    errors = residuals / np.maximum(spread.fitted, least)
    values = np.unique(seen.outcome)
    return LocationScale(
        mean,
        LinearSurface(fold.held_out, spread.coefficients),
        least,
        local_laws(seen, errors, fold.windows),
        (float(values[0]), float(values[-1])),
        values if len(values) <= _FEW_VALUES else None,
    )


def local_laws(seen: Sample, values: FloatArray, windows: Windows) -> tuple[Marginal, ...]:
    """The kernel-weighted distribution of `values` at each dose."""
    order = np.argsort(seen.dose)
    dose, weights, values = seen.dose[order], seen.weights[order], values[order]
    return tuple(
        Marginal.of(values[rows], weights[rows] * windows.column(dose[rows], j))
        for j, rows in enumerate(windows.spans(dose))
    )
