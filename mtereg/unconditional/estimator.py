"""A fitted first stage and a policy: everything needed to estimate any statistic's effect."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.inference.options import Inference
from mtereg.inference.sampling import Sampling
from mtereg.inference.variance import Variance, estimate_variance
from mtereg.numerics.links import Link
from mtereg.propensity.index import IndexStage
from mtereg.unconditional.solvers.basis import ScoreBasis
from mtereg.unconditional.solvers.functionals import Statistics
from mtereg.unconditional.solvers.influence import joint_covariance
from mtereg.unconditional.solvers.outcomes import Outcomes
from mtereg.unconditional.solvers.quantiles import locate
from mtereg.unconditional.solvers.series import Contrast, Sample, SeriesFit, fit_series
from mtereg.unconditional.solvers.take_up import Shift, take_up


class Query(Protocol):
    """Chooses the contrasts to estimate from a fit."""

    def __call__(self, fit: SeriesFit, /) -> list[Contrast]: ...


@dataclass(frozen=True, eq=False)
class Solution:
    """The regressions on one sample or resample."""

    sample: Sample
    series: SeriesFit

    def lost_terms(self) -> tuple[IntArray, IntArray]:
        """The power of P and the covariate column of each such product that was not estimable."""
        dependent = self.series.pooled.dependent
        powers, index_powers, columns = (part[dependent] for part in self.sample.basis.terms)
        needed = (powers > 0) & (index_powers == 0)
        return powers[needed], columns[needed]

    def values(self, query: Query) -> FloatArray:
        """The estimates as one vector.

        It holds each contrast's effects on the statistics, then the first contrast's effects on
        the outcome columns (not divided by the densities), T1 and the first-stage coefficients.
        """
        take_up, raw = self.sample.take_up, np.array([each.values for each in query(self.series)])
        scaled = (raw / self.sample.outcomes.scale).ravel()
        return np.concatenate([scaled, raw[0], [take_up.derivative], take_up.stage.coefficients])

    def covariance(self, query: Query) -> FloatArray:
        """The analytic covariance of `values`."""
        contrasts, outcomes = query(self.series), self.sample.outcomes
        covariance = joint_covariance(self.sample, contrasts)
        width, density = outcomes.width, outcomes.quantiles.density
        stop = len(contrasts) * width
        identity = np.eye(len(covariance))
        scaled = identity[:stop] / np.tile(outcomes.scale, len(contrasts))[:, None]
        for block, contrast in zip(np.split(scaled, len(contrasts)), contrasts, strict=True):
            slopes = -contrast.values[outcomes.indicators] / density**2
            block[outcomes.indicators, stop : stop + len(density)] = np.diag(slopes)
        jacobian = np.vstack([scaled, identity[:width], identity[stop + len(density) :]])
        return jacobian @ covariance @ jacobian.T


@dataclass(frozen=True, eq=False)
class Estimator:
    """The data and the choices that stay fixed across statistics and bootstrap draws."""

    outcome: FloatArray
    sampling: Sampling
    stage: IndexStage
    link: Link
    shift: Shift
    basis: ScoreBasis
    ridge: float
    bandwidth: float

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_order"}

    def with_index(self) -> "Estimator":
        """The same with a polynomial in both the score and the covariates' index."""
        return replace(self, basis=self.basis.with_index(self.stage.index, self.sampling))

    def solve(self, statistics: Statistics, resample: Sampling | None = None) -> Solution:
        """Run the regressions on the sample, or every stage on a resample."""
        sampling = resample or self.sampling
        stage = self.stage if resample is None else self.stage.refit(resample)
        if sampling.weights is None:
            ordered, weights = np.sort(self.outcome), sampling.weight_vector()
        else:
            ordered, weights = self.outcome[self._order], sampling.weights[self._order]
        quantiles = locate(ordered, weights, statistics.levels, self.bandwidth)
        outcomes = Outcomes(self.outcome, sampling, quantiles, statistics.smooth)
        policy = take_up(stage, self.link, self.shift, sampling)
        sample = Sample(sampling, policy, self.basis, outcomes)
        return Solution(sample, fit_series(sample, self.penalty))

    def variance(
        self, solution: Solution, statistics: Statistics, query: Query, options: Inference
    ) -> Variance:
        """The covariance of `solution.values(query)`."""
        return estimate_variance(
            solution.values(query),
            self.sampling,
            options,
            analytic=partial(solution.covariance, query),
            refit=partial(self._draw, statistics, query),
        )

    def _draw(self, statistics: Statistics, query: Query, resample: Sampling) -> FloatArray:
        solution = self.solve(statistics, resample)
        if 0 in solution.lost_terms()[1]:
            raise np.linalg.LinAlgError("The propensity score took too few values")
        return solution.values(query)

    @cached_property
    def _order(self) -> IntArray:
        return np.argsort(self.outcome)

    @cached_property
    def penalty(self) -> FloatArray:
        """The ridge's quadratic form in the coefficients of the basis."""
        if not self.ridge:
            return np.zeros((self.basis.width, self.basis.width))
        return self.ridge * self.basis.penalty(self.sampling)
