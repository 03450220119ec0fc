"""Finitely many types, in one or two dimensions and within any covariate cells."""

import math
from dataclasses import dataclass, replace
from functools import reduce

import pandas as pd

from mtereg.distribution.checks.misfit import misfit_notes
from mtereg.distribution.checks.types import (
    WEAK_SINGULAR_VALUE,
    Diagnostics,
    small_cell_notes,
    too_few_types,
)
from mtereg.distribution.columns import Columns, CovariateCell
from mtereg.distribution.first_stage.net import evidence_on_types
from mtereg.distribution.fit import TypeFit
from mtereg.distribution.settings import MAX_TYPES, BinPlan
from mtereg.distribution.solvers.cells import Cells, Cuts, Experiment
from mtereg.distribution.solvers.classes import TypeGrid
from mtereg.distribution.solvers.finite import CellTypes
from mtereg.distribution.solvers.first_step import FirstStep
from mtereg.distribution.solvers.solution import Solution
from mtereg.distribution.targets.profiles import profile_frame
from mtereg.distribution.targets.rank import CLEAR_REJECTION, TEST_SIZE, RankEvidence
from mtereg.errors import IdentificationError, MteregWarning
from mtereg.inference.options import Inference
from mtereg.options import check_integer


def fit_finite(
    columns: Columns,
    given: tuple[int, ...] | None,
    plans: list[BinPlan],
    first_step: FirstStep,
    inference: Inference,
    randomised: bool,
) -> TypeFit:
    """Fit the `given` number of types in each dimension, or choose it."""
    rows, evidence = columns.by_cell, evidence_on_types(columns)
    types, reason, too_few = _number_of_types(given, plans, evidence)
    fits = []
    for cell in rows.cells:
        try:
            fits.append(_CellFit.of(cell, types, plans, first_step, inference))
        except IdentificationError as error:
            if not cell.name:
                raise
            raise IdentificationError(f"In the cell {cell.name}: {error}") from None
    found = Diagnostics.pooled([fit.diagnostics for fit in fits], randomised)
    notes = [*(note for fit in fits for note in fit.notes), *too_few, *found.notes()]
    notes += small_cell_notes(len(fits), rows.sampling.nobs)
    if len(types) == 1:
        notes += misfit_notes([cell.experiments[0] for cell in rows.cells], types[0], bool(too_few))

    diagnostics = {"smallest_singular_value": found.smallest_singular_value}
    names = ("singular_untreated", "singular_treated", "singular_outcome_proxy")
    diagnostics |= zip(names, found.singular_values, strict=True)
    method, count, profiles = first_step.label, " x ".join(map(str, types)), fits[0].profiles
    if first_step.searches:
        diagnostics["agreeing_starts"] = found.agreeing_starts
        method += f"; {found.agreeing_starts} of {first_step.starts} starts agree"
    if len(fits) > 1:
        method = f"{method}; fitted in each of {len(fits)} covariate cells"
        keys = [cell.name for cell in rows.cells]
        profiles = pd.concat([fit.profiles for fit in fits], keys=keys, names=["cell"])
    strength = f"{found.smallest_singular_value:.3f} (weak below {WEAK_SINGULAR_VALUE:g})"
    facts = {
        "Method": method,
        "Types": f"{count}, {reason}",
        "Net of strata": ", ".join(v.name for v in columns.variables if v.is_net),
        "Bins": plans[0].describe(fits[0].cuts[0], *zip(plans[1:], fits[0].cuts[1:], strict=True)),
        "Identification": f"smallest singular value {strength}",
    }
    return TypeFit(
        Solution(rows.outcome, tuple(fit.types for fit in fits)),
        rows.sampling,
        columns.variables,
        randomised,
        types[0] if len(types) == 1 else types,
        f"{first_step.name}, {count} types",
        tuple(fact for fact in facts.items() if fact[1]),
        diagnostics,
        found.falsification,
        tuple(notes),
        evidence,
        profiles,
    )


@dataclass(frozen=True, eq=False)
class _CellFit:
    """The types of one covariate cell, with their bins, checks and warnings."""

    types: CellTypes
    cuts: tuple[Cuts, ...]
    diagnostics: Diagnostics
    profiles: pd.DataFrame
    notes: list[MteregWarning]

    @classmethod
    def of(
        cls,
        cell: CovariateCell,
        types: tuple[int, ...],
        plans: list[BinPlan],
        first_step: FirstStep,
        inference: Inference,
    ) -> "_CellFit":
        experiments, first = cell.experiments, cell.experiments[0]
        cuts, notes = zip(
            *map(BinPlan.cuts, plans, experiments, types, [math.prod(types)] * 2), strict=True
        )
        cells = reduce(Cells.crossed, map(Experiment.cells, experiments, cuts))
        if len(types) > 1:
            grid = TypeGrid(types, tuple(len(part.outcome_proxy) + 1 for part in cuts))
            first_step = replace(first_step, grid=grid)
        table = cells.table(first.sampling)
        if not table.sum(axis=(1, 2)).all():
            raise IdentificationError(
                "A combination of the two treatment-side proxies' bins is empty in an arm, so they "
                "do not show two dimensions. Use one proxy on each side, or fewer types."
            )
        found = first_step.solve(table, inference.n_jobs, inference.progress)
        ranges = first.outcome_proxy.ranges(cuts[0].outcome_proxy)
        fitted = CellTypes(first.outcome, cell.places, cells, ranges, first_step, found.factors)
        if len(types) == 1:
            fitted = fitted.ordered(first.sampling)
        variables = [plan.variables for plan in plans]
        profiles = profile_frame(fitted.factors, table, experiments, cuts, variables)
        diagnostics = Diagnostics.of(cell.name, fitted, first.sampling, found, profiles.columns)
        return cls(fitted, cuts, diagnostics, profiles, [note for part in notes for note in part])


def _number_of_types(
    given: tuple[int, ...] | None, plans: list[BinPlan], evidence: tuple[RankEvidence, ...]
) -> tuple[tuple[int, ...], str, list[MteregWarning]]:
    """The types in each dimension, the summary's words for where they came from, any warning."""
    reason, size = "as given", CLEAR_REJECTION
    if given is None and plans[0].implied_types is not None:
        given = (check_integer("The number of bins of z", plans[0].implied_types, 2, MAX_TYPES),)
        reason = "one for each bin of the treatment-side proxy"
    elif given is None:
        if len(evidence[0].tests) < 2:
            return (2,), "", []  # a constant proxy, which the bins refuse by name
        given = (evidence[0].chosen(),)
        rules = ", ".join(f"{rule} {choice}" for rule, choice in evidence[0].choices().items())
        reason = f"chosen from the data ({rules})"
        if given[0] < len(evidence[0].tests):
            return given, reason, []
        reason, size = f"{reason}; the proxies' bins cannot show more", TEST_SIZE
    places = [f" behind {p.variables[1].name} and {p.variables[2].name}" for p in plans]
    notes = map(too_few_types, given, evidence, [size] * 2, places if len(plans) > 1 else [""])
    return given, reason, [note for part in notes for note in part]
