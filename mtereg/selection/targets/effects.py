"""The headline effects: which doses they compare, and their bounds."""

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray, IntArray
from mtereg.inference.estimates import Estimates
from mtereg.selection.fit import Fit
from mtereg.selection.settings import TreatmentType
from mtereg.selection.solvers.windows import dose_label


def headline(fit: Fit, kind: TreatmentType) -> Estimates:
    """Both ends of each headline effect, then the always-observed share."""
    labels, starts, ends = contrasts(fit.windows.grid, kind)
    matrix = fit.difference_matrix(starts, ends).transpose(1, 0, 2).reshape(2 * len(labels), -1)
    names = [f"{label} ({end})" for label in labels for end in ("lower", "upper")]
    share = np.arange(len(fit.values)) == len(fit.values) - 1
    index = pd.Index([*names, "always_observed_share"])
    estimates = fit.estimates.linear(np.vstack([matrix, share]), index)
    if not fit.findings.informative:
        estimates.values[:-1] = np.tile([-np.inf, np.inf], len(labels))
        estimates.covariance[:] = np.nan
    return estimates


def contrasts(grid: FloatArray, kind: TreatmentType) -> tuple[list[str], IntArray, IntArray]:
    last = len(grid) - 1
    pairs = [(0, end) for end in range(1, last + 1)]
    if kind == "continuous" and last > 1:
        pairs = [(0, last), (0, last // 2), (last // 2, last)]
    labels = [move_label(grid[start], grid[end]) for start, end in pairs]
    starts, ends = np.array(pairs).T
    return ["ATE"] if kind == "binary" else labels, starts, ends


def move_label(start: float, end: float) -> str:
    return f"{dose_label(start)} to {dose_label(end)}"
