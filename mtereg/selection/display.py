"""The summary of `lee_bounds`."""

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray
from mtereg.report.summary import Section
from mtereg.selection.estimator import Estimator
from mtereg.selection.fit import Fit
from mtereg.selection.settings import TreatmentType
from mtereg.selection.solvers.labels import dose_label

_SUMMARY_DOSES = 5


def method_name(estimator: Estimator) -> str:
    if estimator.offers is not None:
        return "Compliers"
    return "Cells" if estimator.cells else "Orthogonal" if estimator.fitter else "Trimming"


def dose_index(estimator: Estimator, doses: FloatArray) -> pd.Index:
    return pd.Index(estimator.labels.values(doses), name=estimator.treatment)


def sufficient_shares(estimator: Estimator, fit: Fit) -> pd.Series:
    """The weighted share of people for whom each dose of the grid is sufficient."""
    shares, personal = np.zeros(len(estimator.grid)), fit.findings.personal
    if personal is None:
        shares[list(fit.findings.sufficient)] = 1
    else:
        shares = np.bincount(personal, estimator.sample.weights, len(shares)) / len(personal)
    return pd.Series(shares, dose_index(estimator, estimator.grid), name="share")


def sufficient_label(estimator: Estimator, fit: Fit) -> str:
    """The sufficient dose or set in a few words."""
    doses = estimator.grid[list(fit.findings.sufficient)]
    if len(doses) == len(estimator.grid):
        return "all doses"
    return estimator.labels.listing(doses) if doses.size else "by person"


def sections(
    effects: pd.DataFrame, curve: pd.DataFrame, kind: TreatmentType, compliers: bool
) -> list[Section]:
    """The effects, and the bounds at some doses."""
    curve = curve.drop(columns=["lower_se", "upper_se"])
    people = "always-observed compliers" if compliers else "the always observed"
    note = f"For {people}; Imbens-Manski intervals."
    if kind == "continuous" and len(curve) > _SUMMARY_DOSES + 2:
        note += f" curve() has all {len(curve)} doses."
        curve = curve.iloc[np.linspace(0, len(curve) - 1, _SUMMARY_DOSES).astype(int)]
    curve = curve.rename(index=_printed, columns={"selection_rate": "Selected"})
    return [Section("Effect", effects), Section("Mean at dose", curve, note)]


def _printed(dose: float | str) -> str:
    return dose if isinstance(dose, str) else dose_label(dose)


def footer(estimator: Estimator, fit: Fit, share: float) -> dict[str, str | float | int]:
    """A table's rows on selection and smoothing."""
    rows: dict[str, str | float | int] = {
        "Always-observed share": share,
        "Sufficient dose": sufficient_label(estimator, fit),
    }
    if estimator.offers is not None:
        rows["Complier share"] = estimator.offers.take_up()[0]
    if estimator.bandwidth is not None:
        rows["Bandwidth"] = "plug-in" if estimator.plug_in else estimator.bandwidth
    if fit.crossed.size:
        rows["Doses with crossed bounds"] = len(fit.crossed)
    return rows


def facts(estimator: Estimator, fit: Fit, kind: TreatmentType) -> list[tuple[str, str]]:
    """The summary's lines on the doses, the assumption on selection and the diagnostics."""
    grid, widths = estimator.grid, fit.windows.bandwidths
    doses = f"{kind}, {len(grid)} from {dose_label(grid[0])} to {dose_label(grid[-1])}"
    if kind == "binary":
        doses = f"binary, {dose_label(grid[0])} (untreated) and {dose_label(grid[1])} (treated)"
    if estimator.labels.shown:
        doses = f"{len(grid)} arms: {estimator.labels.listing(grid, 20)}"
    method = "Trimming" if estimator.fitter is None else f"Orthogonal; {estimator.fitter.label}"
    if estimator.cells is not None:
        counts = estimator.table.counts
        method += f" within {len(counts):,} cells, with at least {counts.min():,} outcomes an arm"
    if estimator.offers is not None:
        method += " of the compliers' outcomes"
    if (folds := estimator.sample.folds) is not None:
        method += f"; cross-fitted in {folds.max() + 1} folds"
    lines = [("Method", method), ("Doses", doses)]
    if widths is not None:
        width = f"{widths[0]:.4g}"
        if estimator.plug_in:
            width = f"{widths.min():.4g} to {widths.max():.4g}, undersmoothed plug-in"
        lines.append(("Bandwidth", f"{width} (Epanechnikov)"))
    lines.append(("Sufficient", _assumption(estimator, fit, kind)))
    error = fit.estimates.std_errors[-1]
    share = f"{'at least ' * (len(fit.findings.sufficient) > 1)}{fit.share:.1%} "
    share += "of compliers " * (estimator.offers is not None) + "always observed"
    if estimator.offers is not None:
        lines.append(("Compliers", f"{estimator.offers.take_up()[0]:.1%} of people"))
    if error > 0 and fit.findings.informative:
        share += f" (std. err. {error:.1%})"
    if fit.findings.common_share is not None:
        share += f"; {fit.findings.common_share:.1%} with a common dose"
    lines.append(("Share", share))
    if (overlap := fit.findings.overlap) is not None and estimator.cells is None:
        worst = int(overlap.effective_rows.argmin())
        text = (
            f"at least {overlap.effective_rows[worst]:,.0f} effective rows (dose "
            f"{estimator.labels.label(grid[worst])}); at most "
            f"{overlap.unsupported.max():.1%} unsupported"
        )
        lines.append(("Overlap", text))
    return lines


def _assumption(estimator: Estimator, fit: Fit, kind: TreatmentType) -> str:
    findings, label = fit.findings, sufficient_label(estimator, fit)
    if len(findings.sufficient) > 1:
        method = "Frechet bound" if estimator.fitter is None else "conservative Frechet bounds"
        if label == "all doses":
            return f"all doses, so selection is unrestricted ({method})"
        return f"the set {label} ({method})"
    if findings.personal is None:
        text = f"dose {label} ({'given' if isinstance(estimator.rule, tuple) else 'estimated'})"
        if kind == "binary":
            text += (
                f": treatment never {'raises' if findings.sufficient[0] else 'lowers'} selection"
            )
        if estimator.adjusted and estimator.rule == "auto":
            text += "; doses by person gave no lower share"
        return text
    shares = sufficient_shares(estimator, fit).sort_values(ascending=False, kind="stable")
    shares = shares[shares > 0]
    parts = [
        f"{_printed(dose)} for {share:.0%}"
        for dose, share in zip(shares.index[:3], shares, strict=False)
    ]
    if len(shares) > 3:
        parts.append(f"others for {shares.iloc[3:].sum():.0%}")
    return "by person: " + ", ".join(parts)
