"""A fitted first stage and a policy: everything needed to estimate any statistic's effect."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import linalg

from mtereg.arrays import FloatArray
from mtereg.design import Design
from mtereg.inference.estimates import Estimates
from mtereg.inference.linearised import Linearised
from mtereg.inference.options import Inference
from mtereg.inference.resampling import Replicates
from mtereg.inference.sampling import Sampling
from mtereg.inference.variance import Variance, estimate_variance
from mtereg.propensity.index import IndexStage
from mtereg.unconditional.columns import excluded_terms, interacted_columns, with_controls
from mtereg.unconditional.solvers.basis import ScoreBasis, Term
from mtereg.unconditional.solvers.functionals import Statistics
from mtereg.unconditional.solvers.influence import ContrastInfluence
from mtereg.unconditional.solvers.outcomes import TransformedOutcomes
from mtereg.unconditional.solvers.quantiles import EmpiricalDistribution, Kernels
from mtereg.unconditional.solvers.series import Contrast, SeriesFit, SeriesSample
from mtereg.unconditional.solvers.skew import needed_dense_end
from mtereg.unconditional.solvers.take_up import IndexShift, take_up

ContrastSet: TypeAlias = Callable[[SeriesFit], list[Contrast]]

_SEPARATED = 1e-5  # a numerical tolerance: a separated row's score is this close to 0 or 1


@dataclass(frozen=True, eq=False)
class Estimator:
    """The data and the choices that stay fixed across statistics and resamples.

    Attributes:
        bandwidth: That of the normal kernel.
        local: Whether each quantile gets its own bandwidth and a fourth-order kernel instead.
        normalised: Whether effects are per unit of the take-up that the series finds, not T1,
            and ties are split. The paper does neither.
        replicates: Those of the fit's `Solution.values`, from which later requests take the
            first stage's coefficients in each of a jackknife's deletions.
    """

    outcome: FloatArray
    distribution: EmpiricalDistribution
    sampling: Sampling
    options: Inference
    stage: IndexStage
    shift: IndexShift
    basis: ScoreBasis
    ridge: float
    bandwidth: float
    local: bool
    normalised: bool
    replicates: Replicates = field(default_factory=Replicates)

    def with_index(self, interacted: tuple[int, ...] = ()) -> "Estimator":
        """The same with a polynomial in both the score and the covariates' index."""
        basis = replace(self.basis, interacted=interacted)
        return replace(self, basis=basis.with_index(self._bounded_index(), self.sampling))

    def doubly_robust(self, design: Design) -> "Estimator":
        """The same with the doubly robust series, and the further controls that it needs."""
        given, index, ranks = self.basis.covariates, self.stage.index, self.distribution.ranks()
        covariates, added = with_controls(design, given, index, ranks)
        interacted = interacted_columns(design, given)
        basis = replace(self.basis, covariates=covariates, added=added, interacted=interacted)
        basis = basis.doubly_robust(index, self._bounded_index(), ranks, self.sampling)
        return replace(self, basis=basis)

    def for_skewed_instruments(self, design: Design) -> "Estimator":
        """The same with terms for the dense end of a skewed instrument, if the data need them."""
        excluded = self.stage.model.terms_using(set(excluded_terms(design)))
        found = needed_dense_end(self.stage, excluded, self.basis.covariates, self.sampling)
        return replace(self, basis=replace(self.basis, dense_end=found))

    def with_stage(self, stage: IndexStage, shift: IndexShift) -> "Estimator":
        """The same series in the index of a richer first stage, which needs no terms for skew."""
        other, basis = replace(self, stage=stage, shift=shift), replace(self.basis, dense_end=None)
        if basis.robust:
            ranks = self.distribution.ranks()
            basis = basis.doubly_robust(stage.index, other._bounded_index(), ranks, self.sampling)
        return replace(other, basis=basis)

    def _bounded_index(self) -> FloatArray:
        """The first stage's index, with its mean in the rows that a fixed effect separates.

        Their own is arbitrarily large, and its powers would swamp those of the other rows.
        """
        stage = self.stage
        if not (stage.notes and self.normalised):
            return stage.index
        inside = np.abs(stage.scores - 0.5) < 0.5 - _SEPARATED
        weights = self.sampling.weight_vector() * inside
        return np.where(inside, stage.index, np.average(stage.index, weights=weights))

    def kernels(self, levels: FloatArray) -> Kernels:
        """The kernels at these quantiles."""
        local, plain = np.full(len(levels), self.local), np.full(len(levels), self.bandwidth)
        bandwidths = self.distribution.local_bandwidths(levels) if self.local else plain
        return Kernels(np.where(bandwidths > 0, bandwidths, plain), local & (bandwidths > 0))

    def solve(self, statistics: Statistics, resample: Sampling | None = None) -> "Solution":
        """Run the regressions on the sample, or every stage on a resample."""
        sampling, stage, cdf = resample or self.sampling, self.stage, self.distribution
        if resample is not None:
            stage = stage.refit(resample)
            cdf = replace(cdf, weights=resample.weight_vector()[cdf.order])
        levels, treatment = statistics.levels, stage.model.treatment
        quantiles = cdf.with_densities(levels, self.kernels(levels), self.bandwidth)
        outcomes = TransformedOutcomes(
            self.outcome, treatment, sampling, quantiles, statistics.smooth, self.normalised
        )
        sample = SeriesSample(sampling, take_up(stage, self.shift, sampling), self.basis, outcomes)
        sums = sample.sums(sample.row_blocks())
        series = SeriesFit(self.basis, sums, self.penalty, self.normalised)
        return Solution(self, statistics, sample, series)

    @cached_property
    def penalty(self) -> FloatArray:
        """The ridge's quadratic form in the coefficients of the basis."""
        if not self.ridge:
            return np.zeros((self.basis.width, self.basis.width))
        return self.ridge * self.basis.penalty(self.sampling)


@dataclass(frozen=True, eq=False)
class Solution:
    """An estimator's regressions for some statistics, on one sample or resample."""

    estimator: Estimator
    statistics: Statistics
    sample: SeriesSample
    series: SeriesFit

    def unidentified_terms(self) -> list[Term]:
        """The powers of P, alone or times a covariate as `interact` asks, that have no estimate."""
        basis = self.sample.basis
        lost = (basis.terms[j] for j in self.series.pooled.dependent)
        return [t for t in lost if t.p and not (t.s or t.t) and (basis.interact or not t.column)]

    def values(self, choose: ContrastSet) -> FloatArray:
        """The estimates of the chosen contrasts as one vector.

        It holds each contrast's effects on the statistics; then the first contrast's effects on
        the outcome columns, not divided by the densities, and on the treatment; then T1 and the
        first-stage coefficients.
        """
        take_up, density = self.sample.take_up, self.sample.outcomes.quantiles.density
        effects = self._effects(choose(self.series), 0.0, density)
        return np.r_[effects, take_up.derivative, take_up.stage.coefficients]

    def estimates(self, choose: ContrastSet) -> tuple[Estimates, Variance]:
        """`values`, labelled by position, with their covariance."""
        options, sampling = self.estimator.options, self.sample.sampling
        refit = partial(_draw, self.estimator, self.statistics, choose)
        if options.kind.deletes_clusters:
            influence = ContrastInfluence(self.sample, choose(self.series))
            refit = partial(self._deletion, choose, influence)

        def analytic() -> FloatArray:
            return self._linearised(choose).covariance(sampling)

        values = self.values(choose)
        variance = estimate_variance(values, sampling, options, analytic=analytic, refit=refit)
        return variance.estimates(pd.RangeIndex(len(values)), values), variance

    def _linearised(self, choose: ContrastSet) -> Linearised:
        """`values` with their influence values, by the delta method through both divisions."""
        contrasts, outcomes = choose(self.series), self.sample.outcomes
        influence = ContrastInfluence(self.sample, contrasts)
        width, density, bread = outcomes.width, outcomes.quantiles.density, influence.bread()
        ratios, slopes = [], []
        for contrast in contrasts:
            values, ratio = contrast.values[:-1], np.eye(width - 1, width)
            if contrast.normalised:
                values = values / contrast.values[-1]
                ratio[:, -1] = -values
                ratio /= contrast.values[-1]
            ratios.append(ratio)
            slopes.append(np.eye(width - 1, len(density), -1) * -values[:, None] / density**2)
        stop = len(contrasts) * width
        of_contrasts, of_densities, of_first_stage = np.split(bread, [stop, stop + len(density)])
        scaled = linalg.block_diag(*(np.array(ratios) / self._divisors(density)[:, None]))
        effects = scaled @ of_contrasts + np.vstack(slopes) @ of_densities
        maps = np.vstack([effects, ratios[0] @ bread[:width], bread[width - 1], of_first_stage])
        return Linearised(self.values(choose), influence.moments, maps)

    def _deletion(
        self, choose: ContrastSet, influence: ContrastInfluence, resample: Sampling
    ) -> FloatArray:
        """`values` in a jackknife's deletion, from the deleted rows alone.

        The regressions are solved again without those rows' sums, which counts their leverage in
        full. The new first-stage coefficients, quantiles and densities enter to first order.
        """
        sample, whole, stage = self.sample, self.series, self.estimator.stage
        known, width = self.estimator.replicates.get(resample), len(stage.coefficients)
        first_stage = stage.refit(resample).coefficients if known is None else known[-width:]
        assert resample.deleted is not None
        rows = np.flatnonzero(resample.deleted)
        blocks = [rows[block] for block in sample.row_blocks(len(rows))]
        factors = resample.weight_vector() / sample.sampling.weight_vector()
        sums = whole.sums.minus(sample.sums(blocks), 1 - factors.min() / factors.max())
        contrasts, left = choose(replace(whole, sums=sums, whole=whole)), sums.gram[0, 0]
        totals = zip(*map(influence.through_distribution, blocks), strict=True)
        to_contrasts, to_densities = (-np.sum(part, axis=0) / left for part in totals)
        step, density = first_stage - stage.coefficients, sample.outcomes.quantiles.density
        density = density * np.exp(to_densities / density)
        effects = self._effects(contrasts, to_contrasts + influence.first_stage @ step, density)
        derivative = sample.take_up.derivative * sums.policy[0, 0] / left
        return np.r_[effects, derivative + influence.derivative @ step, first_stage]

    def _effects(
        self, contrasts: list[Contrast], change: FloatArray | float, density: FloatArray
    ) -> FloatArray:
        """The part of `values` before T1, with a first-order `change` added to the contrasts."""
        raw = np.array([contrast.values for contrast in contrasts]) + change
        ratios = raw[:, :-1] / np.where([c.normalised for c in contrasts], raw[:, -1], 1)[:, None]
        return np.r_[(ratios / self._divisors(density)).ravel(), ratios[0], raw[0, -1]]

    def _divisors(self, density: FloatArray) -> FloatArray:
        """What turns effects on the outcome columns into effects on the statistics."""
        return np.r_[1.0, density, np.ones(len(self.statistics.smooth))]


def _draw(
    estimator: Estimator, statistics: Statistics, choose: ContrastSet, resample: Sampling
) -> FloatArray:
    """`Solution.values` in a bootstrap draw."""
    solution = estimator.solve(statistics, resample)
    if any(not term.column for term in solution.unidentified_terms()):
        raise np.linalg.LinAlgError("The propensity score took too few values")
    return solution.values(choose)
