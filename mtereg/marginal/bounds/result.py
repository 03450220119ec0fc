"""The result of `mte_bounds`."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import methodcaller
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, cast, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtereg.arrays import BoolArray
from mtereg.errors import DataError, OptionError, collected, emit
from mtereg.inference.estimates import Band, Estimates
from mtereg.inference.kinds import NO_ERRORS
from mtereg.inference.options import Inference, plotted_band
from mtereg.inference.tests import WaldTest, tests_frame
from mtereg.marginal.bounds import checks, display, plots
from mtereg.marginal.bounds.fit import Fit
from mtereg.marginal.bounds.solvers.problem import Problem
from mtereg.marginal.bounds.targets import STANDARD
from mtereg.marginal.targets import requests
from mtereg.marginal.targets.requests import At, Changes, Policy, Subgroup
from mtereg.marginal.targets.weights import Between
from mtereg.options import check_choice, check_number, check_numbers, refuse_unused
from mtereg.propensity.policies import score_function
from mtereg.propensity.stage import exact
from mtereg.report import drawing
from mtereg.report.bounds import BOUND_COLUMNS, bound_frame
from mtereg.report.effects_plot import plot_effects
from mtereg.report.result import Result
from mtereg.report.saving.disclosure import Extras, Screen
from mtereg.report.summary import Fact, Footer, Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PlotKind: TypeAlias = Literal["mte", "responses", "sensitivity"]
Request: TypeAlias = "str | Callable[[MTEBoundsResult], pd.DataFrame]"


def standard_ends(fit: Fit) -> Estimates:
    """The ends of the bounds on the ATE, ATT and ATU, which have no standard errors."""
    index = pd.Index([f"{name} {end}" for name in STANDARD for end in BOUND_COLUMNS[:2]])
    values = fit.standard.bounds.ravel() * fit.sample.outcome_sd
    return Estimates(index, values, np.full((len(index), len(index)), np.nan))


@dataclass(frozen=True, eq=False, repr=False)
class MTEBoundsResult(Result):
    """Bounds on average effects and on the curves, under the fit's assumptions.

    A bound frame has the columns `lower`, `upper`, `conf_low` and `conf_high`. Its interval
    covers the true value, wherever that lies between the true bounds. There are no standard
    errors: `tidy()` and `params` list the ends of the ATE, ATT and ATU alone.

    A `subgroup` is a condition on the data's columns, such as "black == 1", or a true or
    false value for each row of the data. It must not depend on the treatment or the outcome.
    """

    _fit: Fit
    _tests: dict[str, WaldTest]
    _has_errors = False

    def effects(self, *, subgroup: Subgroup = None, level: float | None = None) -> pd.DataFrame:
        """Bounds on the effects on everyone (ATE), the treated (ATT) and the untreated (ATU)."""
        if subgroup is not None:
            return self._effects(STANDARD, subgroup, level)
        return self._frame(self._fit.standard, pd.Index(list(STANDARD)), level)

    def late(
        self,
        low: float | Changes,
        high: float | Changes,
        *,
        subgroup: Subgroup = None,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Bounds on the effect between two values of u, or two settings of the instruments.

        `late(0.2, 0.9)` may reach beyond the scores. `late({"z": 0}, {"z": 1})` is the effect on
        those who take the treatment at one value of z and not at the other.
        """
        target = requests.complier_target(self._fit, low, high, None)
        return self._effects({"LATE": target}, subgroup, level)

    def prte(
        self, policy: Policy, *, subgroup: Subgroup = None, level: float | None = None
    ) -> pd.DataFrame:
        """Bounds on the effect of a policy, per person whom it moves into treatment on net.

        The policy is one of:
        - changed instruments, each a value, a column or a function of the old values:
          `{"tuition": lambda t: t - 500}`;
        - a continuous function of the score, cut to the unit interval: `lambda p: p + 0.05`;
        - a new score for each row. The interval takes its distance from the fitted one as known.
        """
        target = cast(Between, requests.policy_target(self._fit, policy, None))
        if callable(policy) and self._info.inference.kind.has_errors:
            try:
                score_function(policy, self._fit.sample.stage.scores, continuous=True)
            except OptionError:
                raise OptionError(
                    "The function jumps, and the interval cannot count rows that cross the jump "
                    'when the scores change. Make it continuous, or fit with vcov="none".'
                ) from None
        return self._effects({"PRTE": target}, subgroup, level)

    def curve(
        self,
        points: ArrayLike | None = None,
        *,
        at: At = None,
        subgroup: Subgroup = None,
        level: float | None = None,
        band: Band = "pointwise",
    ) -> pd.DataFrame:
        """Bounds on the MTE by resistance u (default 0.05 to 0.95), at the mean covariates.

        Without a shape, data say nothing of a single u. Between two neighbouring values of a
        discrete score, or beyond the scores, the bounds are then on the mean over that stretch.

        `at={"black": 1}` sets some covariates and leaves the others at their means;
        `subgroup` uses that group's own means. `band="uniform"` gives intervals that hold at
        all the points at once.
        """
        if subgroup is not None:
            refuse_unused("together with subgroup=", at=at)
        return self._curves(["MTE"], points, at, subgroup, level, band).droplevel("response")

    def responses(
        self,
        points: ArrayLike | None = None,
        *,
        at: At = None,
        level: float | None = None,
        band: Band = "pointwise",
    ) -> pd.DataFrame:
        """Bounds on the mean untreated ("Y0") and treated ("Y1") outcomes by u, as in `curve`."""
        return self._curves(["Y0", "Y1"], points, at, None, level, band)

    def sensitivity(self, target: Request = "ATE", *, level: float | None = None) -> pd.DataFrame:
        """A target's bounds as the fit's assumptions are added, one by one, to the outcome's range.

        `target` is "ATE", "ATT" or "ATU", or a function such as `lambda fit: fit.late(0.2, 0.9)`.
        """
        return self._sensitivity(target, level)[1]

    def tests(self) -> pd.DataFrame:
        """Tests that some admissible curves fit the data, and of a probit's or logit's form.

        With no degrees of freedom, the sample agrees with the assumptions exactly, and p is 1.
        """
        if not self._tests:
            raise OptionError(f"The tests need a covariance, but {self._info.no_errors_reason}.")
        frame = tests_frame(self._tests.values())
        return frame.assign(p_value=frame["p_value"].mask(frame["statistic"] == 0, 1.0))

    @property
    def scores(self) -> pd.Series:
        """The propensity score of each row, under the data's labels."""
        fit = self._fit
        scores = pd.Series(exact(fit.sample.stage.scores), fit.design.index, name="propensity")
        return fit.design.by_row(scores)

    @property
    def degrees_of_freedom(self) -> pd.Series:
        """Those of the covariance behind each row of `effects()`: about the clusters less one."""
        variance = self._fit.standard.variance
        degrees = np.nan if variance is None else variance.hotelling.degrees
        return pd.Series(degrees, list(STANDARD), name="degrees_of_freedom")

    def plot(
        self,
        kind: PlotKind = "mte",
        *,
        ax: "Axes | None" = None,
        at: At = None,
        band: Band | Literal["none"] | None = None,
        level: float | None = None,
        label: str | None = None,
        target: "Request | None" = None,
    ) -> "Axes":
        """Draw the envelope of the MTE or of the responses, or the `sensitivity` of a `target`.

        To compare fits, `mte`'s too, pass the Axes of the first as `ax`. `at`, `band` and `level`
        are as in `curve`, and `label` names the fit in the legend.
        """
        check_choice("kind", kind, get_args(PlotKind))
        reason, fit = f'to kind="{kind}"', self._fit
        coverage = check_number("level", self._level(level), 0, 1)
        if kind == "sensitivity":
            refuse_unused(reason, at=at, band=band)
            name, frame = self._sensitivity("ATE" if target is None else target, level)
            ax = plot_effects({label: frame} if label else frame, ax=ax)
            interval = f" ({100 * coverage:g}% interval)" * bool(frame["conf_low"].notna().any())
            ax.set_xlabel(drawing.escape(f"Bounds on the {name} on {self.endog_names}{interval}"))
            return ax
        refuse_unused(reason, target=target)
        drawn, points = plotted_band(band, level), plots.envelope_points(fit)
        own = self._with(inference=Inference(NO_ERRORS)) if band == "none" else self
        if kind == "mte":
            frames = {label or "Bounds": own.curve(points, at=at, level=level, band=drawn)}
        else:
            both = own.responses(points, at=at, level=level, band=drawn)
            frames = {
                drawing.prefixed(label, text): pd.DataFrame(both.loc[y])
                for y, text in drawing.RESPONSES.items()
            }
        shown = None if band == "none" else drawing.band_label(coverage, drawn)
        backdrop = plots.Backdrop.of(fit)
        return plots.plot_envelopes(drawing.new_axes(ax), backdrop, frames, shown, kind == "mte")

    def _with(self, **changes: Any) -> "MTEBoundsResult":
        """The same with other settings or options of inference in its fit."""
        return replace(self, _fit=replace(self._fit, **changes))

    def _frame(
        self, problem: Problem, index: pd.Index, level: float | None, band: Band = "pointwise"
    ) -> pd.DataFrame:
        check_choice("band", band, get_args(Band))
        level = check_number("level", self._level(level), 0, 1)
        limits, scale = problem.intervals(level, band == "uniform"), self._fit.sample.outcome_sd
        if limits.is_unsolved:
            emit([checks.unsolved_note("intervals may be longer than they need be, or missing")])
        return bound_frame(index, scale * problem.bounds.T, scale * limits.ends.T)

    def _effects(
        self, targets: Mapping[str, Between], subgroup: Subgroup, level: float | None
    ) -> pd.DataFrame:
        problem = self._fit.effects(targets, self._rows(subgroup))
        emit(checks.problem_notes(self._fit, problem, list(targets)))
        return self._frame(problem, pd.Index(list(targets)), level)

    def _rows(self, subgroup: Subgroup) -> BoolArray | None:
        rows = requests.subgroup_rows(self._fit, subgroup)
        if rows is not None and not rows.any():
            raise DataError("subgroup is true in no row that the model uses.")
        return rows

    def _curves(
        self,
        names: Sequence[str],
        points: ArrayLike | None,
        at: At,
        subgroup: Subgroup,
        level: float | None,
        band: Band,
    ) -> pd.DataFrame:
        fit, grid = self._fit, np.arange(1, 20) / 20
        u = grid if points is None else check_numbers("points", points, 0, 1, closed=True)
        basis, places = np.unique(fit.curves.at(u), axis=0, return_inverse=True)
        problems = fit.points(names, basis, at, self._rows(subgroup))
        labels = np.split(np.repeat(names, len(basis)), len(problems))
        frames = []
        with collected() as notes:
            for problem, own in zip(problems, labels, strict=True):
                emit(checks.problem_notes(fit, problem, own.tolist()))
                frames.append(self._frame(problem, pd.RangeIndex(len(own)), level, band))
        emit({note.text: note for note in notes}.values())
        frame = pd.concat(frames)
        rows = (len(basis) * np.arange(len(names))[:, None] + places.ravel()).ravel()
        index = pd.MultiIndex.from_product([names, u], names=["response", "u"])
        return frame.iloc[rows].set_axis(index) + fit.sample.outcome_mean * ("MTE" not in names)

    def _sensitivity(self, target: Request, level: float | None) -> tuple[str, pd.DataFrame]:
        """The target's name, and its bounds at each step."""
        if not callable(target):
            check_choice("target", target, STANDARD)
        rows, before, result = {}, None, self._at_level(self._level(level))
        for settings in dict.fromkeys(self._fit.settings.nested(self._fit.sample)):
            step = result._with(settings=settings)
            if not callable(target):
                problem = step._fit.effects({target: STANDARD[target]})
                frame = step._frame(problem, pd.Index([target]), None)
            else:
                with collected():  # that the first steps are unbounded is part of the answer
                    frame = target(step)
            if not isinstance(frame, pd.DataFrame) or frame.shape != (1, len(BOUND_COLUMNS)):
                raise OptionError(
                    "target must return one row of bounds, as lambda fit: fit.late(0.2, 0.9) does."
                )
            rows[display.added_words(before, settings)], before = frame.iloc[0], settings
        name = frame.index[0] if isinstance(frame.index[0], str) else "curve"
        return name, pd.DataFrame(rows).T.rename_axis("assumptions")

    def _sections(self) -> list[Section]:
        return display.sections(self._fit, self.effects())

    def _error_facts(self) -> Iterator[Fact]:
        method = "by inverting a conditional test; " * self._info.variance.kind.has_errors
        yield "Intervals", method + self._info.variance.label

    def _facts(self) -> list[Fact]:
        return list(display.facts(self._fit, self._tests))

    def _for_saving(self, screen: Screen) -> Extras:
        fit, backdrop = self._fit, plots.Backdrop.of(self._fit)
        screen.read_columns(fit.design)
        histograms = screen.histograms(backdrop.histograms, fit.sample.stage.scores, fit.design)
        figure = {"histograms": histograms, "has_gaps": backdrop.has_gaps}
        private: tuple[str, ...] = ("Propensity",)
        if fit.settings.is_observed_range and self._has_private_range(screen):
            private += ("Y0 and Y1", "Y0", "Y1", "Outcome range")
        return Extras("mte_bounds", figure, private, has_quick_intervals=False)

    def _has_private_range(self, screen: Screen) -> bool:
        """Whether few rows have an end of the range. Bounds that move with it are refused."""
        fit, (low, high) = self._fit, self._fit.settings.outcome_range
        outcome = fit.design.outcome[fit.design.sampling.weight_vector() > 0]
        rare = [np.count_nonzero(outcome == end) < screen.min_count for end in (low, high)]
        if not any(rare):
            return False
        unit = 10.0 ** math.floor(math.log10(high - low))
        ends = (
            unit * (math.ceil(low / unit) - 1) if rare[0] else low,
            unit * (math.floor(high / unit) + 1) if rare[1] else high,
        )
        wider = self._with(settings=replace(fit.settings, outcome_range=ends))
        tolerance, level = 1e-5 * fit.sample.outcome_sd, max(self._level(None), 0.99)
        for ask in (methodcaller("effects", level=level), methodcaller("curve")):
            if not np.allclose(ask(self), ask(wider), rtol=0, atol=tolerance, equal_nan=True):
                raise DataError(
                    "These bounds are computed from the smallest and the largest outcome, and "
                    f"would give away a value that fewer than min_count={screen.min_count} rows "
                    "have, so nothing was saved. Fit again with limits of your own, such as "
                    f"outcome_range=({ends[0]:.12g}, {ends[1]:.12g}). If the data are not "
                    "confidential, save with min_count=1."
                )
        return True

    def _footer(self) -> Footer:
        return display.footer(self._fit, self._tests)
