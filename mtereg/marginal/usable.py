"""The regressors of a model, and what certain rows mean for its second stage."""

from dataclasses import replace
from functools import partial

import numpy as np

from mtereg.arrays import BoolArray, FloatArray, IntArray
from mtereg.formula import Design
from mtereg.marginal.instrument import Instrument, level_keys
from mtereg.marginal.sample import Columns
from mtereg.numerics.regressors import Regressors
from mtereg.numerics.spans import RowSpan
from mtereg.propensity.certain import Certainty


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
