"""The result of `group_mte`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import linalg

from mtereg.errors import IdentificationError, emit
from mtereg.groups import display, plots
from mtereg.groups.answers.curves import CurveAnswers, Values
from mtereg.groups.estimator import estimate
from mtereg.groups.solvers.stages import all_choices
from mtereg.groups.targets.averages import group_label, policy_averages
from mtereg.groups.targets.policy import check_policy
from mtereg.groups.targets.support import GroupSupport, extrapolated_shares
from mtereg.inference.estimates import Band, Estimates
from mtereg.inference.options import plotted_band
from mtereg.inference.resampling import Replicates
from mtereg.inference.tests import WaldTest, tests_frame
from mtereg.options import check_choice, refuse_unused
from mtereg.propensity.support import extrapolation_notes, heavy_shares
from mtereg.report.saving.disclosure import Extras, Screen, coarse
from mtereg.report.summary import Fact, Footer, Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class GroupMTEResult(CurveAnswers):
    """Marginal treatment effects for latent groups.

    Group j is the one that responds to the formula's j-th instrument part. The coefficients
    (`params`, `tidy`) are indexed by group and term. They are those of the mean untreated
    outcome ("Y0: x") and of the conditional average effect ("Y1-Y0: x"). Under endogenous
    membership they hold both errors fixed, and those have coefficients of their own.
    """

    _support: GroupSupport
    _replicates: Replicates

    def effects(self, *, level: float | None = None) -> pd.DataFrame:
        """ATE, ATT and ATU in the population, then "ATE (group 1)" and so on."""
        return self._framed(self._headline(), level)

    def prte(self, policy: Any, *, at: Values = None, level: float | None = None) -> pd.DataFrame:
        """The effects of a policy that changes who is treated, overall and for each group.

        "PRTE" is the effect per person moved into treatment on net, as in `mte`; it is missing
        where take-up does not change. It is the ratio of "Outcome change", the change in the mean
        outcome (the PRTE of Hoshino and Yanagi 2022, appendix C.2), to "Take-up change".

        Args:
            policy: Changed instruments, each a value, a column or a function of the old values,
                as in `{"tuition": lambda t: t - 500}`. Or a function of the scores (an array
                with a column per group) that works row by row, cut to the unit interval. Or
                the new scores of each group, which are taken as known.
            at: Values of covariates to give everybody. Rows keep their other covariates and
                their instruments.
            level: The intervals' confidence level; by default the fit's.
        """
        # Where the fit's jackknife failed, so would this one.
        options = replace(self._info.inference, kind=self._info.variance.kind)
        stage, analytic = self._fit.stage, options.kind.is_analytic
        checked = check_policy(self._design, self._equations, stage, policy, at, analytic)
        people, changed = (all_choices(regime, self.nobs) for regime in checked.regimes(stage))
        before, after = people.scores, changed.scores
        moved = np.abs(after - before).max(axis=1) > 1e-12
        if not moved.any():
            raise IdentificationError(
                "This PRTE is an effect on nobody: no one is moved. Choose a policy that moves "
                "the scores."
            )
        averages = policy_averages(checked.covariates, moved, checked.regimes)
        estimates, variance = estimate(self._design, self._fit, averages, options, self._replicates)
        weights = self._design.sampling.weight_vector() * moved[:, None]
        spans = {"PRTE": (before, after)}
        outside = extrapolated_shares(self._support.supports, spans, people, weights)
        emit([*extrapolation_notes(outside), *variance.notes])
        return self._framed(self._supported_at(estimates.take(averages.names), at), level)

    def tests(self, *, at: Values = None) -> pd.DataFrame:
        """Wald tests that the groups' MTE curves and ATEs are equal, then `mte`'s for each group.

        "Equal MTE curves" compares them at the covariates `at`, by default the means.
        The others test that a group's MTE does not vary with the covariates, and is flat in u.
        Under endogenous membership the last is "Exogenous membership": that its error is
        unrelated to both choices and all four outcomes.
        """
        return tests_frame(self._tests(at))

    @property
    def support(self) -> pd.DataFrame:
        """By group, the smallest and largest score in each arm, and the range common to both."""
        frames = [support.frame() for support in self._support.supports]
        return pd.concat(frames, keys=list(self._curves.groups), names=["group"])

    @property
    def extrapolation(self) -> pd.Series:
        """The share of each effect's weight that lies outside the common support."""
        return pd.Series(self._support.outside, name="outside_support")

    def plot(
        self,
        kind: Literal["mte", "responses", "support"] = "mte",
        *,
        ax: "Axes | Sequence[Axes] | None" = None,
        at: Values = None,
        band: Band | Literal["none"] | None = None,
        level: float | None = None,
        label: str | None = None,
    ) -> Any:
        """Draw a panel for each group and return the array of Axes (for one group, the Axes).

        Args:
            kind: The MTE, or the two response curves, with bands above the support of the
                group's score; or that support alone.
            ax: One Axes for each group. For "mte", a single Axes takes all the groups.
            at: Values of covariates, as in `curve`.
            band: "pointwise" (the default), "uniform" or "none".
            level: The bands' confidence level; by default the fit's.
            label: This fit's name in the legend.
        """
        check_choice("kind", kind, ("mte", "responses", "support"))
        titles = [f"Group {j} ({share:.0%})" for j, share in self.shares.items()]
        if kind == "support":
            refuse_unused('to kind="support"', at=at, level=level, band=band)
            return plots.plot_support(ax, titles, self._support, label)
        drawn = plotted_band(band, level)
        method = self.curve if kind == "mte" else self.responses
        frame = method(at=at, level=level, band=drawn)
        outcome = self._info.sample.outcome
        return plots.plot_curves(ax, titles, self._support, frame, outcome, label, band != "none")

    def _tests(self, at: Values, in_x: bool = True) -> list[WaldTest]:
        """The rows of `tests`; without `in_x`, only those that test no slope in the covariates."""
        curves = self._curves
        groups, tests = curves.groups, curves.heterogeneity_tests(in_x)
        if len(groups) == 1:
            refuse_unused("to the tests of one group", at=at)
            return tests
        ates = self._estimates.take(group_label("ATE", j) for j in groups)
        gaps = ates.linear(np.diff(np.eye(len(groups)), axis=0), groups[1:])
        equal = curves.equality_tests(self._point(at), self._support.supports, in_x)
        if self._sets_few_clusters(at):
            equal = [replace(t, statistic=np.nan, reason=curves.few_cluster_reason) for t in equal]
        return [*equal, gaps.wald("Equal ATEs"), *tests]

    def _headline(self) -> Estimates:
        return self._estimates.at(slice(len(self._fit.parameters), -len(self._curves.groups)))

    def _testable(self) -> Estimates:
        weights, effects = self._curves.coefficient_weights(), self._headline()
        both = self._estimates.take([*self._curves.joint.index[: weights.shape[1]], *effects.index])
        index = pd.Index([*self._coefficients.index, *effects.index], tupleize_cols=False)
        unsure = np.isnan(np.r_[self._coefficients.covariance.diagonal(), effects.values])
        matrix = linalg.block_diag(weights, np.eye(len(effects.values)))
        return both.linear(matrix, index).without_errors(unsure)

    def _extrapolated(self) -> Mapping[str, float]:
        return heavy_shares(self._support.outside)

    def _detailed_sections(self) -> list[Section]:
        return self._sections(detail=True)

    def _sections(self, detail: bool = False) -> list[Section]:
        curve = self.curve(display.POINTS)
        sections = [display.effects_section(self.effects(), curve, self.shares)]
        if self._choice is not None:
            stages = self.first_stage(), self._choice.one_group.frame(self._level(None))
            sections.append(display.choice_section(self._design, self._equations, *stages, detail))
        if self._info.inference.kind.has_errors:
            tests = self._tests(None, in_x=not self._equations.outcome.few_cluster_terms)
            sections.append(Section("Test", tests_frame(tests)))
        return sections

    def _facts(self) -> list[Fact]:
        return display.facts(self._choice, self._fit.series, self._support.supports)

    def _panels(self) -> Mapping[str, pd.DataFrame]:
        panels = {"effects": self.effects(), "coefficients": display.flattened(self.tidy())}
        if self._choice is not None:
            panels["first_stage"] = display.flattened(self.first_stage())
        return panels

    def _panel_notes(self) -> Mapping[str, str]:
        if self._choice is None:
            return {}
        links = " and ".join(dict.fromkeys(link.name for link in self._choice.stage.mixture.links))
        return {"first_stage": f"First stage: each group's share and its {links} coefficients"}

    def _for_saving(self, screen: Screen) -> Extras:
        screen.read_columns(self._design)
        groups = zip(self._support.histograms, self.scores.to_numpy().T, self.shares, strict=True)
        figure = {
            "shares": self.shares.to_numpy(),
            "supports": [coarse(own.low, own.high) for own in self._support.supports],
            "histograms": [screen.histograms(h, p, self._design, share) for h, p, share in groups],
        }
        return Extras("group_mte", figure)

    def _footer(self) -> Footer:
        footer: Footer = {"Groups": len(self._curves.groups)}
        if self._choice is not None:
            strengths = enumerate(self._choice.f_statistics, 1)
            footer |= {group_label("First-stage F", j): f for j, f in strengths}
            footer |= {"Log-likelihood": self.llf, "AIC": self.aic, "BIC": self.bic}
        return footer
