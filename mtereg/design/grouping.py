"""The cells of a lazy table, from a GROUP BY in its own engine.

The engine applies what it can of `subset=`, and gives each group's count and the outcome's mean,
variance and range. Those become a small table of stand-ins, from which the design is built as from
any table with counts. So missing values, levels and the rest of the subset follow our own rules.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.design import cells
from mtereg.design.design import Design
from mtereg.design.evaluation.evaluate import whole_column_calls
from mtereg.design.evaluation.scope import Scope
from mtereg.design.sources import option_names
from mtereg.design.translation import Translator, Untranslatable, Value, every
from mtereg.design.variables import read_expression
from mtereg.errors import DataError
from mtereg.formula.nodes import Chain, Formula, Node, ungrouped
from mtereg.formula.terms import Expression
from mtereg.frames.lazy import LazyTable
from mtereg.frames.table import Table
from mtereg.inference.sampling import RowsNeeded
from mtereg.keywords import data_options
from mtereg.numerics.stand_ins import stand_ins

_MOST_CELLS = 2_000_000  # a fit on more stand-ins takes gigabytes itself
_FIRST_ROWS = 100_000  # enough to see that a column is a measurement
_KEYS = ("weights", "freq_weights", "cluster", "strata")
# Our own columns, under names that no formula is likely to use.
_Y, _KIND, _COUNT = "mtereg_outcome", "mtereg_kind", "mtereg_count"
_FIGURES = ("mean", "var", "min", "max")


def grouped_design(
    tree: Formula, lazy: LazyTable, options: Mapping[str, Any], build: Callable[..., Design]
) -> Design:
    """The design on the table's cells, or `RowsNeeded` if it has none worth finding.

    `build` takes a table and any changed options.
    """
    grouping = _Grouping(tree, lazy, options)

    def design_at(limits: tuple[float, float]) -> Design:
        with cells.attempt(once=True), cells.errors_from_rows(lazy.size):
            design = build(grouping.table(*limits), in_cells=True, subset=grouping.rest_of_subset)
            used = float(design.outcome.min()), float(design.outcome.max())
            if grouping.outcome is not None and used != limits:
                raise _OtherLimits(used)
        return replace(design, info=replace(design.info, subset=grouping.subset_label))

    try:
        return design_at(grouping.limits())
    except _OtherLimits as found:
        return design_at(found.args[0])


class _OtherLimits(RowsNeeded):
    """The rows at the outcome's limits were dropped, so those at the new ones must be counted."""


class _Grouping:
    """What the engine filters, groups by and sums for one model."""

    def __init__(self, tree: Formula, lazy: LazyTable, given: Mapping[str, Any]) -> None:
        options = data_options(given)
        texts = [*given["parts"].values(), *(given.get(key) for key in _KEYS)]
        if not all(map(_is_text, texts)) or not isinstance(options["subset"], str | None):
            raise RowsNeeded("values that are given beside the table")
        if lazy.size < cells.FEWEST_ROWS or not lazy.schema:
            raise RowsNeeded("so small a table")
        self._lazy, self._frame = lazy, lazy.frame
        self._first = lazy.table(lazy.frame.head(_FIRST_ROWS).collect())
        self._scope = Scope(options["engine"], options["context"])
        self._translator = Translator(lazy.schema, options["context"] or {})
        self.rest_of_subset: str | None = options["subset"]
        self.subset_label: str | None = None
        if options["subset"] is not None:
            self._filter(options["subset"], is_survey=options["strata"] is not None)
        names = {name for part in tree.parts for name in part.variables}
        names |= option_names([*texts, self.rest_of_subset])
        self.outcome: Value | None = None
        self._behind = self._translator.columns(tree.outcome)
        try:
            self.outcome = self._translator.outcome(tree.outcome)
        except Untranslatable:  # it may have few values, and then needs no moments
            names |= {*tree.outcome.variables}
        self._keys = lazy.among(names)
        self._most = min(lazy.size // cells.LEAST_GAIN, _MOST_CELLS)
        keys = [self._first.column(name) for name in self._keys]
        if not keys or min(cells.likely_cells(keys), lazy.size) > self._most:
            raise self._too_many()

    def _filter(self, text: str, is_survey: bool) -> None:
        """Have the engine apply the conditions that it can, unless the other rows matter too."""
        condition = read_expression("subset", text, self._first)
        self.subset_label, rest = condition.label, []
        with suppress(DataError):  # the design reports it
            self._scope.bind(condition, self._first)
        if condition not in self._scope.variables:
            return
        if is_survey or whole_column_calls(condition, self._scope):
            return
        for part in _conjuncts(condition):
            try:
                self._frame = self._frame.filter(self._translator.condition(part).true)
            except Untranslatable:
                rest.append(f"({part})")
        self.rest_of_subset = " & ".join(rest) or None

    def _too_many(self) -> RowsNeeded:
        sizes = {name: cells.cell_codes([self._first.column(name)]).max() for name in self._keys}
        worst = max(sizes, key=sizes.__getitem__, default=None)
        return RowsNeeded(f"a model whose rows seldom repeat ({worst!r} has the most values)")

    def _is_valid(self, outcome: Value) -> nw.Expr:
        """Whether the outcome is recorded, defined and finite."""
        present = map(self._translator.present, self._behind)
        return every(*present, *outcome.domain, outcome.values.abs() < np.finfo(float).max)

    def limits(self) -> tuple[float, float]:
        """The lowest and the highest outcome in the rows whose numbers are complete."""
        if self.outcome is None:
            return 0.0, 0.0
        complete = (self._translator.present(name) for name in self._keys)
        rows = self._frame.filter(every(self._is_valid(self.outcome), *complete))
        y = nw.col(_Y)
        ends = rows.with_columns(self.outcome.values.alias(_Y)).select(low=y.min(), high=y.max())
        low, high = np.nan_to_num(np.array(ends.collect().rows()[0], dtype=float))
        return float(low), float(high)

    def table(self, low: float, high: float) -> Table:
        """The stand-ins of every group, where rows at these limits form groups of their own."""
        if self.outcome is None:
            found = self._groups(self._frame, self._keys, {})
            return self._as_table(found, np.arange(len(found)), found[_COUNT].to_numpy())
        valid, y = self._is_valid(self.outcome), self.outcome.values
        others = [name for name in self._behind if name not in self._keys]
        marks = {f"{_KIND}{j}": self._translator.present(name) for j, name in enumerate(others)}
        # The squares are taken near the outcome's level, so that no engine loses their digits.
        level = min(max(low, 0.0), high)
        ends = (y == low).cast(nw.Int32) + 2 * (y == high).cast(nw.Int32)
        frame = self._frame.with_columns(
            nw.when(valid).then(ends).otherwise(-1).alias(_KIND),
            nw.when(valid).then(y).otherwise(level).alias(_Y),
            **marks,
        ).with_columns((nw.col(_Y) - level).alias(f"{_Y}_centred"))
        centred = nw.col(f"{_Y}_centred")
        sums = centred.mean(), centred.var(), nw.col(_Y).min(), nw.col(_Y).max()
        figures = {f"{_Y}_{name}": value for name, value in zip(_FIGURES, sums, strict=True)}
        found = self._groups(frame, [*self._keys, _KIND, *marks], figures)
        means, variances, lows, highs = (
            found[name].cast(nw.Float64).fill_null(0.0).to_numpy() for name in figures
        )
        sizes = found[_COUNT].to_numpy().astype(np.int64)
        squares = np.nan_to_num(variances) * (sizes - 1)
        groups, values, counts = _with_extremes(sizes, level + means, squares, lows, highs)
        values[found[_KIND].to_numpy()[groups] < 0] = np.nan
        recorded = (
            nw.when(nw.col(mark)).then(1.0).otherwise(np.nan).alias(name)
            for mark, name in zip(marks, others, strict=True)
        )
        table = self._as_table(found.with_columns(*recorded) if others else found, groups, counts)
        table.outcome = values
        return table

    def _groups(
        self, frame: "nw.LazyFrame[Any]", keys: list[str], figures: Mapping[str, nw.Expr]
    ) -> "nw.DataFrame[Any]":
        """The count and some figures of each group, unless the groups are too many."""
        groups = frame.group_by(*keys).agg(**{_COUNT: nw.len()}, **figures)
        found = groups.head(self._most + 1).collect()
        if len(found) > self._most:
            raise self._too_many()
        found = found.filter(nw.col(_COUNT) > 0)  # Dask may list categories that never meet
        if not len(found):
            raise DataError(
                f"subset= is true in no row. Check {self.subset_label!r} against the data."
            )
        return found

    def _as_table(self, found: "nw.DataFrame[Any]", groups: IntArray, counts: IntArray) -> Table:
        """A row for each stand-in, with its group's values of the table's own columns."""
        own = found.select(name for name in found.columns if name in self._lazy.schema)
        table = self._lazy.table(own).take(groups, counts.astype(np.int64))
        table.is_grouped = True
        return table


def _with_extremes(
    sizes: IntArray, means: FloatArray, squares: FloatArray, lows: FloatArray, highs: FloatArray
) -> tuple[IntArray, FloatArray, IntArray]:
    """Stand-ins among which each group's lowest and highest value is itself one.

    The outcome's range is then right whichever groups a design drops.
    """
    varied = np.flatnonzero(highs > lows)
    below, above, rest = (lows - means)[varied], (highs - means)[varied], sizes[varied] - 2
    shifts = -(below + above) / np.maximum(rest, 1)
    left, centres, inner = np.zeros(len(sizes)), lows.copy(), sizes.copy()
    left[varied] = squares[varied] - below**2 - above**2 - rest * shifts**2
    centres[varied], inner[varied] = means[varied] + shifts, rest
    some = np.flatnonzero(inner)
    centres = np.clip(centres, lows, highs)
    groups, values, counts = stand_ins(
        inner[some], centres[some], left[some], lows[some], highs[some]
    )
    return (
        np.r_[some[groups], varied, varied],
        np.r_[values, lows[varied], highs[varied]],
        np.r_[counts, np.ones(2 * len(varied), dtype=np.int64)],
    )


def _conjuncts(condition: Expression) -> Iterator[Node]:
    """The conditions that & joins."""
    stack = [condition.node]
    while stack:
        node = ungrouped(stack.pop())
        if isinstance(node, Chain) and all(sign[0] == "&" for sign in node.operators):
            stack += reversed(node.operands)
        else:
            yield node


def _is_text(given: Any) -> bool:
    """Whether an option is absent, or is text or a short list of texts, and so holds no rows."""
    if isinstance(given, list | tuple):
        return len(given) < cells.FEWEST_ROWS and all(isinstance(text, str) for text in given)
    return given is None or isinstance(given, str)
