"""The cures in messages are code for pandas. Users of other tables get the step that it needs."""

import re
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from mtereg.errors import DataError, MteregWarning
from mtereg.frames.table import Table

Reader = TypeVar("Reader", bound=Callable[..., Any])

_PANDAS_CODE = re.compile(r"\bdf = |\bpd\.\w+\(df\[|\bdf\[.+\] = ")
_STEP = "That code is for pandas, so first run df = df.to_pandas()."


def _needs_step(message: str, data: Any) -> bool:
    data = data.given if isinstance(data, Table) else data
    return hasattr(type(data), "to_pandas") and bool(_PANDAS_CODE.search(message))


def note_for(data: Any, note: MteregWarning) -> MteregWarning:
    """The warning, with a cure that runs on this kind of table."""
    if not _needs_step(note.text, data):
        return note
    return type(note)(f"{note.text} {_STEP}", code=note.code)


def with_cures_for_the_data(read: Reader) -> Reader:
    """A function of a formula and data, whose errors give cures that run on that kind of table."""

    @wraps(read)
    def call(formula: Any, data: Any, *args: Any, **options: Any) -> Any:
        try:
            return read(formula, data, *args, **options)
        except DataError as error:
            if _needs_step(str(error), data):
                error.args = (f"{error}\n{_STEP}",)
            raise

    return cast(Reader, call)
