"""Policy effects, their apparent counterparts and the quantile MTE, with covariances."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray
from mtereg.diagnostics.shifts import Shift, material_shift
from mtereg.inference.estimates import Estimates
from mtereg.inference.tests import WaldTest
from mtereg.inference.variance import Variance
from mtereg.unconditional.estimator import Solution
from mtereg.unconditional.solvers.series import Contrast, SeriesFit

# Corollary 3, in terms of the policy effect and the apparent effects of everybody and of entrants.
COMPONENTS = {
    "effect": (1, 0, 0),
    "apparent": (0, 1, 0),
    "bias": (-1, 1, 0),
    "heterogeneity": (0, 1, -1),
    "selection": (-1, 0, 1),
}


@dataclass(frozen=True, eq=False)
class PolicyEffects:
    """What a fit reports.

    Attributes:
        quantiles: The levels of the quantiles, which follow the mean in every table.
        decomposition: Point estimates, with a row per statistic and a column per component.
        components: Estimates with their covariance, for "effect" or for every component.
        root_n: Estimates that are zero when the effects are, and need no density.
        series_take_up: The policy's effect on the treatment itself, which should be near one.
        derivative: The average first-stage derivative.
        first_stage: The first-stage coefficients.
    """

    quantiles: FloatArray
    decomposition: pd.DataFrame
    components: dict[str, Estimates]
    root_n: Estimates
    series_take_up: Estimates
    derivative: Estimates
    first_stage: Estimates

    def at_quantiles(self, estimates: Estimates) -> Estimates:
        """The quantiles' rows of estimates by statistic, indexed by level."""
        chosen = estimates.at(slice(1, 1 + len(self.quantiles)))
        return replace(chosen, index=pd.Index(self.quantiles, name="quantile"))

    def joint_tests(self) -> list[WaldTest]:
        """That no quantile moves and, if there are several, that all move alike."""
        tests = [self.at_quantiles(self.root_n).wald("No effect on any quantile")]
        if (count := len(self.quantiles)) > 1:
            curve = self.at_quantiles(self.components["effect"])
            steps = curve.linear(np.diff(np.eye(count), axis=0), pd.RangeIndex(count - 1))
            tests.append(steps.wald("Equal effects on all quantiles"))
        return tests


def policy_effects(solution: Solution, with_bias: bool) -> tuple[PolicyEffects, Variance]:
    """Each statistic's effect (Theorem 1) and the bias of its apparent effect (Corollary 3).

    The covariances of the bias triple the work, so they are found only `with_bias`.
    """
    joint, variance = solution.estimates(_all_contrasts if with_bias else policy_contrast)
    statistics = solution.statistics
    combination, names = statistics.combination(), pd.Index(statistics.names, name="statistic")
    count, width = 3 if with_bias else 1, combination.shape[1]
    averages, stop = joint.at(slice(count * width)), (count + 1) * width
    components = {
        name: averages.linear(np.kron(COMPONENTS[name][:count], combination), names)
        for name in (COMPONENTS if with_bias else ["effect"])
    }
    points = combination @ solution.values(_all_contrasts)[: 3 * width].reshape(3, width).T
    # A range is zero when two effects are equal, which does depend on the densities.
    ranges = names.isin(list(statistics.ranges))[:, None]
    root_n = np.zeros((len(names), stop))
    root_n[:, :width], root_n[:, -width:] = combination * ranges, combination * ~ranges
    effects = PolicyEffects(
        quantiles=statistics.quantiles,
        decomposition=pd.DataFrame({k: points @ signs for k, signs in COMPONENTS.items()}, names),
        components=components,
        root_n=joint.at(slice(stop)).linear(root_n, names),
        series_take_up=joint.at([stop]),
        derivative=joint.at([stop + 1]).linear(np.eye(1), pd.Index(["derivative"])),
        first_stage=solution.estimator.stage.estimates(joint.at(slice(stop + 2, None))),
    )
    return effects, variance


def largest_shift(effects: PolicyEffects, other: Solution, least: float) -> Shift | None:
    """The effect that another solution moves most, if by more than `least` standard errors."""
    combination = other.statistics.combination()
    values = combination @ other.values(policy_contrast)[: combination.shape[1]]
    return material_shift(effects.components["effect"], values, least)


def quantile_mte(
    solution: Solution, covariates: FloatArray, points: FloatArray
) -> tuple[list[Estimates], Variance]:
    """Definition 5 by u at one row of covariates: for the mean, then for each quantile."""
    basis = solution.estimator.basis
    joint, variance = solution.estimates(partial(coefficient_contrasts, basis.by_power(covariates)))
    width, index = len(solution.statistics.columns), pd.Index(points, name="u")
    slopes, stop = basis.power_slopes(points), basis.degree * width
    return [joint.at(slice(j, stop, width)).linear(slopes, index) for j in range(width)], variance


def policy_contrast(fit: SeriesFit) -> list[Contrast]:
    """The policy effects alone."""
    return [fit.policy()]


def _all_contrasts(fit: SeriesFit) -> list[Contrast]:
    """The policy effects, and the apparent effects of everybody and of the entrants."""
    return [fit.policy(), fit.apparent(marginal=False), fit.apparent(marginal=True)]


def coefficient_contrasts(rows: FloatArray, fit: SeriesFit) -> list[Contrast]:
    """Fixed combinations of the pooled coefficients."""
    return [fit.coefficient(row) for row in rows]
