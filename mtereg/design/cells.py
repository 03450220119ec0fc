"""Rows that differ in the outcome alone, as a few rows with counts.

Within such a cell, the equations and the influence values of least squares are affine in the
outcome. Any values with the cell's mean and variance therefore give the same estimates and errors.
Rows at the outcome's lowest or highest value keep cells of their own, and the stand-ins of the
others lie between, so the checks of its range and of rare events are unchanged too.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray, IntArray
from mtereg.design.rows import UsedRows
from mtereg.errors import (
    ConvergenceError,
    DataError,
    FormulaError,
    IdentificationError,
    MteregWarning,
    collected,
    emit,
)
from mtereg.frames.columns import Column, Factor
from mtereg.inference.sampling import RowsNeeded, Sampling
from mtereg.numerics.counts import tally
from mtereg.numerics.stand_ins import stand_ins

# These affect only the speed.
FEWEST_ROWS = 20_000  # a fit on fewer is quick anyway
LEAST_GAIN = 4  # rows for each stand-in
_SCREENED = 10  # times the root of the number of rows; enough to meet many twice if they repeat
_RETRIED_ROWS = 5_000_000  # up to here an error is worth finding again on the rows


@dataclass(frozen=True, eq=False)
class Cells:
    """The stand-ins of a sample's rows.

    Attributes:
        examples: For each stand-in, a row of its cell.
        outcome, counts: Each stand-in's outcome, and the number of rows that it stands for.
        places: For each row, a stand-in of its cell.
    """

    examples: IntArray
    outcome: FloatArray
    counts: IntArray
    places: IntArray

    def sampling(self, of_rows: Sampling) -> Sampling:
        """The stand-ins' sampling design."""
        found = of_rows.take(self.examples)
        weights = found.weight_vector() * self.counts
        return replace(found, weights=weights / weights.mean(), counts=self.counts)


def find_cells(
    sample: UsedRows,
    names: Sequence[str],
    treatment: FloatArray,
    outcome: FloatArray,
    sampling: Sampling,
) -> Cells | None:
    """The cells of the treatment, the named columns and the sampling design, if they are few.

    A table whose rows are stand-ins already always has cells.
    """
    if sampling.strata is not None and sampling.clusters is None:
        return None  # each row is then a unit of its stratum
    own = [treatment, *(v for v in vars(sampling).values() if isinstance(v, np.ndarray))]
    most = sample.nobs if sample.table.is_grouped else sample.size // LEAST_GAIN
    if not sample.table.is_grouped:
        if sample.size < FEWEST_ROWS:
            return None
        count = min(int(_SCREENED * sample.nobs**0.5), sample.nobs)
        some = np.sort(np.random.default_rng(0).choice(sample.nobs, count, replace=False))
        places = sample.places(some)
        keys = [*(sample.table.column(name)[places] for name in names), *(v[some] for v in own)]
        if min(likely_cells(keys), sample.nobs) > most:
            return None
    low, high = outcome.min(), outcome.max()
    ends = (outcome > low).view(np.int8) + (outcome == high)
    codes = cell_codes([*(sample.cut(sample.table.column(name)) for name in names), *own, ends])
    examples = np.empty(codes.max() + 1, dtype=np.intp)
    examples[codes] = np.arange(len(codes))
    counts, centres = sample.counts, outcome[examples]
    sizes, left = tally(codes, counts), outcome - centres[codes]
    weighted = left if counts is None else left * counts
    shifts = np.bincount(codes, weighted) / sizes
    squares = np.bincount(codes, weighted * left) - sizes * shifts**2
    cells, values, repeats = stand_ins(sizes, centres + shifts, squares, low, high)
    if len(cells) > most and not sample.table.is_grouped:
        return None
    firsts = np.searchsorted(cells, np.arange(len(sizes))).astype(np.int32)
    return Cells(examples[cells], values, repeats, firsts[codes])


def likely_cells(keys: Sequence[Column]) -> float:
    """The number of cells in a table of which these are some rows, by Chao's (1984) estimate."""
    sizes = np.bincount(cell_codes(keys))
    once, twice = (int(np.count_nonzero(sizes == size)) for size in (1, 2))
    return len(sizes) + once * (once - 1) / (2 * twice + 2)


def cell_codes(keys: Sequence[Column]) -> IntArray:
    """Codes from zero for the combinations of some columns' values, in the order of the values."""
    codes: IntArray = np.zeros(len(keys[0]), dtype=np.int64)
    count = 1
    for key in keys:
        own, size = _value_codes(key)
        if count * size > 2**62:
            codes, count = _compact(codes, count)
            if count == len(codes):
                break
        codes *= size
        codes += own
        count *= size
    return _compact(codes, count)[0]


def _value_codes(column: Column) -> tuple[IntArray, int]:
    """Codes in the order of a column's values, and a number above them all. None is missing."""
    if isinstance(column, Factor):
        return column.codes + 1, len(column.levels) + 1
    low, high = column.min().item(), column.max().item()
    if -(2**31) < low <= high < min(low + len(column), 2**31):
        whole = column.astype(np.int64, copy=False)
        if column.dtype.kind != "f" or (whole == column).all():
            return whole - int(low) if low else whole, int(high - low) + 1
    codes, values = pd.factorize(column.astype(float) if column.itemsize < 4 else column, sort=True)
    return codes + 1, len(values) + 1


def _compact(codes: IntArray, count: int) -> tuple[IntArray, int]:
    """Codes below `count` without gaps, and their number."""
    if count > 4 * len(codes):
        codes, values = pd.factorize(codes, sort=True)
        return codes, len(values)
    seen = np.zeros(count, dtype=bool)
    seen[codes] = True
    ranks = np.cumsum(seen) - 1
    return ranks[codes], int(ranks[-1]) + 1


@contextmanager
def errors_from_rows(size: int) -> Iterator[None]:
    """A context for work on cells whose errors, which count rows, are found again on the rows."""
    try:
        yield
    except (DataError, IdentificationError, ConvergenceError) as error:
        if size <= _RETRIED_ROWS and not isinstance(error, FormulaError):
            raise RowsNeeded("explaining an error") from error
        error.add_note("Any count of rows in this message counts those that repeat only once.")
        raise


@contextmanager
def attempt(once: bool = False) -> Iterator[None]:
    """A context whose warnings wait for its end, and are dropped if it has to start again.

    `once` is that of `emit`.
    """
    notes: list[MteregWarning] = []
    try:
        with collected() as notes:
            yield
    except RowsNeeded:
        notes.clear()
        raise
    finally:
        emit(dict.fromkeys(notes), once)
