"""The effects of policies, and the effects' sensitivity to the exclusion restriction."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtereg.arrays import FloatArray
from mtereg.errors import OptionError, collected, emit
from mtereg.inference.estimates import Estimates
from mtereg.marginal.answers.base import Answers
from mtereg.marginal.answers.sensitivity_frame import sensitivity_frame
from mtereg.marginal.checks.estimates import range_notes
from mtereg.marginal.checks.identification import unidentified_notes
from mtereg.marginal.solvers.trimming import restricted
from mtereg.marginal.targets import requests
from mtereg.marginal.targets.joint import estimates_of
from mtereg.marginal.targets.policy import (
    ROWS,
    PolicyValue,
    gross_moves,
    value_of_change,
    value_of_rule,
    with_uncertain_moves,
)
from mtereg.marginal.targets.requests import Policy, Subgroup
from mtereg.marginal.targets.sensitivity import Sensitivity
from mtereg.marginal.targets.support import weight_shares
from mtereg.marginal.targets.two_stage import TwoStage
from mtereg.marginal.targets.weights import standard_targets
from mtereg.options import check_integer, check_number, check_numbers
from mtereg.report.explained import explained


class PolicyAnswers(Answers):
    """The methods of `MTEResult` that ask what would be if something were different."""

    def prte(
        self, policy: Policy, *, subgroup: Subgroup = None, level: float | None = None
    ) -> pd.DataFrame:
        """The effect of a policy, per person whom it moves into treatment on net.

        The policy is one of:
        - changed instruments, each a value, a column or a function of the old values:
          `{"tuition": lambda t: t - 500}`;
        - a function of the score, cut to the unit interval: `lambda p: p + 0.05`;
        - a new score for each row. The errors take its distance from the fitted one as known.

        If those moved in and out nearly cancel, the interval is Fieller's, and may be unbounded.
        """
        fit = self._fit
        target = requests.policy_target(fit, policy, self._info.inference)
        frame = self._target_frame("PRTE", target, subgroup, level)
        with collected():  # the frame's own request gave these warnings
            rows = requests.subgroup_rows(fit, subgroup)
            if frame["std_error"].isna().all() or not all(gross_moves(fit, target, rows)):
                return frame
            value = value_of_change(fit, target, self._stacked, True, rows)
            estimates = estimates_of(fit, value.rows(0), ROWS)
        return with_uncertain_moves(frame, estimates, self._level(level))

    def policy(
        self,
        policy: Policy | None = None,
        *,
        treat: Subgroup = None,
        cost: float = 0.0,
        level: float | None = None,
    ) -> pd.DataFrame:
        """What a policy is worth, per person in the population.

        Args:
            policy: What `prte` takes.
            treat: In its place, a rule that treats exactly these people and nobody else: a
                condition such as "age < 30", or a true or false value for each row.
            cost: That of treating one more person, in the outcome's units.
            level: That of the intervals.

        Returns:
            A frame of estimates. `moved` is the change in the share treated, `total` that in the
            mean outcome, `net` is total - cost * moved, and `PRTE` is total / moved. The column
            `beyond_instrument` is the share of their weight that rests on the curve's shape.
            If those moved in and out nearly cancel, the PRTE's interval is Fieller's.

        Examples:
            >>> import mtereg as mr
            >>> fit = mr.mte("y ~ d | x | z", mr.simulate.roy(2000).data)
            >>> fit.policy({"z": lambda z: z + 0.5}, cost=0.2).index.tolist()
            ['moved', 'total', 'net', 'PRTE']
            >>> rule = fit.policy(treat="x > 0")
        """
        cost, fit = check_number("cost", cost), self._fit
        value = self._policy_value(policy, treat)
        estimates = estimates_of(fit, value.rows(cost), ROWS)
        frame = self._framed(estimates, level)
        if value.both_ways:
            frame = with_uncertain_moves(frame, estimates, self._level(level))
        frame["beyond_instrument"] = [0.0, *[value.beyond] * 3]
        return explained(
            frame,
            f"Against today, the policy changes the share treated by moved, and the mean of "
            f"{fit.design.info.outcome} by total; net takes off {cost:g} for each person moved.",
        )

    def sensitivity(
        self, direct: str, *, between: tuple[float, float], level: float | None = None
    ) -> pd.DataFrame:
        """How much direct effect of the instruments on the outcome each conclusion can bear.

        The outcome is taken to hold gamma times `direct`, against the exclusion restriction. This
        does not cover defiers, or instruments that are related to the resistance.

        Args:
            direct: An expression in the instruments, covariates and treatment: "z", or
                "z * (1 - d)" if the instrument moves the untreated outcome only.
            between: The lowest and the highest gamma that you find plausible.
            level: That of the intervals.

        Returns:
            A frame of bounds for the rows of `effects()`, with a `plot` method. `estimate_zero` is
            the gamma at which the estimate is zero, and `interval_zero` the one nearest to zero at
            which the interval holds zero. `share_of_reduced_form` is the latter over the gamma
            that would explain the instruments' whole effect on the outcome.

        Examples:
            >>> import mtereg as mr
            >>> fit = mr.mte("y ~ d | x | z", mr.simulate.roy(2000).data)
            >>> bounds = fit.sensitivity("z", between=(0, 0.05))
            >>> bool(bounds.loc["ATT", "lower"] < bounds.loc["ATT", "upper"])
            True
        """
        ends = check_numbers("between", between)
        if len(ends) != 2 or ends[0] > ends[1]:
            raise OptionError(
                f"between must be (lowest, highest), as in (0, 0.02), not {between!r}."
            )
        found, outcome = Sensitivity.of(self._fit, direct), self._info.sample.outcome
        return sensitivity_frame(found, direct, outcome, (ends[0], ends[1]), self._level(level))

    def mprte(
        self,
        direction: Callable[[FloatArray], ArrayLike],
        *,
        subgroup: Subgroup = None,
        level: float | None = None,
    ) -> pd.DataFrame:
        """The effect of a small policy that raises each score p in proportion to `direction(p)`.

        `lambda p: 1 - p` aims it at those least likely to be treated. `effects()` has the
        three usual directions.
        """
        target = requests.marginal_target(self._fit, direction, self._info.inference)
        return self._target_frame("MPRTE", target, subgroup, level)

    def weighted_effect(
        self,
        weight: Callable[[FloatArray], ArrayLike],
        *,
        subgroup: Subgroup = None,
        level: float | None = None,
    ) -> pd.DataFrame:
        """The average of the MTE with weights `weight(u)`, scaled to integrate to one."""
        return self._target_frame("weighted", requests.weighted_target(weight), subgroup, level)

    def target_weights(
        self, *, bins: int = 50, policy: Policy | None = None, subgroup: Subgroup = None
    ) -> pd.DataFrame:
        """Each target's weight function, as its mean over equal bins of u.

        With a `policy`, as `prte` takes it, the PRTE's weights are the last column.
        """
        fit = self._fit
        rows = requests.subgroup_rows(fit, subgroup)
        sample, targets = fit.plan.solution.averaged(rows), fit.targets
        if subgroup is not None:
            targets = standard_targets(TwoStage(restricted(fit.sample, rows)))
        if policy is not None:
            targets["PRTE"] = requests.policy_target(fit, policy, None)
            requests.check_comparable(fit, targets.values(), sample.kept)
        edges = np.linspace(*fit.maps.domain, check_integer("bins", bins, 1, 1000) + 1)
        weights = weight_shares(sample, list(targets.values()), edges) / np.diff(edges)
        midpoints = pd.Index(((edges[1:] + edges[:-1]) / 2).round(10), name="u")
        return pd.DataFrame(weights.T, midpoints, list(targets))

    def _policy_value(
        self, policy: Policy | None, treat: Subgroup, recall: bool = True
    ) -> PolicyValue:
        """The value of a policy or of a rule, with its warnings issued."""
        fit = self._fit
        if (policy is None) == (treat is None):
            raise OptionError(
                'Give either a policy, as in {"tuition": lambda t: t - 500}, or a rule, as in '
                'treat="age < 30".'
            )
        if policy is None:
            rule = requests.condition_rows(fit, treat, "treat")
            value = value_of_rule(fit, rule, partial(self._stacked, recall=recall), recall)
        else:
            target = requests.policy_target(fit, policy, self._info.inference)
            value = value_of_change(fit, target, partial(self._stacked, recall=recall), recall)
        if np.isnan(value.source.values[1]):
            emit(unidentified_notes(fit, "This policy's effect"))
            return replace(value, beyond=np.nan)
        emit(value.notes)
        emit(range_notes(fit, Estimates(ROWS[[1]], value.source.values[[1]], np.zeros((1, 1)))))
        return value
