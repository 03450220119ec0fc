"""How often each row of the user's data counts, under `freq_weights=`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mtereg.arrays import BoolArray, IntArray


@dataclass(frozen=True, eq=False)
class Repeats:
    """The link from the rows that the user gave to the repeated ones.

    Attributes:
        label: The name of the counts.
        counts: The copies of each given row. One whose count is missing has one, to be dropped.
        index: The given rows' labels, or None if they had none.
    """

    label: str
    counts: IntArray
    index: "pd.Index[Any] | None"

    def sources(self, kept: BoolArray | None = None) -> IntArray:
        """The given row behind each repeated row, or behind each that is `kept`."""
        found = np.repeat(np.arange(len(self.counts)), self.counts)
        return found if kept is None else found[kept]

    def are_first(self, kept: BoolArray | None) -> BoolArray:
        """Which of the kept repeated rows are the first copy of their given row."""
        return np.diff(self.sources(kept), prepend=-1) > 0
