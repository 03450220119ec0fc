"""The fit's parameters and any averages, with their joint covariance."""

from functools import partial

import numpy as np
import pandas as pd

from mtereg.arrays import BoolArray, FloatArray
from mtereg.groups.solvers.series import SeriesFit
from mtereg.groups.targets.averages import Averages
from mtereg.inference.estimates import Estimates
from mtereg.inference.options import Inference
from mtereg.inference.sampling import Sampling
from mtereg.inference.variance import Variance, estimate_variance


def estimate(fit: SeriesFit, averages: Averages, options: Inference) -> tuple[Estimates, Variance]:
    """The fit's parameters (labelled by position) and then the averages, with their covariance."""
    if options.vcov == "analytic":
        ratios, influence = averages.linearised(fit)
    else:
        ratios = averages.values(fit)
    values = np.concatenate([fit.parameters, ratios])
    defined = np.isfinite(values)
    variance = estimate_variance(
        len(values),
        fit.sampling,
        options,
        analytic=lambda: fit.sampling.covariance(influence),
        refit=partial(_refit, fit, averages, defined),
    )
    covariance = np.where(np.outer(defined, defined), variance.covariance, np.nan)
    index = pd.Index([*range(len(fit.parameters)), *averages.names])
    return Estimates(index, values, covariance), variance


def _refit(
    fit: SeriesFit, averages: Averages, defined: BoolArray, sampling: Sampling
) -> FloatArray:
    draw = fit.refit(sampling)
    return np.where(defined, np.concatenate([draw.parameters, averages.values(draw)]), 0.0)
