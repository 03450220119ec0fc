"""The result of `uqe`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtereg.arrays import FloatArray
from mtereg.design import Design
from mtereg.design.equations import outcome_keys
from mtereg.errors import DataError, ExtrapolationWarning, OptionError, emit
from mtereg.inference.estimates import Band
from mtereg.inference.options import plotted_band
from mtereg.inference.tests import tests_frame
from mtereg.options import check_choice, check_number, check_numbers, refuse_unused
from mtereg.propensity.support import Support, arm_histograms
from mtereg.report.drawing import new_axes
from mtereg.report.histograms import draw_support
from mtereg.report.result import Result
from mtereg.report.saving.disclosure import Extras, Screen, coarse
from mtereg.report.saving.encoding import frame_record
from mtereg.report.summary import Fact, Footer, Section
from mtereg.unconditional import display, plots
from mtereg.unconditional.checks import density_notes
from mtereg.unconditional.columns import few_cluster_terms, interacted_columns
from mtereg.unconditional.estimator import Estimator
from mtereg.unconditional.solvers.functionals import check_levels, choose_statistics
from mtereg.unconditional.targets.bounds import mte_range
from mtereg.unconditional.targets.effects import (
    COMPONENTS,
    PolicyEffects,
    policy_effects,
    quantile_mte,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Component: TypeAlias = Literal["effect", "apparent", "bias", "heterogeneity", "selection"]
PlotKind: TypeAlias = Literal["effects", "bias", "mte", "support"]


@dataclass(frozen=True, eq=False, repr=False)
class UQEResult(Result):
    """Unconditional policy effects, per unit of added take-up.

    An effect of 0.4 says that raising the share treated by one percentage point raises the
    statistic by about 0.004. `params` and `tidy()` hold the same estimates as `effects()`.
    """

    _design: Design
    _estimator: Estimator
    _effects: PolicyEffects
    _policy: str
    _f_statistic: float
    _mte_has_index: bool  # whether the MTE's polynomial is also in the covariates' index

    def effects(
        self, *, level: float | None = None, component: Component = "effect"
    ) -> pd.DataFrame:
        """The effects on the mean (the MPRTE), on each quantile and on any other statistics.

        Args:
            level: The intervals' coverage, by default the fit's.
            component: The policy "effect", or a column of `bias()` with its errors.
        """
        return self._framed(self._effects_with(component).components[component], level)

    def curve(
        self,
        points: ArrayLike | None = None,
        *,
        level: float | None = None,
        band: Band = "pointwise",
        component: Component = "effect",
    ) -> pd.DataFrame:
        """The effect by quantile.

        Args:
            points: Quantiles, by default the fit's. Others are estimated on request.
            level: The intervals' coverage, by default the fit's.
            band: "uniform" makes the intervals hold for all the quantiles at once.
            component: The policy "effect", or a column of `bias()` with its errors.
        """
        check_choice("component", component, COMPONENTS)
        fitted = self._effects.quantiles
        asked = fitted if points is None else check_levels("points", points)
        if np.isin(asked, fitted).all():
            effects = self._effects_with(component)
        else:
            effects = self._estimate(np.unique(asked), component != "effect")
        chosen = effects.at_quantiles(effects.components[component]).take(asked)
        return self._framed(chosen, level, band)

    def bias(self) -> pd.DataFrame:
        """Each effect beside the apparent effect that ignores selection (Corollary 3).

        The columns are effect, apparent, bias (apparent minus effect) and the bias's parts:
        heterogeneity, because the entrants' covariates and instruments are not everybody's, and
        selection, because their unobservables are not those of the treated and the untreated.
        `effects(component=...)` and `curve(component=...)` give the errors.
        """
        return self._effects.decomposition.copy()

    def mte(
        self,
        quantiles: ArrayLike | Literal["mean"] = 0.5,
        points: ArrayLike | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        level: float | None = None,
        band: Band = "pointwise",
    ) -> pd.DataFrame:
        """The quantile MTE of Definition 5, by resistance to treatment u.

        It is P(Y(1) > q | u, x) - P(Y(0) > q | u, x) over the density of Y at its quantile q.

        Args:
            quantiles: One quantile, a list (the index is then quantile and u), or "mean" for
                the ordinary MTE.
            points: Values of u, by default a grid over the scores that both arms reach.
            at: Covariate values, for a fit with `interact`; the others stay at their means.
            level: The intervals' coverage, by default the fit's.
            band: "uniform" makes each curve's intervals hold for all its u at once.
        """
        curves = self._mte(quantiles, points, at, level, band)
        if np.ndim(quantiles) == 0:
            return next(iter(curves.values()))
        levels = choose_statistics(quantiles).quantiles
        return pd.concat(list(curves.values()), keys=list(levels), names=["quantile"])

    def bounds(self, *, level: float | None = None, trim: float = 0.0) -> pd.DataFrame:
        """Bounds on the effects of any small policy that pushes nobody out of treatment.

        They are the least and the greatest MTE among the rows, at each row's own score and
        covariates. They hold for `shift="index"` even if the scale of the index is unknown.

        Args:
            level: The intervals' coverage, by default the fit's.
            trim: Keep the rows with a score from `trim` to `1 - trim`. The bounds are then for
                policies whose entrants are among those rows.
        """
        estimator, trim = self._estimator, check_number("trim", trim, 0, 0.5, closed=True)
        rows = np.flatnonzero(np.abs(estimator.stage.scores - 0.5) <= 0.5 - trim)
        if not rows.size:
            raise DataError(f"No score lies between {trim:g} and {1 - trim:g}. Trim less.")
        estimator = estimator.with_index(
            interacted_columns(self._design, estimator.basis.covariates)
        )
        solution = estimator.solve(choose_statistics(self._effects.quantiles))
        frame, variance = mte_range(solution, rows, self._level(level))
        emit(variance.notes)
        return frame

    def tests(self) -> pd.DataFrame:
        """Tests of no effect, for each statistic and jointly, and of equal quantile effects.

        A quantile's effect is zero exactly when the share of people above it does not move.
        Testing that needs no density, so it detects effects of order 1/sqrt(n) (section 4.5).
        """
        root_n = self._effects.root_n
        single = [root_n.take([name]).wald(f"No effect on {name}") for name in root_n.index]
        return tests_frame([*single, *self._effects.joint_tests()])

    def first_stage(self, *, level: float | None = None) -> pd.DataFrame:
        """The coefficients of the propensity score's index."""
        estimates, model = self._effects.first_stage, self._estimator.stage.model
        unsure = estimates.index.isin(few_cluster_terms(self._design, model))
        return self._framed(estimates.without_errors(unsure), level)

    def first_stage_derivative(self, *, level: float | None = None) -> pd.Series:
        """The average of g(W) dP/dz, with its error: the take-up per unit of the shift."""
        return self._framed(self._effects.derivative, level).iloc[0]

    @property
    def bandwidth(self) -> float:
        """The bandwidth of the outcome's density; where it varies by quantile, at the median."""
        return float(self._estimator.kernels(np.array([0.5])).bandwidths[0])

    @property
    def scores(self) -> pd.Series:
        """The propensity score of each row, under the data's labels."""
        scores = self._estimator.stage.scores
        return self._design.by_row(
            pd.Series(scores, self._design.index, name="propensity", copy=True)
        )

    @property
    def support(self) -> pd.DataFrame:
        """The smallest and largest score in each arm, and the range common to both."""
        return self._support.frame()

    @property
    def diagnostics(self) -> pd.Series:
        """The shift's first-stage F, the bandwidth, degree and failed draws."""
        figures = {
            "shift_f": np.nan if not self._info.inference.kind.has_errors else self._f_statistic,
            "bandwidth": self.bandwidth,
            "degree": self._estimator.basis.degree,
        }
        if self._info.variance.failed_draws is not None:
            figures["failed_draws"] = self._info.variance.failed_draws
        return pd.Series(figures, dtype=float)

    def plot(
        self,
        kind: PlotKind = "effects",
        *,
        ax: "Axes | None" = None,
        level: float | None = None,
        band: Band | Literal["none"] | None = None,
        label: str | None = None,
        quantiles: ArrayLike | Literal["mean"] | None = None,
        at: Mapping[str, Any] | None = None,
    ) -> "Axes":
        """Draw the result and return the Axes.

        Args:
            kind: "effects" draws the effect by quantile with its band, the mean effect and the
                apparent effect; "bias" the bias and its parts; "mte" the quantile MTE;
                "support" the propensity scores by arm.
            ax: Axes to draw on; several fits' effects can share them.
            level: The band's coverage, by default the fit's.
            band: "pointwise" (the default), "uniform" or "none".
            label: This fit's name in the legend.
            quantiles: The quantiles to draw: by default the fit's, or the quartiles for "mte".
            at: Covariate values for "mte".
        """
        check_choice("kind", kind, get_args(PlotKind))
        check_choice("band", band or "none", ("pointwise", "uniform", "none"))
        reason, outcome = f'to kind="{kind}"', self._info.sample.outcome
        refuse_unused(reason, at=None if kind == "mte" else at)
        if kind == "support":
            refuse_unused(reason, level=level, band=band, quantiles=quantiles)
            ends = self._support.low, self._support.high
            return draw_support(new_axes(ax), self._histograms, ends, label)
        drawn = plotted_band(band or None, level)
        banded = band in (None, "pointwise", "uniform")
        if kind == "mte":
            chosen = (0.25, 0.5, 0.75) if quantiles is None else quantiles
            curves = self._mte(chosen, None, at, level, drawn)
            # More than three bands crowd each other, so they are drawn only on request.
            banded &= len(curves) <= 3 or band is not None or level is not None
            return plots.plot_mte(ax, curves, self._histograms, outcome, label, banded)
        bias = kind == "bias"
        name = "bias" if bias else "effect"
        effects = self._effects_with(name) if quantiles is None else self._estimate(quantiles, bias)
        frame = self._framed(effects.at_quantiles(effects.components[name]), level, drawn)
        if bias:
            return plots.plot_bias(ax, frame, effects.decomposition, outcome, label, banded)
        return plots.plot_effects(ax, frame, effects.decomposition, outcome, label, banded)

    @property
    def _histograms(self) -> FloatArray:
        """The scores' histogram in each arm."""
        stage, weights = self._estimator.stage, self._estimator.sampling.weight_vector()
        return arm_histograms(stage.scores, stage.model.treatment, weights)

    def _effects_with(self, component: str) -> PolicyEffects:
        """The fit's effects, with the covariance of this component."""
        check_choice("component", component, COMPONENTS)
        return self._effects if component in self._effects.components else self._with_bias

    @cached_property
    def _with_bias(self) -> PolicyEffects:
        """The fit with the errors of the bias, which a plain fit leaves until they are wanted."""
        solution = self._estimator.solve(choose_statistics(self._effects.quantiles))
        return policy_effects(solution, with_bias=True)[0]

    def _estimate(self, quantiles: ArrayLike, with_bias: bool) -> PolicyEffects:
        """The effects on quantiles that the fit lacks."""
        solution = self._estimator.solve(choose_statistics(quantiles))
        effects, variance = policy_effects(solution, with_bias)
        emit([*density_notes(solution), *variance.notes])
        return effects

    def _mte(
        self,
        quantiles: ArrayLike,
        points: ArrayLike | None,
        at: Mapping[str, Any] | None,
        level: float | None,
        band: Band,
    ) -> dict[str, pd.DataFrame]:
        """The frames of `mte`, by the name of the statistic."""
        estimator, design = self._estimator, self._design
        if at is not None and not estimator.basis.interact:
            raise OptionError(
                "at= needs a fit with interact=1 or more. Without it, the series does not let "
                "marginal effects vary with each covariate."
            )
        if self._mte_has_index:
            estimator = estimator.with_index()
        mean = isinstance(quantiles, str) and quantiles == "mean"
        statistics = choose_statistics(0.5 if mean else check_levels("quantiles", quantiles))
        grid, solution = self._resistances(points), estimator.solve(statistics)
        covariates = np.concatenate([design.at(key, at) for key in outcome_keys(design)])
        curves, variance = quantile_mte(solution, covariates, grid)
        emit([*variance.notes, *(() if mean else density_notes(solution))])
        return {
            name: self._framed(curve, level, band)
            for name, curve in zip(statistics.names, curves, strict=True)
            if (name == "mean") == mean
        }

    def _resistances(self, points: ArrayLike | None) -> FloatArray:
        """The values of u for `mte`, with a warning if given ones leave the common support."""
        scores = self._estimator.stage.scores
        if points is None:
            treated = self._design.treatment == 1
            ends = np.array([np.quantile(scores[arm], [0.01, 0.99]) for arm in (treated, ~treated)])
            return np.sort(np.linspace(ends[:, 0].max(), ends[:, 1].min(), 51))
        grid = check_numbers("points", points, 0, 1, closed=True)
        low, high = self._support.low, self._support.high
        if grid.min() < low or grid.max() > high:
            text = (
                f"The common support of the score runs from {low:.3f} to {high:.3f}. Beyond it "
                "the quantile MTE is only the polynomial's extrapolation."
            )
            emit([ExtrapolationWarning(text, code="outside-support")])
        return grid

    @cached_property
    def _support(self) -> Support:
        return Support.of(self._estimator.stage.scores, self._design.treatment)

    def _sections(self) -> list[Section]:
        root_n = self._effects.root_n.frame(self._level(None))["p_value"]
        sections = display.sections(self.effects(), root_n, self.bias(), self._estimator)
        if self._info.inference.kind.has_errors:
            sections.append(Section("Test", tests_frame(self._effects.joint_tests())))
        return sections

    def _facts(self) -> list[Fact]:
        derivative = self.first_stage_derivative()
        return display.facts(
            self._estimator, self._effects.quantiles, self._policy, derivative, self._support
        )

    def _panels(self) -> Mapping[str, pd.DataFrame]:
        effects = self.effects()
        return {"effects": effects, "coefficients": effects, "first_stage": self.first_stage()}

    def _panel_notes(self) -> Mapping[str, str]:
        return {"first_stage": f"First stage: {self._estimator.stage.label} coefficients"}

    def _for_saving(self, screen: Screen) -> Extras:
        screen.read_columns(self._design)
        screen.typed.add(self._policy)
        scores = self._estimator.stage.scores
        figure = {
            "decomposition": frame_record(self._effects.decomposition[["effect", "apparent"]]),
            "support": coarse(self._support.low, self._support.high),
            "histograms": screen.histograms(self._histograms, scores, self._design),
        }
        return Extras("uqe", figure)

    def _footer(self) -> Footer:
        return {
            "Policy": self._policy,
            "First-stage F (shift)": float(self.diagnostics["shift_f"]),
            "Bandwidth": self.bandwidth,
        }
