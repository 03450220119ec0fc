"""The model behind `lee_bounds`."""

from dataclasses import replace
from typing import Any, Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from mtereg.arrays import IntArray
from mtereg.design import Design, build_design
from mtereg.errors import DataError, DataWarning, MteregWarning, emit
from mtereg.formula import Layout
from mtereg.inference.options import Inference
from mtereg.keywords import DataOptions, FitOptions, with_shared_options
from mtereg.numerics.threads import one_thread
from mtereg.options import check_choice, check_integer, check_number, refuse_unused
from mtereg.propensity.folds import DEFAULT_FOLDS, FOLD_STREAM, assign_folds, content_order
from mtereg.report.info import FitInfo
from mtereg.selection.checks import dropped_notes, fit_notes
from mtereg.selection.estimator import Estimator, Sufficient
from mtereg.selection.result import LeeBoundsResult
from mtereg.selection.settings import (
    TreatmentType,
    choose_grid,
    classify,
    merge_levels,
    rule_of_thumb,
)
from mtereg.selection.solvers.cross_fitting import Fitter
from mtereg.selection.solvers.nuisance.lasso import Lasso
from mtereg.selection.solvers.nuisance.learners import Models
from mtereg.selection.solvers.sample import Sample
from mtereg.selection.targets.effects import headline

_LAYOUT = Layout(
    "lee_bounds",
    "y ~ d or y ~ d | x",
    min_parts=1,
    max_parts=2,
    treatment="numeric",
    roles=("Covariates",),
    optional_outcome=True,
)


class LeeBounds:
    """Lee bounds, parsed and built once for any number of fits.

    The arguments are those of `lee_bounds`, which documents them.

    Example:
        >>> import mtereg as mr
        >>> model = mr.LeeBounds("y ~ d", mr.simulate.selected_doses().data)
        >>> fits = {h: model.fit(grid=[0.2, 0.5, 0.8], bandwidth=h) for h in (0.05, 0.1)}
        >>> fits[0.1].sufficient
        (0.2,)
    """

    @with_shared_options
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        selected: Any = None,
        **shared: Unpack[DataOptions],
    ) -> None:
        design = build_design(
            formula,
            data,
            _LAYOUT if shared.get("treated") is None else replace(_LAYOUT, treatment="binary"),
            vectors={} if selected is None else {"selected": selected},
            **shared,
        )
        sample, notes = _selection(design)
        self._rows = np.argsort(sample.dose)
        sample = sample.take(self._rows)
        dose, self._levels = merge_levels(sample.dose)
        self._sample = replace(sample, dose=dose)
        self._notes = (*design.notes, *notes, *dropped_notes(design.info))
        self._index = design.index
        rule = selected if isinstance(selected, str) else "as given"
        if selected is None:
            rule = f"{design.info.outcome} is not missing"
        count = np.count_nonzero(sample.selected)
        role = ("Selected", f"{rule} ({count:,} rows, {count / sample.nobs:.1%})")
        self._info = replace(design.info, roles=(*design.info.roles, role))

    def __repr__(self) -> str:
        return f"LeeBounds({self._info.formula!r}, {self._info.nobs:,} rows)"

    @with_shared_options
    @one_thread()
    def fit(
        self,
        *,
        grid: ArrayLike | None = None,
        bandwidth: float | Literal["rule-of-thumb", "plug-in"] | None = None,
        sufficient: Sufficient | None = None,
        treatment_type: TreatmentType | None = None,
        nuisance: Literal["pooled", "lasso"] | Any = None,
        folds: int | None = None,
        **shared: Unpack[FitOptions],
    ) -> LeeBoundsResult:
        """Estimate the bounds; `lee_bounds` documents the options."""
        sample = self._sample
        adjusted = sample.covariates.shape[1] > 0
        inference = Inference.checked(
            sample.sampling,
            costly=not (nuisance is None or (isinstance(nuisance, str) and nuisance == "pooled")),
            parallel_fit=adjusted,
            **shared,
        )
        kind = classify(self._levels, sample.nobs, treatment_type)
        width = self._bandwidth(kind, bandwidth)
        doses, grid_notes = choose_grid(sample, self._levels, grid, width)
        fitter, order = None, None
        if adjusted:
            fitter = _fitter(
                nuisance,
                inference.vcov in ("bootstrap", "jackknife") or bool(np.ptp(sample.weights)),
            )
            count = DEFAULT_FOLDS if folds is None else check_integer("folds", folds, 2)
        else:
            refuse_unused("without covariates", nuisance=nuisance)
            count = 1 if folds is None else check_integer("folds", folds, 1)
        if count > 1:
            sample, order = _split(sample, count, width is None, inference.seed)
        plug_in = isinstance(bandwidth, str) and bandwidth == "plug-in"
        estimator = Estimator(
            sample, self._info.treatment, doses, width, plug_in, "auto", fitter, order, inference
        ).assuming("auto" if sufficient is None else sufficient)

        fit = estimator.estimate()
        notes = (*self._notes, *grid_notes, *fit_notes(estimator, fit))
        method = "Orthogonal" if adjusted else "Trimming"
        info = FitInfo(
            "Lee bounds on the effect", method, self._info, inference, fit.variance.label, notes
        )
        emit(notes)
        return LeeBoundsResult(
            info, headline(fit, kind), estimator, fit, kind, self._index, self._rows
        )

    def _bandwidth(self, kind: TreatmentType, bandwidth: object) -> float | None:
        if kind != "continuous":
            reason = f"to a {kind} treatment"
            if kind == "multivalued":
                reason += ' (treatment_type="continuous" would smooth over its values)'
            refuse_unused(reason, bandwidth=bandwidth)
            return None
        if isinstance(bandwidth, str):
            check_choice("bandwidth", bandwidth, ("rule-of-thumb", "plug-in"))
        elif bandwidth is not None:
            return check_number("bandwidth", bandwidth, 0)
        return rule_of_thumb(self._sample)


def _selection(design: Design) -> tuple[Sample, list[MteregWarning]]:
    """Who is selected. A missing outcome always means "not selected"."""
    name, notes = design.info.outcome, list[MteregWarning]()
    seen = ~np.isnan(design.outcome)
    if (given := design.vectors.get("selected")) is not None:
        other = given[(given != 0) & (given != 1)]
        if other.size:
            raise DataError(
                f"selected= must be 0 or 1 (False or True), but holds {other[0]:g}. Write a "
                f'condition, such as selected="{name} > 0".'
            )
        if lacking := np.count_nonzero((given == 1) & ~seen):
            text = f"{lacking:,} rows marked as selected have no {name}, and count as not selected."
            notes.append(DataWarning(text))
        seen &= given == 1
    if seen.all():
        text = (
            f"{name} is observed in every row, so the bounds collapse to means. Keep the rows "
            "whose outcome is missing in the data, and if a code such as 0 stands for missing, "
            f'say so with selected="{name} > 0".'
        )
        notes.append(DataWarning(text))
    outcome, covariates = np.where(seen, design.outcome, 0.0), design.covariates.values
    return Sample(design.treatment, seen.astype(float), outcome, covariates, design.sampling), notes


def _fitter(nuisance: object, weighted: bool) -> Fitter:
    if nuisance is None:
        return Models()
    if isinstance(nuisance, str):
        check_choice("nuisance", nuisance, ("pooled", "lasso"))
        return Lasso() if nuisance == "lasso" else Models()
    return Models.checked(nuisance, weighted)


def _split(sample: Sample, count: int, discrete: bool, seed: int) -> tuple[Sample, IntArray]:
    """The sample with folds balanced over selection and any levels, and its rows fold by fold."""
    outcome = np.where(sample.selected > 0, sample.outcome, -np.inf)
    order = content_order([sample.dose, outcome, sample.weights, *sample.covariates.T])
    strata = sample.selected
    if discrete:
        strata = strata + 2 * np.searchsorted(sample.dose, sample.dose)
    rng = np.random.default_rng([seed, FOLD_STREAM])
    folds = assign_folds(count, order, strata, sample.sampling, rng)
    return replace(sample, folds=folds), order[np.argsort(folds[order], kind="stable")]
