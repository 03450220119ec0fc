"""The columns net of the absorbed strata's effects, in which finite types are then found."""

from dataclasses import replace

import numpy as np

from mtereg.arrays import IntArray
from mtereg.distribution.checks.strata import unexplained_notes
from mtereg.distribution.columns import Columns
from mtereg.distribution.settings import MAX_TYPES
from mtereg.distribution.solvers.strata import StratumEffects, without_shift
from mtereg.distribution.targets.rank import RankEvidence, rank_evidence


def evidence_on_types(columns: Columns, bins: int | None = None) -> tuple[RankEvidence, ...]:
    """The rank tests and eigenvalue ratios for each dimension of the type."""
    by_dimension = zip(*(cell.experiments for cell in columns.by_cell.cells), strict=True)
    return tuple(rank_evidence(experiments, bins) for experiments in by_dimension)


def net_of_strata(columns: Columns, types: tuple[int, ...] | None) -> Columns:
    """The columns without the strata's effects within these `types`; as they are without strata.

    If the types are not given, their number grows until the net proxies show no more.
    """
    if (strata := columns.absorbed) is None:
        return columns
    if types is not None:
        return _net(columns, strata, types)
    for count in range(2, MAX_TYPES + 1):
        net = _net(columns, strata, (count,) * len(columns.experiments))
        if not any(evidence.shows_more_than(count) for evidence in evidence_on_types(net)):
            break
    return net


def _net(columns: Columns, strata: IntArray, types: tuple[int, ...]) -> Columns:
    cells = np.empty(len(strata), dtype=int)
    for number, cell in enumerate(columns.by_cell.cells):
        cells[cell.rows] = number
    effects = StratumEffects.of(columns.experiments, strata, cells, types)
    # A factor's codes name its levels, however many there are.
    shifts = [
        None if v.levels else s for v, s in zip(columns.variables, effects.shifts, strict=True)
    ]
    pairs = zip(columns.values, shifts, strict=True)
    net = columns.with_values([v if s is None else without_shift(v, s) for v, s in pairs])
    shifted = zip(columns.variables, shifts, strict=True)
    variables = tuple(replace(variable, is_net=shift is not None) for variable, shift in shifted)
    notes = (*columns.notes, *unexplained_notes(columns.experiments[0], strata, effects))
    return replace(net, variables=variables, notes=notes)
