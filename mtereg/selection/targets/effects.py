"""The headline effects: which doses they compare, and their bounds."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mtereg.arrays import IntArray
from mtereg.inference.estimates import Estimates
from mtereg.selection.estimator import Estimator
from mtereg.selection.fit import Fit
from mtereg.selection.settings import TreatmentType
from mtereg.selection.solvers.solution import SELECTION, ZERO_FILLED_MEAN


def headline(estimator: Estimator, fit: Fit, kind: TreatmentType) -> Estimates:
    """Both ends of each headline effect, then the always-observed share."""
    labels, starts, ends = contrasts(estimator, kind)
    matrix = fit.difference_matrix(starts, ends).transpose(1, 0, 2).reshape(2 * len(labels), -1)
    names = [f"{label} ({end})" for label in labels for end in ("lower", "upper")]
    share = np.arange(len(fit.values)) == len(fit.values) - 1
    index = pd.Index([*names, "always_observed_share"])
    estimates = fit.estimates.linear(np.vstack([matrix, share]), index)
    if not fit.findings.informative:
        estimates.values[:-1] = np.tile([-np.inf, np.inf], len(labels))
        estimates.covariance[:] = np.nan
    return estimates


def contrasts(estimator: Estimator, kind: TreatmentType) -> tuple[list[str], IntArray, IntArray]:
    grid, last = estimator.grid, len(estimator.grid) - 1
    pairs = [(0, end) for end in range(1, last + 1)]
    if kind == "continuous" and last > 1:
        pairs = [(0, last), (0, last // 2), (last // 2, last)]
    labels = [estimator.labels.move(grid[start], grid[end]) for start, end in pairs]
    starts, ends = np.array(pairs).T
    average = "ATE" if estimator.offers is None else "LATE"
    return [average] if kind == "binary" else labels, starts, ends


def worst_case_bounds(
    fit: Fit, starts: IntArray, ends: IntArray, low: float, high: float
) -> Estimates:
    """The lower and then the upper bounds on everybody's effects (Horowitz and Manski 2000).

    The mean at dose d lies between E[S Y | d] + (1 - s(d)) low and the same with high.
    """
    pairs = np.eye(len(starts))
    means = fit.at([ZERO_FILLED_MEAN, SELECTION], np.append(ends, starts))
    matrix = np.kron([[1, -1, -low, high], [1, -1, -high, low]], pairs)
    bounds = means.linear(matrix, pd.RangeIndex(len(matrix)))
    return replace(bounds, values=bounds.values + np.repeat([low - high, high - low], len(starts)))
