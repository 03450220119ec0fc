"""Tables that another engine holds and computes: polars' lazy frames, DuckDB, Dask and the like."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from mtereg.frames.memory import require_room
from mtereg.frames.table import Table, composed

if TYPE_CHECKING:
    import narwhals as nw


class LazyTable:
    """A table that is not in memory, of which a call names some columns.

    Attributes:
        frame: The named columns.
        columns: The names of all columns.
        schema: The named columns' types.
    """

    def __init__(self, frame: "nw.LazyFrame[Any]", names: Iterable[str]) -> None:
        schema = frame.collect_schema()
        self.columns = schema.names()
        self.schema = {name: schema[name] for name in self._matching(names)}
        self._whole, self.frame = frame, frame.select(*self.schema) if self.schema else frame
        self._collected: Table | None = None

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and bool(self._matching([name]))

    def _matching(self, names: Iterable[str]) -> list[str]:
        wanted = set(map(composed, names))
        return [name for name in self.columns if composed(str(name)) in wanted]

    def among(self, names: Iterable[str]) -> list[str]:
        """The named columns that have one of these names, as the table spells them."""
        return [name for name in self._matching(names) if name in self.schema]

    @cached_property
    def size(self) -> int:
        """The number of rows."""
        import narwhals as nw

        return int(self._whole.select(nw.len()).collect().item())

    def collect(self, reason: str, cure: str) -> Table:
        """The named columns in memory, or a refusal with this `reason` and `cure`."""
        if self._collected is None:
            require_room(self.size, len(self.schema), reason, cure)
            self._collected = self.table(self.frame.collect() if self.schema else {})
        return self._collected

    def table(self, some: "nw.DataFrame[Any] | Mapping[str, Any]") -> Table:
        """Some of its columns as a Table without labels, which knows the others' names."""
        data = some if isinstance(some, Mapping) else some.to_native()
        if isinstance(data, pd.DataFrame):
            data = data.reset_index(drop=True)
        return Table(data).without_labels(self.columns)


def lazy_frame(data: Any) -> "nw.LazyFrame[Any] | None":
    """The data as narwhals' lazy frame, if they are not in memory."""
    if isinstance(data, pd.DataFrame | Mapping | Table | LazyTable):
        return None
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    return frame if isinstance(frame, nw.LazyFrame) else None
