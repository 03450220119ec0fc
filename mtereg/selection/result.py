"""The result of `lee_bounds`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtereg.arrays import FloatArray, IntArray
from mtereg.design import Design
from mtereg.errors import OptionError
from mtereg.inference.estimates import Band, Estimates
from mtereg.inference.options import plotted_band
from mtereg.inference.restrictions import Restrictions
from mtereg.inference.tests import WaldTest
from mtereg.options import check_choice, check_flag, check_number, refuse_unused
from mtereg.report.drawing import band_label
from mtereg.report.result import Result
from mtereg.report.saving.disclosure import Extras, Screen
from mtereg.report.summary import Fact, Footer, Section
from mtereg.selection import display, plots
from mtereg.selection.estimator import Estimator
from mtereg.selection.fit import Fit
from mtereg.selection.settings import Sufficient, TreatmentType, window_counts
from mtereg.selection.solvers import solution
from mtereg.selection.solvers.labels import dose_label
from mtereg.selection.targets import effects
from mtereg.selection.targets.intervals import Interval, bounds_with_intervals
from mtereg.selection.targets.monotonicity import Monotonicity, common_direction, read_cells
from mtereg.selection.targets.sensitivity import refit_under

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class LeeBoundsResult(Result):
    """Bounds on the mean outcome of the always observed at each dose, and on effects.

    A bound frame has the columns `lower`, `upper`, `lower_se`, `upper_se`, `conf_low` and
    `conf_high`. Its interval covers the true value (Imbens and Manski 2004), or with
    `interval="set"` the whole range between the true bounds. `tidy()` and `params` list the
    ends of the headline effects and the always-observed share, which `wald` can test.
    """

    _fit: Fit
    _design: Design
    _rows: IntArray

    @property
    def treatment_type(self) -> TreatmentType:
        """How the treatment was read: "binary", "multivalued" or "continuous"."""
        return self._estimator.treatment_type

    @property
    def always_observed_share(self) -> float:
        """The share selected at every dose of the grid; under a set, its lower limit.

        With an instrument it is a share of the compliers.
        """
        return self._fit.share

    @property
    def sufficient(self) -> tuple[float | str, ...] | None:
        """The sufficient dose or set, or None if it varies by person."""
        doses = self._estimator.grid[list(self._fit.findings.sufficient)]
        return tuple(self._estimator.labels.values(doses).tolist()) or None

    @property
    def informative(self) -> bool:
        """False if the always-observed share is zero, which makes the bounds infinite."""
        return self._fit.findings.informative

    @property
    def crossed(self) -> tuple[float | str, ...]:
        """The doses of the grid at which the estimated lower bound exceeds the upper."""
        return tuple(self._estimator.labels.values(self._fit.crossed).tolist())

    @property
    def bandwidth(self) -> "float | pd.Series | None":
        """The bandwidth: by dose if each has its own, and None for a discrete treatment."""
        if (bandwidth := self._estimator.bandwidth) is None:
            return None
        if bandwidth.common is not None:
            return bandwidth.common
        widths = self._fit.windows.radii.copy()
        return pd.Series(widths, self._dose_index(self._estimator.grid), name="bandwidth")

    def effects(
        self, *, level: float | None = None, interval: Interval | None = None
    ) -> pd.DataFrame:
        """Bounds on the headline effects for the always observed.

        They are the `ATE` of a binary treatment (the `LATE`, for compliers), each level of a
        multivalued one against the first, and the moves between the ends and the middle of a
        continuous grid.
        """
        labels, pairs = effects.contrasts(self._estimator)
        bounds = partial(Fit.effect_bounds, pairs=pairs)
        return self._frame(self._fit, bounds, labels, level, interval)

    def effect(
        self,
        d0: float | str,
        d1: float | str,
        *,
        level: float | None = None,
        interval: Interval | None = None,
    ) -> pd.Series:
        """Bounds on E[Y(d1) - Y(d0)] for the always observed, as one row of a bound frame."""
        labels = self._estimator.labels
        doses = np.array([labels.read_one("d0", d0), labels.read_one("d1", d1)])
        return self._effect(self._fit, doses, labels.effect(*doses), level, interval).iloc[0]

    def curve(
        self,
        points: ArrayLike | None = None,
        *,
        level: float | None = None,
        band: Band = "pointwise",
        interval: Interval | None = None,
    ) -> pd.DataFrame:
        """Bounds on the mean outcome of the always observed, and the selection rate, by dose.

        Points between those of a continuous grid are estimated afresh, for the same people.
        `band="uniform"` covers the true bounds at all the points at once.
        """
        fit, positions, index = self._at(points)
        bounds = partial(Fit.at, curves=[solution.LOWER, solution.UPPER], positions=positions)
        frame = self._frame(fit, bounds, index, level, interval, band)
        return frame.assign(selection_rate=fit.curves[solution.SELECTION, positions])

    def selection_curve(
        self,
        points: ArrayLike | None = None,
        *,
        level: float | None = None,
        band: Band = "pointwise",
    ) -> pd.DataFrame:
        """The share of people who would be selected at each dose, as an estimate frame."""
        fit, positions, index = self._at(points)
        rates = replace(fit.at([solution.SELECTION], positions), index=index)
        return self._framed(rates, level, band)

    def naive_curves(
        self, points: ArrayLike | None = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """Two dose-response curves that ignore selection, indexed by curve and dose.

        `selected` is the mean among those observed, which is causal if outcomes are missing at
        random. `zero_filled` counts each unobserved outcome as zero. Both adjust for any
        covariates.
        """
        fit, positions, doses = self._at(points)
        curves = pd.Index(["selected", "zero_filled"], name="curve")
        index = pd.MultiIndex.from_product([curves, doses])
        means = fit.at([solution.SELECTED_MEAN, solution.ZERO_FILLED_MEAN], positions)
        return self._framed(replace(means, index=index), level)

    def sensitivity(
        self,
        sets: Iterable[Sufficient] | None = None,
        *,
        d0: float | str | None = None,
        d1: float | str | None = None,
        level: float | None = None,
        interval: Interval | None = None,
    ) -> pd.DataFrame:
        """Bounds on the effect from `d0` to `d1` under each sufficient dose or set.

        Each of `sets` is a value of `sufficient=`. By default they grow from one dose to
        three, and to all doses of a discrete treatment; the effect spans the grid. The frame
        adds `always_observed_share` and `informative`.
        """
        doses, rows = self._dose_pair(d0, d1), []
        for label, fit in refit_under(self._fit, sets).items():
            found = {"always_observed_share": fit.share, "informative": fit.findings.informative}
            rows.append(self._effect(fit, doses, label, level, interval).assign(**found))
        return pd.concat(rows).rename_axis("sufficient")

    def worst_case(
        self,
        low: float,
        high: float,
        *,
        level: float | None = None,
        interval: Interval | None = None,
    ) -> pd.DataFrame:
        """Horowitz-Manski bounds on the headline effects for everybody, or for all compliers.

        They assume nothing about selection, but only that every outcome, observed or not, lies
        between `low` and `high`.
        """
        labels, pairs = effects.contrasts(self._estimator)
        bounds = effects.worst_case_bounds(self._fit, pairs, low, high, self.endog_names)
        return bounds_with_intervals(
            bounds, labels, informative=True, level=self._level(level), interval=interval
        )

    def monotonicity(
        self, by: Any, *, d0: float | str | None = None, d1: float | str | None = None
    ) -> Monotonicity:
        """Test that moving from `d0` to `d1` changes selection in one direction in all cells.

        That is all of monotonicity that data can refute. With an instrument, the test compares
        its two values.

        Args:
            by: The cells: columns or conditions, as in "female + (age > 30)", values for
                each row such as `df["female"]` or `df[["female", "site"]]`, or a list of these.
            d0: The first dose; by default the lowest of the grid.
            d1: The second; by default the highest.

        Returns:
            The `statistic` and `p_value` of Gail and Simon's test, and in `cells` each cell's
            change in the selection rate.
        """
        doses = self._dose_pair(d0, d1)
        fit, positions = effects.fit_at_doses(self._fit, doses)
        if positions[0] == positions[1]:
            raise OptionError("d0 and d1 must be different doses.")
        (codes, index), label = read_cells(self._design, by), self._estimator.labels.effect(*doses)
        return common_direction(fit, positions, codes[self._rows], index, label)

    def sufficient_doses(self) -> pd.Series:
        """Each row's sufficient dose, under the labels of the user's data."""
        if self._fit.findings.is_set:
            raise OptionError(
                "This fit assumes a sufficient set, which is the same for everybody: see the "
                "attribute `sufficient`."
            )
        positions = np.empty(self.nobs, dtype=int)
        positions[self._rows] = self._fit.findings.positions(self.nobs)
        doses = self._estimator.labels.values(self._estimator.grid[positions])
        return self._design.by_row(
            pd.Series(doses, self._design.index.copy(), name="sufficient_dose")
        )

    def overlap(self) -> pd.DataFrame:
        """The `rows` and the `selected` rows that inform each dose.

        With covariates, `effective_rows` is Kish's sample size under the inverse-density
        weights, and `unsupported` is the share of people for whom the dose is under 5% as
        likely as it is on average.
        """
        rows, selected = window_counts(self._estimator.sample, self._fit.windows)
        columns = {"rows": rows, "selected": selected}
        if (overlap := self._fit.findings.overlap) is not None:
            columns |= overlap._asdict()
        return pd.DataFrame(columns, self._dose_index(self._estimator.grid), copy=True)

    def plot(
        self,
        kind: Literal["effects", "bounds", "selection", "sufficient", "sensitivity"] | None = None,
        *,
        ax: "Axes | None" = None,
        level: float | None = None,
        band: Band | Literal["none"] | None = None,
        naive: bool | None = None,
        sets: Iterable[Sufficient] | None = None,
        label: str | None = None,
    ) -> "Axes":
        """Draw the result and return the Axes.

        Args:
            kind: The bounds on the headline "effects", the "bounds" on the mean by dose, the
                "selection" rate by dose, the distribution of "sufficient" doses, or the bounds
                under the sets of "sensitivity". The default is "effects" for a discrete
                treatment, and "bounds" for a continuous one or with `band` or `naive`.
            ax: Axes to draw on, which may hold other fits.
            level: The confidence level of the first three.
            band: "pointwise" (the default), "uniform" or "none": for "bounds" and "selection".
            naive: Add the two naive curves to "bounds".
            sets: The sets of "sensitivity".
            label: The legend's name for this fit.
        """
        discrete = self._estimator.bandwidth is None
        if kind is None:
            plain = discrete and band is None and naive is None
            kind = "effects" if plain and plots.can_show_effects(ax) else "bounds"
        check_choice("kind", kind, ("effects", "bounds", "selection", "sufficient", "sensitivity"))
        reason = f"to kind={kind!r}"
        refuse_unused(reason, naive=None if kind == "bounds" else naive)
        refuse_unused(reason, sets=None if kind == "sensitivity" else sets)
        if kind == "effects":
            refuse_unused(reason, band=band)
            return plots.effects(self, ax, label, level)
        canvas = plots.Canvas(ax, self._info.sample, discrete, self._estimator.labels)
        if kind in ("sufficient", "sensitivity"):
            refuse_unused(reason, level=level, band=band)
            if kind == "sufficient":
                return canvas.sufficient(display.sufficient_shares(self._fit), label)
            fits = refit_under(self._fit, sets).items()
            curves = {name: replace(self, _fit=fit).curve() for name, fit in fits}
            return canvas.sensitivity(curves, label)
        drawn = plotted_band(band, level)
        level = check_number("level", self._level(level), 0, 1)
        words = None
        if band != "none" and self._fit.variance.kind.has_errors:
            words = band_label(level, drawn)
        if kind == "selection":
            rates = self.selection_curve(level=level, band=drawn)
            return canvas.selection(rates, self.always_observed_share, label, words)
        others = self.naive_curves() if naive is not None and check_flag("naive", naive) else None
        return canvas.bounds(self.curve(level=level, band=drawn), others, label, words)

    @property
    def _estimator(self) -> Estimator:
        return self._fit.estimator

    def _headline(self) -> Estimates:
        return effects.ends_with_fewer_degrees(self._fit)

    def _testable(self) -> Estimates:
        return effects.named_estimates(self._fit, self._coefficients)

    def _wald(self, restrictions: Restrictions) -> WaldTest:
        effects.refuse_bounded_effects(self._fit, restrictions)
        return super()._wald(restrictions)

    def _sections(self) -> list[Section]:
        return display.sections(self._estimator, self.effects(), self.curve(), detail=False)

    def _detailed_sections(self) -> list[Section]:
        return display.sections(self._estimator, self.effects(), self.curve(), detail=True)

    def _facts(self) -> list[Fact]:
        return display.facts(self._fit)

    def _for_saving(self, screen: Screen) -> Extras:
        cure = "List the other doses in grid=, or merge it with a neighbour."
        counts, grid = self.overlap(), self._estimator.grid
        screen.require(counts["selected"], "The selected part of a dose", cure)
        if (share := self._fit.share) > 0:  # trimmed to a few rows, a bound is an extreme outcome
            cure = "Narrow grid= to doses at which more people are selected."
            screen.require(
                share * counts["rows"] + 1e-6, "The always-observed part of a dose", cure
            )
        screen.read_outcome(self._design)
        labels, discrete = self._estimator.labels, self._estimator.bandwidth is None
        # Arms outside the grid may be small, so only the grid's are named.
        names = [labels.label(dose) for dose in self._estimator.grid] if labels.shown else []
        figure = {"discrete": discrete, "names": names, "shows_names": labels.shown}
        if not discrete:  # a default grid ends at two percentiles
            screen.read_grid(grid, self._estimator.sample.dose, dose_label)
        caution = "The file names the treatment's arms. Recode them if they name someone."
        return Extras("lee_bounds", figure, to_check=(caution,) * labels.shown)

    def _footer(self) -> Footer:
        return display.footer(self._fit)

    def _dose_index(self, doses: FloatArray) -> pd.Index:
        return display.dose_index(self._estimator, doses)

    def _dose_pair(self, d0: float | str | None, d1: float | str | None) -> FloatArray:
        """The two doses, by default the ends of the grid."""
        read, grid = self._estimator.labels.read_one, self._estimator.grid
        start = grid[0] if d0 is None else read("d0", d0)
        return np.array([start, grid[-1] if d1 is None else read("d1", d1)])

    def _at(self, points: ArrayLike | None) -> tuple[Fit, IntArray, pd.Index]:
        """A fit that includes these points, their positions in it, and their labels."""
        estimator = self._estimator
        doses = estimator.grid if points is None else estimator.labels.read("points", points)
        return *effects.fit_at_doses(self._fit, doses), self._dose_index(doses)

    def _effect(
        self, fit: Fit, doses: FloatArray, name: str, level: float | None, interval: Interval | None
    ) -> pd.DataFrame:
        """The one-row bound frame of the effect of moving between two doses."""
        fit, positions = effects.fit_at_doses(fit, doses)
        bounds = partial(Fit.effect_bounds, pairs=positions[None])
        return self._frame(fit, bounds, pd.Index([name]), level, interval)

    def _frame(
        self,
        fit: Fit,
        bounds: Callable[[Fit], Estimates],
        index: pd.Index,
        level: float | None,
        interval: Interval | None,
        band: Band = "pointwise",
    ) -> pd.DataFrame:
        """The bound frame of what `bounds` picks from the fit."""
        return bounds_with_intervals(
            bounds(fit),
            index,
            informative=fit.findings.informative,
            level=self._level(level),
            interval=interval,
            band=band,
            seed=self._info.inference.seed,
            inward_bias=fit.inward_bias(bounds),
        )
