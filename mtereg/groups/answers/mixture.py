"""What a latent-group fit says of its groups and their choices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray
from mtereg.design import Design
from mtereg.errors import OptionError
from mtereg.groups.columns import Equations
from mtereg.groups.first_stage import ChoiceFit, choice_estimates
from mtereg.groups.solvers.series import SeriesFit
from mtereg.groups.solvers.stages import all_choices, posterior
from mtereg.groups.targets.comparison import compare
from mtereg.groups.targets.curves import Curves
from mtereg.inference.estimates import Estimates
from mtereg.inference.options import Inference
from mtereg.numerics.links import Link
from mtereg.report.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class MixtureAnswers(Result):
    """The shares, the choice equations and the likelihood."""

    _design: Design
    _equations: Equations
    _choice: ChoiceFit | None
    _fit: SeriesFit
    _estimates: Estimates
    _curves: Curves

    @property
    def shares(self) -> pd.Series:
        """The groups' shares of the population; `first_stage()` has their errors."""
        values = self._estimates.values[-len(self._curves.groups) :]
        return pd.Series(values.copy(), self._curves.groups, name="share")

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

    def _fitted_choices(self, link: Link, starts: int, options: Inference) -> ChoiceFit | None:
        return self._choice

    def _mixture_fit(self, what: str) -> ChoiceFit:
        """The fitted mixture. With known scores, an error that names `what` was wanted of it."""
        if self._choice is None:
            raise _NotEstimated(f"The scores and shares were given, so this fit has no {what}.")
        return self._choice

    def _by_row(self, values: FloatArray) -> pd.DataFrame:
        return self._design.by_row(
            pd.DataFrame(values.T, self._design.index.copy(), self._curves.groups)
        )


class _NotEstimated(OptionError, AttributeError):
    """Also an AttributeError, so that `hasattr(fit, "aic")` answers instead of failing."""
