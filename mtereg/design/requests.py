"""What users ask of a Design after the fit: changed instruments, and conditions on its rows."""

import contextlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mtereg.arrays import IntArray
from mtereg.design.block import Block
from mtereg.design.coding import Coder
from mtereg.design.design import Design
from mtereg.design.evaluation.factors import interaction
from mtereg.design.evaluation.scope import Scope
from mtereg.design.inputs import Input
from mtereg.design.matrices import draft_blocks
from mtereg.design.rows import UsedRows
from mtereg.design.variables import read_expression, read_grouping_terms, read_variables
from mtereg.errors import DataError, MteregWarning, OptionError, emit
from mtereg.formula.nodes import Name, Node
from mtereg.formula.parser import parse_terms
from mtereg.formula.source import ColumnError
from mtereg.formula.terms import Term, expand
from mtereg.frames.alignment import match_labels
from mtereg.frames.columns import Column, Factor, as_series, refuse_deferred
from mtereg.frames.table import Table


def instrument_changes(
    design: Design, changes: Mapping[str, Any], instruments: Collection[str]
) -> dict[str, Any]:
    """New values for `Design.rebuild`, from a value, a column or a function of the old values."""
    if not changes or not set(changes) <= set(instruments):
        raise OptionError(
            f"A policy must change instruments ({', '.join(instruments)}), not "
            f"{[name for name in changes if name not in instruments] or 'nothing'}. A covariate "
            "would move the outcomes too."
        )
    return {name: _new_values(design, name, change) for name, change in changes.items()}


def _new_values(design: Design, name: str, change: Any) -> Any:
    """One instrument's values under a policy: a single one, or one for each row of the sample."""
    refuse_deferred(change, f"The new {name}")
    old = design.variable(name)
    if callable(change):
        try:
            with np.errstate(all="ignore"):
                new = change(pd.Series(old, design.index, copy=True))
        except (TypeError, ValueError) as error:
            raise OptionError(
                f"The function for {name!r} must take a Series of the old values ({error}). Use "
                "np.where and np.minimum in place of if and min."
            ) from error
        notes: list[MteregWarning] = []
        new = np.asarray(match_labels(new, design.index, f"the new {name}", notes, loose=True))
        emit(notes)
        if np.any(pd.isna(new)):
            raise OptionError(f"The function for {name!r} gave missing values.")
        return new if new.ndim else new.item()
    if not np.ndim(change):
        return change
    if old.dtype != object:
        return design.align(change, name)
    # Categories are not numbers, so it is their positions that are matched to the sample.
    series = as_series(change, name)
    positions: Any = np.arange(len(series))
    if isinstance(change, pd.Series | pd.DataFrame):
        positions = pd.Series(positions, change.index)
    return series.to_numpy(dtype=object)[design.align(positions, name).astype(int)]


def condition_values(design: Design, text: str, role: str) -> tuple[Column, set[str]]:
    """One expression in any columns of the data, as `variable_values` gives it, and its names."""

    def read(role: str, text: str, table: Table) -> list[Term]:
        return [(read_expression(role, text, table),)]

    [((expression,), (values,))] = _term_values(design, text, role, None, read).items()
    return values, names_in(expression.node)


def names_in(node: Node) -> set[str]:
    """The names that an expression uses."""
    return {part.name for part in node.walk() if isinstance(part, Name)}


def variable_values(design: Design, text: str, role: str, data: Any = None) -> dict[str, Column]:
    """The variables that text such as "age + educ > 12" lists, on the design's rows.

    `read_variables` gives the grammar. Each is named as it was written, and holds numbers or a
    `Factor`, with NaN or the code -1 in a row that lacks a value. A basis such as poly(x, 2) gives
    one entry for each column, and a:b gives the product, or with a factor the combinations.

    Args:
        design: The fit's design.
        text: What the user wrote. It may name any column of the data.
        role: The option's name, for messages.
        data: The data as they were fitted, where the design no longer holds them.
    """
    found: dict[str, Column] = {}
    for term, parts in _term_values(design, text, role, data, read_variables).items():
        name = ":".join(expression.written for expression in term)
        values = parts[0] if len(parts) == 1 else _product(name, parts)
        if isinstance(values, np.ndarray) and values.ndim == 2:
            found |= {f"{name}[{j}]": column for j, column in enumerate(values.T, 1)}
        else:
            found[name] = values
    return found


def group_values(design: Design, text: str, role: str, data: Any = None) -> dict[str, Column]:
    """The variables whose combinations are the groups in text such as "female + (age > 30)".

    `read_grouping_terms` gives the grammar, but a + b, a:b and a^b all mean the combinations. The
    arguments and the values are those of `variable_values`.
    """
    terms = _term_values(design, text, role, data, read_grouping_terms)
    found = {
        e.written: v for term, parts in terms.items() for e, v in zip(term, parts, strict=True)
    }
    for name, values in found.items():
        if isinstance(values, np.ndarray) and values.ndim > 1:
            raise OptionError(f"In {role}=, {name} gives {values.shape[1]} columns. Name one.")
    return found


def _product(name: str, parts: list[Column]) -> Column:
    """The product of numbers, or the combinations of factors."""
    numbers = [part for part in parts if isinstance(part, np.ndarray) and part.ndim == 1]
    if len(numbers) == len(parts):
        return np.prod(numbers, axis=0)
    if all(isinstance(part, Factor) for part in parts):
        return interaction(*parts, sep=":")
    raise OptionError(
        f"{name} multiplies a factor or a basis by a number. For combinations write "
        "interaction(a, b), and for one product I((g == 'level') * x)."
    )


def _term_values(
    design: Design, text: str, role: str, data: Any, read: Callable[[str, str, Table], list[Term]]
) -> dict[Term, list[Column]]:
    """The values of each term's expressions: from the fit's own columns if those suffice."""
    fitted = design._origin.scope

    def values(table: Table, rows: IntArray) -> dict[Term, list[Column]]:
        scope, chosen = Scope(fitted.engine, None), np.isin(np.arange(len(table)), rows)
        scope.context, scope.float32s = fitted.context, set(fitted.float32s)
        found: dict[Term, list[Column]] = {}
        for term in read(role, text, table):
            inputs = [Input.bound(role, expression, table, scope) for expression in term]
            found[term] = [given.with_gaps(table, chosen)[rows] for given in inputs]
        emit(table.notes)
        return found

    own = Table({name: design._column(name) for name in design._origin.columns})
    own.counts = design.sampling.counts
    with contextlib.suppress(ColumnError):
        return values(own, np.arange(design.nobs))
    return values(*_rows_in_data(design, data))


def _rows_in_data(design: Design, data: Any) -> tuple[Table, IntArray]:
    """The user's table, and the position in it of each row of the design."""
    design.sampling.require_rows("a column that is not among the covariates and instruments")
    cure = "as data=, or where the call has no such option give it the values, as in df['age']."
    if data is None and (data := design._origin.data) is None:
        raise DataError(f"A pickled fit does not hold the other columns. Pass them {cure}")
    table = Table(data)
    places = np.arange(len(table))
    found = design.align(pd.Series(places, table.index) if table.labelled else places, "data")
    rows = found.astype(int)
    for name in names_in(design.formula.outcome) & design._origin.columns.keys():
        old, new = design._column(name), table.column(name) if name in table else None
        numeric = isinstance(old, np.ndarray) and isinstance(new, np.ndarray)
        if numeric and not np.array_equal(np.asarray(new)[rows], np.asarray(old), equal_nan=True):
            raise DataError(f"The data have changed since the fit. Pass them as they were {cure}")
    if design._origin.repeats is not None:  # a median in a term must see every copy
        return table.take(rows), np.arange(len(rows))
    return table, rows


def evaluate_terms(design: Design, text: str, data: Any) -> Block:
    """Terms in any columns of the data, on the design's rows; NaN in a row that lacks a value."""
    if not isinstance(text, str):
        raise OptionError(f"Give the terms as text, such as 'age + priors', not {text!r}.")
    table, rows = _rows_in_data(design, data)
    places, scope = np.arange(len(table)), Scope(design._origin.scope.engine, None)
    notes: list[MteregWarning] = []
    terms = expand(parse_terms(text), text, notes)
    for expression in (expression for term in terms for expression in term):
        scope.bind(expression, table)
    names = {name for term in terms for part in term for name in scope.required(part)}
    sample = UsedRows(table, {n: table.column(n) for n in names}, "drop", np.isin(places, rows))
    block = draft_blocks({"covariates": terms}, Coder(sample, scope))["covariates"].block()
    emit(notes + sample.notes)
    if not block.names:
        raise DataError(f"{text!r} has no column that varies in the rows used.")
    values = np.full((len(table), len(block.names)), np.nan)
    values[sample.kept] = block.values
    return replace(block, matrix=values[rows])
