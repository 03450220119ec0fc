"""Doubts about the assumptions on selection and take-up."""

import numpy as np

from mtereg.errors import (
    IdentificationWarning,
    MteregWarning,
)
from mtereg.selection.display import sufficient_label
from mtereg.selection.estimator import Estimator
from mtereg.selection.fit import Fit
from mtereg.selection.solvers.solution import LOWER, SELECTION, TIE, UPPER
from mtereg.selection.solvers.subgroups import normal_scale

_WEAK_SHARE, _WEAK_OFFER = 3.0, 4.0  # standard errors from zero
_REJECTED = 3.0  # standard errors by which an assumption must fail


def assumption_notes(estimator: Estimator, fit: Fit) -> list[MteregWarning]:
    """The warnings on informative bounds that depend on the sufficient dose or set."""
    notes: list[MteregWarning] = []
    if not fit.findings.informative:
        return notes
    error = fit.estimates.std_errors[-1]
    if fit.share < _WEAK_SHARE * error:
        text = (
            f"The always-observed share, {fit.share:.3f}, is close to zero given its standard "
            f"error of {error:.3f}, so the intervals may be too short."
        )
        notes.append(IdentificationWarning(text))
    if isinstance(estimator.rule, tuple):
        contradicted = fit.windows.doses[fit.curves[SELECTION] < fit.share - TIE]
        if contradicted.size:
            text = (
                f"At dose {estimator.labels.listing(contradicted)}, fewer people are selected "
                "than sufficient= implies are always observed, so nothing is trimmed there. Unless "
                "that is noise (see selection_curve()), the assumption fails and the bounds are "
                "too narrow."
            )
            notes.append(IdentificationWarning(text))
    notes += _rejection_notes(estimator, fit)
    if estimator.fitter is not None and len(fit.findings.sufficient) > 1:
        seen = estimator.sample.outcome[estimator.sample.selected > 0]
        if fit.curves[LOWER].min() < seen.min() or fit.curves[UPPER].max() > seen.max():
            text = (
                "With covariates, the bounds under a sufficient set are valid but not sharp, and "
                "here they pass the range of the observed outcomes. If the dose is random, the "
                "fit without covariates gives sharp bounds."
            )
            notes.append(IdentificationWarning(text))
    return [*notes, *crossing_notes(estimator, fit)]


def crossing_notes(estimator: Estimator, fit: Fit) -> list[MteregWarning]:
    """A warning if the lower bound exceeds the upper anywhere."""
    if not fit.crossed.size:
        return []
    cause = "The data cannot tell the selection rate there from the always-observed share"
    if estimator.rule == "individual":
        cause = 'The personal sufficient doses are too noisy; sufficient="auto" guards against that'
    text = (
        f"The lower bound exceeds the upper at {len(fit.crossed)} of {len(fit.windows.doses)} "
        f"doses ({estimator.labels.listing(fit.crossed)}). {cause}. The estimates are shown as "
        "they are, and their intervals are widened to cover both."
    )
    return [IdentificationWarning(text)]


def complier_notes(estimator: Estimator, fit: Fit) -> list[MteregWarning]:
    """A warning if the instrument is weak, or plainly moves selection by itself."""
    if estimator.offers is None:
        return []
    share, error = estimator.offers.take_up()
    if share < _WEAK_OFFER * error:
        text = (
            f"The instrument is weak: it raises take-up by {share:.3f} (std. err. {error:.3f}), so "
            "the intervals may be too short. Bound the effect of the instrument instead: y ~ z."
        )
        return [IdentificationWarning(text)]
    rates = fit.at([SELECTION], np.arange(2))
    if not (over := rates.values - rates.widened(_REJECTED) * rates.std_errors > 1 + TIE).any():
        return []
    text = (
        f"The compliers' selection rate is {rates.values[over.argmax()]:.3f} when "
        f"{('untreated', 'treated')[over.argmax()]}, which is impossible. The instrument changes "
        "who is observed by itself, or is not random, so the bounds may miss the truth. If it is "
        "random, bound its own effect: y ~ z."
    )
    return [IdentificationWarning(text)]


def _rejection_notes(estimator: Estimator, fit: Fit) -> list[MteregWarning]:
    """A warning if, for some people, another dose has less selection than their sufficient one."""
    assumed = estimator.rule not in ("auto", "individual")
    start = (
        f"The data reject that dose {sufficient_label(estimator, fit)} is sufficient for everybody"
    )
    if (overstated := fit.findings.overstated) is not None:
        gap, error = overstated
        degrees = max(estimator.sample.sampling.effective_clusters() - 1, 1)
        if normal_scale(gap / (error + TIE), degrees) > _REJECTED:
            text = (
                f"{start}: doses by person lower the always-observed share by {gap:.3f} (std. "
                f'err. {error:.3f}), so these bounds may miss the truth. Use sufficient="auto".'
            )
            return [IdentificationWarning(text)]
    if (found := fit.findings.contradiction) is None:
        return []
    cure = 'Use sufficient="auto"'
    if not assumed:
        start = "The model of selection misses a change in the direction of the effect"
        cure = f"Add {found.term} to the covariates" if found.term else 'Try nuisance="cells"'
        cure += ", or give flexible learners in nuisance="
    text = (
        f"{start}: where {found.label}, the selection rate at dose "
        f"{estimator.labels.label(estimator.grid[found.position])} is {found.gap:.3f} (std. err. "
        f"{found.error:.3f}) below that at the dose taken as sufficient, so the bounds may miss "
        f"the truth. {cure}."
    )
    return [IdentificationWarning(text)]
