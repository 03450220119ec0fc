"""Doubts about the assumptions on selection and take-up."""

from collections.abc import Iterator

import numpy as np

from mtereg.errors import IdentificationWarning, MteregWarning
from mtereg.selection.display import sufficient_label
from mtereg.selection.fit import Fit
from mtereg.selection.solvers.rules import TIE
from mtereg.selection.solvers.solution import LOWER, SELECTION, UPPER
from mtereg.selection.solvers.subgroups import t_to_normal

_WEAK_SHARE = 3.0  # a t ratio of the bounds' denominator; about that of a first-stage F of 10
_WEAK_OFFER = 4.0  # a t ratio of take-up, which is a first-stage F of 16
_ABOVE_ONE = 0.01  # where nearly all are selected, adjusted rates can pass one by a little
_REJECTED = 3.0  # the three-sigma rule, for the failure of an assumption


def zero_share_notes(fit: Fit) -> Iterator[MteregWarning]:
    """A warning if nobody is known to be always observed."""
    if not fit.findings.informative:
        cure = "Use fewer covariates, or a grid= of doses at which more outcomes are observed"
        yield IdentificationWarning(
            "The bounds are uninformative: the selection rates at the sufficient doses leave an "
            "always-observed share of zero. "
            f"{'Use a smaller set in sufficient=' if fit.findings.is_set else cure}.",
            code="uninformative-bounds",
        )


def assumption_notes(fit: Fit) -> Iterator[MteregWarning]:
    """The warnings on informative bounds that depend on the sufficient dose or set."""
    if not fit.findings.informative:
        return
    estimator, error = fit.estimator, fit.estimates.std_errors[-1]
    if fit.share > 1 + _ABOVE_ONE and estimator.solver.fits_models:
        yield IdentificationWarning(
            f"The always-observed share is estimated at {fit.share:.3f}, which is impossible: a "
            "few rows have very large weights, so the bounds cannot be trusted. See overlap(), and "
            "use fewer covariates, or keep grid= to doses with more data.",
            code="impossible-selection",
        )
    elif fit.share < _WEAK_SHARE * error:
        yield IdentificationWarning(
            f"The always-observed share, {fit.share:.3f}, cannot be told from zero given its "
            f"standard error of {error:.3f}, so the intervals may be too short.",
            code="few-always-observed",
        )
    contradicted = fit.windows.doses[fit.curves[SELECTION] < fit.share - TIE]
    if estimator.rule.given and contradicted.size:
        yield IdentificationWarning(
            f"At dose {estimator.labels.listing(contradicted)}, fewer people are selected than "
            "sufficient= implies are always observed, so nothing is trimmed there. Unless that is "
            "noise (see selection_curve()), the assumption fails and the bounds are too narrow.",
            code="sufficient-dose",
        )
    yield from _rejection_notes(fit)
    if estimator.solver.fits_models and fit.findings.is_set:
        observed = estimator.sample.observed_outcomes
        if fit.curves[LOWER].min() < observed.min() or fit.curves[UPPER].max() > observed.max():
            yield IdentificationWarning(
                "With covariates, the bounds under a sufficient set are valid but not sharp, and "
                "here they pass the range of the observed outcomes. If the dose is random, the "
                "fit without covariates gives sharp bounds.",
                code="uninformative-bounds",
            )
    yield from crossing_notes(fit)


def crossing_notes(fit: Fit) -> Iterator[MteregWarning]:
    """A warning if the lower bound exceeds the upper anywhere."""
    cause = "The data cannot tell the selection rate there from the always-observed share"
    if fit.estimator.rule.must_vary:
        cause = 'The personal sufficient doses are too noisy; sufficient="auto" guards against that'
    if fit.crossed.size:
        yield IdentificationWarning(
            f"The lower bound exceeds the upper at {len(fit.crossed)} of {len(fit.windows.doses)} "
            f"doses ({fit.estimator.labels.listing(fit.crossed)}). {cause}. The estimates are "
            "shown as they are, and their intervals are widened to cover both.",
            code="crossed-bounds",
        )


def complier_notes(fit: Fit) -> Iterator[MteregWarning]:
    """A warning if the instrument is weak, or plainly moves selection by itself."""
    if fit.estimator.complier_share is None:
        return
    (share, error), rates = fit.estimator.complier_share, fit.at([SELECTION], np.arange(2))
    if share < _WEAK_OFFER * error:
        yield IdentificationWarning(
            f"The instrument is weak: it raises take-up by {share:.3f} (std. err. {error:.3f}), so "
            "the intervals may be too short. Bound the effect of the instrument instead: y ~ z.",
            code="weak-instruments",
        )
    elif (over := rates.values - rates.widened(_REJECTED) * rates.std_errors > 1 + TIE).any():
        yield IdentificationWarning(
            f"The compliers' selection rate is {rates.values[over.argmax()]:.3f} when "
            f"{('untreated', 'treated')[over.argmax()]}, which is impossible. The instrument "
            "changes who is observed by itself, or is not random, so the bounds may miss the "
            "truth. If it is random, bound its own effect: y ~ z.",
            code="impossible-selection",
        )


def _rejection_notes(fit: Fit) -> Iterator[MteregWarning]:
    """A warning if, for some people, another dose has less selection than their sufficient one."""
    estimator, (gap, error) = fit.estimator, fit.findings.common_dose_gap or (0.0, 0.0)
    start = f"The data reject that dose {sufficient_label(fit)} is sufficient for everybody"
    cure = 'Use sufficient="auto"'
    degrees = max(estimator.sample.sampling.effective_clusters() - 1, 1)
    if t_to_normal(gap / (error + TIE), degrees) > _REJECTED:
        yield IdentificationWarning(
            f"{start}: doses by person lower the always-observed share by {gap:.3f} (std. err. "
            f"{error:.3f}), so these bounds may miss the truth. {cure}.",
            code="sufficient-dose",
        )
    elif (found := fit.findings.violation) is not None:
        if estimator.reweighting is not None:
            cure = "Bound the effect apart for those people and for the others, with subset="
        elif estimator.rule.may_vary:
            start = "The model of selection misses a change in the direction of the effect"
            cure = f"Add {found.term} to the covariates" if found.term else 'Try nuisance="cells"'
            cure += ", or give flexible learners in nuisance="
        yield IdentificationWarning(
            f"{start}: where {found.label}, the selection rate at dose "
            f"{estimator.labels.label(estimator.grid[found.position])} is {found.gap:.3f} (std. "
            f"err. {found.error:.3f}) below that at the dose taken as sufficient, so the bounds "
            f"may miss the truth. {cure}.",
            code="sufficient-dose",
        )
