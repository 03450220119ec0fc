"""The model for the distribution of individual treatment effects."""

from dataclasses import replace
from typing import Any, Literal, Unpack

import pandas as pd

from mtereg.distribution.checks.estimates import cluster_notes, distinct, outcome_notes
from mtereg.distribution.checks.strata import rounding_notes, small_strata_notes
from mtereg.distribution.columns import Columns
from mtereg.distribution.estimator import Estimator
from mtereg.distribution.first_stage.continuous import fit_continuous
from mtereg.distribution.first_stage.finite import fit_finite
from mtereg.distribution.first_stage.net import evidence_on_types, net_of_strata
from mtereg.distribution.result import DTEResult
from mtereg.distribution.settings import MAX_BINS, BinPlan, Bins, checked_types
from mtereg.distribution.solvers.first_step import METHODS, Method
from mtereg.distribution.targets.headline import headline
from mtereg.distribution.targets.rank import evidence_frame
from mtereg.errors import OptionError, emit
from mtereg.inference.options import Inference
from mtereg.inference.variance import solve_resamples
from mtereg.keywords import DataOptions, FitOptions, with_shared_options
from mtereg.numerics.threads import one_thread
from mtereg.options import check_choice, check_flag, check_integer, refuse_unused
from mtereg.report.info import FitInfo
from mtereg.report.models import Model

_STARTS = 10  # by default; a fit warns if only one of them reaches the best minimum


class DTE(Model):
    """The distribution of Y(1) - Y(0) from `y ~ d | x | z`, built once for several fits.

    See `mtereg.dte` for the model and for the arguments of this class and of `fit`.
    """

    @with_shared_options
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        covariates: str | None = None,
        absorb: Any = None,
        **shared: Unpack[DataOptions],
    ) -> None:
        self._columns = Columns.read(formula, data, covariates, absorb, **shared)

    def __repr__(self) -> str:
        return f"DTE({self._columns.info.formula!r}, {self._columns.info.nobs:,} rows)"

    def choose_types(self, *, bins: int | None = None) -> pd.DataFrame:
        """Evidence on the number of types, which is the rank of P(x | d, z).

        Args:
            bins: Even bins of each proxy. The default is from 4 to 8, by the number of rows.

        Returns:
            A row for each number of types: that eigenvalue, Ahn and Horenstein's (2013)
            eigenvalue and growth ratios, Kleibergen and Paap's (2006) test of that many types
            against more, and the rules that choose the row. Two dimensions each have their rows.
        """
        count = None if bins is None else check_integer("bins", bins, 2, MAX_BINS)
        return evidence_frame(evidence_on_types(net_of_strata(self._columns, None), count))

    @with_shared_options
    @one_thread()
    def fit(
        self,
        *,
        types: int | tuple[int, int] | Literal["auto", "continuous"] = "auto",
        bins: Bins = None,
        method: Method = "nmf",
        starts: int | None = None,
        randomised: bool = True,
        **shared: Unpack[FitOptions],
    ) -> DTEResult:
        """Estimate the types and the distribution of the effect; see `mtereg.dte`."""
        check_choice("method", method, METHODS)
        columns, randomised = self._columns, check_flag("randomised", randomised)
        if columns.absorbed is not None and not randomised:
            raise OptionError(
                "absorb= needs a treatment that was randomised within its strata. With "
                "randomised=False, give the strata as covariates=."
            )
        given = checked_types(types, len(columns.experiments))
        plans = BinPlan.checked(bins, columns.variables)
        first_step, continuous = METHODS[method], given is None and types == "continuous"
        if not first_step.searches and (continuous or len(plans) > 1):
            raise OptionError(
                f'method="{method}" needs finite types in one dimension. Leave it out.'
            )
        if not (searches := first_step.searches and not continuous):
            closed_form = f'method="{method}", which has a closed form'
            refuse_unused(
                "to " + ('types="continuous"' if continuous else closed_form), starts=starts
            )
            starts = 1
        inference = Inference.checked(columns.whole.sampling, parallel_fit=searches, **shared)
        if continuous:
            fit = fit_continuous(columns, plans[0], randomised)
        else:
            count = _STARTS if starts is None else check_integer("starts", starts, 1)
            step = first_step(count, inference.seed)
            implied = plans[0].implied_types
            columns = net_of_strata(columns, given or (None if implied is None else (implied,)))
            fit = fit_finite(columns, given, plans, step, inference, randomised)
        if columns.compared < 1:
            people = f"the {columns.compared:.1%} of people in strata where the treatment varies"
            fit = replace(fit, facts=(("Effects for", people), *fit.facts))

        solved = solve_resamples(fit.solution.refit, fit.sampling, inference)
        estimator = Estimator(fit, inference, solved)
        law, (effects, compared, variance, own) = estimator.law(), headline(estimator)
        checks = [*outcome_notes(law, variance.kind), *cluster_notes(law, variance.kind), *own]
        if columns.absorbed is not None:
            checks += small_strata_notes(columns.experiments[0], columns.absorbed)
            checks += rounding_notes(columns.variables[0], columns.experiments[0], effects)
        notes = distinct([*columns.notes, *fit.notes, *checks])
        emit(notes)
        title = "Distribution of the effect"
        info = FitInfo(title, fit.label, columns.info, inference, variance, notes)
        return DTEResult(info, effects, estimator, compared)
