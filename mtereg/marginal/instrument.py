"""What the instruments offer at given covariates: how many scores, and whether any is 0 or 1."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mtereg.arrays import BoolArray, FloatArray, IntArray
from mtereg.formula import Block, Design
from mtereg.formula.source import listing

MANY = 64  # more values than any curve has parameters
FEW_ROWS = 10
_FIRST_ROWS = 2_000  # enough to see that a continuous instrument has many values


def first_stage_keys(design: Design) -> list[str]:
    """The blocks of a Design that make up the first stage, side by side."""
    if "first_stage" in design.parts:
        return ["first_stage"]
    return [*level_keys(design), "instruments"]


def level_keys(design: Design) -> list[str]:
    """The blocks that shift the outcome."""
    return ["covariates", *(["common"] if "common" in design.parts else [])]


def excluded_variables(design: Design) -> list[str]:
    """The data columns that enter the first stage and not the outcome."""
    direct = {name for key in level_keys(design) for name in design.block(key).variables}
    return [n for n in design.block(first_stage_keys(design)[-1]).variables if n not in direct]


def value_table(
    design: Design, changes: Mapping[str, Any] | None = None, rows: slice = slice(None)
) -> FloatArray:
    """The first stage's columns that hold instruments, after any changes to those.

    Covariates are held at one row's values, so that `z + x:z` has as many values as z.
    """
    excluded = set(excluded_variables(design))
    if not excluded:  # a function of a covariate, as at a threshold
        return design.instruments[0].values[rows]
    key = first_stage_keys(design)[-1]
    block = design.block(key)
    sources = [set(variables) for variables in block.column_variables]
    columns = [j for j, names in enumerate(sources) if names & excluded]
    held = dict(changes or {})
    if mixed := [j for j in columns if sources[j] - excluded]:
        row = int(np.abs(block.values[:, mixed]).sum(axis=1).argmax())
        held |= {name: design.variable(name)[row] for j in mixed for name in sources[j] - excluded}
    return (design.rebuild(key, held, rows) if held else block.values[rows])[:, columns]


def value_codes(design: Design) -> IntArray | None:
    """A code for each row's value of the instruments, or None if there are MANY."""
    if _codes(value_table(design, rows=slice(_FIRST_ROWS)).T) is None:
        return None
    return _codes(value_table(design).T)


def _codes(columns: Iterable[FloatArray]) -> IntArray | None:
    codes: IntArray = np.zeros(1, dtype=int)
    for column in columns:
        own, values = pd.factorize(column)
        codes, joint = pd.factorize(codes * len(values) + own)
        if len(joint) >= MANY:
            return None
    return codes


@dataclass(frozen=True, eq=False)
class Instrument:
    """The values of the instruments, as far as they identify a curve.

    Attributes:
        codes: Each row's value, or None if there are MANY.
        certain: The rows whose treatment is certain.
        decided: Those of them for which other values of the instruments would leave it open.
    """

    codes: IntArray | None
    treatment: FloatArray
    certain: BoolArray
    decided: BoolArray

    @cached_property
    def open_values(self) -> int:
        """How many values leave the treatment open; a few stray rows do not make one."""
        if self.codes is None:
            return MANY
        counts = np.sort(np.bincount(self.codes[~self.certain]))
        common = np.count_nonzero(counts.cumsum() >= FEW_ROWS)
        return int(max(common, min(np.count_nonzero(counts), 2 - self.decided.any())))

    @cached_property
    def decides(self) -> tuple[bool, bool]:
        """Whether some value gives a score of 0, and whether one gives a score of 1."""
        rows = self.decided
        if self.codes is not None:
            rows = rows & (np.bincount(self.codes, ~self.certain) == 0)[self.codes]
        arms = self.treatment[rows]
        return bool((arms == 0).any()), bool((arms == 1).any())

    @property
    def values(self) -> int:
        """The number of scores at given covariates."""
        return self.open_values + sum(self.decides)

    def arm_values(self, arm: int) -> int:
        """The number of scores at which the untreated (0) or the treated (1) are seen."""
        return self.open_values + self.decides[arm]


def describe_rows(design: Design, keys: Iterable[str], rows: BoolArray) -> str:
    """Words such as "offer is 0" for rows that the blocks' columns set apart."""
    found, left = [], rows.copy()
    for block in map(design.block, keys):
        for name, values in _categories(design, block):
            codes, labels = pd.factorize(values, sort=values.dtype != object)
            whole = (np.bincount(codes, ~rows) == 0) & (np.bincount(codes, left) > 0)
            if whole.any():
                texts = [f"{v:.12g}" if isinstance(v, float) else v for v in labels[whole]]
                found.append(f"{name} is {listing(texts, 4)}")
                left &= ~whole[codes]
    if left.any():
        found.append(f"{'other ' if found else ''}terms of the first stage decide it")
    return ", or ".join(found)


def _categories(design: Design, block: Block) -> Iterable[tuple[str, Any]]:
    """Each factor of a block, and each other column that has two values."""
    seen = set()
    for name, column, variables in zip(
        block.names, block.values.T, block.column_variables, strict=True
    ):
        if len(variables) == 1 and name.endswith("]"):
            if variables in seen:
                continue
            seen.add(variables)
            values = design.variable(variables[0])
            if 2 * len(pd.unique(values)) <= len(values):
                yield variables[0], values
                continue
        if len(pd.unique(column)) == 2:
            yield name, column
