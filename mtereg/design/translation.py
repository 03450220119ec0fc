"""A formula's simpler expressions in narwhals, for the engine of a lazy table to compute.

Engines disagree on NaN, on nulls in a condition and on the logarithm of zero. So missing values
and the domain are tracked apart from the values, by our own rules. Only numbers are translated,
and whatever else an expression holds is left to `design.evaluation`.
"""

import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from mtereg.formula.nodes import Call, Chain, Items, Name, Node, Number, Unary, ungrouped
from mtereg.frames.columns import is_number

_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}
_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_TRUTHS = {"TRUE": 1.0, "True": 1.0, "FALSE": 0.0, "False": 0.0}


class Untranslatable(Exception):
    """The engine cannot be given this expression."""


class Value(NamedTuple):
    """An expression's value or a constant, and the conditions under which it is defined."""

    values: Any
    domain: tuple[nw.Expr, ...] = ()


class Condition(NamedTuple):
    """Where a condition is true, and where it is false. Elsewhere it is missing."""

    true: nw.Expr
    false: nw.Expr


class Translator:
    """Translates expressions in the columns of a `schema`, with any constants of a `context`."""

    def __init__(self, schema: Mapping[str, Any], context: Mapping[str, Any]) -> None:
        self._schema, self._context = schema, context

    def present(self, name: str) -> nw.Expr:
        """Whether a column has a value."""
        known = ~nw.col(name).is_null()
        if self._schema[name].is_float():
            return known & ~nw.col(name).is_nan()
        return known

    def columns(self, node: Node) -> list[str]:
        """The columns that an expression uses."""
        return [name for name in node.variables if name in self._schema]

    def outcome(self, node: Node) -> Value:
        """A number or a comparison. It means nothing where one of its columns is missing."""
        if not self.columns(node):
            raise Untranslatable
        return self._value(node)

    def condition(self, node: Node) -> Condition:
        """A condition, by R's logic of three values."""
        match node := self._bare(node):
            case Unary(operator="!" | "~"):
                return Condition(*reversed(self.condition(node.operand)))
            case Chain() if {sign[0] for sign in node.operators} in ({"&"}, {"|"}):
                trues, falses = zip(*map(self.condition, node.operands), strict=True)
                if node.operators[0][0] == "&":
                    return Condition(every(*trues), reduce(operator.or_, falses))
                return Condition(reduce(operator.or_, trues), every(*falses))
            case Call(function="is.na" | "isna", arguments=(Name(name=name),), keywords=()):
                self._column(name)
                return Condition(~self.present(name), self.present(name))
            case Name(name=name) if self._schema.get(name) == nw.Boolean:
                holds = Value(self._column(name) > 0)
            case _:
                holds = self._test(node)
        if holds.domain:
            raise Untranslatable
        known = every(*map(self.present, self.columns(node)))
        return Condition(known & holds.values, known & ~holds.values)

    def _test(self, node: Node) -> Value:
        """A comparison of two values, or %in%."""
        if not (isinstance(node, Chain) and len(node.operands) == 2 and self.columns(node)):
            raise Untranslatable
        (sign,), (first, second) = node.operators, node.operands
        if sign == "%in%" and (choices := self._items(second)):
            tests = [self._compared("==", first, choice) for choice in choices]
            return Value(reduce(operator.or_, (test.values for test in tests)), tests[0].domain)
        if sign not in _COMPARISONS:
            raise Untranslatable
        return self._compared(sign, first, second)

    def _compared(self, sign: str, first: Node, second: Node) -> Value:
        sides = [self._value(first), self._value(second)]
        values = [side.values for side in sides]
        for j, other in enumerate(map(ungrouped, (second, first))):
            single = isinstance(other, Name) and self._schema.get(other.name) == nw.Float32
            if single and isinstance(values[j], float):  # as in memory, both sides are rounded
                values[j] = float(np.float32(values[j]))
        return Value(_COMPARISONS[sign](*values), sides[0].domain + sides[1].domain)

    def _items(self, node: Node) -> tuple[Node, ...]:
        """The constants in c(1, 2) or [1, 2]."""
        is_list = isinstance(node, Call) and node.function == "c" and not node.keywords
        if not (is_list or isinstance(node, Items)) or self.columns(node):
            raise Untranslatable
        return node.children

    def _value(self, node: Node) -> Value:
        match node := self._bare(node):
            case Number():
                return Value(node.value)
            case Name(name=name) if name in self._schema:
                return Value(self._column(name))
            case Name(name=name) if is_number(value := self._context.get(name, _TRUTHS.get(name))):
                return Value(float(value))
            case Unary(operator="-" | "+"):
                inner = self._value(node.operand)
                return Value(inner.values * (-1.0 if node.operator == "-" else 1.0), inner.domain)
            case Chain() if {*node.operators} <= {*_ARITHMETIC, "/"}:
                found = self._value(node.operands[0])
                for sign, operand in zip(node.operators, node.operands[1:], strict=True):
                    found = _combined(sign, found, self._value(operand))
                return found
            case Call(function="log" | "np.log" | "log1p" | "np.log1p", arguments=(argument,)):
                if node.keywords or node.function in self._context or not self.columns(node):
                    raise Untranslatable
                inner = self._value(argument)
                values = inner.values + float(node.function.endswith("1p"))
                return _within(Value(values, inner.domain), values > 0, lambda safe: safe.log())
        holds = self._test(node)
        return Value(holds.values.cast(nw.Float64), holds.domain)

    def _bare(self, node: Node) -> Node:
        """The node without brackets or I() around it."""
        node = ungrouped(node)
        wrapped = isinstance(node, Call) and node.function == "I" and "I" not in self._context
        return self._bare(node.children[0]) if wrapped and len(node.children) == 1 else node

    def _column(self, name: str) -> nw.Expr:
        """A column of numbers in double precision."""
        kind = self._schema.get(name)
        if kind is None or not (kind.is_numeric() or kind == nw.Boolean):
            raise Untranslatable
        return nw.col(name).cast(nw.Float64)


def every(*conditions: nw.Expr) -> nw.Expr:
    """Whether all of some conditions hold."""
    return reduce(operator.and_, conditions)


def _combined(sign: str, left: Value, right: Value) -> Value:
    """Two values added, subtracted, multiplied or divided."""
    domain = left.domain + right.domain
    if sign != "/":
        return Value(_ARITHMETIC[sign](left.values, right.values), domain)
    if not isinstance(right.values, float):
        return _within(Value(right.values, domain), right.values != 0, lambda by: left.values / by)
    if not right.values:
        raise Untranslatable
    return Value(left.values / right.values, domain)


def _within(value: Value, allowed: nw.Expr, function: Callable[[nw.Expr], nw.Expr]) -> Value:
    """A function that is defined only where `allowed`, and is never given anything else."""
    safe = nw.when(allowed).then(value.values).otherwise(1.0)
    return Value(function(safe), (*value.domain, allowed))
