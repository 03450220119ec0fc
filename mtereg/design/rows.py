"""The one set of rows that every part of a model uses."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtereg.arrays import BoolArray, IntArray
from mtereg.design.evaluation.evaluate import Rows, check_finite
from mtereg.errors import DataError, MteregWarning
from mtereg.frames.columns import Column, Factor, is_missing
from mtereg.frames.table import Table
from mtereg.numerics.counts import count_of
from mtereg.words import listing


class UsedRows:
    """The `chosen` rows of a table, by default all, that are complete in the required columns.

    Attributes:
        kept: Which of the table's rows are used, or None for all.
        n_chosen: The number of rows that the chosen ones stand for, complete or not.
        dropped: Rows lost to each cause; a row may count under several.
        notes: Warnings about the data, gathered while the design is built.
    """

    def __init__(
        self,
        table: Table,
        required: Mapping[str, Column],
        missing: str,
        chosen: BoolArray | None = None,
    ) -> None:
        self.notes: list[MteregWarning] = []
        self.table = table
        self.kept = chosen
        self.nobs = len(table) if chosen is None else int(chosen.sum())
        self.n_chosen = total = self.size
        self.dropped: dict[str, int] = {}
        self._finite: set[str] = set()
        if not self.nobs:
            raise DataError("The data have no rows. Check the filter or the file they came from.")
        for name, column in required.items():
            if _is_surely_finite(column):
                self._finite.add(name)
            elif (absent := is_missing(column)) is not None:
                if count := count_of(absent if chosen is None else absent & chosen, table.counts):
                    self.dropped[name] = int(count)
                self.kept = ~absent if self.kept is None else self.kept & ~absent
        if self.kept is None or not self.dropped:
            return
        self.nobs = int(self.kept.sum())
        worst = sorted(self.dropped.items(), key=lambda item: -item[1])
        counts = listing(f"{name!r} in {count:,}" for name, count in worst)
        if not self.nobs:
            raise DataError(
                f"No row is complete. Of {total:,} rows, values are missing for {counts}. "
                "Leave out or fill the columns that are mostly missing."
            )
        if missing == "raise":
            raise DataError(
                f"Of {total:,} rows, values are missing for {counts}. "
                "Fill them, or pass missing='drop' to leave those rows out."
            )

    @property
    def counts(self) -> IntArray | None:
        """How many rows each one stands for, or None for one."""
        counts = self.table.counts
        return counts if counts is None or self.kept is None else counts[self.kept]

    @property
    def size(self) -> int:
        """The number of rows that the sample stands for."""
        return self.nobs if (counts := self.counts) is None else int(counts.sum())

    def places(self, rows: IntArray) -> IntArray:
        """Where some of the sample's rows stand in the table."""
        return rows if self.kept is None else np.flatnonzero(self.kept)[rows]

    def standing_for(self, rows: IntArray, counts: IntArray) -> "UsedRows":
        """Some of its rows, each for so many, as a sample of their own with the same notes."""
        sample = UsedRows(self.table.take(self.places(rows), counts), {}, "drop")
        sample.notes = self.notes
        return sample

    @property
    def rows(self) -> Rows:
        """The sample as expressions are evaluated on it."""
        return Rows(self.column, self.nobs, self.notes, self.unchecked, self.counts)

    @property
    def index(self) -> "pd.Index[Any]":
        """Our own copy of the labels of the rows used."""
        index = self.table.index
        return index.copy(deep=True) if self.kept is None else index[self.kept]

    def where(self, keep: BoolArray, cause: str | None = None) -> "UsedRows":
        """The sample cut down to some of its rows; the others count as dropped for `cause`."""
        if keep.all():
            return self
        smaller = copy.copy(self)
        smaller.kept = np.ones(len(self.table), bool) if self.kept is None else self.kept.copy()
        smaller.kept[smaller.kept] = keep.copy()
        smaller.nobs = int(keep.sum())
        smaller._finite = set(self._finite)
        if cause is not None:
            smaller.dropped = self.dropped | {cause: self.size - smaller.size}
        return smaller

    def is_numeric(self, name: str) -> bool:
        return not isinstance(self.table.column(name), Factor)

    def cut(self, column: Column) -> Column:
        """The sample's rows of a column of the table's length."""
        return column if self.kept is None else column[self.kept]

    def unchecked(self, name: str) -> Column:
        """A data column as float64 or a factor. Numbers may be a view of the user's data."""
        column = self.cut(self.table.column(name))
        if isinstance(column, Factor):
            return column
        column = column.astype(float, copy=False).view()
        column.flags.writeable = False
        return column

    def column(self, name: str) -> Column:
        """The same, with infinite values refused."""
        column = self.unchecked(name)
        if name not in self._finite and not isinstance(column, Factor):
            absent = is_missing(column)
            check_finite(column if absent is None else column[~absent], name)
            self._finite.add(name)
        return column


def _is_surely_finite(column: Column) -> bool:
    """Whether the sum of squares is moderate, which rules out missing and infinite values."""
    if isinstance(column, Factor):
        return False
    if column.dtype.kind != "f":
        return True
    with np.errstate(all="ignore"):
        return float(np.einsum("i,i", column, column)) < 1e200
