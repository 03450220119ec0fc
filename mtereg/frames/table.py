"""The user's data, whatever library holds it, as named columns with one row index."""

import copy
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray, IntArray
from mtereg.errors import DataError, MteregWarning
from mtereg.frames.alignment import match_labels
from mtereg.frames.columns import Column, Factor, as_series, read_column
from mtereg.frames.repeats import Repeats
from mtereg.words import listing, suggestion

_SEPARATORS = (";", "\t", ",", "|", " ")


class Table:
    """Reads single columns of a pandas, polars or Arrow table, a dict of arrays or another Table.

    Attributes:
        given: The data as the user gave them, or what was collected of a lazy table.
        notes: Warnings about the values given beside the data.
        counts: How many identical rows each row stands for, or None for one.
        repeats: How the rows came from the given ones, under `freq_weights=`.
        uncounted: NaN in each row whose count is missing, or None if none is.
        is_grouped: Whether the rows stand in for those of a lazy table, which we never saw.
        outcome: The stand-ins' outcome, where the columns behind it only say if they are missing.
    """

    def __init__(self, data: Any) -> None:
        self.notes: list[MteregWarning] = []
        if isinstance(data, Table):
            vars(self).update(vars(data), notes=list(data.notes))
            return
        self.given = self._data = data
        self.counts: IntArray | None = None
        self.repeats: Repeats | None = None
        self.uncounted: FloatArray | None = None
        self.outcome: FloatArray | None = None
        self.is_grouped = False
        self._source: tuple[Table, IntArray] | None = None
        self._unread: set[str] = set()
        self._get: Callable[[Any], Any]
        self.index: pd.Index[Any]
        self.labelled = isinstance(data, pd.DataFrame)
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
        if isinstance(data, pd.DataFrame):
            if data.columns.nlevels > 1:
                raise DataError(
                    "The data have column names on several levels. Flatten them first: "
                    "df.columns = ['_'.join(map(str, name)).strip('_') for name in df.columns]."
                )
            keys, self._get, self.index = data.columns.tolist(), data.__getitem__, data.index
        elif isinstance(data, Mapping):
            keys, self._get = list(data), data.__getitem__
            self.index = self._shared_index(data)
        else:
            keys, self._get, self.index = _open_polars_or_arrow(data)
        self._keys: dict[str, list[Any]] = defaultdict(list)
        for key in keys:
            self._keys[composed(str(key))].append(key)
        self._columns: dict[str, Column] = {}

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and composed(name) in self._keys

    def column(self, name: str) -> Column:
        """All rows of a column; numbers may be a view of the user's data."""
        if name not in self._columns and self._source is not None:
            self._columns[name] = self._source[0].column(name)[self._source[1]]
        if name not in self._columns:
            if composed(name) in self._unread:
                raise DataError(
                    f"The fit did not name {name!r}, so it was not read from the lazy table. "
                    "Collect the table with that column, and fit again."
                )
            if name not in self:
                raise DataError(self.unknown(name))
            keys = self._keys[composed(name)]
            if len(keys) > 1:
                raise DataError(
                    f"The data have {len(keys)} columns named {name!r}. Rename them, or keep "
                    "the first with df.loc[:, ~df.columns.duplicated()]."
                )
            self._columns[name] = read_column(self._get(keys[0]), name)
        return self._columns[name]

    def take(self, rows: IntArray, counts: IntArray | None = None) -> "Table":
        """These rows, which may recur. Values given beside them still follow the user's rows."""
        part = copy.copy(self)
        source = (self, rows) if self._source is None else (self._source[0], self._source[1][rows])
        part._source, part._columns, part.index = source, {}, self.index[rows]
        part.counts, part.notes = counts, list(self.notes)
        part.uncounted, part.outcome = (
            None if values is None else values[rows] for values in (self.uncounted, self.outcome)
        )
        return part

    def counted(self, label: str, counts: FloatArray) -> "Table":
        """The rows whose count is not zero, each standing for so many."""
        whole = np.nan_to_num(counts, nan=1).astype(np.int64)
        rows = np.flatnonzero(whole)
        part = self.take(rows, (whole if self.counts is None else whole * self.counts)[rows])
        part.repeats = Repeats(label, whole, self.index.copy(deep=True) if self.labelled else None)
        part.uncounted = counts[rows] if np.isnan(counts).any() else None
        return part

    def without_labels(self, names: Iterable[Any]) -> "Table":
        """The table as what was read of a lazy one, which has these names and no row labels."""
        part, others = Table(self), {composed(str(name)) for name in names} - self._keys.keys()
        part._keys = self._keys | {name: [name] for name in sorted(others)}
        part.given, part.labelled, part._unread = part, False, others
        return part

    def is_boolean(self, name: str) -> bool:
        """Whether a column holds True and False, which `column` may give as numbers."""
        values = self._get(self._keys[composed(name)][0])
        if isinstance(values, Factor):
            return False
        return pd.api.types.infer_dtype(as_series(values, name)) == "boolean"

    def per_row(self, values: Any, name: str) -> Column:
        """A column given beside the data, in the order of the data's rows."""
        if self._source is not None:
            source, rows = self._source
            if isinstance(values, np.ndarray) and len(source) != len(self) == len(values):
                return read_column(values, name)
            source = Table(source)
            column = source.per_row(values, name)[rows]
            self.notes += source.notes
            return column
        if self.labelled:
            values = match_labels(values, self.index, name, self.notes)
        column = read_column(values, name)
        if len(column) != len(self):
            raise DataError(
                f"{name} has {len(column):,} values, but the data have {len(self):,} rows. "
                "Give one value for each row, or the name of a column."
            )
        return column

    def unknown(self, name: str) -> str:
        """Say that a column does not exist, and what the likely reason is."""
        return f"There is no column {name!r} in the data.{self._hint(name)}"

    def _hint(self, name: str) -> str:
        """The likely reason why a column is not found, such as a misread header."""
        names = list(self._keys)
        if name in self.index.names:
            return " It is in the index: pass df.reset_index()."
        if name == ".":
            return " A dot for 'all other columns' is not supported: list them."
        for known in names:
            if known.strip("\ufeffï»¿\u00a0\u200b \t\"'") == name:
                cure = f"df = df.rename(columns={{{known!r}: {name!r}}})"
                if known.strip() == name and all(
                    isinstance(k[0], str) for k in self._keys.values()
                ):
                    cure = "df.columns = df.columns.str.strip()"
                return f" There is {known!r}, with stray characters around the name. Use {cure}."
        for separator in _SEPARATORS if len(names) <= 2 else _SEPARATORS[:2]:
            for known in names:
                fields = [field.strip("\"' ") for field in known.split(separator)]
                if name in fields and len(fields) > 1 + (separator == " "):
                    written = r'r"\s+"' if separator == " " else repr(separator)
                    return (
                        f" The header was read as the single name {known[:40]!r}, so the file "
                        f"has another separator: use pd.read_csv(path, sep={written})."
                    )
        if (row := self._header_row(name)) is not None:
            return (
                f" That name stands in row {row + 1} of the data, so the header was read as "
                "data. Read the file again, with header= or skiprows= set to the header's line."
            )
        if not names:
            return " The data have no columns."
        return suggestion(name, names) or f" The columns are {listing(map(repr, names), 10)}."

    def _header_row(self, name: str) -> int | None:
        """The row near the top of the data that holds the name among other text, if any."""
        if not isinstance(self._data, pd.DataFrame):
            return None
        top = self._data.iloc[:10, :200]
        for row, (label, *cells) in enumerate(top.itertuples(name=None)):
            cells += label if isinstance(label, tuple) else [label] * isinstance(label, str)
            cells = [cell for cell in cells if pd.isna(cell) is not True]
            if all(isinstance(cell, str) for cell in cells):
                fields = [field.strip("\"' ") for cell in cells for field in cell.split(",")]
                if name in fields and len(fields) > 1:
                    return row
        return None

    def _shared_index(self, data: Mapping[Any, Any]) -> "pd.Index[Any]":
        """The row labels of a dict of columns, which must agree in length and index."""
        lengths = {
            len(values if isinstance(values, Factor) else as_series(values, str(key))): key
            for key, values in data.items()
        }
        if len(lengths) > 1:
            sizes = listing(f"{key!r} has {length:,}" for length, key in lengths.items())
            raise DataError(f"The columns differ in length: {sizes}. Give each one value a row.")
        indexes = [v.index for v in data.values() if isinstance(v, pd.Series | pd.DataFrame)]
        if not all(index.equals(indexes[0]) for index in indexes):
            raise DataError(
                "The Series in the data have different indexes. Align them with pd.DataFrame(data)."
            )
        self.labelled = bool(indexes)
        return indexes[0] if indexes else pd.RangeIndex(next(iter(lengths), 0))


def composed(name: str) -> str:
    """One spelling for accented letters, which some systems store as two characters."""
    return unicodedata.normalize("NFC", name)


def _open_polars_or_arrow(data: Any) -> tuple[list[Any], Callable[[Any], Any], "pd.Index[Any]"]:
    """The table's column names, a function that gives a column, and row numbers."""
    if type(data).__module__.startswith("pyarrow") and hasattr(data, "column_names"):
        return data.column_names, data.column, pd.RangeIndex(data.num_rows)
    import narwhals as nw

    frame = nw.from_native(data, eager_only=True, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        return frame.columns, lambda key: frame[key].to_native(), pd.RangeIndex(len(frame))
    cure = ""
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        cure = " Read the file first, for example with pd.read_csv."
    elif hasattr(data, "collect") or hasattr(data, "compute"):
        cure = f" Call .{'collect' if hasattr(data, 'collect') else 'compute'}() on it first."
    raise DataError(
        "data must be a pandas, polars or Arrow table, or a dict of columns, not "
        f"{type(data).__name__}.{cure}"
    )
