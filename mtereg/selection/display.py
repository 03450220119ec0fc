"""The summary of `lee_bounds`."""

from typing import Any

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray
from mtereg.report.summary import Fact, Footer, Section
from mtereg.selection.estimator import Estimator
from mtereg.selection.fit import Fit
from mtereg.selection.solvers.labels import dose_label

_SUMMARY_DOSES = 5  # the grid's ends and quartiles


def dose_index(estimator: Estimator, doses: FloatArray) -> pd.Index:
    """The doses as the index of a user's frame."""
    return pd.Index(estimator.labels.values(doses), name=estimator.treatment)


def sufficient_shares(fit: Fit) -> pd.Series:
    """The weighted share of people for whom each dose of the grid is sufficient."""
    estimator, by_person = fit.estimator, fit.findings.by_person
    shares = np.zeros(len(estimator.grid))
    if by_person is None:
        shares[list(fit.findings.sufficient)] = 1
    else:
        shares = np.bincount(by_person, estimator.sample.weights, len(shares)) / len(by_person)
    return pd.Series(shares, dose_index(estimator, estimator.grid), name="share")


def sufficient_label(fit: Fit) -> str:
    """The sufficient dose or set in a few words."""
    doses = fit.estimator.grid[list(fit.findings.sufficient)]
    if len(doses) == len(fit.estimator.grid):
        return "all doses"
    return fit.estimator.labels.listing(doses) if doses.size else "by person"


def sections(
    estimator: Estimator, effects: pd.DataFrame, curve: pd.DataFrame, detail: bool
) -> list[Section]:
    """The effects, and the bounds at some doses."""
    curve = curve.drop(columns=["lower_se", "upper_se"])
    people = "always-observed compliers" if estimator.for_compliers else "the always observed"
    note = f"For {people}; Imbens-Manski intervals."
    if estimator.treatment_type == "continuous" and len(curve) > _SUMMARY_DOSES + 2 and not detail:
        note += f" curve() has all {len(curve)} doses."
        curve = curve.iloc[np.linspace(0, len(curve) - 1, _SUMMARY_DOSES).astype(int)]
    curve = curve.rename(index=_printed, columns={"selection_rate": "Selected"})
    whom = "always-observed compliers" if estimator.for_compliers else "always observed"
    effects = effects.rename(index={name: f"{name}: {whom}" for name in ("ATE", "LATE")})
    return [Section("Effect", effects), Section("Mean at dose", curve, note)]


def _printed(dose: Any) -> str:
    return dose if isinstance(dose, str) else dose_label(dose)


def footer(fit: Fit) -> Footer:
    """A table's rows on selection and smoothing."""
    estimator = fit.estimator
    rows: Footer = {
        "Always-observed share": fit.share,
        "Sufficient dose": sufficient_label(fit),
    }
    if estimator.complier_share is not None:
        rows["Complier share"] = estimator.complier_share[0]
    if (bandwidth := estimator.bandwidth) is not None:
        rule = bandwidth.plug_in
        rows["Bandwidth"] = bandwidth.common or (rule.name if rule else "by dose")
    if fit.crossed.size:
        rows["Doses with crossed bounds"] = len(fit.crossed)
    return rows


def facts(fit: Fit) -> list[Fact]:
    """The summary's lines on the doses, the assumption on selection and the diagnostics."""
    estimator, widths = fit.estimator, fit.windows.radii
    grid, kind = estimator.grid, estimator.treatment_type
    doses = f"{kind}, {len(grid)} from {dose_label(grid[0])} to {dose_label(grid[-1])}"
    if kind == "binary":
        doses = f"binary, {dose_label(grid[0])} (untreated) and {dose_label(grid[1])} (treated)"
    if estimator.labels.shown:
        doses = f"{len(grid)} arms: {estimator.labels.listing(grid, 20)}"
    method = estimator.solver.label
    if (folds := estimator.sample.folds) is not None:
        method += f"; cross-fitted in {folds.max() + 1} folds"
    lines = [("Method", method), ("Doses", doses)]
    if (bandwidth := estimator.bandwidth) is not None:
        width = f"{widths[0]:.4g}"
        if bandwidth.common is None:
            words = bandwidth.plug_in.words if bandwidth.plug_in else "given by dose"
            width = f"{widths.min():.4g} to {widths.max():.4g}, {words}"
        lines.append(("Bandwidth", f"{width} (Epanechnikov)"))
    lines.append(("Sufficient", _assumption(fit)))
    error = fit.estimates.std_errors[-1]
    share = f"{'at least ' * fit.findings.is_set}{fit.share:.1%} "
    share += "of compliers " * estimator.for_compliers + "always observed"
    if estimator.complier_share is not None:
        lines.append(("Compliers", f"{estimator.complier_share[0]:.1%} of people"))
    if (solver := estimator.reweighting) is not None and not solver.comparison.compared.all():
        kept = estimator.sample.sampling.mean(1.0 * solver.comparison.compared)
        text = f"the {kept:.1%} of people in strata where the {solver.assignment.name} varies"
        lines.append(("Effects for", text))
    if error > 0 and fit.findings.informative:
        share += f" (std. err. {error:.1%})"
    if fit.findings.common_share is not None:
        share += f"; {fit.findings.common_share:.1%} with a common dose"
    lines.append(("Share", share))
    if (overlap := fit.findings.overlap) is not None and estimator.solver.fits_models:
        worst = int(overlap.effective_rows.argmin())
        text = (
            f"at least {overlap.effective_rows[worst]:,.0f} effective rows (dose "
            f"{estimator.labels.label(grid[worst])}); at most "
            f"{overlap.unsupported.max():.1%} unsupported"
        )
        lines.append(("Overlap", text))
    return lines


def _assumption(fit: Fit) -> str:
    """The summary's words for the sufficient dose or set."""
    estimator, findings, label = fit.estimator, fit.findings, sufficient_label(fit)
    if findings.is_set:
        method = "conservative Frechet bounds" if estimator.solver.fits_models else "Frechet bound"
        if len(findings.sufficient) == len(estimator.grid):
            return f"all doses, so selection is unrestricted ({method})"
        return f"the set {label} ({method})"
    if findings.by_person is None:
        text = f"dose {label} ({'given' if estimator.rule.given else 'estimated'})"
        if estimator.treatment_type == "binary":
            text += (
                f": treatment never {'raises' if findings.sufficient[0] else 'lowers'} selection"
            )
        if (
            estimator.sample.covariates.shape[1]
            and estimator.rule.compares
            and estimator.reweighting is None
        ):
            text += "; doses by person gave no lower share"
        return text
    shares = sufficient_shares(fit).sort_values(ascending=False, kind="stable")
    shares = shares[shares > 0]
    parts = [f"{_printed(dose)} for {share:.0%}" for dose, share in shares.iloc[:3].items()]
    if len(shares) > 3:
        parts.append(f"others for {shares.iloc[3:].sum():.0%}")
    return "by person: " + ", ".join(parts)
