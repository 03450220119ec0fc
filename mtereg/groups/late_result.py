"""The result of `group_late`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from mtereg.errors import OptionError
from mtereg.groups import plots
from mtereg.groups.checks.cells import adding_up_test
from mtereg.groups.targets.averages import group_label
from mtereg.inference.estimates import Band, Estimates
from mtereg.inference.tests import tests_frame
from mtereg.options import check_choice
from mtereg.report.result import Result
from mtereg.report.saving.disclosure import Extras, Screen
from mtereg.report.summary import Fact, Footer, Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class GroupLATEResult(Result):
    """Local average treatment effects for latent groups.

    Group j is the one that responds to the formula's j-th instrument.
    """

    _compliers: Estimates
    _f_statistics: Mapping[int | None, float]  # by group, with None for the pooled LATE
    _groups: int
    _cell_sizes: tuple[int, ...]
    _adjustment: str
    _added_up: Estimates | None  # the complier shares in one population, if all are identified

    def effects(self, *, level: float | None = None) -> pd.DataFrame:
        """The pooled "LATE", then "LATE (group 1)" and so on, where the data identify them."""
        return self.tidy(level=level)

    def first_stage(self, *, level: float | None = None) -> pd.DataFrame:
        """The share of the whole population who comply and are in each group.

        These are the Wald ratios' denominators, and the groups' weights in the pooled LATE.
        They are negative where an instrument that is on lowers take-up.
        """
        return self._framed(self._compliers, level)

    def curve(
        self, points: Any = None, *, level: float | None = None, band: Band = "pointwise"
    ) -> pd.DataFrame:
        """The LATE by group number; `band="uniform"` gives intervals that hold for all at once."""
        names = {j: group_label("LATE", j) for j in self._identified}
        names = names if self._groups > 1 else {1: "LATE"}
        groups = list(names) if points is None else np.array(points, dtype=object).ravel().tolist()
        if not groups or not all(group in list(names) for group in groups):
            raise OptionError(f"points must be among the identified groups, {list(names)}.")
        estimates = self._coefficients.take(names[j] for j in groups)
        estimates = replace(estimates, index=pd.Index(groups, name="group"))
        return self._framed(estimates, level, band)

    def tests(self) -> pd.DataFrame:
        """Wald tests that the groups' LATEs are equal, and that their compliers add up.

        If each instrument moves its own group only, switching all on raises take-up by the sum
        of what each does alone. A rejection of "Compliers add up" speaks against that.
        """
        tests, count = [], len(self._identified)
        if count > 1:
            lates = self._coefficients.take(group_label("LATE", j) for j in self._identified)
            gaps = lates.linear(np.diff(np.eye(count), axis=0), lates.index[1:])
            tests.append(gaps.wald("Equal LATEs"))
        if self._added_up is not None:
            tests.append(adding_up_test(self._added_up))
        return tests_frame(tests)

    def plot(
        self,
        kind: Literal["effects"] = "effects",
        *,
        ax: "Axes | None" = None,
        level: float | None = None,
        label: str | None = None,
    ) -> "Axes":
        """Draw the effects with their intervals and return the Axes. `label` names the fit."""
        check_choice("kind", kind, ("effects",))
        return plots.plot_lates(ax, self._plotted(level), self._info.sample.outcome, label)

    @property
    def _identified(self) -> list[int]:
        """The groups that have a LATE of their own."""
        return [j for j in self._f_statistics if j is not None]

    def _sections(self) -> list[Section]:
        compliers = self.first_stage()[["estimate", "std_error"]]
        compliers = compliers.assign(
            F=[f"{min(f, 1e6):.1f}" for f in self._f_statistics.values()], Rows=self._cell_sizes[1:]
        )
        note = f"Each cell is compared with the {self._cell_sizes[0]:,} rows with no instrument on."
        if (compliers["estimate"] < 0).any():
            note += " A negative share means that the instrument lowers take-up."
        effects = self.effects().rename(index={"LATE": "LATE: all compliers"})
        sections = [Section("Effect", effects), Section("First stage", compliers, note)]
        tests = self.tests()
        if len(tests) and self._info.inference.kind.has_errors:
            sections.append(Section("Test", tests))
        return sections

    def _facts(self) -> list[Fact]:
        return [("Adjustment", self._adjustment)] if self._adjustment else []

    def _panels(self) -> Mapping[str, pd.DataFrame]:
        return {"effects": self.effects(), "first_stage": self.first_stage()}

    def _for_saving(self, screen: Screen) -> Extras:
        screen.require(filter(None, self._cell_sizes), "A cell of the instruments")
        return Extras("group_late", {"names": list(self._plotted(None).index)})

    def _plotted(self, level: float | None) -> pd.DataFrame:
        """The effects under the names that the figure gives them."""
        names = {"LATE": "All"} | {group_label("LATE", j): f"Group {j}" for j in self._identified}
        return self.effects(level=level).rename(index=names)

    def _footer(self) -> Footer:
        strengths = {group_label("First-stage F", j): f for j, f in self._f_statistics.items()}
        return {"Groups": self._groups, **strengths}
