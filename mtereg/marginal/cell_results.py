"""Results that were fitted on cells, and go back to the rows for what cells cannot answer.

A method works on the cells only if it is listed here, and a test holds each to the rows' answer.
So a new method is right from the start, and fast once it is listed.
"""

import inspect
import numbers
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any

from mtereg.design.union import Union
from mtereg.errors import DataError
from mtereg.inference.estimates import Estimates
from mtereg.inference.sampling import RowsNeeded
from mtereg.marginal.fit import Fit
from mtereg.marginal.outcomes import MTEResults
from mtereg.marginal.result import MTEResult
from mtereg.report.result import Result
from mtereg.report.results import Results

_ON_CELLS = frozenset(
    {"effects", "curve", "responses", "predict", "plot", "tests", "first_stage", "confidence_sets"}
    | {"late", "compliers", "prte", "policy", "mprte", "weighted_effect", "target_weights"}
    | {"scores", "support", "extrapolation", "beyond_instrument", "diagnostics"}
)
_PLOTS = ("mte", "support", "weights", "responses")
# Arguments that may hold a value for each row, or a function of a whole column.
_BY_ROW = ("subgroup", "treat", "policy", "low", "high", "covariates")


class FitOnRows:
    """The same fit on the rows, made when it is first needed.

    `refit` takes the reason for which they are needed. It is None if they stayed in a lazy table.
    """

    def __init__(self, refit: Callable[[str], Fit] | None, size: int) -> None:
        self._refit, self._size = refit, size
        self._fit: Fit | None = None

    def get(self, step: str) -> Fit:
        """The fit, for a step such as "validity()"; or an error that says why there is none."""
        if self._refit is None:
            raise DataError(
                f"{step} needs the rows, but the {self._size:,} rows of this fit stayed in the "
                "lazy table, which gave their sums by cell. Collect the table or a sample of it, "
                "as with .collect() in polars, .df() in DuckDB or .compute() in Dask, and "
                "fit that."
            )
        if self._fit is None:
            self._fit = self._refit(f"{step} needs every row on its own")
        return self._fit


@dataclass(frozen=True, eq=False, repr=False)
class CellResult(MTEResult):
    """An `MTEResult` whose fit worked on cells of alike rows. It has the same methods."""

    _rows: FitOnRows

    def _plain(self, fit: Fit) -> MTEResult:
        """The result that answers from this fit, and knows which warnings were already given."""
        result = MTEResult(self._info, self._coefficients, fit)
        vars(result)["_given_warnings"] = self._given_warnings
        return result

    def _on_rows(self, step: str) -> MTEResult:
        return self._plain(self._rows.get(step))


class CellResults(MTEResults):
    """An `MTEResults` with fits on cells. The covariance between outcomes needs the rows."""

    def __init__(self, results: Mapping[str, MTEResult], union: Callable[[], Union]) -> None:
        Results.__init__(self, results)
        self._find_union = union

    @cached_property
    def _joint_results(self) -> MTEResults:
        step = "The covariance between outcomes"
        on_rows = {k: r._on_rows(step) if isinstance(r, CellResult) else r for k, r in self.items()}
        return MTEResults(on_rows, self._find_union())

    def _testable(self) -> Estimates:
        return self._joint_results._testable()


def _needs_rows(name: str, arguments: Mapping[str, Any]) -> bool:
    """Whether a call is beyond the cells, as far as its arguments show."""
    if name not in _ON_CELLS or (name == "plot" and arguments.get("kind", "mte") not in _PLOTS):
        return True
    given = (arguments.get(key) for key in _BY_ROW)
    return not all(callable(value) or _is_plain(value) for value in given)


def _is_plain(value: Any) -> bool:
    """Whether a value is a number or text, a list of texts, or a mapping to numbers or text."""
    if isinstance(value, Mapping):
        return all(isinstance(item, str | numbers.Number) for item in value.values())
    if isinstance(value, list | tuple):
        return all(isinstance(item, str) for item in value)
    return value is None or isinstance(value, str | numbers.Number)


def _on_cells_or_rows(name: str, method: Callable[..., Any], call: str) -> Callable[..., Any]:
    """A method of `MTEResult` that answers from the cells if it can."""
    signature = inspect.signature(method)

    @wraps(method)
    def answer(self: CellResult, /, *args: Any, **options: Any) -> Any:
        arguments: Mapping[str, Any] | None = None
        with suppress(TypeError):  # the method itself words that error
            arguments = signature.bind(self, *args, **options).arguments
        step = call
        if arguments is None or not _needs_rows(name, arguments):
            try:
                return method(self._plain(self._fit), *args, **options)
            except RowsNeeded as need:
                step = f"{call}, with {need},"
        elif name in _ON_CELLS:
            step = f"{call} with these arguments"
        return method(self._on_rows(step), *args, **options)

    return answer


def _jointly(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    """A method of `MTEResults` that answers from the rows, unless it only lists the effects."""

    @wraps(method)
    def answer(self: CellResults, /, *args: Any, **options: Any) -> Any:
        is_listing = name == "effects" and options.get("adjust") is None
        return method(self if is_listing else self._joint_results, *args, **options)

    return answer


def _own_members(kind: type, base: type) -> dict[str, Any]:
    """The public methods and properties that a class adds to a base, or redefines."""
    members = {name: inspect.getattr_static(kind, name) for name in dir(kind) if name[0] != "_"}
    return {k: v for k, v in members.items() if v is not inspect.getattr_static(base, k, None)}


def _forward_members() -> None:
    """Give the results on cells every public member of the plain ones."""
    # Whether a count is too small to be saved is decided on the rows themselves.
    for name, member in (_own_members(MTEResult, Result) | {"save": Result.save}).items():
        if isinstance(member, property) and member.fget is not None:
            setattr(CellResult, name, property(_on_cells_or_rows(name, member.fget, name)))
        else:
            setattr(CellResult, name, _on_cells_or_rows(name, member, f"{name}()"))
    for name, member in (_own_members(MTEResults, Results) | {"save": Results.save}).items():
        setattr(CellResults, name, _jointly(name, member))


_forward_members()
