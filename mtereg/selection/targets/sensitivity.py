"""The same bounds under weaker and weaker assumptions on selection."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from mtereg.errors import OptionError, emit
from mtereg.selection.checks import assumption_notes
from mtereg.selection.display import sufficient_label
from mtereg.selection.estimator import Estimator, Sufficient
from mtereg.selection.fit import Fit


def refit_under(
    estimator: Estimator, fit: Fit, sets: Iterable[Sufficient] | None
) -> dict[str, tuple[Estimator, Fit]]:
    """The estimator and its estimates under each sufficient dose or set, by label.

    By default these are the fit's single dose, then the nested sets of two and three that add
    the ends of the grid and its middle, and for a discrete treatment all its doses.
    """
    variants = []
    if sets is None:
        single = (estimator, fit)
        if len(fit.findings.sufficient) > 1:
            estimated = replace(estimator, rule="auto")
            single = (estimated, estimated.estimate())
        variants.append(single)
        sets = _nested_sets(*single)
    elif isinstance(sets, str) or not isinstance(sets, Iterable):
        raise OptionError(
            f"sets must be a list of doses or sets, such as [0, [0, 1]], not {sets!r}."
        )
    for sufficient in sets:
        variant = estimator.assuming(sufficient)
        same = variant.rule == estimator.rule and len(variant.grid) == len(estimator.grid)
        variants.append((variant, fit if same else variant.estimate()))
    if not variants:
        raise OptionError("sets must hold at least one dose or set of doses.")
    labelled: dict[str, tuple[Estimator, Fit]] = {}
    for variant, result in variants:
        label = sufficient_label(variant, result)
        if result is not fit:
            notes = assumption_notes(variant, result)
            emit(type(note)(f"Sufficient: {label}. {note}") for note in notes)
        while label in labelled:
            label += " (again)" if isinstance(variant.rule, tuple) else f" ({variant.rule})"
        labelled[label] = variant, result
    return labelled


def _nested_sets(estimator: Estimator, fit: Fit) -> list[Sufficient]:
    last = len(estimator.grid) - 1
    start = fit.findings.sufficient or (0,)
    ends = (last, 0) if start[0] <= last / 2 else (0, last)
    order = np.array(list(dict.fromkeys([*start, *ends, last // 2])))
    doses = estimator.labels.values(estimator.grid[order])
    sets: list[Sufficient] = [doses[:size] for size in (2, 3) if size <= len(order)]
    return [*sets, "all"] if estimator.bandwidth is None and last > 2 else sets
