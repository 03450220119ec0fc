"""A latent-group fit's effects at given covariates and resistances."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtereg.arrays import FloatArray
from mtereg.errors import InferenceWarning, OptionError, emit
from mtereg.groups.answers.mixture import MixtureAnswers
from mtereg.groups.targets.normal_curves import NormalCurves
from mtereg.inference.estimates import Band, Estimates
from mtereg.options import check_number, check_numbers
from mtereg.words import listing

Values = Mapping[str, Any] | None

_GRID = np.arange(1, 100) / 100


@dataclass(frozen=True, eq=False, repr=False)
class CurveAnswers(MixtureAnswers):
    """The curves, and the effects for given people."""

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

    def surface(
        self,
        membership: ArrayLike = (0.25, 0.5, 0.75),
        points: ArrayLike | None = None,
        *,
        at: Values = None,
        level: float | None = None,
        band: Band = "pointwise",
    ) -> pd.DataFrame:
        """Each group's MTE by both unobservables, for a fit with `endogenous_membership=True`.

        It is MTE(x, q, p) of Theorem 4.1 of Hoshino and Yanagi (2022). `curve` is its average over
        the q of the group's members.

        Args:
            membership: Values of q, the rank of the unobservable that keeps people out of group 1.
            points: Values of the resistance u, the paper's p; by default 0.01 to 0.99.
            at: Values of covariates, as in `curve`.
            level: The intervals' confidence level; by default the fit's.
            band: "uniform" gives intervals that hold for all points and groups at once.

        Returns:
            Estimates with their errors and intervals, indexed by group, q and u.

        Example:
            >>> import mtereg as mr
            >>> data = mr.simulate.latent_groups(endogenous_membership=True).data
            >>> options = {"membership": "x + w", "endogenous_membership": True, "starts": 1}
            >>> fit = mr.group_mte("y ~ d | x | z1 | z2", data, **options)
            >>> fit.surface(0.25, 0.5).index.tolist()
            [(1, 0.25, 0.5), (2, 0.25, 0.5)]
        """
        if not isinstance(self._curves, NormalCurves):
            raise OptionError(
                "surface() needs a fit with endogenous_membership=True. Otherwise the effects do "
                "not vary with what decides the group, and curve() gives them."
            )
        ranks = check_numbers("membership", membership, 0, 1)
        estimates = self._curves.surface(self._covariates(at), ranks, self._points(points))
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
