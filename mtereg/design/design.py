"""All the matrices of a model, on one sample."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mtereg.arrays import BoolArray, FloatArray, IntArray
from mtereg.design.block import Block
from mtereg.design.coding import ExpressionValues, Recipe, design_matrix, match_levels
from mtereg.design.evaluation.dates import as_dates, holds_dates, spells_dates
from mtereg.design.evaluation.evaluate import Rows, check_finite
from mtereg.design.evaluation.scope import Scope
from mtereg.design.info import SampleInfo
from mtereg.errors import DataError, MteregWarning, OptionError, emit
from mtereg.formula.nodes import Formula
from mtereg.frames.alignment import match_labels
from mtereg.frames.columns import (
    Column,
    Factor,
    complete_rows,
    is_missing,
    read_column,
    refuse_deferred,
    to_factor,
)
from mtereg.frames.repeats import Repeats
from mtereg.frames.table import Table
from mtereg.frames.text import as_numbers
from mtereg.inference.sampling import RowsNeeded, Sampling
from mtereg.words import listing, suggestion

ByRow = TypeVar("ByRow", "pd.Series[Any]", pd.DataFrame)
Values = TypeVar("Values", bound=Column)


@dataclass(frozen=True, eq=False)
class CellRows:
    """What a design on cells keeps of the rows, so that it can go back to them.

    Attributes:
        places: For each row, one of the design's that is like it in all but the outcome.
        columns: The data columns behind the outcome and the treatment that no other term uses.
        index: The user's labels.
    """

    places: IntArray
    outcome: FloatArray
    columns: dict[str, Column]
    index: "pd.Index[Any]"


@dataclass(frozen=True, eq=False)
class Origin:
    """How a design came from the data, so that it can be made again with other values.

    Attributes:
        scope: The meaning of names, and what transforms learnt.
        recipes: Each block's columns, by the block's key.
        columns: The data columns on the sample; (key, position) where a block already has one.
        kept: Which rows of the data are used, or None for all.
        index: The labels of all rows of the data, or None if they had none.
        data: The user's table, for columns that the model does not use. A pickle leaves it out.
        repeats: Under `freq_weights=`, how the rows came from those of the user's table.
        cell_rows: The rows behind a design on cells, unless they stayed in a lazy table.
    """

    scope: Scope
    recipes: dict[str, tuple[Recipe, ...]]
    columns: dict[str, Column | tuple[str, int]]
    kept: BoolArray | None
    index: "pd.Index[Any] | None"
    data: Any
    repeats: Repeats | None = None
    cell_rows: CellRows | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"data": None}


class Piece(NamedTuple):
    """An expression that enters a column: its label, its data columns and a factor's levels."""

    column: str
    label: str
    variables: tuple[str, ...]
    levels: tuple[object, ...]
    is_instrument: bool


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The outcome, treatment and regressors of a model. No array is a view of the user's data.

    If its `sampling` has counts, its rows are the stand-ins of cells; see `design.cells`.

    Attributes:
        formula: The parsed formula.
        outcome: The outcome; NaN where the layout lets it be missing.
        treatment: The treatment; zeros and ones unless the layout says numeric.
        covariates: The second part of the formula.
        instruments: The excluded columns of each later part.
        parts: Right-hand sides given as options, by name.
        vectors: Other values for each row, by name.
        absorbed: The codes of each fixed effect.
        sampling: Weights and clusters.
        info: The description for summaries.
        index: The user's labels of the rows used.
        notes: Its warnings, already issued, for the summaries of its fits.
    """

    formula: Formula
    outcome: FloatArray
    treatment: FloatArray
    covariates: Block
    instruments: tuple[Block, ...]
    parts: dict[str, Block]
    vectors: dict[str, FloatArray]
    absorbed: tuple[IntArray, ...]
    sampling: Sampling
    info: SampleInfo
    index: "pd.Index[Any]"
    notes: tuple[MteregWarning, ...]
    _origin: Origin

    def __post_init__(self) -> None:
        held = (self.outcome, self.treatment, *vars(self.sampling).values())
        for array in (*held, *self.vectors.values(), *self._origin.columns.values()):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False
        # Set here, so that a design with other rows or another outcome cannot keep a stale mean.
        seen = ~np.isnan(self.outcome)
        total = self.sampling.mean(np.where(seen, self.outcome, 0.0))
        mean = float(total / self.sampling.mean(seen.astype(float)))
        object.__setattr__(self, "info", replace(self.info, outcome_mean=mean))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def __repr__(self) -> str:
        return f"Design({str(self.formula)!r}, nobs={self.nobs})"

    @property
    def nobs(self) -> int:
        return len(self.outcome)

    def block(self, key: str) -> Block:
        """The block "covariates", "instruments", "instruments[2]" (from 1), or a named part."""
        blocks = {f"instruments[{j}]": block for j, block in enumerate(self.instruments, 1)}
        if self.instruments:
            blocks["instruments"] = self.instruments[0]
        return {"covariates": self.covariates, **blocks, **self.parts}[key]

    def factor_columns(self, key: str) -> int:
        """The most columns that one term of factors has in a block, counting codes as dummies."""
        block, levels = self.block(key), self._origin.scope.levels
        counts: Counter[object] = Counter()
        for j, recipe in enumerate(self._origin.recipes[key]):
            term = tuple(expression for expression, _ in recipe.pieces)
            if all(expression in levels for expression in term):
                counts[term] += int(block.matrix[:, j].max()) if recipe.coded else 1
        return max(counts.values(), default=0)

    def pieces(self) -> Iterator[Piece]:
        """Each expression in each column of each block."""
        for key, recipes in self._origin.recipes.items():
            for recipe in recipes:
                for expression, _ in recipe.pieces:
                    own = self._origin.scope.variables[expression]
                    levels = self._origin.scope.levels.get(expression, ())
                    is_instrument = key.startswith("instruments")
                    yield Piece(recipe.name, expression.label, own, levels, is_instrument)

    def variable(self, name: str) -> NDArray[Any]:
        """A data column on the sample: floats, or objects if it is categorical."""
        self._check_names([name], self._origin.columns, "the model")
        column = self._column(name)
        return column.labels() if isinstance(column, Factor) else column

    def rebuild(self, key: str, changes: Mapping[str, Any], rows: Any = slice(None)) -> FloatArray:
        """Some rows of a block with data columns replaced, and transforms as they were fitted.

        A change is one value, a value for each of the chosen rows, or one for each row of the
        sample. A variable of the model that this block does not use changes nothing.
        """
        self._check_names(changes, self._origin.columns, "the model")
        matrix = np.array(self.block(key).matrix[rows], order="F")
        values = self._values_with(changes, rows, len(matrix))
        for j, recipe in enumerate(self._origin.recipes[key]):
            if not changes.keys().isdisjoint(recipe.variables):
                recipe.compute(values, matrix[:, j])
        return matrix

    def at(self, key: str, values: Mapping[str, Any] | None = None) -> FloatArray:
        """The weighted mean row of a block, with the given variables set in every row."""
        block = self.block(key)
        means = self.sampling.weight_vector() @ block.matrix / self.nobs
        if values is None:
            return means
        if isinstance(values, pd.Series):
            values = values.to_dict()
        if not isinstance(values, Mapping):
            raise OptionError(
                f"at must map covariates to values, as in at={{'age': 30}}, not be {values!r}."
            )
        others = [part for name, part in self.parts.items() if not name.startswith("first_stage")]
        known = [name for part in (block, self.covariates, *others) for name in part.variables]
        self._check_names(values, known, "the covariates")
        for name, value in values.items():
            refuse_deferred(value, f"The value for {name!r}")
            if pd.api.types.is_list_like(value):
                raise OptionError(f"at= takes one value for {name!r}. Make one call for each.")
        changed = self._values_with(values, slice(None), self.nobs)
        column = np.empty(self.nobs)
        for j, recipe in enumerate(self._origin.recipes[key]):
            if not values.keys().isdisjoint(recipe.variables):
                recipe.compute(changed, column)
                means[j] = self.sampling.mean(column) if np.ptp(column) else column[0]
        return means

    def encode(self, key: str, data: Any) -> tuple[FloatArray, "pd.Index[Any]"]:
        """A block for new rows, with NaN in a row that lacks a value, and the rows' labels."""
        table, scope, recipes = Table(data), self._origin.scope, self._origin.recipes[key]
        columns = {name: table.column(name) for name in self.block(key).variables}
        expressions = {expression for recipe in recipes for expression, _ in recipe.pieces}
        required = {name for expression in expressions for name in scope.required(expression)}
        complete = complete_rows((columns[name] for name in required), len(table))
        columns = {
            name: self._as_fitted(name, column[complete]) for name, column in columns.items()
        }
        matrix = np.full((len(table), len(recipes)), np.nan, order="F")
        if count := int(complete.sum()):
            values = ExpressionValues(Rows(columns.__getitem__, count), scope)
            matrix[complete] = design_matrix(recipes, values)
        return matrix, table.index

    def align(self, values: Any, name: str) -> FloatArray:
        """The user's numbers for each row of the data, or of the sample, cut to the sample."""
        kept, index, labels = self._origin.kept, self._origin.index, self.index
        copies: IntArray | slice = slice(None)
        if self.sampling.counts is not None:
            kept, index = None, None
            if not isinstance(values, np.ndarray) or len(values) != self.nobs:
                raise RowsNeeded(f"a value of {name} for each row")
        elif (repeats := self._origin.repeats) is not None:
            firsts, sources = repeats.are_first(kept), repeats.sources(kept)
            lengths = (len(repeats.counts), firsts.sum())
            if isinstance(values, np.ndarray) and self.nobs == len(values) not in lengths:
                kept = None  # there is one for each copy already
            else:
                kept = np.bincount(sources, minlength=len(repeats.counts)) > 0
                index, labels, copies = repeats.index, labels[firsts], np.cumsum(firsts) - 1
        nobs = len(labels)
        total = nobs if kept is None else len(kept)
        notes: list[MteregWarning] = []
        labelled = isinstance(values, pd.Series | pd.DataFrame)
        if labelled and index is not None and not values.index.equals(index):
            values = match_labels(values, labels, name, notes)
        column = read_column(values, name)
        if len(column) not in (total, nobs):
            used = "" if kept is None else f", of which {nobs:,} are used"
            raise DataError(
                f"{name} has {len(column):,} values, but the data have {total:,} rows{used}. "
                "Give one value for each row."
            )
        if len(column) != nobs:
            column = column[kept]
        numbers = as_numbers(column, name, name) if isinstance(column, Factor) else column
        numbers = np.array(numbers, dtype=float)
        check_finite(numbers, name, "It needs a value for every row that the model uses.")
        emit(notes)
        return numbers[copies]

    def as_given(self, values: Values) -> Values:
        """Values on the sample as a user would give them: once for all the copies of a row."""
        if (repeats := self._origin.repeats) is None or self.sampling.counts is not None:
            return values
        return values[repeats.are_first(self._origin.kept)]  # type: ignore[return-value]

    def by_row(self, values: ByRow) -> ByRow:
        """Values on the sample under its labels, once for each row of the user's that it uses."""
        if self.sampling.counts is None:
            is_plain = self._origin.repeats is None
            return values if is_plain else values.iloc[self.as_given(np.arange(self.nobs))]
        if (rows := self._origin.cell_rows) is None:
            raise RowsNeeded("a value for each row")
        return values.iloc[rows.places].set_axis(rows.index)

    def _column(self, name: str, rows: Any = slice(None)) -> Column:
        """A data column on the sample, or on some of its rows, from wherever it is stored."""
        column = self._origin.columns[name]
        if isinstance(column, tuple):
            return self.block(column[0]).matrix[rows, column[1]]
        if isinstance(column, Factor):
            return column[rows]
        return column[rows].astype(float, copy=False)

    def _check_names(self, names: Iterable[str], known: Iterable[str], place: str) -> None:
        """Refuse a name that is not among the known data columns."""
        known = list(dict.fromkeys(known))
        for name in names:
            if name not in known:
                choices = f"Use {listing(map(repr, known), 12)}." if known else "There are none."
                raise DataError(
                    f"{name!r} is not a data column used in {place}."
                    f"{suggestion(str(name), known) or ' ' + choices}"
                )

    def _values_with(self, changes: Mapping[str, Any], rows: Any, count: int) -> ExpressionValues:
        """The expressions' values on `count` chosen rows, with some data columns replaced."""
        columns = {}
        for name, change in changes.items():
            single = not pd.api.types.is_list_like(change) or getattr(change, "ndim", 1) == 0
            column = read_column([change] if single else change, name)
            if single:
                if is_missing(column) is not None:
                    raise DataError(f"The value given for {name!r} is missing. Give a real one.")
            elif len(column) != count:
                if len(column) != self.nobs:
                    raise DataError(f"{name!r} needs {self.nobs:,} values, not {len(column):,}.")
                column = column[rows]
            column = self._as_fitted(name, column)
            columns[name] = column[np.zeros(count, dtype=int)] if single else column

        def read(name: str) -> Column:
            return columns[name] if name in columns else self._column(name, rows)

        return ExpressionValues(Rows(read, count), self._origin.scope)

    def _as_fitted(self, name: str, column: Column) -> Column:
        """New values of a data column, in the form that it had in the sample."""
        fitted = self._origin.columns[name]
        if isinstance(fitted, Factor) and (holds_dates(fitted) or spells_dates(fitted)):
            # A comparison has a value for dates that the sample lacks.
            return as_dates(to_factor(column), fitted, name)
        if isinstance(fitted, Factor):
            codes = match_levels(to_factor(column), fitted.levels, name).codes
            return Factor(codes, fitted.levels, fitted.ordered, fitted.origin)
        if isinstance(column, Factor):
            if len(column) == 1 and isinstance(column.levels[0], str):
                raise DataError(f"{name!r} is numeric: give a number, not {column.levels[0]!r}.")
            return as_numbers(column, name, "the model")
        column = column.astype(float, copy=False)
        check_finite(column[~np.isnan(column)], name)
        return column
