"""Any statistic of the joint law with its covariance, analytic or from the bootstrap."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray
from mtereg.distribution.factorisation import Factors
from mtereg.distribution.linearised import Linearised
from mtereg.distribution.orthogonal import orthogonalise
from mtereg.distribution.pairs import JointLaw
from mtereg.distribution.solver import FirstStep
from mtereg.inference.bootstrap import bootstrap
from mtereg.inference.estimates import Estimates
from mtereg.inference.options import Inference
from mtereg.inference.sampling import Sampling
from mtereg.inference.variance import Variance, estimate_variance

Statistic: TypeAlias = Callable[[JointLaw], Linearised]


@dataclass(frozen=True, eq=False)
class Estimator:
    """The fitted law and the means to refit it.

    Most estimands are asked for after the fit, and each runs the same bootstrap draws again.
    `solved` keeps the slow part of a draw, its factors, under a digest of its weights.
    """

    law: JointLaw
    first_step: FirstStep
    factors: Factors
    inference: Inference
    solved: dict[float, Factors] = field(default_factory=dict)

    def fresh_law(self) -> JointLaw:
        """A copy of the law, so that a result never keeps its cached working arrays."""
        return replace(self.law)

    def with_draws_solved(self) -> "Estimator":
        width = 1 + len(self.factors.vector())
        draws = bootstrap(self._solve, width, self.law.sampling, self.inference)
        solved = {row[0]: self.factors.filled_with(row[1:]) for row in draws.values}
        return replace(self, solved=solved)

    def estimate(self, statistic: Statistic, index: pd.Index) -> tuple[Estimates, Variance]:
        law = self.fresh_law()
        found = statistic(law)
        variance = estimate_variance(
            len(index),
            law.sampling,
            self.inference,
            analytic=lambda: law.sampling.covariance(found.across_arms(law.controls)),
            refit=partial(self._refit, statistic),
        )
        return Estimates(index, found.values, variance.covariance), variance

    def _solve(self, resample: Sampling) -> FloatArray:
        factors = self.first_step.solve_near(self.law.cells.table(resample), self.factors)
        return np.append(_digest(resample), factors.vector())

    def _refit(self, statistic: Statistic, resample: Sampling) -> FloatArray:
        table, known = self.law.cells.table(resample), self.solved.get(_digest(resample))
        mixture = orthogonalise(table, known or self.first_step.solve_near(table, self.factors))
        return statistic(replace(self.law, sampling=resample, mixture=mixture)).values


def _digest(resample: Sampling) -> float:
    digest = hashlib.blake2b(resample.weight_vector().tobytes(), digest_size=6).digest()
    return float(int.from_bytes(digest))
