"""Always-takers, compliers and never-takers: their shares and their means.

Everything follows from the means of W D(z) and W (1 - D(z)) at a low and a high value z of the
instruments, where W is one, the outcome or a covariate (Imbens and Rubin, 1997; Abadie, 2003).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd

from mtereg.arrays import BoolArray, FloatArray
from mtereg.errors import MteregWarning
from mtereg.inference.estimates import Estimates
from mtereg.inference.options import Inference
from mtereg.inference.sampling import Resample, Sampling
from mtereg.inference.variance import estimate_variance
from mtereg.marginal.plan import Plan
from mtereg.marginal.solvers.sample import Rows, Sample
from mtereg.marginal.targets.direct import Values, overlap_notes, poor_overlap_notes
from mtereg.marginal.targets.doubly_robust import Tilt

ALWAYS, COMPLIERS, NEVER = "Always-takers", "Compliers", "Never-takers"

_NOBODY = 1e-7  # a smaller share of a type is rounding error
_NO_ERROR = 1e-3  # a standard error below this share of one row's pull on a mean is rounding error


@dataclass(frozen=True, eq=False)
class Sums:
    """Sums by value (low, high), arm and variable W, with their influence values by block.

    Each value's sums are means but for a common factor.

    Attributes:
        rows: The rows behind them.
        is_local: Whether they hold at a cutoff or under weights of their own, where the
            variables' plain means do not.
        extrapolated: The share of the rows at whose controls a value is too rare to be weighted.
    """

    values: FloatArray
    influence: Callable[[], Callable[[Rows], FloatArray]]
    rows: BoolArray
    is_local: bool = False
    extrapolated: float = 0.0


class Comparison(Protocol):
    """A way to estimate the Sums of some variables (rows)."""

    def __call__(self, sample: Sample, variables: FloatArray) -> Sums: ...


@dataclass(frozen=True, eq=False)
class WithoutCurves:
    """The means of each variable times each arm's indicator, as `late` compares the outcome's."""

    values: Values
    tilt: Tilt = Tilt.EVERYONE

    def __call__(self, sample: Sample, variables: FloatArray) -> Sums:
        compared = self.values.on(sample)
        means = compared.means(variables, self.tilt, by_arm=True)

        def influence() -> Callable[[Rows], FloatArray]:
            values = means.influence().reshape(-1, variables.shape[1])
            return lambda rows: values[:, rows.span]

        is_local = compared.is_local or self.tilt is not Tilt.EVERYONE
        return Sums(means.values.ravel(), influence, compared.rows, is_local, means.extrapolated)


def describe_types(
    plan: Plan, comparison: Comparison, covariates: Mapping[str, FloatArray], inference: Inference
) -> tuple[Estimates, tuple[MteregWarning, ...]]:
    """The share of each type, its mean outcomes and its mean covariates, and any warnings."""
    sample, outcome = plan.sample, plan.design.outcome
    variables = np.vstack([np.ones(len(outcome)), outcome, *covariates.values()])
    centres = np.r_[0, np.average(variables[1:], axis=1, weights=sample.weight_vector())]
    variables -= centres[:, None]

    def estimate(sample: Sample) -> tuple[Sums, FloatArray]:
        sums = comparison(sample, variables)
        everyone = variables @ (sample.weight_vector() * sums.rows) / len(outcome)
        return sums, np.r_[sums.values, _pooled(sums.values) if sums.is_local else everyone]

    sums, moments = estimate(sample)
    values = _by_type(moments, centres)
    defined = np.isfinite(values)

    def analytic() -> FloatArray:
        # The estimates are rational in the moments, so a complex step gives exact derivatives.
        steps = moments + 1e-30j * np.eye(len(moments))
        jacobian = np.array([_by_type(step, centres).imag * 1e30 for step in steps]).T
        jacobian[~defined] = 0
        evaluate = sums.influence()

        def influence(span: slice) -> FloatArray:
            own = evaluate(Rows(sample, span))
            everyone = _pooled(own) if sums.is_local else variables[:, span] * sums.rows[span]
            return (jacobian @ np.vstack([own, everyone])).T

        return sample.sampling.covariance(influence)

    def refit(sampling: Sampling) -> FloatArray:
        return _by_type(estimate(plan.resampled(sampling))[1], centres) + offset

    offset: FloatArray = np.zeros(())
    if inference.kind.deletes_clusters and sample.leave_out is not None:
        # A deletion leaves out no folds, so it is measured from an estimate that is made alike.
        nothing = Resample(0, np.zeros(len(outcome), dtype=bool))
        offset = values - refit(replace(sample.sampling, resample=nothing))
    variance = estimate_variance(values, sample.sampling, inference, analytic=analytic, refit=refit)
    everyone = (ALWAYS, COMPLIERS, NEVER)
    labels = [
        *(("Share", kind) for kind in everyone),
        *(("Y(1)", kind) for kind in everyone[:2]),
        *(("Y(0)", kind) for kind in everyone[1:]),
        *((name, kind) for name in covariates for kind in everyone),
    ]
    index = pd.MultiIndex.from_tuples(labels, names=["variable", "type"])
    notes = (
        *overlap_notes(sample.sampling.count(sums.rows), sample),
        *poor_overlap_notes({"types": sums.extrapolated}),
        *variance.notes,
    )
    # What the request fixes, or all of a type's rows share, has a variance of zero: that shows
    # no precision, as one more row could differ.
    estimates, spreads = variance.estimates(index, values), variables.std(axis=1)
    scales = np.r_[np.ones(3), np.full(4, spreads[1]), np.repeat(spreads[2:], 3)]
    fixed = (estimates.std_errors < _NO_ERROR * scales / sample.sampling.size) | (scales == 0)
    return estimates.without_errors(fixed), notes


def _pooled(sums: FloatArray) -> FloatArray:
    """Sums by value, arm and variable (the first axis), added up for each variable."""
    return np.sum(np.split(sums, 4), axis=0)


def _by_type(moments: FloatArray, centres: FloatArray) -> FloatArray:
    """The estimates, from the Sums followed by the sums of the variables over everyone."""
    count = len(centres)
    sums, everyone = moments[:-count].reshape(2, 2, count), moments[-count:] / moments[-count]
    low, high = sums / sums[:, :, 0].sum(axis=1)[:, None, None]
    always, never = low[1], high[0]

    def mean(total: FloatArray) -> FloatArray:
        return total / total[0] + centres if abs(total[0]) > _NOBODY else total * np.nan

    types = (always, everyone - always - never, never)
    shares = [total[0] * (abs(total[0]) > _NOBODY) for total in types]
    outcomes = [mean(total)[1] for total in (always, high[1] - always, low[0] - never, never)]
    return np.r_[shares, outcomes, np.array([mean(total)[2:] for total in types]).T.ravel()]
