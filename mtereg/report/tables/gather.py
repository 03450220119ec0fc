"""From the results that a user lists to columns, for a table or a plot of effects."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, get_args

import pandas as pd

from mtereg.errors import OptionError
from mtereg.options import check_choice, check_number, refuse_unused
from mtereg.report.result import Result
from mtereg.report.tables import frames
from mtereg.report.tables.columns import (
    Column,
    by_type,
    frame_column,
    is_estimate_frame,
    result_column,
)
from mtereg.report.tables.foreign import foreign_column, with_effects
from mtereg.report.tables.markup import Raw, Text
from mtereg.report.tables.terms import as_list

PanelName: TypeAlias = Literal["effects", "coefficients", "first_stage", "first_stage_effects"]
_SIDE_BY_SIDE = (["group"], ["outcome"], ["outcome", "group"])  # the levels that become columns


def fits_and_titles(results: Any, with_tests: bool = True) -> tuple[list[Any], list[Any] | None]:
    """The results, and their titles if they came as a dict."""
    if isinstance(results, list | tuple) and len(results) == 1:
        results = results[0] if is_estimate_frame(results[0]) else results
    if is_estimate_frame(results) and results.index.names == ["variable", "type"]:
        results = by_type(results)
    elif is_estimate_frame(results) and results.index.names[:-1] in _SIDE_BY_SIDE:
        results = frames.side_by_side(results, with_tests)
    if isinstance(results, Mapping):
        fits, keys = list(results.values()), list(results)
    else:
        several = isinstance(results, Iterable) and not isinstance(results, str)
        fits, keys = list(results) if several and not hasattr(results, "shape") else [results], None
    if not fits:
        raise OptionError("Give at least one result.")
    return fits, keys


def column_of(fit: Any, level: float, panels: object = None) -> Column:
    """The column of any kind of result."""
    if isinstance(fit, Result):
        return result_column(fit, level, as_list(panels))
    return frame_column(fit) if is_frame(fit) else foreign_column(fit, level)


def is_frame(fit: Any) -> bool:
    """Whether this is a frame, and not a result."""
    return isinstance(fit, pd.DataFrame)


def lacks_errors(fit: Any) -> bool:
    """Whether a result has only intervals to show under its effects."""
    return isinstance(fit, Result) and not fit._has_errors


def common_level(fits: list[Any], level: float | None, needed: bool) -> float:
    """The level asked for, or else that of the fits."""
    if any(map(is_frame, fits)):
        refuse_unused("to a frame, which has its intervals already", level=level)
    if level is not None:
        return check_number("level", level, 0, 1)
    levels = sorted({fit._info.inference.level for fit in fits if isinstance(fit, Result)})
    if needed and len(levels) > 1:
        raise OptionError(f"The fits have different levels, {levels}. Choose one with level=.")
    return levels[0] if levels else 0.95


def with_panels(
    columns: list[Column], panels: object, treatment: str | Sequence[str] | None
) -> tuple[list[Column], list[str]]:
    """The columns, with an effects panel for the regressions, and the panels to show."""
    ours = [column for column in columns if "effects" in column.panels]
    if len(ours) == len(columns):
        refuse_unused("without another package's result", treatment=treatment)
    treatments = [(name, c.treated) for c in (*ours, *columns) for name in c.treatments]
    if treatment is not None:
        treatments = [(str(name), None) for name in texts("treatment", treatment)]
    if panels is None:
        panels = "effects" if treatments or ours else "coefficients"
    names = list(dict.fromkeys(map(str, texts("panels", panels))))
    if "effects" in names:
        columns = [c if c in ours else with_effects(c, treatments) for c in columns]
    else:
        refuse_unused("without the effects panel", treatment=treatment)
    for name in names:
        check_choice("panels", name, get_args(PanelName))
    for number, column in enumerate(columns, 1):
        if "effects" in names and "effects" not in column.panels:
            wanted = " or ".join(dict.fromkeys(repr(name) for name, _ in treatments))
            raise OptionError(
                f"Column {number} has no coefficient on {wanted or 'a known treatment'}. Name its "
                'regressor with treatment=, or ask for panels="coefficients".'
            )
    for name in names:
        if not any(name in column.panels for column in columns):
            raise OptionError(f"None of the results has a {name!r} panel. Leave it out.")
    return columns, names


def texts(option: str, given: object) -> list[Text]:
    """One piece of text or several, as a list."""
    found = as_list(given)
    if not all(isinstance(text, str | Raw) for text in found):
        raise OptionError(f"{option} must be text or a list of texts, not {given!r}.")
    return found


def interval_name(fits: list[Any], level: float) -> str:
    """The intervals' name. A frame does not say what its level is."""
    known = not any(map(is_estimate_frame, fits))
    return f"{100 * level:g}% " * known + "confidence interval"
