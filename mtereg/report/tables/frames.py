"""How any frame that a result returns becomes columns of a table, with nothing left out."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import pandas as pd

from mtereg.errors import OptionError
from mtereg.inference.tests import WaldTest, tests_frame
from mtereg.report.explained import (
    SET_COLUMNS,
    ExplainedFrame,
    explained,
    format_set,
    holds_sets,
    paragraphs_of,
)
from mtereg.report.numbers import format_label, format_number, format_p_value
from mtereg.report.tables.cells import P_VALUE, VALUE
from mtereg.report.tables.columns import Column, is_estimate_frame
from mtereg.report.tables.terms import terms_of

# What an estimate's own cell shows, above or underneath.
_IN_THE_CELL = {"estimate", "std_error", "statistic", "df", "p_value"}
_IN_THE_CELL |= {"lower", "upper", "lower_se", "upper_se", *SET_COLUMNS}
_MOST_CELLS = 2000  # a larger frame is data, given by mistake
_TITLES = {"p_value": "p-value", "df": "df", "aic": "AIC", "bic": "BIC"}


@runtime_checkable
class _TestOfCells(Protocol):
    hypothesis: str
    statistic: float
    p_value: float
    cells: pd.DataFrame


def as_frame(value: Any) -> Any:
    """A Series as a frame: of one row if it is an estimate, and else of one column.

    A test is a row. One with `cells`, as that of `monotonicity()`, is a note under them.
    """
    if isinstance(value, WaldTest):
        return tests_frame([value])
    if isinstance(value, _TestOfCells):
        p_text = "not computed" if pd.isna(value.p_value) else format_p_value(value.p_value)
        note = f"{value.hypothesis}: Q = {value.statistic:.4g}, p-value {p_text}."
        return explained(value.cells, "Each cell's change in the selection rate.", note)
    if not isinstance(value, pd.Series):
        return value
    row = value.to_frame().T
    return row if is_estimate_frame(row) else value.to_frame(value.name or "")


class Spanned(str):
    """A column's title of two levels, which a table sets in two rows."""

    span: str
    own: str

    @classmethod
    def of(cls, span: str, own: str) -> "Spanned":
        title = cls(f"{span}: {own}")
        title.span, title.own = span, own
        return title


def side_by_side(frame: pd.DataFrame, with_tests: bool) -> dict[str, pd.DataFrame]:
    """A frame for each outcome, group or both, and after the groups any test of equality."""
    note = "\n".join(paragraphs_of(frame))
    titles = frame.attrs.get("titles", {}) if "group" in frame.index.names else {}
    if frame.index.nlevels > 2:
        return {
            Spanned.of(outcome, title): part
            for outcome in frame.index.unique(0)
            for title, part in _columns(frame.loc[outcome], titles, note, with_tests).items()
        }
    return _columns(frame, titles, note, with_tests)


def _columns(
    frame: Any, titles: dict[Any, str], note: str, with_tests: bool
) -> dict[str, pd.DataFrame]:
    """A frame for each value of the first level, and then any test of equality."""
    note = note.replace("p_equal tests", "The p-values under Equal test")
    keys = frame.index.unique(0)
    parts = {titles.get(key, format_label(key)): pd.DataFrame(frame.loc[key]) for key in keys}
    elsewhere = ["p_equal", *["p_unadjusted"] * (not with_tests)]
    shown = {
        title: explained(part.drop(columns=elsewhere, errors="ignore"), note)
        for title, part in parts.items()
    }
    if with_tests and "p_equal" in frame:
        shown["Equal"] = next(iter(parts.values()))["p_equal"].to_frame("p_value")
    return shown


def spread(fits: list[Any], keys: list[Any] | None) -> tuple[list[Any], list[Any] | None]:
    """The results and their titles, where a frame of plain values gives each of its columns."""
    if all(isinstance(fit, WaldTest) for fit in fits):  # under each other
        tests = pd.concat(map(as_frame, fits))
        fits, keys = [tests if keys is None else tests.set_axis(keys)], None
    fits = list(map(as_frame, fits))
    if not any(map(_is_plain, fits)):
        return fits, keys
    found: list[tuple[Any, Any]] = []
    for fit, key in zip(fits, keys or [""] * len(fits), strict=True):
        if not _is_plain(fit):
            found.append((fit, key))
            continue
        if fit.size > _MOST_CELLS or fit.empty:
            raise OptionError(
                f"This frame has {len(fit):,} rows of {fit.shape[1]} columns, which make no table. "
                "Give a fit, or a frame that it returns."
            )
        for title, column in _plain_columns(fit):
            if isinstance(key, Spanned):
                found.append((column, Spanned.of(key.span, f"{key.own}: {title}")))
            else:
                found.append((column, ": ".join(filter(None, (str(key), title)))))
    return [fit for fit, _ in found], [title for _, title in found]


def with_further_values(column: Column) -> Column:
    """A frame's column, with a row for each value that has no place in an estimate's cell."""
    frame = column.panels["effects"]
    if holds_sets(frame) and "estimate" in frame:  # a ratio, whose set gets a row of its own
        sets: list[Any] = [
            (row.conf_low, row.conf_high)
            if math.isfinite(row.conf_low)
            else format_set(row, format_number)
            for _, row in frame.iterrows()
        ]
        frame = frame.drop(columns=["gap_low", "gap_high"]).assign(confidence_set=sets)
    further = [name for name in frame if name not in _IN_THE_CELL]
    if not further or not is_estimate_frame(frame):
        return column
    parts = [term.parts for term in terms_of(frame)]
    kinds = {name: P_VALUE if name == "p_unadjusted" else VALUE for name in further}
    values = [{kinds[name]: value} for name in further for value in frame[name].astype(object)]
    parts += [(*own, str(name).replace("_", " ")) for name in further for own in parts]
    own = frame.drop(columns=further).to_dict("records")
    rows = pd.DataFrame([*own, *values], pd.Index(parts, tupleize_cols=False), dtype=object)
    return replace(column, panels={"effects": rows})


def _is_plain(value: object) -> bool:
    return isinstance(value, pd.DataFrame) and not is_estimate_frame(value)


def _plain_columns(frame: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    note = frame._note if isinstance(frame, ExplainedFrame) else ""
    for j, name in enumerate(map(format_label, frame.columns)):
        words = name.replace("_", " ").capitalize() if name.islower() else name
        words = re.sub(r"\b(sd|se)$", lambda found: found[0].upper(), words, flags=re.I)
        values = frame.iloc[:, j].astype(object).to_frame(P_VALUE if name == "p_value" else VALUE)
        yield _TITLES.get(name, words), explained(values, note)
