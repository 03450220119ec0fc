"""The result of `dte`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtereg.arrays import FloatArray
from mtereg.distribution import display, plots
from mtereg.distribution.checks.estimates import thin_group_notes, thin_tail_notes
from mtereg.distribution.checks.types import Diagnostics
from mtereg.distribution.estimator import Estimator, Statistic
from mtereg.distribution.targets import baseline, estimands
from mtereg.distribution.targets.expectation import PairFunction, expectation
from mtereg.distribution.targets.makarov import bound_frame, makarov_bounds
from mtereg.distribution.targets.profiles import type_index
from mtereg.distribution.targets.quantiles import EffectQuantiles
from mtereg.distribution.targets.rank import RankEvidence
from mtereg.errors import OptionError, emit
from mtereg.inference.estimates import Estimates
from mtereg.inference.options import Band, plotted_band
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
from mtereg.report.summary import Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PlotKind: TypeAlias = Literal["cdf", "baseline", "types"]


@dataclass(frozen=True, eq=False, repr=False)
class DTEResult(Result):
    """The estimated distribution of individual effects, Y(1) - Y(0).

    Every estimate is orthogonalised, so its error counts the estimation of the types. Types are
    numbered from 1 in order of their mean untreated outcome.
    """

    _estimator: Estimator
    _diagnostics: Diagnostics
    _evidence: RankEvidence
    _profiles: pd.DataFrame
    _names: tuple[str, ...]
    _types_reason: str
    _failed_draws: int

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
            rearranged: The raw estimate can decrease or leave [0, 1]. True sorts it into a
                distribution function and cuts the intervals at 0 and 1.
        """
        rearranged = check_flag("rearranged", rearranged)
        grid = self._points(points)
        found = self._estimate(partial(estimands.cdf, grid), pd.Index(grid, name="effect"))
        if rearranged:
            heights = EffectQuantiles(self._estimator.fresh_law()).rearranged(grid, found.values)
            found = replace(found, values=heights)
        frame = self._frame(found, level, band)
        if rearranged:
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
        emit(thin_tail_notes(levels, self._estimator.law))
        return self._frame(self._estimate(partial(estimands.quantiles, levels), index), level, band)

    def winners(self, threshold: float = 0.0, *, level: float | None = None) -> pd.DataFrame:
        """The shares whose effect is above the threshold, equal to it and below it."""
        statistic = partial(estimands.winners, check_number("threshold", threshold))
        return self._frame(self._estimate(statistic, pd.Index(estimands.SIDES)), level)

    def adjusted_ate(self, aversion: ArrayLike, *, level: float | None = None) -> pd.DataFrame:
        """The inequality-adjusted ATE, ATE - aversion / 2 * Var(Y(1) - Y(0)).

        `aversion` is one or several coefficients of absolute aversion, per unit of the outcome.
        """
        values = check_numbers("aversion", aversion, 0, closed=True)
        index = pd.Index(values, name="aversion")
        return self._frame(self._estimate(partial(estimands.adjusted_ate, values), index), level)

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
        law = self._estimator.fresh_law()
        if cuts is not None:
            refuse_unused("together with cuts=", groups=groups)
            edges = np.concatenate([[-np.inf], check_numbers("cuts", cuts), [np.inf]])
            if (np.diff(edges) <= 0).any():
                raise OptionError(f"cuts must be increasing, not {cuts!r}.")
            ranges = pd.IntervalIndex.from_breaks(edges, name="baseline")
            found = self._estimate(partial(baseline.in_ranges, edges), ranges)
            emit(thin_group_notes(np.bincount(law.outcome[0].bins(edges[1:-1])).min()))
            return self._frame(found, level, band)
        count = 5 if groups is None else check_integer("groups", groups, 2, 100)
        index = pd.Index(range(1, count + 1), name="group")
        found = self._estimate(partial(baseline.in_quantile_groups, count), index)
        emit(thin_group_notes(law.controls // count))
        edges = baseline.group_edges(count, law)
        return self._frame(found, level, band).assign(
            baseline_low=edges[:-1], baseline_high=edges[1:]
        )

    def mean(self, function: PairFunction, *, level: float | None = None) -> pd.DataFrame:
        """The mean of `function(y1, y0)`, which takes two arrays and returns one.

        For example, `fit.mean(lambda y1, y0: (y0 < 0) & (y1 >= 0))` is the share that the
        treatment lifts over zero. It is exact up to 4,096 distinct outcomes in an arm; beyond
        that, the outcomes are first rounded to about as many values.
        """
        if not callable(function):
            raise OptionError(f"function must be a function of (y1, y0), not {function!r}.")
        name = getattr(function, "__name__", "")
        index = pd.Index([name if name.isidentifier() else "mean"])
        return self._frame(self._estimate(partial(expectation, function), index), level)

    def bounds(
        self, points: ArrayLike | None = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """The Makarov (Fan-Park) bounds on the cdf, which assume only random assignment.

        The intervals are approximate: a bound near 0 or 1 is biased inwards.
        """
        grid = self._points(points)
        found = self._estimate(partial(makarov_bounds, grid), pd.Index(np.tile(grid, 2)))
        return bound_frame(self._frame(found, level))

    @property
    def types(self) -> int:
        """The number of latent types."""
        return self._diagnostics.types

    @property
    def shares(self) -> pd.Series:
        """The share of each type; `type_effects` has their errors."""
        values = self._estimator.law.mixture.shares.value
        return pd.Series(values, type_index(self.types), name="share")

    def type_effects(self, *, level: float | None = None) -> pd.DataFrame:
        """Each type's share, mean_untreated, mean_treated and average effect."""
        index = pd.MultiIndex.from_product(
            [type_index(self.types), estimands.TYPE_QUANTITIES], names=["type", "quantity"]
        )
        return self._frame(self._estimate(estimands.by_type, index), level)

    def type_distributions(self) -> pd.DataFrame:
        """Each type's distributions over the bins, from the factorisation; a column per type.

        The rows are (variable, bin). The variables are "y0" and "y1", the potential outcomes,
        "x", the outcome-side proxy, and "z0" and "z1", the treatment-side proxy in each arm.
        """
        return self._profiles.copy()

    @property
    def diagnostics(self) -> pd.Series:
        """The strength of identification, the starts that agree, and any failed draws.

        smallest_singular_value is the lesser of singular_untreated and singular_treated, those of
        the mixing matrices P(type | d, z). singular_outcome_proxy is that of P(x | type).
        """
        found, estimator = self._diagnostics, self._estimator
        names = ("singular_untreated", "singular_treated", "singular_outcome_proxy")
        figures = {"smallest_singular_value": found.smallest_singular_value}
        figures |= zip(names, found.singular_values, strict=True)
        if estimator.first_step.method == "nmf":
            figures["agreeing_starts"] = found.agreeing_starts
        if estimator.inference.vcov == "bootstrap":
            figures["failed_draws"] = self._failed_draws
        return pd.Series(figures, dtype=float)

    def choose_types(self) -> pd.DataFrame:
        """The eigenvalue ratio, growth ratio and rank test for each number of types."""
        return self._evidence.frame()

    def tests(self) -> pd.DataFrame:
        """The falsification tests: the arms share the types' proxy laws, and the type shares."""
        return tests_frame(self._diagnostics.falsification)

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
            label: The estimate's name in the legend, for "cdf" and "baseline".
        """
        check_choice("kind", kind, get_args(PlotKind))
        outcome, reason = self._names[0], f'to kind="{kind}"'
        refuse_unused(reason, points=None if kind == "cdf" else points)
        refuse_unused(reason, groups=None if kind == "baseline" else groups)
        if kind == "types":
            refuse_unused(reason, label=label, band=band)
            return plots.draw_types(ax, self.type_effects(level=level), outcome)
        drawn = plotted_band(band, level)
        if kind == "baseline":
            frame = self.effects_by_baseline(groups, level=level, band=drawn)
            if band == "none":
                frame = frame.assign(conf_low=np.nan, conf_high=np.nan)
            return plots.draw_baseline(ax, frame, self.params["ATE"], outcome, label)
        grid, law = np.unique(self._points(points)), self._estimator.fresh_law()
        frame = self.curve(grid, level=level, band=drawn, rearranged=True)
        bounds = makarov_bounds(grid, law).values.reshape(2, -1)
        steps = len(grid) > 1 and np.array_equal(grid, EffectQuantiles(law).few_effects())
        return plots.draw_cdf(ax, frame, bounds, steps, outcome, label, band != "none")

    def _points(self, points: ArrayLike | None) -> FloatArray:
        if points is None:
            return EffectQuantiles(self._estimator.fresh_law()).default_grid()
        return check_numbers("points", points)

    def _estimate(self, statistic: Statistic, index: pd.Index) -> Estimates:
        found, variance = self._estimator.estimate(statistic, index)
        emit(note for note in variance.notes if str(note) not in self.warnings)
        return found

    def _frame(
        self, found: Estimates, level: float | None, band: Band = "pointwise"
    ) -> pd.DataFrame:
        return found.frame(self._level(level), band, self._info.inference.seed)

    def _sections(self) -> list[Section]:
        return display.sections(self.effects(), self.tests(), self._estimator.fresh_law())

    def _facts(self) -> list[tuple[str, str]]:
        return [
            ("Method", display.method(self._estimator.first_step, self._diagnostics)),
            ("Types", f"{self.types}, {self._types_reason}"),
            ("Bins", display.bins(self._profiles, self._names)),
            ("Identification", display.identification(self._diagnostics)),
            ("Assumption", display.ASSUMPTION),
        ]

    def _footer(self) -> Mapping[str, str | float | int]:
        return {"Smallest singular value": self._diagnostics.smallest_singular_value}
