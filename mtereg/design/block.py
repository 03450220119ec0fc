"""The matrix of one part of a model."""

from dataclasses import dataclass
from typing import Any

from mtereg.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Block:
    """Named design columns, without an intercept.

    Attributes:
        values: Rows by columns, float64 in Fortran order, read-only.
        names: The columns' names.
        variables: The data columns behind the block.
        column_variables: The data columns behind each column.
        levels: For a categorical proxy, the level that each code stands for.
    """

    values: FloatArray
    names: tuple[str, ...]
    variables: tuple[str, ...]
    column_variables: tuple[tuple[str, ...], ...]
    levels: tuple[Any, ...] | None = None

    def __post_init__(self) -> None:
        self.values.flags.writeable = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()
