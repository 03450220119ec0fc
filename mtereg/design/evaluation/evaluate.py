"""The value of one expression on some rows."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.design.evaluation import dates, operators
from mtereg.design.evaluation.arguments import as_list, failure_reason, warn
from mtereg.design.evaluation.context import call_user_function, constant, is_column, is_elementwise
from mtereg.design.evaluation.engines import check_basis_size, load_engine, transform
from mtereg.design.evaluation.functions import INFINITY_TESTS, concatenate
from mtereg.design.evaluation.scope import Scope, option_names
from mtereg.errors import (
    DataError,
    DataWarning,
    MteregError,
    MteregWarning,
    collected,
    emit,
)
from mtereg.formula.nodes import (
    FACTOR_CALLS,
    Call,
    Chain,
    Group,
    Items,
    Name,
    Node,
    Number,
    String,
    Unary,
    is_condition,
    label,
    ungrouped,
)
from mtereg.formula.source import formula_error
from mtereg.formula.terms import Expression
from mtereg.frames.columns import Column, Factor, find_levels, is_number, is_time
from mtereg.frames.text import STATA_CURE, as_numbers, yes_no_codes
from mtereg.inference.sampling import RowsNeeded
from mtereg.words import count_rows, listing

_LARGEST = 1e100  # far enough below 1e154, whose square overflows
_MOST_REPEATED = 20_000_000  # rows on which a transform may learn, where each stands for several
_INFINITY = ("Inf", "np.inf")
_WHOLE_COLUMN = "whole column"  # the state of a function that cannot be applied to other rows


@dataclass(frozen=True)
class Rows:
    """Some rows of data.

    Attributes:
        column: Gives a data column as float64 numbers or a factor.
        nobs: Number of rows.
        notes: For the estimation sample, where warnings go; None for changed or new rows.
        unchecked: Gives a column with its infinite values, where `column` would refuse them.
        counts: How many identical rows each one stands for, or None for one.
    """

    column: Callable[[str], Column]
    nobs: int
    notes: list[MteregWarning] | None = None
    unchecked: Callable[[str], Column] | None = None
    counts: IntArray | None = None


def evaluate(expression: Expression, rows: Rows, scope: Scope) -> Column:
    """A vector, matrix or factor. Transforms learn from the estimation sample alone."""
    if isinstance(expression.node, Name):
        return rows.column(expression.node.name)
    if rows.counts is not None and any(calls := whole_column_calls(expression, scope)):
        return _on_repeated_rows(expression, rows, scope, calls)
    with np.errstate(all="ignore"), collected() as notes:
        value = _Evaluator(expression, rows, scope).value(expression.node)
    if rows.notes is not None:
        rows.notes.extend(note.prefixed(f"In {expression.label}, ") for note in notes)
    if not is_column(value):
        message = "This gives no value for each row, so it cannot be a term."
        if getattr(expression.node, "function", "") in ("min", "max"):
            message += " For each row's extreme, use pmin or pmax."
        raise expression.error(message)
    if isinstance(value, Factor):
        return value
    return value[:, 0] if value.shape[1:] == (1,) else value


def whole_column_calls(expression: Expression, scope: Scope) -> list[Call]:
    """The calls whose value in one row may depend on the other rows, beyond their range."""
    columns = set(scope.variables[expression])
    calls = (n for n in expression.node.walk() if isinstance(n, Call) and columns & {*n.variables})
    return [
        call
        for call in calls
        if (known := scope.function(call))[0] in ("summary", "transform", "foreign")
        and not isinstance(known[1], np.ufunc)
    ]


def _on_repeated_rows(
    expression: Expression, rows: Rows, scope: Scope, calls: list[Call]
) -> Column:
    """The value on rows that stand for several, of calls that learn from all of those.

    A user's function may also depend on the order of the rows, which is lost.
    """
    counts, unchecked = np.asarray(rows.counts), rows.unchecked or rows.column
    if counts.sum() > _MOST_REPEATED or any(scope.function(c)[0] == "foreign" for c in calls):
        raise RowsNeeded(f"the term {expression.label}")
    copies = np.repeat(np.arange(len(counts)), counts)
    repeated = Rows(
        lambda name: rows.column(name)[copies],
        len(copies),
        rows.notes,
        lambda name: unchecked(name)[copies],
    )
    return evaluate(expression, repeated, scope)[np.cumsum(counts) - 1]


def check_finite(values: FloatArray, name: str, missing_cure: str = "") -> None:
    """Refuse infinite, undefined and absurdly large values."""
    if not values.size or -_LARGEST < values.min() <= values.max() < _LARGEST:
        return
    flat = values.reshape(len(values), -1)
    if count := int(np.isinf(flat).any(axis=1).sum()):
        cause = "is infinite"
        cure = "Drop those rows, or mark them missing: df = df.replace([np.inf, -np.inf], np.nan)."
        if "log" in name and "(" in name:
            cure = "The logarithm of zero is minus infinity: drop those rows, or use levels."
        elif "/" in name and "(" in name:
            cure = "Look for a division by zero, and drop those rows."
    elif count := int(np.isnan(flat).any(axis=1).sum()):
        cause = "is undefined"
        cure = missing_cure or (
            "Look for the logarithm or root of a negative number, 0 / 0 or a missing value, "
            "and drop or recode those rows."
        )
    else:
        count = int((np.abs(flat) >= _LARGEST).any(axis=1).sum())
        cause = f"exceeds {_LARGEST:g} in size"
        cure = "Rescale it, or mark those values missing if they are a code for that."
    raise DataError(f"{name!r} {cause} in {count_rows(count)}. {cure}")


def _tested_for_infinity(root: Node) -> set[str]:
    """The columns whose infinite values an expression handles: is.finite(x), or x < Inf."""
    tests = (
        node
        for node in root.walk()
        if (isinstance(node, Call) and node.function in INFINITY_TESTS)
        or (is_condition(node) and any(str(c).lstrip("-") in _INFINITY for c in node.children))
    )
    return {name for node in tests for name in node.variables}


class _Evaluator:
    """Walks one expression's syntax tree, and computes each node on the rows."""

    def __init__(self, expression: Expression, rows: Rows, scope: Scope) -> None:
        self.expression, self.rows, self.scope = expression, rows, scope
        self.is_estimation_sample = rows.notes is not None
        self.may_be_infinite = _tested_for_infinity(expression.node)

    def value(self, node: Node) -> Any:
        """A node's value. Any failure becomes a FormulaError with carets under the node."""
        try:
            result = self.compute(node)
        except MteregError:
            raise
        except Exception as error:  # a formula is code, and may fail as any code does
            message = f"This cannot be computed: {failure_reason(error, node)}."
            raise formula_error(self.expression.text, node.span, message) from error
        if isinstance(result, np.ndarray) and result.shape[:1] != (self.rows.nobs,):
            return constant(result)
        return result

    def compute(self, node: Node) -> Any:
        """A node's value, by its type."""
        match node:
            case Name(name=name) if name in self.scope.variables[self.expression]:
                unchecked = self.rows.unchecked if name in self.may_be_infinite else None
                return (unchecked or self.rows.column)(name)
            case Name(name=name):
                return constant(self.scope.constant(name))
            case Number() | String():
                return constant(node.value)
            case Group():
                return self.value(node.inner)
            case Items():
                items = [self.value(item) for item in node.items]
                concatenate(*items)
                return items
            case Unary():
                operand = self.numbers(self.value(node.operand), node.operand, node.operator)
                if node.operator in "!~":
                    return 1 - operators.truth(operand)
                return self.binary("*", -1 if node.operator == "-" else 1, operand)
            case Chain():
                return self.chain(node)
        assert isinstance(node, Call)
        return self.call(node)

    def numbers(self, value: Any, node: Node, purpose: str) -> Any:
        """A factor as numbers, if it can be read so; any other value as it is."""
        if isinstance(value, Factor):
            return as_numbers(value, label(ungrouped(node)), purpose)
        return value

    def chain(self, node: Chain) -> Any:
        """Operators of one precedence, applied from the left."""
        source, *others = node.operands
        left = self.value(source)
        for operator, operand in zip(node.operators, others, strict=True):
            right = self.value(operand)
            if operator == ":":
                left = operators.sequence(left, right)
            elif operator in operators.ARITHMETIC or operator[0] in "&|":
                left = self.numbers(left, source, operator)
                left = self.binary(operator, left, self.numbers(right, operand, operator))
            else:
                left = self.test(operator, left, source, right, operand)
        return left

    def test(self, operator: str, left: Any, source: Node, right: Any, operand: Node) -> Any:
        """A comparison, or %in%."""
        ranked = operator[0] in "<>" and any(map(dates.spells_dates, (left, right)))
        if ranked or any(map(dates.holds_dates, (left, right))):
            dates.refuse_ambiguous_period(operator, left, right)
            left, right = dates.joint_ranks(left, right)
        else:
            for value, other, node in ((left, right, source), (right, left, operand)):
                if operator[0] in "<>" or not isinstance(value, Factor):
                    dates.refuse_date_text(value, other, node)
            left, right = (
                self.comparable(left, source, right, operand),
                self.comparable(right, operand, left, source),
            )
        if operator == "%in%":
            return operators.member(left, right)
        self.refuse_list(left, right)
        return operators.compare(operator, left, right)

    def binary(self, operator: str, left: Any, right: Any) -> Any:
        """An arithmetic or logical operator on columns or constants."""
        self.refuse_list(left, right)
        if isinstance(left, str) or isinstance(right, str):
            raise ValueError(f"{operator} needs numbers; a column name is quoted with backticks")
        by_row = is_column(left) or is_column(right)
        left, right = np.asarray(left, dtype=float), np.asarray(right, dtype=float)
        if left.ndim + right.ndim == 3:
            left, right = left.reshape(len(left), -1), right.reshape(len(right), -1)
        if operator[0] in "&|":
            result = operators.logical(operator, left, right)
        else:
            result = operators.ARITHMETIC[operator](left, right)
        return result if by_row else constant(result)

    def refuse_list(self, *values: Any) -> None:
        """Refuse a list beside a column, which R would recycle."""
        if any(map(is_column, values)) and any(isinstance(value, list) for value in values):
            raise ValueError(
                "a column meets a list of values. Use %in% to test for several values, and put "
                "anything that has a value for each row in the data"
            )

    def comparable(self, value: Any, node: Node, other: Any, other_node: Node) -> Any:
        """One side of a comparison, in the form in which it can meet the other."""
        if isinstance(value, Factor):
            wanted = as_list(other)
            if any(map(is_time, value.levels[:1])):
                return self.numbers(value, node, "a comparison")
            if not is_column(other) and (value.partly_labelled or not any(map(is_number, wanted))):
                self.note_absent_levels(value, node, wanted)
            if not isinstance(other, np.ndarray) and not all(map(is_number, wanted)):
                return value
            if value.partly_labelled and not is_column(other):
                return value
            self.note_yes_no_coding(value, node, other)
            return self.numbers(value, node, "this comparison")
        # 0.1 stored in single precision is not the double 0.1, so both sides are rounded.
        if self.is_float32(node) and not is_column(other):
            return value.astype(np.float32).astype(float)
        is_numeric_constant = not is_column(value) and all(map(is_number, as_list(value)))
        if self.is_float32(other_node) and is_numeric_constant:
            return np.array(value, dtype=np.float32).tolist()
        return value

    def note_absent_levels(self, column: Factor, node: Node, wanted: list[Any]) -> None:
        """Warn of a comparison with levels that the factor does not have."""
        found = find_levels(column.levels, wanted)
        if absent := [level for level, j in zip(wanted, found, strict=True) if j < 0]:
            text = (
                f"{label(node)!r} is never {listing(map(repr, absent))}. Its values are "
                f"{listing(map(repr, column.levels))}."
            )
            emit(
                [
                    DataWarning(
                        f"{text} {STATA_CURE}" if column.partly_labelled else text,
                        code="unknown-level",
                    )
                ]
            )

    def note_yes_no_coding(self, column: Factor, node: Node, other: Any) -> None:
        """Warn that yes and no count as 1 and 0, where a Stata user may mean the file's codes."""
        coded = yes_no_codes(column.compact())
        if coded is None or is_column(other) or isinstance(other, bool):
            return
        if not set(as_list(other)) <= {0, 1} or (column.ordered and coded == [1, 0]):
            level = column.compact().levels[coded.index(max(coded))]
            text = (
                f"{label(node)!r} counts as 1 for yes and 0 for no, whatever codes its file had. "
                f"Compare it with a label, as in {node} == {level!r}."
            )
            emit([DataWarning(text, code="labelled-numbers")])

    def is_float32(self, node: Node) -> bool:
        """Whether the node is a data column stored in single precision."""
        node = ungrouped(node)
        return isinstance(node, Name) and node.name in self.scope.float32s

    def call(self, node: Call) -> Any:
        """A call's value. What it learns on the estimation sample is reused on other rows."""
        key = (self.expression.node, node)
        learnt = None if self.is_estimation_sample else self.scope.state.get(key)
        if isinstance(learnt, tuple):
            return learnt[0]
        if learnt == _WHOLE_COLUMN:
            raise ValueError(
                f"{node.function} depends on the whole column, so it has no value for changed or "
                "new rows. Use center, scale or mean, or compute the column beforehand"
            )
        kind, function = self.scope.function(node)
        values = [self.argument(child, node, kind) for child in node.children]
        count = len(node.arguments)
        arguments = values[:count]
        names = [name if kind == "foreign" else name.replace(".", "_") for name, _ in node.keywords]
        options = dict(zip(names, values[count:], strict=True))
        if kind == "transform":
            return self.transform(node, function, arguments, options)
        if kind == "foreign":
            result = call_user_function(function, arguments, options, self.rows.nobs)
        elif kind == "test":
            result = self.all_hold(node, values, function(*arguments, **options))
        elif kind != "summary" and "_state" in inspect.signature(function).parameters:
            state = self.scope.state[key] = learnt or {}
            result = function(*arguments, **options, _state=state)
        else:
            if node.function in ("contr.treatment", "contr.SAS") and any(map(is_number, values)):
                warn("a number names the base level, where R counts levels. Use relevel().")
            result = function(*arguments, **options)
        if not any(map(is_column, values)):
            return constant(result)
        if kind == "summary" or not is_column(result):
            result = constant(result)
            self.scope.state[key] = (result,)
        elif kind == "foreign" and self.is_estimation_sample:
            by_row = is_elementwise(function, arguments, options, result)
            self.scope.state[key] = None if by_row else _WHOLE_COLUMN
        return result

    def all_hold(self, node: Call, values: list[Any], tests: list[tuple[str, Any, Any]]) -> Any:
        """Whether all the comparisons that a predicate such as `between` stands for hold."""
        sources = {id(value): child for value, child in zip(values, node.children, strict=True)}
        result: Any = 1.0
        for sign, left, right in tests:
            holds = self.test(sign, left, sources[id(left)], right, sources[id(right)])
            result = operators.logical("&", result, holds)
        return result

    def argument(self, node: Node, call: Call, kind: str) -> Any:
        """One argument of a call, in the form that this kind of function takes."""
        if isinstance(node, Name) and any(node is option for option in option_names(call)):
            if call.function == "astype":
                return node.name
            try:
                return constant(self.scope.constant(node.name))
            except KeyError:
                if not any(node is v for k, v in call.keywords if k in ("levels", "labels")):
                    known = listing(load_engine(self.scope.engine).contrasts, 11)
                    raise ValueError(f"{node} is not one of the contrasts {known}") from None
                raise ValueError(f"{node} is no list. Write c(...), or pass context=") from None
        value = self.value(node)
        chooses = call.function in ("ifelse", "np.where") and node is call.children[0]
        if kind == "general" and not chooses:
            declares = call.function in FACTOR_CALLS or call.function in ("relevel", "interaction")
            return value.astype(np.float32) if declares and self.is_float32(node) else value
        numpy = call.function.startswith(("np.", "numpy.", "math."))
        if kind == "test" or (kind == "foreign" and not numpy):
            return value
        takes_text = call.function in ("cut", "quantile") or kind in ("foreign", "transform")
        if isinstance(value, str) and (not takes_text or node is call.children[0]) and not numpy:
            raise ValueError(f"{node} is text; a column name is quoted with backticks")
        return self.numbers(value, node, f"{call.function}()")

    def transform(
        self, node: Call, function: Callable[..., Any], arguments: list[Any], options: Any
    ) -> FloatArray:
        """A stateful transform such as `center` or `bs`, fitted on the estimation sample."""
        if not arguments or not is_column(arguments[0]):
            raise ValueError(f"the first argument of {node.function} must be a column")
        if node.function != "te" and any(map(is_column, [*arguments[1:], *options.values()])):
            raise ValueError(f"{node.function} takes one column, and then constants")
        check_basis_size(node.function, arguments, options)
        check_finite(arguments[0], label(node.arguments[0]))
        key = (self.expression.node, node)
        if self.is_estimation_sample:
            self.scope.state[key] = {}
        if self.is_estimation_sample and np.ptp(arguments[0]) == 0:
            raise DataError(
                f"{label(node.arguments[0])!r} has one value in the rows used, so {node} is "
                "undefined or constant. Leave the term out."
            )
        return transform(function, arguments, options, self.scope.state[key])
