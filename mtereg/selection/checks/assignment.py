"""Doubts about the comparison of two random groups, within strata and given covariates."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from mtereg.diagnostics.added_terms import AddedTerms
from mtereg.diagnostics.shifts import material_shift
from mtereg.diagnostics.thresholds import MANY_LEFT_OUT, MISFIT_LEVEL
from mtereg.errors import IdentificationError, IdentificationWarning, MteregWarning
from mtereg.selection.checks.data import POOR_OVERLAP
from mtereg.selection.fit import Fit
from mtereg.selection.solvers.reweighting import ReweightedTrimming

_PAIR = np.array([[0, 1]])


def assignment_notes(fit: Fit, singletons: int) -> Iterator[MteregWarning]:
    """Warnings if many people have no counterparts, or the chances of assignment are misfitted.

    `singletons` is the number of rows that were dropped for being alone in their strata.
    """
    if (solver := fit.estimator.reweighting) is None:
        return
    name, comparison = solver.assignment.name, solver.comparison
    compared = solver.sample.sampling.mean(1.0 * comparison.compared) / (
        1 + singletons / solver.sample.nobs
    )
    if (alone := 1 - compared) > MANY_LEFT_OUT:
        yield IdentificationWarning(
            f"{alone:.0%} of people are in strata where the {name} does not vary, so the bounds "
            "are for the others. Merge strata in which its chance was the same.",
            code="one-arm-covariates",
        )
    if (unsupported := comparison.unsupported.max()) > POOR_OVERLAP:
        yield IdentificationWarning(
            f"Overlap is poor: {unsupported:.0%} of people have covariates with which one value of "
            f"the {name} hardly occurs, so the bounds rest on a linear extrapolation and may miss "
            "the truth. Leave those people out with subset=.",
            code="poor-overlap",
        )
    if solver.assignment.n_covariates and fit.findings.informative:
        yield from _form_notes(fit, solver)


def _form_notes(fit: Fit, solver: ReweightedTrimming) -> Iterator[MteregWarning]:
    """A warning if dummies for some subgroups improve the logit, and move a bound."""
    assignment, sample, comparison = solver.assignment, solver.sample, solver.comparison
    groupings = [grouping for grouping in solver.groupings if grouping.term]
    if not groupings:
        return
    dummies = [g.codes == np.arange(1, len(g.labels))[:, None] for g in groupings]
    terms = {f"{j} {k}": row for j, rows in enumerate(dummies) for k, row in enumerate(rows)}
    variances = np.maximum(comparison.chances * (1 - comparison.chances), 1e-8)
    added = AddedTerms(
        (assignment.groups - comparison.chances) / variances,
        assignment.controls.dense.T,
        terms,
        variances * np.maximum(comparison.compared, 1e-12),
        sample.sampling,
        assignment.controls.without_dense(),
    )
    tests = [added.test([f"{j} {k}" for k in range(len(own))]) for j, own in enumerate(dummies)]
    p_values = np.nan_to_num([test.p_value for test in tests], nan=1)
    if p_values[best := int(p_values.argmin())] > MISFIT_LEVEL / len(tests):
        return
    wider = replace(sample, covariates=np.hstack([sample.covariates, dummies[best].T]))
    try:
        other = replace(solver, sample=wider).solve(
            fit.windows, sample.sampling, fit.estimator.rule
        )
    except IdentificationError:
        change = "leaves nothing to compare"
    else:
        bounds = replace(fit.effect_bounds(_PAIR), index=pd.Index(["lower bound", "upper bound"]))
        if (shift := material_shift(bounds, fit.effect_matrix(_PAIR)[:, 0] @ other.values)) is None:
            return
        change = shift.describe(about=True)
    yield IdentificationWarning(
        f"The chance of the {assignment.name} is not a logit in the covariates as they are written "
        f"(p = {p_values[best]:.2g}), and allowing for that {change}. Add "
        f"{groupings[best].term} to the covariates.",
        code="first-stage-form",
    )
