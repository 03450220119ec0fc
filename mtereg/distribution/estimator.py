"""Any statistic of the joint law with its covariance: analytic, bootstrap or jackknife."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray
from mtereg.distribution.solvers.pairs import JointLaw, Statistic
from mtereg.distribution.solvers.solution import Solution, Subgroup
from mtereg.distribution.targets.quantiles import EffectQuantiles, quantiles
from mtereg.inference.bootstrap import bootstrap
from mtereg.inference.estimates import Estimates
from mtereg.inference.jackknife import jackknife
from mtereg.inference.options import Inference
from mtereg.inference.sampling import Sampling
from mtereg.inference.variance import Variance, estimate_variance

# The jackknife forms the covariance of what it returns, so longer vectors are solved afresh.
_MOST_KEPT = 4000


@dataclass(frozen=True, eq=False)
class Estimator:
    """The fitted model and the means to refit it.

    Most estimands are asked for after the fit, and each runs the same draws or deletions again.
    `solved` keeps the slow part of each, its parameters, under a digest of the weights that alone
    determine them. It is filled once, in the fit, and saves only time.
    """

    solution: Solution
    sampling: Sampling
    inference: Inference
    subgroup: Subgroup = field(default_factory=Subgroup)
    solved: Mapping[float, FloatArray] = field(default_factory=dict)

    def law(self) -> JointLaw:
        """The law of the full sample, made anew so that a result keeps no working arrays."""
        return self.solution.law(self.sampling, self.solution.parameters, self.subgroup)

    def with_resamples_solved(self) -> "Estimator":
        width = 1 + len(self.solution.parameters)
        rows: FloatArray = np.empty((0, width))
        if self.inference.vcov == "bootstrap":
            rows = bootstrap(self._solve, width, self.sampling, self.inference).values
        elif self.inference.vcov == "jackknife" and width <= _MOST_KEPT:
            found = jackknife(self._solve, np.zeros(width), self.sampling, self.inference)
            rows = rows if isinstance(found, str) else found.values
        return replace(self, solved={float(row[0]): row[1:] for row in rows})

    def quantiles(self, levels: FloatArray) -> Statistic:
        """The effect's quantiles, in the form that suits the way their errors are found."""
        if self.inference.vcov == "jackknife":
            return EffectQuantiles(self.law()).tangent(levels)
        return partial(quantiles, levels)

    def estimate(self, statistic: Statistic, index: pd.Index) -> tuple[Estimates, Variance]:
        found = statistic(self.law())
        variance = estimate_variance(
            found.values,
            self.sampling,
            self.inference,
            analytic=lambda: self.sampling.covariance(found.influence),
            refit=partial(self._refit, statistic),
        )
        return variance.estimates(index, found.values), variance

    def _solve(self, resample: Sampling) -> FloatArray:
        return np.append(_digest(resample), self.solution.refit(resample))

    def _refit(self, statistic: Statistic, resample: Sampling) -> FloatArray:
        parameters = self.solved.get(_digest(resample))
        if parameters is None:
            parameters = self.solution.refit(resample)
        return statistic(self.solution.law(resample, parameters, self.subgroup)).values


def _digest(resample: Sampling) -> float:
    """Six bytes of a hash of the weights, which a float holds exactly."""
    return float(int.from_bytes(hashlib.sha256(resample.weight_vector().data).digest()[:6]))
