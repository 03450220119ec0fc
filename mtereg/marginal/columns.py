"""From a Design to the solvers' regressors and the rows that they can use."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mtereg.arrays import BoolArray, FloatArray
from mtereg.design import Design
from mtereg.marginal.solvers.sample import Columns
from mtereg.numerics.regressors import Regressors
from mtereg.numerics.spans import RowSpan


def first_stage_keys(design: Design) -> list[str]:
    """The blocks of a Design that make up the first stage, side by side."""
    if "first_stage" in design.parts:
        return ["first_stage"]
    return [*level_keys(design), "instruments"]


def first_stage_values(design: Design, changes: Mapping[str, Any] | None = None) -> FloatArray:
    """The first stage's columns after any changes, then the codes of the fixed effects."""
    blocks = (design.rebuild(key, changes or {}) for key in first_stage_keys(design))
    return np.column_stack([*blocks, *design.absorbed])


def level_keys(design: Design) -> list[str]:
    """The blocks that shift the outcome."""
    return ["covariates", *(["common"] if "common" in design.parts else [])]


def excluded_variables(design: Design) -> list[str]:
    """The data columns that enter the first stage and not the outcome."""
    direct = {name for key in level_keys(design) for name in design.block(key).variables}
    return [n for n in design.block(first_stage_keys(design)[-1]).variables if n not in direct]


def make_columns(design: Design, among: BoolArray | None = None) -> Columns:
    """The Design's columns, without those that are collinear, on all rows or `among` some."""
    blocks = [design.block(key).dense() for key in (*level_keys(design), "instruments")]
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
        judges=design.instruments[0].codes(),
        absorbed=design.absorbed,
    )


def one_arm_only(columns: Columns, certain: BoolArray, width: int) -> BoolArray:
    """The rows whose leading regressors no possible member of the other arm has."""
    regressors, arms = columns.regressors, (~certain | (columns.treatment == d) for d in (0, 1))
    untreated, treated = (RowSpan.of(regressors, rows, width).outside(regressors) for rows in arms)
    return untreated | treated


def usable_rows(
    design: Design, columns: Columns, certain: BoolArray
) -> tuple[Columns, BoolArray | None]:
    """Leave out rows with covariates that one arm cannot have, and the columns that mark them.

    Nothing identifies the effect in a level of a covariate where everybody is treated.
    """
    if not certain.any():
        return columns, None
    regressors, size = columns.regressors, columns.n_covariates
    kept = ~one_arm_only(columns, certain, size)
    if kept.all():
        return columns, None
    covered = partial(_covered, regressors, RowSpan.of(regressors, kept, size))
    return replace(make_columns(design, kept), covered=covered), kept


def _covered(regressors: Regressors, span: RowSpan, values: FloatArray) -> BoolArray:
    return ~span.excludes(regressors.encode(values))
