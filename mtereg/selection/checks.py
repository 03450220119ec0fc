"""What to warn about: a doubtful assumption on selection, and data too thin, lumpy or smoothed."""

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.design.info import SampleInfo
from mtereg.errors import (
    DataWarning,
    ExtrapolationWarning,
    IdentificationWarning,
    InferenceWarning,
    MteregWarning,
)
from mtereg.selection.display import sufficient_label
from mtereg.selection.estimator import Estimator
from mtereg.selection.fit import Fit
from mtereg.selection.solvers.sample import Sample
from mtereg.selection.solvers.solution import LOWER, SELECTION, TIE, UPPER
from mtereg.selection.solvers.windows import Windows, dose_label, dose_list

_WEAK_SHARE = 3.0  # standard errors from zero
_REJECTED = 3.0  # standard errors by which personal doses must lower the share
_FEW_OUTCOMES = 20
_MANY_DROPPED = 0.05
_POOR_OVERLAP = 0.05
_BEYOND_DATA = 0.25  # bandwidths
_ATTENUATED = 0.7  # the share of the grid's span that its end windows must keep between them
_MASS, _STANDS_OUT = 0.1, 3  # a mass point's share of rows, and its multiple of any other value's


def fit_notes(estimator: Estimator, fit: Fit) -> list[MteregWarning]:
    """Every warning that the estimates call for."""
    notes = [*fit.variance.notes, *data_notes(estimator, fit)]
    if not fit.findings.informative:
        cure = "Use fewer covariates, or a grid= of doses at which more outcomes are observed"
        if len(fit.findings.sufficient) > 1:
            cure = "Use a smaller set in sufficient="
        text = (
            "The bounds are uninformative: the selection rates at the sufficient doses leave an "
            f"always-observed share of zero. {cure}."
        )
        notes.append(IdentificationWarning(text))
    return [*notes, *assumption_notes(estimator, fit)]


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
                f"At dose {dose_list(contradicted)}, fewer people are selected than sufficient= "
                "implies are always observed, so nothing is trimmed there. Unless that is noise "
                "(see selection_curve()), the assumption fails and the bounds are too narrow."
            )
            notes.append(IdentificationWarning(text))
    if (overstated := fit.findings.overstated) is not None:
        gap, error = overstated
        if gap > _REJECTED * error + TIE:
            text = (
                f"The data reject that dose {sufficient_label(estimator, fit)} is sufficient for "
                f"everybody: doses by person lower the always-observed share by {gap:.3f} (std. "
                f'err. {error:.3f}), so these bounds may miss the truth. Use sufficient="auto".'
            )
            notes.append(IdentificationWarning(text))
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
        f"doses ({dose_list(fit.crossed)}). {cause}. The estimates are shown as they are, and "
        "their intervals are widened to cover both."
    )
    return [IdentificationWarning(text)]


def dropped_notes(info: SampleInfo) -> list[MteregWarning]:
    """A warning if many rows were lost: that is selection too, and the bounds ignore it."""
    causes = dict(info.dropped)
    lost = info.n_dropped - causes.pop("zero weight", 0)
    if lost <= _MANY_DROPPED * (info.nobs + lost):
        return []
    text = (
        f"{lost:,} rows ({lost / (info.nobs + lost):.0%}) are dropped for missing values, mostly "
        f"of {max(causes, key=causes.__getitem__)}. The bounds allow only for a missing outcome, "
        "and may miss the truth if these rows are more often unselected. Fill the values, with "
        "a dummy for a filled covariate."
    )
    return [DataWarning(text)]


def data_notes(estimator: Estimator, fit: Fit) -> list[MteregWarning]:
    """The warnings on the data behind each dose."""
    sample, windows = estimator.sample, fit.windows
    doses, dose = windows.doses, sample.dose
    notes: list[MteregWarning] = []
    if (few := doses[_independent_outcomes(sample, windows) < _FEW_OUTCOMES - 1e-9]).size:
        units = "outcomes" if sample.sampling.clusters is None else "clusters"
        if sample.sampling.clusters is not None or sample.sampling.weights is not None:
            units = f"effective {units}"
        text = f"Fewer than {_FEW_OUTCOMES} {units} inform dose {dose_list(few)}, so the "
        notes.append(InferenceWarning(text + "intervals there may be too short."))
    margin = _BEYOND_DATA * windows.reach
    beyond = doses[(doses < dose[0] - margin) | (doses > dose[-1] + margin)]
    if beyond.size:
        text = (
            f"Dose {dose_list(beyond)} lies beyond the data ({dose_label(dose[0])} to "
            f"{dose_label(dose[-1])}), so its bounds describe the nearest observed doses."
        )
        notes.append(ExtrapolationWarning(text))
    if windows.bandwidths is not None:
        notes += [*_attenuation_notes(sample, windows), *_mass_point_notes(sample, windows)]
    overlap = fit.findings.overlap
    if overlap is not None and overlap.unsupported.max() > _POOR_OVERLAP:
        poor = doses[overlap.unsupported > _POOR_OVERLAP]
        text = (
            f"Overlap is poor at dose {dose_list(poor)}: up to {overlap.unsupported.max():.0%} of "
            "people have covariates with which such a dose hardly occurs. Their bounds rest on "
            "the fitted models, and the intervals may be too short. See overlap()."
        )
        notes.append(ExtrapolationWarning(text))
    return notes


def _independent_outcomes(sample: Sample, windows: Windows) -> FloatArray:
    """Kish's number of selected rows, or of their clusters, in each window."""
    weights, clusters = sample.weights * sample.selected, sample.sampling.clusters
    counts = []
    for rows in windows.spans(sample.dose):
        totals = weights[rows] if clusters is None else np.bincount(clusters[rows], weights[rows])
        counts.append(totals.sum() ** 2 / (totals @ totals))
    return np.array(counts)


def _attenuation_notes(sample: Sample, windows: Windows) -> list[MteregWarning]:
    """A warning if the windows at the grid's two ends hold much the same doses."""
    spans, weights, means = windows.spans(sample.dose), sample.weights, []
    for end in (0, windows.size - 1):
        dose = sample.dose[spans[end]]
        local = weights[spans[end]] * windows.column(dose, end)
        means.append(float(local @ dose / local.sum()))
    first, last = windows.grid[[0, -1]]
    if means[1] - means[0] >= _ATTENUATED * (last - first):
        return []
    text = (
        f"The bandwidth, {windows.reach.max():.4g}, is too wide for the grid: the rows behind "
        f"doses {dose_label(first)} and {dose_label(last)} have mean doses of "
        f"{dose_label(means[0])} and {dose_label(means[1])}, so effects are pulled towards zero. "
        f"Lower bandwidth=, and look for outlying doses (they run from "
        f"{dose_label(sample.dose[0])} to {dose_label(sample.dose[-1])})."
    )
    return [InferenceWarning(text)]


def _mass_point_notes(sample: Sample, windows: Windows) -> list[MteregWarning]:
    """A warning if a window mixes a mass point, such as a control group, with other doses."""
    dose = sample.dose
    starts = np.flatnonzero(np.append(True, dose[1:] > dose[:-1]))
    counts = np.diff(starts, append=len(dose))
    largest = int(counts.argmax())
    start, count = starts[largest], counts[largest]
    if count < max(_MASS * len(dose), _STANDS_OUT * np.delete(counts, largest).max(initial=0)):
        return []
    spans = windows.spans(dose)
    mixed = windows.doses[[s.start <= start < s.stop and s.stop - s.start > count for s in spans]]
    if not mixed.size:
        return []
    text = (
        f"{count / len(dose):.0%} of rows have the dose {dose_label(dose[start])}, and the bounds "
        f"at dose {dose_list(mixed)} mix them with their neighbours. If the outcome or selection "
        "jumps there, as it may for a control group, keep grid= a bandwidth away from it or cut "
        "the dose into levels."
    )
    return [InferenceWarning(text)]
