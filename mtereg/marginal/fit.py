"""A finished fit: what the result keeps so that it can answer further questions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from mtereg.arrays import BoolArray, FloatArray
from mtereg.design import Design
from mtereg.inference.estimates import Estimates
from mtereg.marginal.estimator import StackedEstimates
from mtereg.marginal.judges.folds import make_folds
from mtereg.marginal.plan import Plan
from mtereg.marginal.settings import Settings
from mtereg.marginal.solvers.instrument import Instrument
from mtereg.marginal.solvers.sample import Sample
from mtereg.marginal.solvers.solution import ParameterMaps, Unidentified
from mtereg.marginal.solvers.trimming import restricted
from mtereg.marginal.targets.strength import CurveSets
from mtereg.marginal.targets.support import (
    ConditionalSupport,
    find_conditional_support,
    outside_shares,
)
from mtereg.marginal.targets.two_stage import TwoStage
from mtereg.marginal.targets.weights import Target, standard_targets
from mtereg.numerics.factors import Projection
from mtereg.propensity.support import Support, arm_histograms

Shares: TypeAlias = dict[str, float]


def with_asg(effects: Estimates) -> Estimates:
    """The standard targets with the ASG, the ATT less the ATU, after the ATU."""
    return effects.linear(*asg_matrix(effects))


def asg_matrix(effects: Estimates) -> tuple[FloatArray, pd.Index]:
    """The weights on the standard targets of the rows of `with_asg`, and their names."""
    names = list(effects.index)
    att, atu = names.index("ATT"), names.index("ATU")
    matrix = np.insert(np.eye(len(names)), atu + 1, 0, axis=0)
    index = pd.Index([*names[: atu + 1], "ASG", *names[atu + 1 :]])
    matrix[atu + 1, [att, atu]] = 1, -1
    found = effects.linear(matrix, index)
    if found.covariance[atu + 1, atu + 1] ** 2 < 1e-26 * found.covariance[att, att] ** 2:
        matrix[atu + 1] = 0  # one effect for everyone
    return matrix, index


@dataclass(frozen=True, eq=False)
class Fit:
    """A plan with its estimates of the standard targets."""

    plan: Plan
    stacked: StackedEstimates

    @property
    def design(self) -> Design:
        return self.plan.design

    @property
    def settings(self) -> Settings:
        return self.plan.settings

    @property
    def instrument(self) -> Instrument:
        return self.plan.instrument

    @property
    def sample(self) -> Sample:
        """The solution's sample, whose scores and basis the solver may have replaced."""
        return self.plan.solution.sample

    @property
    def maps(self) -> ParameterMaps:
        return self.plan.solver.maps

    @property
    def unidentified(self) -> Unidentified | None:
        """What the instruments leave unidentified, if anything."""
        return self.maps.unidentified

    @property
    def parameters(self) -> Estimates:
        """The solver's parameters, with their covariance."""
        return self.stacked.estimates.at(self.stacked.places.parameters)

    @property
    def coefficients(self) -> Estimates:
        """The named coefficients, without the errors that too few clusters stand behind."""
        maps, few = self.maps, list(self.design.info.few_cluster_columns)
        found = self.parameters.linear(maps.coefficients, maps.names)
        found = found.without(maps.is_unidentified(maps.coefficients))
        return found.without_errors(np.isin(maps.columns, few))

    @cached_property
    def few_cluster_covariates(self) -> list[str]:
        """The covariates by which the effect varies, but that very few clusters or rows hold."""
        columns, few = self.sample.columns, self.design.info.few_cluster_columns
        return [name for name in columns.names[: columns.n_covariates] if name in few]

    @cached_property
    def effects(self) -> Estimates:
        """The rows of `effects()`."""
        return with_asg(self.stacked.estimates.at(self.stacked.places.effects))

    def curve_sets(self) -> CurveSets:
        """What the weak-instrument sets of the curve and its averages are made from."""
        return CurveSets(self.plan, self.fits_clusters)

    @cached_property
    def fits_clusters(self) -> bool:
        """Whether the instruments fit the clusters' mean treatments, as judges' dummies do."""
        clustered = self.sample.sampling.clusters is not None
        return clustered and self.uses_classical_f and self.two_stage.fits_clusters()

    @cached_property
    def strengths(self) -> dict[str, float]:
        """The first-stage F behind each of the ATE, ATT and ATU that is identified."""
        variances, effects = self.curve_sets().effects(3)[1][2], self.effects
        for name in self.stacked.direct.keys() & {"ATT", "ATU"}:
            slope = self.stacked.direct[name].influence[1]
            variances[effects.index.get_loc(name)] = self.sample.sampling.covariance(slope).item()
        rows = zip(effects.index, effects.values, variances, strict=False)
        return {name: 1 / v if v > 0 else np.inf for name, value, v in rows if np.isfinite(value)}

    @property
    def support(self) -> Support:
        return self.sample.support

    @property
    def two_stage(self) -> TwoStage:
        assert self.stacked.two_stage is not None
        return self.stacked.two_stage

    @cached_property
    def first_stage_f(self) -> float:
        """The instruments' F statistic in a linear first stage."""
        return self.sample.shared("F", partial(self.two_stage.first_stage_f, self.uses_classical_f))

    @property
    def uses_classical_f(self) -> bool:
        """Whether the clusters or rows are too few for the instruments' robust covariance."""
        names, clusters = self.design.instruments[0].names, self.sample.sampling.n_clusters
        crowded = clusters is not None and len(names) > max(clusters // 2, 2)
        few = not self.design.info.few_cluster_columns.isdisjoint(names)
        return crowded or few or bool(self.sample.columns.judges)

    @cached_property
    def sample_with_folds(self) -> Sample:
        """The sample with folds to leave out, whether or not the fit did."""
        sample = self.sample
        if sample.leave_out is not None:
            return sample
        weights = sample.sampling.weight_vector()
        leverages = Projection(sample.columns.first_stage_matrix, weights).leverages()
        return replace(sample, leave_out=make_folds(self.design, sample.columns, leverages, 0))

    @property
    def targets(self) -> dict[str, Target]:
        """The standard targets, by name."""
        return standard_targets(self.two_stage)

    @property
    def n_unidentified_rows(self) -> int:
        """The number of rows whose covariates leave their effect unidentified."""
        kept = self.plan.usable
        return 0 if kept is None else self.design.sampling.count(~kept)

    @property
    def trimmed(self) -> int:
        """The number of further rows that `trim` left out."""
        kept = self.sample.kept
        return 0 if kept is None else self.design.sampling.count(~kept) - self.n_unidentified_rows

    @cached_property
    def conditional_support(self) -> ConditionalSupport:
        """The scores that the instruments span at each row's covariates."""
        return find_conditional_support(self.design, self.sample, self.instrument)

    @cached_property
    def weight_beyond_instruments(self) -> Shares:
        """The share of each standard target's weight beyond what the instruments span."""
        key = "beyond", self.instrument.separation, self.plan.solution.offsets is None
        return self.sample.shared(key, partial(self.beyond_of, self.targets))

    def beyond_of(self, targets: Mapping[str, Target], rows: BoolArray | None = None) -> Shares:
        """The share of each of these targets' weight beyond what the instruments span."""
        shares = self.conditional_support.beyond(
            self.plan.solution.averaged(rows), list(targets.values())
        )
        return dict(zip(targets, shares.tolist(), strict=True))

    @cached_property
    def weight_outside_support(self) -> Shares:
        """The share of each standard target's weight outside the common support."""
        return self.outside_of(self.targets)

    def outside_of(self, targets: Mapping[str, Target], rows: BoolArray | None = None) -> Shares:
        """The share of each of these targets' weight outside the common support."""
        sample = self.plan.solution.averaged(rows)
        shares = outside_shares(sample, list(targets.values()), self.support)
        return dict(zip(targets, shares.tolist(), strict=True))

    @property
    def histograms(self) -> FloatArray:
        """The scores' histogram in each arm."""
        return self.histograms_of(None)

    def histograms_of(self, rows: BoolArray | None) -> FloatArray:
        """The same for a subgroup."""
        sample = restricted(self.sample, rows)
        return arm_histograms(sample.stage.scores, self.design.treatment, sample.weight_vector())
