"""Any statistic of the joint law with its covariance, analytic or from the bootstrap."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray
from mtereg.distribution.solvers.factorisation import Factors
from mtereg.distribution.solvers.linearised import Linearised
from mtereg.distribution.solvers.mixture import FirstStep
from mtereg.distribution.solvers.orthogonal import orthogonalise
from mtereg.distribution.solvers.pairs import JointLaw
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
    `solved` keeps the slow part of a draw, its factors, under the table that they factorise and
    that alone determines them. It is filled once, in the fit, and saves only time.
    """

    law: JointLaw
    first_step: FirstStep
    factors: Factors
    inference: Inference
    solved: Mapping[bytes, Factors] = field(default_factory=dict)

    def fresh_law(self) -> JointLaw:
        """A copy of the law, so that a result never keeps its cached working arrays."""
        return replace(self.law)

    def with_draws_solved(self) -> "Estimator":
        cells = math.prod(self.law.cells.shape)
        width = cells + len(self.factors.vector())
        draws = bootstrap(self._solve, width, self.law.sampling, self.inference).values
        solved = {row[:cells].tobytes(): self.factors.filled_with(row[cells:]) for row in draws}
        return replace(self, solved=solved)

    def estimate(self, statistic: Statistic, index: pd.Index) -> tuple[Estimates, Variance]:
        law = self.fresh_law()
        found = statistic(law)
        variance = estimate_variance(
            found.values,
            law.sampling,
            self.inference,
            analytic=lambda: law.sampling.covariance(found.across_arms(law.controls)),
            refit=partial(self._refit, statistic),
        )
        return variance.estimates(index, found.values), variance

    def _solve(self, resample: Sampling) -> FloatArray:
        table = self.law.cells.table(resample)
        return np.append(table, self._factors(table).vector())

    def _factors(self, table: FloatArray) -> Factors:
        return self.solved.get(table.tobytes()) or self.first_step.solve_near(table, self.factors)

    def _refit(self, statistic: Statistic, resample: Sampling) -> FloatArray:
        table = self.law.cells.table(resample)
        mixture = orthogonalise(table, self._factors(table))
        return statistic(replace(self.law, sampling=resample, mixture=mixture)).values
