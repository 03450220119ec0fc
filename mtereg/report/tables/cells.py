"""Estimates, bounds and footer values as cells."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from mtereg.errors import OptionError
from mtereg.options import check_numbers
from mtereg.report.tables.grid import Cell, Number
from mtereg.report.tables.markup import Raw

Below: TypeAlias = Literal["std_error", "conf_int", "p_value", "statistic", "none"]
Stars: TypeAlias = bool | Sequence[float] | Mapping[float, str] | None

_DEFAULT_DIGITS = 3
_MOST_DIGITS = 7
_HUGE = 1e12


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
    return "lower" in row and pd.isna(row.get("estimate"))


@dataclass(frozen=True)
class Style:
    """How numbers are printed. Without `digits`, tiny values get the decimals they need."""

    below: Below
    stars: tuple[tuple[float, str], ...]
    digits: int | None

    def cells(self, row: pd.Series) -> tuple[Cell, Cell]:
        """An estimate or a pair of bounds, and what goes underneath."""

        def get(*names: str) -> list[float]:
            return [float(row.get(name, math.nan)) for name in names]

        bound = is_bound(row)
        values = get("lower", "upper") if bound else get("estimate")
        errors = get("lower_se", "upper_se") if bound else get("std_error")
        (p_value,) = get("p_value")
        digits = self._decimals(errors if any(error > 0 for error in errors) else values)
        top = _cell(values, digits, "[]" if bound else "", "" if bound else self._mark(p_value))
        if self.below == "none":
            return top, ""
        if self.below == "conf_int":
            return top, _cell(get("conf_low", "conf_high"), digits, "[]")
        if self.below == "std_error" or bound:
            return top, _cell(errors, digits, "()")
        if self.below == "statistic":
            return top, _cell(get("statistic"), 2, "()")
        return top, Number("<0.001", "", "()") if p_value < 0.001 else _cell([p_value], 3, "()")

    def value(self, value: object) -> Cell:
        """A cell of the footer or of a custom row. Counts and words are centred."""
        if isinstance(value, str | Raw):
            return value
        if isinstance(value, bool | np.bool_):
            return "Yes" if value else "No"
        if isinstance(value, numbers.Integral):
            return f"{int(value):,}"
        if isinstance(value, numbers.Real):
            return _cell([float(value)], self._decimals([float(value)]), "")
        return "" if value is None or value is pd.NA else str(value)

    def _mark(self, p_value: float) -> str:
        return next((mark for limit, mark in reversed(self.stars) if p_value < limit), "")

    def _decimals(self, scales: list[float]) -> int | None:
        """The decimals at which the largest scale is not zero; None asks for an exponent."""
        if self.digits is not None:
            return self.digits
        scale = max((abs(scale) for scale in scales if math.isfinite(scale)), default=0)
        if scale == 0 or round(scale, _DEFAULT_DIGITS):
            return _DEFAULT_DIGITS
        needed = 1 - math.floor(math.log10(scale))
        return needed if needed <= _MOST_DIGITS else None


def _cell(values: list[float], decimals: int | None, brackets: str, stars: str = "") -> Cell:
    if all(map(math.isnan, values)):
        return ""
    texts = [_digits(value, decimals) for value in values]
    if len(texts) == 1:
        return Number(texts[0], stars, brackets)
    return brackets[0] + ", ".join(texts) + brackets[1]


def _digits(value: float, decimals: int | None) -> str:
    if math.isnan(value):
        return "."
    if abs(value) >= _HUGE or (decimals is None and abs(value) < 0.01):
        return f"{value:z.2e}"
    return f"{value:z,.{_DEFAULT_DIGITS if decimals is None else decimals}f}"
