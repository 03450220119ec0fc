"""The rows that any of several outcomes uses, as one sample for their joint errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mtereg.arrays import BoolArray, IntArray
from mtereg.design.clusters import make_sampling, read_groupings
from mtereg.design.design import Design
from mtereg.design.evaluation.scope import Scope
from mtereg.design.rows import UsedRows
from mtereg.design.sources import all_rows
from mtereg.frames.table import Table
from mtereg.inference.sampling import Sampling
from mtereg.keywords import data_options


@dataclass(frozen=True, eq=False)
class Union:
    """Which rows of the data some design uses, and their clusters and strata, without weights."""

    rows: BoolArray
    sampling: Sampling

    @classmethod
    def of(cls, designs: Sequence[Design], data: Any, given: Mapping[str, Any]) -> "Union":
        """For designs that were built from these data with the `given` options."""
        rows: BoolArray = np.logical_or.reduce([used_rows(design) for design in designs])
        for design in designs:
            if design.nobs == rows.sum():
                return cls(rows, replace(design.sampling, weights=None))
        if not has_units(given):
            return cls(rows, Sampling(int(rows.sum())))
        options, table = data_options(given), Table(all_rows(designs[0].formula, data, given))
        scope = Scope(options["engine"], options["context"])
        ways = read_groupings("cluster", options["cluster"], table, scope)
        strata = read_groupings("strata", options["strata"], table, scope)
        return cls(rows, make_sampling(None, ways, strata, UsedRows(table, {}, "drop", rows))[0])

    def places(self, design: Design) -> IntArray:
        """Where a design's rows stand among these."""
        return np.flatnonzero(used_rows(design)[self.rows])


def has_units(options: Mapping[str, Any]) -> bool:
    """Whether there are clusters or strata, for which a union of unlike rows reads the data."""
    return options.get("cluster") is not None or options.get("strata") is not None


def used_rows(design: Design) -> BoolArray:
    """Whether the design uses each row of the data."""
    kept = design._origin.kept
    return np.ones(design.nobs, dtype=bool) if kept is None else kept
