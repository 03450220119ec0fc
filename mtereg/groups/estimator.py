"""The fit's parameters and any averages, with their joint covariance."""

from functools import cache, partial

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray
from mtereg.groups.solvers.series import SeriesFit
from mtereg.groups.targets.averages import Averages
from mtereg.inference.estimates import Estimates
from mtereg.inference.options import Inference
from mtereg.inference.sampling import Sampling
from mtereg.inference.variance import Variance, estimate_variance


def estimate(fit: SeriesFit, averages: Averages, options: Inference) -> tuple[Estimates, Variance]:
    """The fit's parameters (labelled by position) and then the averages, with their covariance."""
    linearised = cache(partial(averages.linearised, fit))
    ratios = linearised()[0] if options.vcov == "analytic" else averages.values(fit)
    values = np.concatenate([fit.parameters, ratios])
    variance = estimate_variance(
        values,
        fit.sampling,
        options,
        analytic=lambda: fit.sampling.covariance(linearised()[1]),
        refit=partial(_refit, fit, averages),
    )
    index = pd.Index([*range(len(fit.parameters)), *averages.names])
    return variance.estimates(index, values), variance


def _refit(fit: SeriesFit, averages: Averages, sampling: Sampling) -> FloatArray:
    draw = fit.refit(sampling)
    return np.concatenate([draw.parameters, averages.values(draw)])
