"""Frames that print with an explanation, and series whose missing labels get one."""

import html
import math
import textwrap
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import pandas as pd

from mtereg.report.numbers import format_number

SET_COLUMNS = ("conf_low", "conf_high", "gap_low", "gap_high")


class ExplainedFrame(pd.DataFrame):
    """A DataFrame that prints with a note. Whatever is derived from it is a plain one."""

    _metadata: ClassVar[list[str]] = ["_note"]
    _note = ""

    def __repr__(self) -> str:
        paragraphs = (textwrap.fill(text, 80) for text in self._note.splitlines())
        return "\n".join([self._shown().to_string(), *paragraphs])

    def _repr_html_(self) -> str:
        paragraphs = (f"<p>{html.escape(text)}</p>" for text in self._note.splitlines())
        return self._shown().to_html() + "".join(paragraphs)

    def _shown(self) -> pd.DataFrame:
        frame = pd.DataFrame(self)
        if holds_sets(frame) and "strength" in frame:
            frame = frame.assign(
                set=[format_set(row, format_number) for _, row in frame.iterrows()]
            )
            frame = frame[["set", "strength"]].round(1)
        return frame


def explained(frame: pd.DataFrame, *paragraphs: str) -> pd.DataFrame:
    """The frame, printing with these paragraphs underneath."""
    found = ExplainedFrame(frame)
    found._note, found.attrs = "\n".join(paragraphs), dict(frame.attrs)
    return found


def paragraphs_of(frame: pd.DataFrame) -> list[str]:
    """The paragraphs that a frame prints with, if any."""
    return frame._note.splitlines() if isinstance(frame, ExplainedFrame) else []


def coefficient_series(values: pd.Series, effects: Iterable[object]) -> pd.Series:
    """The values by coefficient. Asked for one of the `effects`, they say where it is.

    The hint sits on this one index, and no subclass carries it: programs compare the types of
    series, and pickle them for machines without this package.
    """
    others = {name for name in effects if isinstance(name, str)}.difference(values.index)
    plain, index = values.index, values.index.copy()

    def get_loc(key: Any) -> Any:
        if isinstance(key, str) and key in others:
            raise KeyError(
                f"{key} is an effect, not a coefficient. Use "
                f"fit.effects().loc[{key!r}, {values.name!r}]."
            )
        return plain.get_loc(key)

    found = values.set_axis(index)
    vars(found.index)["get_loc"] = get_loc
    return found


def holds_sets(value: object) -> bool:
    """Whether this is a frame of confidence sets, or a row of one."""
    return isinstance(value, pd.DataFrame | pd.Series) and all(c in value for c in SET_COLUMNS)


def format_set(row: Any, number: Callable[[float], str]) -> str:
    """A confidence set as an interval, as two rays, or as the whole line."""
    low, high, start, stop = (float(row[name]) for name in SET_COLUMNS)
    if math.isnan(low):
        return "."
    if math.isfinite(low):
        return f"[{number(low)}, {number(high)}]"
    return "any value" if math.isnan(start) else f"outside ({number(start)}, {number(stop)})"
