"""What the names in a formula mean, and what its transforms learnt from the sample."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from mtereg.design.evaluation.context import Context
from mtereg.design.evaluation.engines import load_engine
from mtereg.design.evaluation.functions import (
    CONSTANTS,
    GENERAL,
    MISSING_GUARDS,
    NUMERIC,
    SUMMARIES,
)
from mtereg.formula.nodes import FACTOR_CALLS, Call, Name, Node
from mtereg.formula.source import ColumnError, formula_error, with_carets
from mtereg.formula.terms import Expression
from mtereg.frames.table import Table
from mtereg.words import suggestion


class Scope:
    """The meaning of names, fixed when a design is built.

    A name before a bracket is a function and any other is first of all a column, so a column
    called `log` or `C` hides nothing.

    Attributes:
        variables: The data columns behind each bound expression.
        singles: Columns stored in single precision.
        state: What each call learnt from the sample, by (expression, call).
        levels: The sample's levels of each categorical expression.
    """

    def __init__(self, engine: str, context: Mapping[str, Any] | None) -> None:
        self.engine = engine
        self.context = Context(context)
        self.variables: dict[Expression, tuple[str, ...]] = {}
        self.singles: set[str] = set()
        self.state: dict[tuple[Node, Node], Any] = {}
        self.levels: dict[Expression, tuple[Any, ...]] = {}

    def bind(self, expression: Expression, table: Table) -> None:
        """Find the columns that an expression uses, and refuse names that mean nothing."""
        if expression in self.variables:
            return
        columns = []
        for node in _values(expression.node):
            if isinstance(node, Call):
                self._check_function(node, expression.text)
            elif isinstance(node, Name) and node.name in table:
                columns.append(node.name)
            elif isinstance(node, Name) and (
                node is expression.node or not _finds(self.constant, node.name)
            ):
                message = table.unknown(node.name)
                if node.name == "NA":
                    message = "A formula cannot make missing values. Set them in the data."
                elif node is not expression.node and "Did you mean" not in message:
                    message += " Text needs quotes, and constants are passed in context=."
                raise ColumnError(with_carets(expression.text, node.span, message))
        if not columns:
            message = "This uses no column of the data, so it is the same in every row."
            raise formula_error(expression.text, expression.node.span, message)
        self.variables[expression] = tuple(dict.fromkeys(columns))
        self.singles.update(c for c in columns if getattr(table.column(c), "dtype", "") == "f4")

    def required(self, expression: Expression) -> list[str]:
        """The expression's columns without those whose missing values it handles itself."""
        guarded = {
            name
            for node in expression.node.walk()
            if isinstance(node, Call) and node.function in MISSING_GUARDS and node.arguments
            for name in node.arguments[0].variables
        }
        return [name for name in self.variables[expression] if name not in guarded]

    def constant(self, name: str) -> Any:
        """The value of a name that is not a column; KeyError if it has none."""
        if name not in self.context:
            for known in (CONSTANTS, load_engine(self.engine).contrasts):
                if name in known:
                    return known[name]
        return self.context.find(name)

    def function(self, call: Call) -> tuple[str, Callable[..., Any]]:
        """The kind of function that is called, and the function; KeyError if there is none."""
        name = f".{call.function}" if call.method else call.function
        if name not in self.context or not callable(self.context.find(name)):
            for kind, known in self._vocabulary().items():
                if name in known:
                    return kind, known[name]
        return "foreign", self.context.find(name)

    def _vocabulary(self) -> dict[str, Mapping[str, Any]]:
        engine = load_engine(self.engine)
        return {
            "general": GENERAL | dict(engine.contrasts),
            "numeric": NUMERIC,
            "summary": SUMMARIES,
            "transform": engine.transforms,
        }

    def _check_function(self, call: Call, text: str) -> None:
        if _finds(self.function, call):
            return
        known = [name for names in self._vocabulary().values() for name in names if name[0] != "."]
        hint = suggestion({"ln": "log"}.get(call.function, call.function), [*known, *self.context])
        if call.function in ("lag", "lead", "diff"):
            hint = " Rows have no order here: make the column first, with groupby and shift."
        message = (
            f"There is no function {call.function!r}.{hint} "
            f"Pass a function of your own as context={{{call.function!r}: ...}}."
        )
        raise formula_error(text, call.span, message)


def option_names(call: Call) -> list[Node]:
    """Arguments that name a contrast or a type, whatever columns there are."""
    if call.function in FACTOR_CALLS or call.function == "astype":
        return [node for node in call.children[1:] if isinstance(node, Name)]
    return []


def _values(node: Node) -> Iterator[Node]:
    skipped: set[int] = set()
    for inner in node.walk():
        if isinstance(inner, Call):
            skipped.update(map(id, option_names(inner)))
        if id(inner) not in skipped:
            yield inner


def _finds(search: Callable[[Any], Any], wanted: Any) -> bool:
    try:
        search(wanted)
    except KeyError:
        return False
    return True
