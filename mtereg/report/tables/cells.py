"""Estimates, bounds and footer values as cells."""

import datetime
import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from mtereg.errors import OptionError
from mtereg.options import check_numbers
from mtereg.report.explained import SET_COLUMNS, format_set, holds_sets
from mtereg.report.numbers import format_p_value
from mtereg.report.tables.grid import Cell, Figures, Number
from mtereg.report.tables.markup import Raw

Below: TypeAlias = Literal["std_error", "conf_int", "p_value", "statistic", "none"]
Stars: TypeAlias = bool | Sequence[float] | Mapping[float, str] | None

# The columns under which a panel holds a plain value, and a p-value that stands alone.
VALUE, P_VALUE = "plain value", "plain p-value"

_DEFAULT_DIGITS = 3
_MOST_DIGITS = 7  # a number that needs more decimals gets an exponent
_FIGURES = 6  # significant figures of a number that has no standard error
_FIGURE = re.compile(r"-?[0-9]{1,3}(,[0-9]{3})*(\.[0-9]+)?%?")
_HUGE = 1e12  # from this size a number gets an exponent


def checked_stars(stars: Stars) -> tuple[tuple[float, str], ...]:
    """(threshold, mark) pairs, from the weakest to the strongest."""
    if stars is None or stars is False:
        return ()
    given = (0.1, 0.05, 0.01) if stars is True else stars
    if isinstance(given, Mapping):
        if not all(isinstance(mark, str) and mark for mark in given.values()):
            raise OptionError("stars must map p-values to marks, such as {0.1: '+', 0.05: '*'}.")
        marks = dict(zip(check_numbers("stars", list(given), 0, 1), given.values(), strict=True))
    elif isinstance(given, list | tuple) and not given:
        return ()
    else:
        limits = sorted(set(check_numbers("stars", given, 0, 1)), reverse=True)
        marks = {limit: "*" * count for count, limit in enumerate(limits, 1)}
    return tuple((float(limit), marks[limit]) for limit in sorted(marks, reverse=True))


def is_bound(row: pd.Series) -> bool:
    """Whether a row of a panel holds bounds and no point estimate."""
    return "lower" in row and pd.isna(row.get("estimate")) and not is_plain(row)


def is_plain(row: pd.Series) -> bool:
    """Whether a row of a panel holds a value that is neither an estimate nor bounds."""
    return any(name in row and (len(row) == 1 or pd.notna(row[name])) for name in (VALUE, P_VALUE))


def has_interval_only(row: pd.Series) -> bool:
    """Whether a row holds bounds of a kind that has an interval but no standard errors."""
    return is_bound(row) and "lower_se" not in row and "conf_low" in row


@dataclass(frozen=True)
class Style:
    """How numbers are printed. Without `digits`, the decimals follow the size of the error."""

    below: Below
    stars: tuple[tuple[float, str], ...]
    digits: int | None

    def cells(self, row: pd.Series) -> tuple[Cell, Cell]:
        """An estimate or a pair of bounds, and what goes underneath."""

        def get(*names: str) -> list[float]:
            return [float(row.get(name, math.nan)) for name in names]

        if is_plain(row):
            if P_VALUE in row and (len(row) == 1 or pd.notna(row[P_VALUE])):
                return _p_value(float(row[P_VALUE])), ""
            return self.value(row[VALUE]), ""
        if "df" in row and pd.isna(row.get("estimate")) and pd.notna(row.get("p_value")):
            p_text = format_p_value(row["p_value"])  # a joint test among estimates
            under = f"(Wald {row['statistic']:.2f}, {row['df']:.0f} df)" * (self.below != "none")
            return "p " + (p_text.replace("<", "< ") if "<" in p_text else f"= {p_text}"), under
        if holds_sets(row):
            decimals = self._decimals(get(*SET_COLUMNS))
            if all(map(math.isfinite, ends := get("conf_low", "conf_high"))):
                return _cell(ends, decimals, "[]"), ""
            return format_set(row, lambda value: _digits(value, decimals)), ""
        bound = is_bound(row)
        values = get("lower", "upper") if bound else get("estimate")
        errors = get("lower_se", "upper_se") if bound else get("std_error")
        (p_value,) = get("p_value")
        digits = self._decimals(values, errors)
        top = _cell(values, digits, "[]" if bound else "", "" if bound else self._stars(p_value))
        if self.below == "none" or values == errors == [0]:  # zero by design
            return top, ""
        if self.below == "conf_int" or has_interval_only(row):
            return top, _cell(get("conf_low", "conf_high"), digits, "[]")
        if self.below == "std_error" or bound:
            return top, _cell(errors, digits, "()")
        if self.below == "statistic":
            return top, _cell(get("statistic"), 2, "()")
        return top, _p_value(p_value, "()")

    def value(self, value: object, year: bool = False) -> Cell:
        """A cell of the footer or of a custom row. Counts and words are centred."""
        if isinstance(value, str | Raw):
            return value
        if isinstance(value, bool | np.bool_):
            return "Yes" if value else "No"
        if value is None or value is pd.NA or value is pd.NaT:
            return ""
        if isinstance(value, tuple) and [isinstance(end, float) for end in value] == [True] * 2:
            return _cell(list(value), self._decimals(list(value)), "[]")
        if isinstance(value, datetime.datetime):
            return str(value).removesuffix(" 00:00:00")
        if year and isinstance(value, numbers.Real):
            return "" if math.isnan(value) else figure(float(value), ".0f")
        if isinstance(value, numbers.Integral):
            return figure(int(value), ",")
        if isinstance(value, numbers.Real):
            return _cell([float(value)], self._decimals([float(value)]), "")
        return str(value)

    def _stars(self, p_value: float) -> str:
        """The mark of the smallest threshold that the p-value is below."""
        return next((mark for limit, mark in reversed(self.stars) if p_value < limit), "")

    def _decimals(self, values: list[float], errors: Sequence[float] = ()) -> int | None:
        """The decimals that suit the errors, or the values without them; None for an exponent."""
        if self.digits is not None:
            return self.digits
        error, size = _largest_finite(errors), _largest_finite(values)
        if 0 < (scale := error or size) < 10.0**-_DEFAULT_DIGITS:
            needed = 1 - math.floor(math.log10(scale))
            return needed if needed <= _MOST_DIGITS else None
        if error:
            return _DEFAULT_DIGITS if error < 10 else 1 if error < 100 else 0
        return min(max(_FIGURES - len(f"{size:.0f}"), 0), _DEFAULT_DIGITS)


def are_years(values: Sequence[object]) -> bool:
    """Whether a row's numbers are all whole and in the range of years."""
    found = [float(v) for v in values if isinstance(v, numbers.Real) and not math.isnan(v)]
    return all(value.is_integer() and 1500 <= value <= 2200 for value in found)


def _largest_finite(values: Sequence[float]) -> float:
    return max((abs(value) for value in values if math.isfinite(value)), default=0)


def _cell(values: list[float], decimals: int | None, brackets: str, stars: str = "") -> Cell:
    """One number, or a pair in brackets; blank if all are missing."""
    if all(map(math.isnan, values)):
        return ""
    if len(values) == 1:
        return Number(_digits(values[0], decimals), stars, brackets, values[0])
    pair = (Number(_digits(value, decimals), value=value) for value in values)
    return Figures.of(*pair, brackets=brackets)


def _p_value(value: float, brackets: str = "") -> Cell:
    return "" if math.isnan(value) else Number(format_p_value(value), "", brackets, value)


def figure(value: float, form: str) -> Figures:
    """A number in a format of Python's, to be centred."""
    return Figures.of(Number(format(value, form), value=value))


def centred(cell: Cell) -> Cell:
    """A cell that does not line up with the estimates, and is still a number in a sheet."""
    if isinstance(cell, Number):
        return Figures.of(cell)
    if isinstance(cell, str) and not isinstance(cell, Figures) and _FIGURE.fullmatch(cell):
        scale = 100 if cell.endswith("%") else 1
        return Figures.of(Number(cell, value=float(cell.rstrip("%").replace(",", "")) / scale))
    return cell


def _digits(value: float, decimals: int | None) -> str:
    """A number as text, with an exponent if it is huge or `decimals` is None and it is small."""
    if math.isnan(value):
        return "."
    if abs(value) >= _HUGE or (decimals is None and abs(value) < 0.01):
        return f"{value:z.2e}"
    return f"{value:z,.{_DEFAULT_DIGITS if decimals is None else decimals}f}"
