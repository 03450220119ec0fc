"""From a Design to the solvers' regressors, the instruments' values and the usable rows."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mtereg.arrays import BoolArray, FloatArray, IntArray
from mtereg.design import Block, Design
from mtereg.marginal.solvers.instrument import MANY, Instrument
from mtereg.marginal.solvers.sample import Columns
from mtereg.numerics.regressors import Regressors
from mtereg.numerics.spans import RowSpan
from mtereg.propensity.certain import Certainty
from mtereg.words import listing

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


def make_columns(design: Design, among: BoolArray | None = None) -> Columns:
    """The Design's columns, without those that are collinear, on all rows or `among` some."""
    blocks = [design.block(key) for key in (*level_keys(design), "instruments")]
    regressors = Regressors(*(block.values for block in blocks), among=among)
    names = ["Intercept", *(name for block in blocks for name in block.names)]
    ends = np.cumsum([len(block.names) for block in blocks])
    return Columns(
        design.outcome,
        design.treatment,
        regressors,
        tuple(names[j] for j in regressors.kept),
        int(np.count_nonzero(regressors.kept <= ends[0])),
        int(np.count_nonzero(regressors.kept <= ends[-2])),
    )


def find_instrument(
    columns: Columns, codes: IntArray | None, certain: Certainty | None
) -> Instrument:
    """The instruments decide a certain row if uncertain rows have covariates like its own."""
    if certain is None:
        nobody = np.zeros(len(columns.treatment), dtype=bool)
        return Instrument(codes, columns.treatment, nobody, nobody)
    span = RowSpan.of(columns.regressors, ~certain.rows, columns.n_level)
    decided = certain.rows & ~span.outside(columns.regressors)
    return Instrument(codes, columns.treatment, certain.rows, decided)


def usable_rows(
    design: Design, columns: Columns, certain: BoolArray
) -> tuple[Columns, BoolArray | None]:
    """Leave out rows with covariates that one arm cannot have, and the columns that mark them.

    Nothing identifies the effect in a level of a covariate where everybody is treated.
    """
    if not certain.any():
        return columns, None
    regressors, size = columns.regressors, columns.n_covariates
    arms = (~certain | (columns.treatment == arm) for arm in (0, 1))
    untreated, treated = (RowSpan.of(regressors, rows, size).outside(regressors) for rows in arms)
    kept = ~(untreated | treated)
    if kept.all():
        return columns, None
    covered = partial(_covered, regressors, RowSpan.of(regressors, kept, size))
    return replace(make_columns(design, kept), covered=covered), kept


def _covered(regressors: Regressors, span: RowSpan, values: FloatArray) -> BoolArray:
    return ~span.excludes(regressors.encode(values))
