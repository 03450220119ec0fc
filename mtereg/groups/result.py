"""The result of `group_mte`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from mtereg.arrays import FloatArray
from mtereg.design import Design
from mtereg.errors import IdentificationError, InferenceWarning, OptionError, emit
from mtereg.groups import display, plots
from mtereg.groups.columns import Equations
from mtereg.groups.estimator import estimate
from mtereg.groups.first_stage import ChoiceFit, choice_estimates
from mtereg.groups.solvers.series import SeriesFit
from mtereg.groups.solvers.stages import all_choices, posterior
from mtereg.groups.targets.averages import group_label, policy_averages
from mtereg.groups.targets.comparison import compare
from mtereg.groups.targets.curves import Curves
from mtereg.groups.targets.policy import check_policy
from mtereg.groups.targets.support import GroupSupport, extrapolated_shares
from mtereg.inference.estimates import Band, Estimates
from mtereg.inference.options import Inference, plotted_band
from mtereg.inference.resampling import Replicates
from mtereg.inference.tests import WaldTest, tests_frame
from mtereg.numerics.links import Link
from mtereg.options import check_choice, check_number, check_numbers, refuse_unused
from mtereg.propensity.support import extrapolation_notes, heavy_shares
from mtereg.report.result import Result
from mtereg.report.saving.disclosure import Extras, Screen, coarse
from mtereg.report.summary import Fact, Footer, Section
from mtereg.words import listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Values = Mapping[str, Any] | None

_GRID = np.arange(1, 100) / 100


@dataclass(frozen=True, eq=False, repr=False)
class GroupMTEResult(Result):
    """Marginal treatment effects for latent groups.

    Group j is the one that responds to the formula's j-th instrument part. The coefficients
    (`params`, `tidy`) are indexed by group and term. They are those of the mean untreated
    outcome ("Y0: x") and of the conditional average effect ("Y1-Y0: x"). Under endogenous
    membership they hold both errors fixed, and those have coefficients of their own.
    """

    _design: Design
    _equations: Equations
    _choice: ChoiceFit | None
    _fit: SeriesFit
    _estimates: Estimates
    _curves: Curves
    _support: GroupSupport
    _replicates: Replicates

    def effects(self, *, level: float | None = None) -> pd.DataFrame:
        """ATE, ATT and ATU in the population, then "ATE (group 1)" and so on."""
        return self._framed(self._headline(), level)

    def curve(
        self,
        points: ArrayLike | None = None,
        *,
        at: Values = None,
        level: float | None = None,
        band: Band = "pointwise",
    ) -> pd.DataFrame:
        """Each group's MTE, indexed by group and resistance u.

        Args:
            points: Values of u; by default 0.01 to 0.99.
            at: Values of covariates, as in `{"age": 30}`. The others stay at their means.
                The errors take that point as given; without `at` they count those of the means.
            level: The intervals' confidence level; by default the fit's.
            band: "uniform" gives intervals that hold for all points and groups at once.
        """
        estimates = self._curves.mte(self._covariates(at), self._points(points))
        return self._framed(self._supported_at(estimates, at), level, band)

    def responses(
        self,
        points: ArrayLike | None = None,
        *,
        at: Values = None,
        level: float | None = None,
        band: Band = "pointwise",
    ) -> pd.DataFrame:
        """The mean potential outcomes "Y0" and "Y1" by group and u; see `curve`."""
        estimates = self._curves.responses(self._covariates(at), self._points(points))
        return self._framed(self._supported_at(estimates, at), level, band)

    def cate(self, at: Values = None, *, level: float | None = None) -> pd.DataFrame:
        """Each group's average effect at given covariates; the others stay at their means."""
        estimates = self._curves.cate(self._covariates(at))
        return self._framed(self._supported_at(estimates, at), level)

    def predict(
        self, data: Any = None, *, u: float | None = None, level: float | None = None
    ) -> pd.DataFrame:
        """The expected effect for each row of `data`, or of the sample, were it in each group.

        It is the mean effect at the row's covariates, and `u=` gives the MTE there. The index
        is the group and the row's label. A row that lacks a value gives a row of NaN.
        """
        if data is None:
            rows = self._design.as_given(np.arange(self._design.nobs))
            values, index = self._design.covariates.values[rows], self._design.index[rows]
        else:
            values, index = self._design.encode("covariates", data)
        u = None if u is None else check_number("u", u, 0, 1, self._curves.finite_at_ends)
        curves = self._curves
        if curves.outcome.few_cluster_terms:
            curves = replace(curves, joint=self._without_errors(curves.joint))
        return curves.predict(values, index, u, self._level(level))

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
    def shares(self) -> pd.Series:
        """The groups' shares of the population; `first_stage()` has their errors."""
        values = self._estimates.values[-len(self._curves.groups) :]
        return pd.Series(values.copy(), self._curves.groups, name="share")

    @property
    def support(self) -> pd.DataFrame:
        """By group, the smallest and largest score in each arm, and the range common to both."""
        frames = [support.frame() for support in self._support.supports]
        return pd.concat(frames, keys=list(self._curves.groups), names=["group"])

    @property
    def extrapolation(self) -> pd.Series:
        """The share of each effect's weight that lies outside the common support."""
        return pd.Series(self._support.outside, name="outside_support")

    def first_stage(self, *, level: float | None = None) -> pd.DataFrame:
        """Each group's share and the coefficients of its choice equation, by group and term.

        With `membership=`, the terms "membership: ..." are the group's log odds against group 1.
        Under endogenous membership they are the probit index of being in group 1, and "rho" is
        the correlation of that equation's error with the group's resistance.
        """
        self._mixture_fit("first stage")
        groups, width = self._curves.groups, len(self._fit.stage.coefficients)
        shares = self._estimates.at(slice(-len(groups), None))
        index = pd.MultiIndex.from_product([groups, ["Group share"]], names=["group", "term"])
        slopes = choice_estimates(self._equations, self._estimates.at(slice(width)))
        if not self._equations.membership.names:
            slopes = slopes.at(slice(width - len(groups) + 1))
        frames = [part.frame(self._level(level)) for part in (replace(shares, index=index), slopes)]
        frame = pd.concat(frames)
        return frame.iloc[np.argsort(frame.index.get_level_values("group"), kind="stable")]

    @property
    def scores(self) -> pd.DataFrame:
        """Each row's probability of treatment were it in each group."""
        return self._by_row(all_choices(self._fit.stage, self.nobs).scores)

    def posterior(self) -> pd.DataFrame:
        """Each row's probability of being in each group, given its treatment and first stage."""
        choices = all_choices(self._fit.stage, self.nobs)
        return self._by_row(posterior(choices, self._design.treatment))

    @property
    def llf(self) -> float:
        """The mixture's log-likelihood, with weights scaled to a mean of one."""
        return self._mixture_fit("likelihood").criteria.log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's information criterion of the mixture."""
        return self._mixture_fit("likelihood").criteria.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion of the mixture."""
        return self._mixture_fit("likelihood").criteria.bic

    def starts(self) -> pd.DataFrame:
        """Where each start ended: its log-likelihood, and whether at the reported maximum."""
        search = self._mixture_fit("search").search
        columns = {
            "log_likelihood": [maximum.log_likelihood for maximum in search.maxima],
            "finite": [maximum.finite for maximum in search.maxima],
            "best": search.reached,
        }
        return pd.DataFrame(columns, pd.RangeIndex(1, len(search.maxima) + 1, name="start"))

    def compare(self, others: Mapping[str, Any] | Sequence[Any] = ()) -> pd.DataFrame:
        """AIC and BIC of this fit's first stage, of other candidates and of one group.

        The one-group model has every column of this fit's first stage. Smaller is better, and
        `finite` is False for a candidate whose coefficients diverge.

        Args:
            others: Other specifications on the same rows, as a list or by name. Each is a
                result of `group_mte` or a `GroupMTE` model. Of a model only the first stage is
                fitted, with this fit's link (the probit if its links differ).
        """
        return compare(self._mixture_fit("likelihood"), self._design, others, self._info.inference)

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

    def _fitted_choices(self, link: Link, starts: int, options: Inference) -> ChoiceFit | None:
        return self._choice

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

    def _mixture_fit(self, what: str) -> ChoiceFit:
        """The fitted mixture. With known scores, an error that names `what` was wanted of it."""
        if self._choice is None:
            raise _NotEstimated(f"The scores and shares were given, so this fit has no {what}.")
        return self._choice

    def _covariates(self, at: Values) -> FloatArray | None:
        """`at` as `Curves` takes it: None for the means, whose sampling error then counts."""
        return None if at is None else self._point(at)

    def _point(self, at: Values) -> FloatArray:
        """One row of the covariates: their means, but for the values in `at`."""
        point = self._design.at("covariates", at)
        for name in () if at is None else dict(at):
            if name not in self._equations.outcome.uses:
                raise OptionError(
                    f"at= sets {name!r}, which moves only the groups' shares and not their curves. "
                    "Leave it out, or add it to the formula's covariates."
                )
        return point

    def _points(self, points: ArrayLike | None) -> FloatArray:
        if points is None:
            return _GRID
        return check_numbers("points", points, 0, 1, self._curves.finite_at_ends)

    def _sets_few_clusters(self, at: Values) -> bool:
        """Whether `at` picks out a level that very few clusters or rows hold."""
        outcome = self._equations.outcome
        sources = zip(outcome.names, outcome.variables, strict=True)
        few = (used for name, used in sources if name in outcome.few_cluster_terms)
        return at is not None and any(not used.isdisjoint(dict(at)) for used in few)

    def _supported_at(self, estimates: Estimates, at: Values) -> Estimates:
        """Estimates at these covariates, without errors if too few clusters or rows hold them."""
        return self._without_errors(estimates) if self._sets_few_clusters(at) else estimates

    def _without_errors(self, estimates: Estimates) -> Estimates:
        if self._info.inference.kind.has_errors:
            names = listing(self._equations.outcome.few_cluster_terms, 2)
            text = (
                f"Too few clusters or rows hold {names}, so effects at given values of these "
                "covariates have no standard errors. The overall effects do."
            )
            emit([InferenceWarning(text, code="rare-level")])
        return estimates.without_errors(np.ones(len(estimates.values), dtype=bool))

    def _by_row(self, values: FloatArray) -> pd.DataFrame:
        return self._design.by_row(
            pd.DataFrame(values.T, self._design.index.copy(), self._curves.groups)
        )


class _NotEstimated(OptionError, AttributeError):
    """Also an AttributeError, so that `hasattr(fit, "aic")` answers instead of failing."""
