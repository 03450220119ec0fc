"""The effects and curves of a fit: overall, by group, and for other rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtereg.arrays import BoolArray
from mtereg.errors import emit
from mtereg.inference.estimates import Band, Estimates
from mtereg.inference.joint import Source, together, with_variances
from mtereg.marginal.answers.base import Answers
from mtereg.marginal.checks.identification import unidentified_notes
from mtereg.marginal.fit import with_asg
from mtereg.marginal.targets import curves, requests
from mtereg.marginal.targets.curves import Prediction
from mtereg.marginal.targets.groups import By, Groups
from mtereg.marginal.targets.joint import effects_source, estimates_of
from mtereg.marginal.targets.population import population_effects
from mtereg.marginal.targets.requests import At, Subgroup
from mtereg.options import refuse_unused
from mtereg.report.explained import explained
from mtereg.report.results import for_each

Value = TypeVar("Value")


class Effects(NamedTuple):
    """Effects as a source for a joint covariance, with their own errors, and framed at a level."""

    source: Source
    estimates: Estimates
    frame: Callable[[float | None], pd.DataFrame]


class EffectAnswers(Answers):
    """The methods of `MTEResult` for effects and curves."""

    def effects(
        self,
        *,
        subgroup: Subgroup = None,
        by: By = None,
        population: Any = None,
        level: float | None = None,
    ) -> pd.DataFrame:
        """The standard targets, and beside them 2SLS and, with judges or `leave_out`, UJIVE.

        ATE, ATT and ATU are the effects on everyone, the treated and the untreated; ASG, the
        selection on gains, is ATT - ATU. LATE is what 2SLS estimates if the fitted curve is
        the true one. The MPRTEs are the effects on those whom a small policy moves, if it
        adds to the choice index, adds to the score, or raises the score in proportion.

        Args:
            subgroup: The rows to average over.
            by: Columns of the data, or conditions, whose values form groups. The rows are then
                (group, effect), and the column `p_equal` tests that the groups are equal.
            population: Other rows to average over, which count as fixed. They get an ATE, and
                with the instruments an ATT and an ATU. A column of the fit's weights is used.
            level: That of the intervals.

        Returns:
            A frame of estimates.

        Examples:
            >>> import mtereg as mr
            >>> data = mr.simulate.roy(2000).data
            >>> fit = mr.mte("y ~ d | x | z", data)
            >>> fit.effects(by="x > 0").index[:2].tolist()
            [(0, 'ATE'), (0, 'ATT')]
            >>> fit.effects(population=data.query("x > 1")).index.tolist()
            ['ATE', 'ATT', 'ATU', 'ASG']
        """
        if subgroup is None and by is None and population is None:
            return self._framed(self._fit.effects, level)
        return self._effects(subgroup, by, population).frame(level)

    def curve(
        self,
        points: ArrayLike | None = None,
        *,
        at: At = None,
        subgroup: Subgroup = None,
        by: By = None,
        level: float | None = None,
        band: Band = "pointwise",
    ) -> pd.DataFrame:
        """The MTE by resistance u (default 0.01 to 0.99), at the mean covariates.

        `at={"black": 1}` sets some covariates and leaves the others at their means;
        `subgroup` uses that group's own means, and `by` does so for each group, in rows
        (group, u). `band="uniform"` gives intervals that hold at all a curve's points at once.
        """
        fit = self._fit
        if by is not None:
            refuse_unused("together with by=", at=at, subgroup=subgroup)
            groups, frames = self._in_groups(
                by, lambda rows: self.curve(points, subgroup=rows, level=level, band=band)
            )
            return pd.concat(frames, keys=groups.labels, names=["group"])
        if subgroup is not None:
            refuse_unused("together with subgroup=", at=at)
            fit = replace(fit, stacked=self._stacked(None, requests.subgroup_rows(fit, subgroup)))
        emit(unidentified_notes(fit, "The MTE curve"))
        return self._framed(curves.mte_curve(fit, points, at), level, band)

    def responses(
        self,
        points: ArrayLike | None = None,
        *,
        at: At = None,
        level: float | None = None,
        band: Band = "pointwise",
    ) -> pd.DataFrame:
        """The mean untreated ("Y0") and treated ("Y1") outcomes by u.

        "contrast", "separate" and "mle" have them.
        """
        estimates = curves.response_curves(self._fit, points, at)
        emit(unidentified_notes(self._fit, "A response curve"))
        return self._framed(estimates, level, band)

    def predict(
        self,
        data: Any = None,
        *,
        effect: Prediction | None = None,
        u: float | None = None,
        level: float | None = None,
    ) -> pd.DataFrame:
        """The expected effect for each row of `data`, or of the fit's own sample.

        The default, "ATE", is the mean effect at the row's covariates, and `u=` gives the MTE
        there. "ATT" and "ATU" also condition on being treated or untreated at the row's score,
        which their errors take as given. A row that lacks a value gives a row of NaN.

        Predictions lie on the fitted curve. The efficient method's `effects()` are one-step
        estimates, so their ATE equals the predictions' mean only in large samples.
        """
        return curves.predictions(self._fit, data, effect, u, self._level(level))

    def _in_groups(
        self, by: By, answer: Callable[[BoolArray], Value]
    ) -> tuple[Groups, list[Value]]:
        """The groups, and the answer for each one's rows. Warnings name their groups."""
        fit = self._fit
        groups = Groups.read(fit, by)
        emit(groups.unmodelled_notes(fit))
        members = map(fit.design.as_given, groups.members())
        found = for_each(answer, dict(zip(groups.titles(), members, strict=True)), "group")
        return groups, list(found.values())

    def _effects(
        self, subgroup: Subgroup = None, by: By = None, population: Any = None, recall: bool = True
    ) -> Effects:
        """What `effects` is asked for. Without `recall` its source takes any resample."""
        fit = self._fit
        if population is not None:
            refuse_unused("together with population=", subgroup=subgroup, by=by)
            source, own, words = population_effects(fit, population, recall)
            return Effects(source, own, lambda at: explained(self._framed(own, at), words))
        if by is not None:
            refuse_unused("together with by=", subgroup=subgroup)
            return self._effects_by(by, recall)
        stacked = fit.stacked
        if subgroup is not None:
            stacked = self._request(None, requests.subgroup_rows(fit, subgroup), recall)
        own = with_asg(stacked.estimates.at(stacked.places.effects))
        return Effects(effects_source(stacked, recall=recall), own, partial(self._framed, own))

    def _effects_by(self, by: By, recall: bool) -> Effects:
        fit = self._fit
        groups, found = self._in_groups(
            by, lambda rows: self._request(None, requests.subgroup_rows(fit, rows), recall)
        )
        own = [with_asg(stacked.estimates.at(stacked.places.effects)) for stacked in found]
        source = together([effects_source(stacked) for stacked in found])
        estimates = estimates_of(fit, source, groups.index(own[0].index, "effect"))
        variances = np.concatenate([np.diag(part.covariance) for part in own])
        estimates = with_variances(estimates, variances)
        source = together([effects_source(stacked, recall=recall) for stacked in found])
        return Effects(source, estimates, partial(self._compared, groups, estimates))
