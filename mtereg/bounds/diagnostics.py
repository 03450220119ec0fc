"""What a user must be told about a fit: its warnings, and the summary's lines."""

import numpy as np
import pandas as pd

from mtereg.bounds.data_checks import data_notes
from mtereg.bounds.grid import TreatmentType
from mtereg.bounds.problem import Estimated, Problem
from mtereg.bounds.solution import LOWER, SELECTION, TIE, UPPER
from mtereg.bounds.windows import dose_label, dose_list
from mtereg.errors import IdentificationWarning, MteregWarning

_WEAK_SHARE = 3.0  # standard errors from zero
_REJECTED = 3.0  # standard errors by which personal doses must lower the share


def fit_notes(problem: Problem, fit: Estimated) -> list[MteregWarning]:
    """Every warning that the estimates call for."""
    notes = [*fit.variance.notes, *data_notes(problem, fit)]
    if not fit.findings.informative:
        cure = "Use fewer covariates, or a grid= of doses at which more outcomes are observed"
        if len(fit.findings.sufficient) > 1:
            cure = "Use a smaller set in sufficient="
        text = (
            "The bounds are uninformative: the selection rates at the sufficient doses leave an "
            f"always-observed share of zero. {cure}."
        )
        notes.append(IdentificationWarning(text))
    return [*notes, *assumption_notes(problem, fit)]


def assumption_notes(problem: Problem, fit: Estimated) -> list[MteregWarning]:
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
    if isinstance(problem.rule, tuple):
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
                f"The data reject that dose {sufficient_label(problem, fit)} is sufficient for "
                f"everybody: doses by person lower the always-observed share by {gap:.3f} (std. "
                f'err. {error:.3f}), so these bounds may miss the truth. Use sufficient="auto".'
            )
            notes.append(IdentificationWarning(text))
    if problem.fitter is not None and len(fit.findings.sufficient) > 1:
        seen = problem.sample.outcome[problem.sample.selected > 0]
        if fit.curves[LOWER].min() < seen.min() or fit.curves[UPPER].max() > seen.max():
            text = (
                "With covariates, the bounds under a sufficient set are valid but not sharp, and "
                "here they pass the range of the observed outcomes. If the dose is random, the "
                "fit without covariates gives sharp bounds."
            )
            notes.append(IdentificationWarning(text))
    return [*notes, *crossing_notes(problem, fit)]


def crossing_notes(problem: Problem, fit: Estimated) -> list[MteregWarning]:
    """A warning if the lower bound exceeds the upper anywhere."""
    if not fit.crossed.size:
        return []
    cause = "The data cannot tell the selection rate there from the always-observed share"
    if problem.rule == "individual":
        cause = 'The personal sufficient doses are too noisy; sufficient="auto" guards against that'
    text = (
        f"The lower bound exceeds the upper at {len(fit.crossed)} of {len(fit.windows.doses)} "
        f"doses ({dose_list(fit.crossed)}). {cause}. The estimates are shown as they are, and "
        "their intervals are widened to cover both."
    )
    return [IdentificationWarning(text)]


def sufficient_shares(problem: Problem, fit: Estimated) -> pd.Series:
    """The weighted share of people for whom each dose of the grid is sufficient."""
    shares, personal = np.zeros(len(problem.grid)), fit.findings.personal
    if personal is None:
        shares[list(fit.findings.sufficient)] = 1
    else:
        shares = np.bincount(personal, problem.sample.weights, len(shares)) / len(personal)
    return pd.Series(shares, pd.Index(problem.grid, name=problem.treatment), name="share")


def sufficient_label(problem: Problem, fit: Estimated) -> str:
    """The sufficient dose or set in a few words."""
    doses = problem.grid[list(fit.findings.sufficient)]
    if len(doses) == len(problem.grid):
        return "all doses"
    return dose_list(doses) if doses.size else "by person"


def facts(problem: Problem, fit: Estimated, kind: TreatmentType) -> list[tuple[str, str]]:
    """The summary's lines on the doses, the assumption on selection and the diagnostics."""
    grid, widths = problem.grid, fit.windows.bandwidths
    doses = f"{kind}, {len(grid)} from {dose_label(grid[0])} to {dose_label(grid[-1])}"
    if kind == "binary":
        doses = f"binary, {dose_label(grid[0])} (untreated) and {dose_label(grid[1])} (treated)"
    method = "Trimming" if problem.fitter is None else f"Orthogonal; {problem.fitter.label}"
    if (folds := problem.sample.folds) is not None:
        method += f"; cross-fitted in {folds.max() + 1} folds"
    lines = [("Method", method), ("Doses", doses)]
    if widths is not None:
        width = f"{widths[0]:.4g}"
        if problem.plug_in:
            width = f"{widths.min():.4g} to {widths.max():.4g}, undersmoothed plug-in"
        lines.append(("Bandwidth", f"{width} (Epanechnikov)"))
    lines.append(("Sufficient", _assumption(problem, fit, kind)))
    error = fit.estimates.std_errors[-1]
    share = f"{'at least ' * (len(fit.findings.sufficient) > 1)}{fit.share:.1%} always observed"
    if error > 0 and fit.findings.informative:
        share += f" (std. err. {error:.1%})"
    if fit.findings.common_share is not None:
        share += f"; {fit.findings.common_share:.1%} with a common dose"
    lines.append(("Share", share))
    if (overlap := fit.findings.overlap) is not None:
        worst = int(overlap.effective_rows.argmin())
        text = (
            f"at least {overlap.effective_rows[worst]:,.0f} effective rows (dose "
            f"{dose_label(grid[worst])}); at most {overlap.unsupported.max():.1%} unsupported"
        )
        lines.append(("Overlap", text))
    return lines


def _assumption(problem: Problem, fit: Estimated, kind: TreatmentType) -> str:
    findings, label = fit.findings, sufficient_label(problem, fit)
    if len(findings.sufficient) > 1:
        method = "Frechet bound" if problem.fitter is None else "conservative Frechet bounds"
        if label == "all doses":
            return f"all doses, so selection is unrestricted ({method})"
        return f"the set {label} ({method})"
    if findings.personal is None:
        text = f"dose {label} ({'given' if isinstance(problem.rule, tuple) else 'estimated'})"
        if kind == "binary":
            text += (
                f": treatment never {'raises' if findings.sufficient[0] else 'lowers'} selection"
            )
        if problem.fitter is not None and problem.rule == "auto":
            text += "; doses by person gave no lower share"
        return text
    shares = sufficient_shares(problem, fit).sort_values(ascending=False, kind="stable")
    shares = shares[shares > 0]
    parts = [
        f"{dose_label(dose)} for {share:.0%}"
        for dose, share in zip(shares.index[:3], shares, strict=False)
    ]
    if len(shares) > 3:
        parts.append(f"others for {shares.iloc[3:].sum():.0%}")
    return "by person: " + ", ".join(parts)
