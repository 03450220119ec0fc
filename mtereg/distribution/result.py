"""The result of `dte`."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtereg.arrays import FloatArray
from mtereg.distribution import display, plots
from mtereg.distribution.checks import estimates as checks
from mtereg.distribution.checks.strata import net_notes
from mtereg.distribution.estimator import Estimator
from mtereg.distribution.fit import TypeFit, Types
from mtereg.distribution.settings import checked_subgroup
from mtereg.distribution.solvers.pairs import Statistic
from mtereg.distribution.targets import baseline, bounds, estimands
from mtereg.distribution.targets.expectation import PairFunction, expectation
from mtereg.distribution.targets.headline import headline
from mtereg.distribution.targets.quantiles import EffectQuantiles
from mtereg.distribution.targets.rank import evidence_frame
from mtereg.distribution.targets.roots import Moment, root
from mtereg.errors import IdentificationError, OptionError, emit
from mtereg.inference.estimates import Band, Estimates
from mtereg.inference.options import plotted_band
from mtereg.inference.tests import tests_frame
from mtereg.options import (
    check_choice,
    check_flag,
    check_integer,
    check_number,
    check_numbers,
    refuse_unused,
)
from mtereg.report.result import Result
from mtereg.report.saving.disclosure import Extras, Screen
from mtereg.report.summary import Fact, Footer, Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PlotKind: TypeAlias = Literal["cdf", "baseline", "types"]


@dataclass(frozen=True, eq=False, repr=False)
class DTEResult(Result):
    """The estimated distribution of individual effects, Y(1) - Y(0).

    Every error counts the estimation of the types. Finite types are numbered from 1 in order of
    their mean untreated outcome; in two dimensions, in order of each outcome-side proxy.
    """

    _estimator: Estimator
    _compared: Estimates | None

    def effects(self, *, level: float | None = None) -> pd.DataFrame:
        """ATE, share_winners (an effect strictly above zero), and its variance and median."""
        return self.tidy(level=level)

    def curve(
        self,
        points: ArrayLike | None = None,
        *,
        level: float | None = None,
        band: Band = "pointwise",
        rearranged: bool = False,
    ) -> pd.DataFrame:
        """The cdf P(Y(1) - Y(0) <= point).

        Args:
            points: Effects. By default a grid over the middle 96% of them, or every possible
                effect if there are few.
            level: Level of the intervals.
            band: "uniform" gives intervals that hold at all the points at once.
            rearranged: The raw estimate can decrease or, with a warning, leave [0, 1]. True sorts
                it into a distribution function and cuts the intervals at 0 and 1.
        """
        rearranged = check_flag("rearranged", rearranged)
        grid = self._points(points)
        found = self._estimate(partial(estimands.cdf, grid), pd.Index(grid, name="effect"))
        if not rearranged:
            emit(checks.probability_notes(found.values, " rearranged=True keeps the cdf inside."))
            return self._framed(found, level, band)
        heights = EffectQuantiles(self._estimator.law()).rearranged(grid, found.values)
        frame = self._framed(replace(found, values=heights), level, band)
        frame[["conf_low", "conf_high"]] = frame[["conf_low", "conf_high"]].clip(0, 1)
        return frame

    def quantiles(
        self,
        quantiles: ArrayLike = (0.1, 0.25, 0.5, 0.75, 0.9),
        *,
        level: float | None = None,
        band: Band = "pointwise",
    ) -> pd.DataFrame:
        """Quantiles of Y(1) - Y(0), from the rearranged cdf: not differences of quantiles."""
        levels = check_numbers("quantiles", quantiles, 0, 1)
        index = pd.Index(levels, name="quantile")
        emit(checks.extreme_quantile_notes(levels, self._estimator.law()))
        return self._frame(self._estimator.quantiles(levels), index, level, band)

    def winners(self, threshold: float = 0.0, *, level: float | None = None) -> pd.DataFrame:
        """The shares whose effect is above the threshold, equal to it and below it."""
        statistic = partial(estimands.winners, check_number("threshold", threshold))
        found = self._estimate(statistic, pd.Index(estimands.SIDES))
        emit(checks.probability_notes(found.values))
        return self._framed(found, level)

    def adjusted_ate(self, aversion: ArrayLike, *, level: float | None = None) -> pd.DataFrame:
        """The inequality-adjusted ATE, ATE - aversion / 2 * Var(Y(1) - Y(0)).

        `aversion` is one or several coefficients of absolute aversion, per unit of the outcome.
        """
        values = check_numbers("aversion", aversion, 0, closed=True)
        index = pd.Index(values, name="aversion")
        return self._frame(partial(estimands.adjusted_ate, values), index, level)

    def effects_by_baseline(
        self,
        groups: int | None = None,
        *,
        cuts: ArrayLike | None = None,
        level: float | None = None,
        band: Band = "pointwise",
    ) -> pd.DataFrame:
        """The average effect given the untreated outcome Y(0).

        Args:
            groups: The number of equal groups, numbered from the lowest Y(0); 5 by default.
                The columns baseline_low and baseline_high give each group's range.
            cuts: Increasing values of Y(0), in place of groups: [a, b] gives the effects for
                Y(0) <= a, a < Y(0) <= b and Y(0) > b.
            level: Level of the intervals.
            band: "uniform" gives intervals that hold for all the rows at once.
        """
        law = self._estimator.law()
        emit(net_notes(self._fit.variables[0]))
        if cuts is not None:
            refuse_unused("together with cuts=", groups=groups)
            edges = np.concatenate([[-np.inf], check_numbers("cuts", cuts), [np.inf]])
            if (np.diff(edges) <= 0).any():
                raise OptionError(f"cuts must be increasing, not {cuts!r}.")
            ranges = pd.IntervalIndex.from_breaks(edges, name="baseline")
            found = self._estimate(partial(baseline.in_ranges, edges), ranges)
            emit(checks.small_group_notes(np.bincount(law.outcome[0].bins(edges[1:-1])).min()))
            return self._framed(found, level, band)
        count = 5 if groups is None else check_integer("groups", groups, 2, 100)
        index = pd.Index(range(1, count + 1), name="group")
        found = self._estimate(partial(baseline.in_quantile_groups, count), index)
        emit(checks.small_group_notes(law.controls // count))
        edges = baseline.group_edges(count, law)
        frame = self._framed(found, level, band)
        return frame.assign(baseline_low=edges[:-1], baseline_high=edges[1:])

    def mean(self, function: PairFunction, *, level: float | None = None) -> pd.DataFrame:
        """The mean of `function(y1, y0)`, which takes two arrays and returns one.

        For example, `fit.mean(lambda y1, y0: (y0 < 0) & (y1 >= 0))` is the share that the
        treatment lifts over zero. It is exact up to 4,096 distinct outcomes in an arm; beyond
        that, the outcomes are first rounded to about as many values.
        """
        if not callable(function):
            raise OptionError(f"function must be a function of (y1, y0), not {function!r}.")
        emit(net_notes(self._fit.variables[0]))
        return self._frame(partial(expectation, function), _named_after(function, "mean"), level)

    def solve(
        self, function: Moment, *, bracket: ArrayLike | None = None, level: float | None = None
    ) -> pd.DataFrame:
        """The theta at which the mean of `function(y1, y0, theta)` is zero.

        For example, the effect's 0.8 expectile solves
        `lambda y1, y0, theta: (y1 - y0 - theta) * np.where(y1 - y0 > theta, 0.8, 0.2)`.

        Args:
            function: Of two arrays and a number, as for `mean`.
            bracket: (low, high), with one root between; by default the range of the effects.
            level: Level of the interval.
        """
        emit(net_notes(self._fit.variables[0]))
        statistic = root(function, bracket, self._estimator.law())
        return self._frame(statistic, _named_after(function, "root"), level)

    def given(
        self, *, treated: bool | None = None, x: tuple[float | None, float | None] | None = None
    ) -> "DTEResult":
        """The same fit for a subgroup, whose every estimand then describes that subgroup.

        Args:
            treated: True for the treated, False for the untreated.
            x: (low, high), for low < outcome-side proxy <= high; None leaves an end open. The
                limits must be edges of its bins, which `bins=` sets.
        """
        if not self._estimator.subgroup.is_everybody:
            raise OptionError("This is already a subgroup. Give all the conditions in one call.")
        subgroup = checked_subgroup(treated, x, self._fit.variables)
        if treated is not None and self._info.sample.absorbed:
            raise OptionError(
                "absorb= weights each arm to stand for everyone, so treated= does not apply. For "
                'the actual arms, give the strata as covariates= with types="continuous".'
            )
        estimator = replace(self._estimator, subgroup=subgroup)
        if (law := estimator.law()).share < 1e-9:
            words = display.subgroup_label(estimator)
            raise IdentificationError(f"No one is in the subgroup ({words}). Use wider limits.")
        effects, compared, variance, own = headline(estimator)
        own += net_notes(self._fit.variables[1]) if x is not None else ()
        notes = checks.distinct([*self._info.notes, *checks.small_subgroup_notes(law), *own])
        emit(notes[len(self._info.notes) :])
        info = replace(self._info, variance=variance, notes=notes)
        return DTEResult(info, effects, estimator, compared)

    def experimental_ate(self, *, level: float | None = None) -> pd.DataFrame:
        """The model's ATE, the difference in the arms' means, which needs no types, and their gap.

        With covariates the difference is taken within cells or, for a continuous type, between
        the predictions of a regression in each arm.
        """
        if self._compared is None:
            raise OptionError(
                "experimental_ate() is for the whole sample of a randomised treatment, not for a "
                "subgroup or randomised=False."
            )
        return self._framed(self._compared, level)

    def bounds(
        self,
        points: ArrayLike | None = None,
        *,
        assume: Literal["increasing"] | None = None,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Bounds on the cdf that let Y(1) and Y(0) depend on each other within a type.

        They use the arms' own outcomes, adjusted for any covariates as in `experimental_ate`.
        For a subgroup or a treatment that is not randomised, they use the model's distributions
        of Y(0) and Y(1). The Makarov intervals allow for the search over outcomes, so they can
        reach further than the errors suggest.

        Args:
            points: Effects, as for `curve`.
            assume: None gives the Makarov (Fan-Park) bounds. "increasing" narrows them by
                Frandsen and Lefgren's, which assume that each outcome is stochastically increasing
                in the other.
            level: Level of the intervals.
        """
        if assume is not None:
            check_choice("assume", assume, ("increasing",))
        grid, level, estimator = self._points(points), self._level(level), self._estimator
        marginals = estimator.marginals(estimator.law())
        search = bounds.MakarovSearch.of(grid, marginals)
        found = self._estimate(partial(estimator.on_marginals, search.statistic), search.index)
        margins = search.margins(marginals, found.covariance, level, self._info.inference.seed)
        makarov = bounds.cdf_bound_frame(found.at(slice(2 * len(grid))).frame(level), margins)
        if assume is None:
            return makarov
        statistic = partial(estimator.on_marginals, partial(bounds.increasing_bounds, grid))
        increasing = self._frame(statistic, pd.Index(np.tile(grid, 2)), level)
        return bounds.intersection(bounds.cdf_bound_frame(increasing), makarov)

    @property
    def types(self) -> Types:
        """The number of latent types, the numbers in two dimensions, or "continuous"."""
        return self._fit.types

    @property
    def shares(self) -> pd.Series:
        """The share of each type; `type_effects` has their errors."""
        labels = self._profiles("shares").columns
        return pd.Series(estimands.shares(self._estimator.law()), labels, name="share")

    def type_effects(self, *, level: float | None = None) -> pd.DataFrame:
        """Each type's share, mean_untreated, mean_treated and average effect.

        The means are NaN for a type with no share of a subgroup.
        """
        levels = [self._profiles("type_effects()").columns, pd.Index(estimands.TYPE_QUANTITIES)]
        index = pd.MultiIndex.from_product(levels, names=["type", "quantity"])
        return self._frame(estimands.by_type, index, level)

    def type_distributions(self) -> pd.DataFrame:
        """Each type's distributions over the bins, from the factorisation; a column per type.

        The rows are (variable, bin). The variables are "y0" and "y1", the potential outcomes,
        "x", the outcome-side proxy, and "z0" and "z1", the treatment-side proxy in each arm.
        A second dimension turns "x" into "x[1]" and "x[2]"; covariate cells add an outer level.
        """
        return self._profiles("type_distributions()").copy()

    @property
    def diagnostics(self) -> pd.Series:
        """The strength of identification, the starts that agree, and any failed draws.

        smallest_singular_value is the lesser of singular_untreated and singular_treated, those of
        the mixing matrices P(type | d, z). singular_outcome_proxy is that of P(x | type). With
        covariate cells each is the least. A continuous type has proxy_correlation in their place.
        """
        diagnostics = dict(self._fit.diagnostics)
        if self._info.variance.kind.draws_samples:
            diagnostics["failed_draws"] = self._info.variance.failed_draws or 0
        return pd.Series(diagnostics, dtype=float)

    def choose_types(self) -> pd.DataFrame:
        """The eigenvalue ratio, growth ratio and rank test for each number of types."""
        self._profiles("choose_types()")
        return evidence_frame(self._fit.evidence)

    def tests(self) -> pd.DataFrame:
        """The falsification tests: the arms share the types' proxy laws, and the type shares."""
        return tests_frame(self._fit.tests)

    def plot(
        self,
        kind: PlotKind = "cdf",
        *,
        ax: "Axes | None" = None,
        points: ArrayLike | None = None,
        groups: int | None = None,
        band: Band | Literal["none"] | None = None,
        level: float | None = None,
        label: str | None = None,
    ) -> "Axes":
        """Draw the result and return the Axes.

        Args:
            kind: "cdf" is the rearranged cdf with its band and the Makarov bounds; "baseline"
                the effects by quantile group of Y(0); "types" each type's mean outcomes.
            ax: Axes to draw on.
            points: For "cdf", the effects at which it is drawn.
            groups: For "baseline", the number of groups.
            band: "pointwise" (the default), "uniform" or "none", for "cdf" and "baseline".
            level: Level of the intervals.
            label: This fit's name in the legend.
        """
        check_choice("kind", kind, get_args(PlotKind))
        outcome, reason = self._fit.variables[0].name, f'to kind="{kind}"'
        refuse_unused(reason, points=None if kind == "cdf" else points)
        refuse_unused(reason, groups=None if kind == "baseline" else groups)
        if kind == "types":
            refuse_unused(reason, band=band)
            self._profiles('plot("types")')
            return plots.plot_types(ax, self.type_effects(level=level), outcome, label)
        drawn = plotted_band(band, level)
        if kind == "baseline":
            frame = self.effects_by_baseline(groups, level=level, band=drawn)
            if band == "none":
                frame = frame.assign(conf_low=np.nan, conf_high=np.nan)
            return plots.plot_baseline(ax, frame, self.params["ATE"], outcome, label)
        grid = np.unique(self._points(points))
        frame = self.curve(grid, level=level, band=drawn, rearranged=True)
        limits, steps = self._cdf_backdrop(grid)
        return plots.plot_cdf(ax, frame, limits, steps, outcome, label, band != "none")

    @property
    def _fit(self) -> TypeFit:
        return self._estimator.fit

    def _points(self, points: ArrayLike | None) -> FloatArray:
        if points is None:
            return EffectQuantiles(self._estimator.law()).default_grid()
        return check_numbers("points", points)

    def _estimate(self, statistic: Statistic, index: pd.Index) -> Estimates:
        """The statistic with its covariance, and its warnings issued."""
        found, variance = self._estimator.estimate(statistic, index)
        emit(variance.notes)
        return found

    def _frame(
        self, statistic: Statistic, index: pd.Index, level: float | None, band: Band = "pointwise"
    ) -> pd.DataFrame:
        return self._framed(self._estimate(statistic, index), level, band)

    def _profiles(self, request: str) -> pd.DataFrame:
        """The types' distributions, or an error that this `request` needs finite types."""
        if self._fit.profiles is None:
            raise OptionError(
                f'{request} needs finite types, and this fit has types="continuous". See '
                "effects_by_baseline() and given() for who gains."
            )
        return self._fit.profiles

    def _sections(self) -> list[Section]:
        compared = None if self._compared is None else self.experimental_ate()
        absorbs = bool(self._info.sample.absorbed)
        return list(display.sections(self._estimator, self.effects(), compared, absorbs))

    def _facts(self) -> list[Fact]:
        return list(display.facts(self._estimator))

    def _for_saving(self, screen: Screen) -> Extras:
        grid, law = self._points(None), self._estimator.law()
        limits, steps = self._cdf_backdrop(grid)
        heights = EffectQuantiles(law).rearranged(grid, estimands.cdf(grid, law).values)
        figure = {"heights": heights, "makarov_bounds": limits, "steps": steps}
        caution = "The curve's points are differences of the outcome's values, rare ones included."
        return Extras("dte", figure, to_check=(caution,) * (steps and len(grid) > 3))

    def _cdf_backdrop(self, grid: FloatArray) -> tuple[FloatArray, bool]:
        """The Makarov bounds on a grid, and whether the cdf jumps only at its points."""
        law = self._estimator.law()
        limits = bounds.makarov_bounds(grid, self._estimator.marginals(law)).values.reshape(2, -1)
        return limits, len(grid) > 1 and np.array_equal(grid, EffectQuantiles(law).few_effects())

    def _footer(self) -> Footer:
        return display.footer(self._estimator)


def _named_after(function: object, otherwise: str) -> pd.Index:
    """A row's label: the function's name, unless it is a lambda."""
    name = getattr(function, "__name__", "")
    return pd.Index([name if name.isidentifier() else otherwise])
