"""The model for the distribution of individual treatment effects."""

from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd

from mtereg.design import build_design
from mtereg.distribution.checks.estimates import heavy_tail_notes, range_notes
from mtereg.distribution.checks.misfit import misfit_notes
from mtereg.distribution.checks.types import Diagnostics, search_notes, too_few_types
from mtereg.distribution.estimator import Estimator
from mtereg.distribution.result import DTEResult
from mtereg.distribution.settings import MOST_BINS, BinPlan, Bins, Variable
from mtereg.distribution.solvers.cells import Experiment
from mtereg.distribution.solvers.mixture import FirstStep, Method, ordered_law
from mtereg.distribution.targets import estimands
from mtereg.distribution.targets.profiles import profile_frame
from mtereg.distribution.targets.rank import CLEAR_REJECTION, SIZE, RankEvidence, rank_evidence
from mtereg.errors import (
    DataError,
    DataWarning,
    MteregWarning,
    OptionError,
    emit,
)
from mtereg.formula import Layout
from mtereg.inference.options import Inference
from mtereg.keywords import DataOptions, FitOptions, with_shared_options
from mtereg.numerics.threads import one_thread
from mtereg.options import check_choice, check_integer, refuse_unused
from mtereg.report.info import FitInfo

_LAYOUT = Layout(
    "dte",
    "outcome ~ treatment | outcome-side proxy | treatment-side proxy",
    roles=("Outcome-side proxy", "Treatment-side proxy"),
    proxies=True,
)
_STARTS = 10
_MOST_TYPES = 10


class DTE:
    """The distribution of Y(1) - Y(0) from `y ~ d | x | z`, built once for several fits.

    See `mtereg.dte` for the model and for the arguments of this class and of `fit`.
    """

    @with_shared_options
    def __init__(
        self,
        formula: str,
        data: Any,
        **shared: Unpack[DataOptions],
    ) -> None:
        design = build_design(
            formula,
            data,
            _LAYOUT,
            **shared,
        )
        proxies = (design.covariates, design.instruments[0])
        self._sample, self._notes = design.info, design.notes
        self._variables = (
            Variable(design.info.outcome),
            *(Variable(b.names[0], b.levels and tuple(map(str, b.levels))) for b in proxies),
        )
        if self._variables[1].name == self._variables[2].name:
            raise DataError(
                f"{self._variables[1].name} is given as both proxies. They must be separate "
                "measures of the type, with independent errors."
            )
        columns = [block.values[:, 0] for block in proxies]
        for variable, column in zip(self._variables[1:], columns, strict=True):
            if np.array_equal(column, design.outcome):
                raise DataError(
                    f"The proxy {variable.name} is the outcome itself. A proxy must be a separate "
                    "measure of the type, such as an earlier or later value of the outcome."
                )
        self._experiment = Experiment.of(
            design.outcome, design.treatment, columns[0], columns[1], design.sampling
        )
        if self._experiment.proxies_coincide():
            text = (
                f"{self._variables[1].name} and {self._variables[2].name} rank the rows alike, so "
                "they are one measure and the types are just its bins. Unless it is the type "
                "itself, use two measures with independent errors."
            )
            self._notes = (*self._notes, DataWarning(text))

    def __repr__(self) -> str:
        return f"DTE({self._sample.formula!r}, {self._sample.nobs:,} rows)"

    def choose_types(self, *, bins: int | None = None) -> pd.DataFrame:
        """Evidence on the number of types, which is the rank of P(x | d, z).

        Args:
            bins: Even bins of each proxy. The default is from 4 to 8, by the number of rows.

        Returns:
            A row for each number of types: that eigenvalue, Ahn and Horenstein's (2013)
            eigenvalue and growth ratios, Kleibergen and Paap's (2006) test of that many types
            against more, and the rules that choose the row.
        """
        count = None if bins is None else check_integer("bins", bins, 2, MOST_BINS)
        return rank_evidence(self._experiment, count).frame()

    @with_shared_options
    @one_thread()
    def fit(
        self,
        *,
        types: int | Literal["auto"] = "auto",
        bins: Bins = None,
        method: Method = "nmf",
        starts: int | None = None,
        **shared: Unpack[FitOptions],
    ) -> DTEResult:
        """Estimate the types and the distribution of the effect; see `mtereg.dte`."""
        check_choice("method", method, ("nmf", "evd"))
        inference = Inference.checked(
            self._experiment.sampling,
            parallel_fit=method == "nmf",
            **shared,
        )
        if method == "evd":
            refuse_unused('to method="evd", which has a closed form', starts=starts)
            starts = 1
        count = _STARTS if starts is None else check_integer("starts", starts, 1)
        first_step = FirstStep(method, count, inference.seed)
        experiment, plan = self._experiment, BinPlan.checked(bins, self._variables)
        evidence = rank_evidence(experiment)
        number, reason, notes = _number_of_types(types, plan, evidence)
        cuts, bin_notes = plan.cuts(experiment, number)

        cells = experiment.cells(cuts)
        found = first_step.solve(
            cells.table(experiment.sampling), inference.n_jobs, inference.progress
        )
        law, found = ordered_law(experiment.outcome, cells, experiment.sampling, found)
        estimator = Estimator(law, first_step, found.factors, inference)
        if inference.vcov == "bootstrap":
            estimator = estimator.with_draws_solved()
        effects, variance = estimator.estimate(estimands.headline, pd.Index(estimands.HEADLINE))
        diagnostics = Diagnostics.of(law, found, first_step)

        notes = [*self._notes, *bin_notes, *notes, *diagnostics.notes()]
        notes += [*misfit_notes([experiment], number), *heavy_tail_notes(law)]
        notes += [*search_notes(found, first_step), *range_notes(effects, law), *variance.notes]
        title, label = "Distribution of the effect", f"{method.upper()}, {number} types"
        result = DTEResult(
            FitInfo(title, label, self._sample, inference, variance.label, tuple(notes)),
            effects,
            estimator,
            diagnostics,
            evidence,
            profile_frame(found.factors, law.bin_shares, experiment, cuts, self._variables),
            tuple(variable.name for variable in self._variables),
            reason,
            0 if variance.draws is None else len(variance.draws.failures),
        )
        emit(notes)
        return result


def _number_of_types(
    types: object, plan: BinPlan, evidence: RankEvidence
) -> tuple[int, str, list[MteregWarning]]:
    """The number of types, the summary's words for where it came from, and any warning."""
    if not isinstance(types, str):
        number = check_integer("types", types, 2, _MOST_TYPES)
        return number, "as given", too_few_types(number, evidence, CLEAR_REJECTION)
    if types != "auto":
        raise OptionError(f'types must be "auto" or a whole number, not {types!r}.')
    if plan.implied_types is not None:
        number = check_integer("The number of bins of z", plan.implied_types, 2, _MOST_TYPES)
        reason = "one for each bin of the treatment-side proxy"
        return number, reason, too_few_types(number, evidence, CLEAR_REJECTION)
    if len(evidence.tests) < 2:
        return 2, "", []  # a constant proxy, which the bins refuse by name
    number = evidence.chosen()
    rules = ", ".join(f"{rule} {choice}" for rule, choice in evidence.choices().items())
    reason = f"chosen from the data ({rules})"
    if number < len(evidence.tests):
        return number, reason, []
    reason += "; the proxies' bins cannot show more"
    return number, reason, too_few_types(number, evidence, SIZE)
