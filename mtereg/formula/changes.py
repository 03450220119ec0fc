"""A policy's new values of the instruments, on the rows of a Design."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtereg.errors import OptionError
from mtereg.formula.design import Design


def instrument_changes(
    design: Design, changes: Mapping[str, Any], instruments: Collection[str]
) -> dict[str, Any]:
    """New values for `Design.rebuild`, from a value, a column or a function of the old values."""
    if not changes or not set(changes) <= set(instruments):
        raise OptionError(
            f"A policy must change instruments ({', '.join(instruments)}), not "
            f"{[name for name in changes if name not in instruments] or 'nothing'}. A covariate "
            "would move the outcomes too."
        )
    return {name: _new_values(design, name, change) for name, change in changes.items()}


def _new_values(design: Design, name: str, change: Any) -> Any:
    old = design.variable(name)
    if callable(change):
        try:
            with np.errstate(all="ignore"):
                new = np.asarray(change(pd.Series(old, design.index, copy=True)))
        except (TypeError, ValueError) as error:
            raise OptionError(
                f"The function for {name!r} must take a Series of the old values ({error}). Use "
                "np.where and np.minimum in place of if and min."
            ) from error
        if np.any(pd.isna(new)):
            raise OptionError(f"The function for {name!r} gave missing values.")
        return new if new.ndim else new.item()
    if not np.ndim(change):
        return change
    if old.dtype != object:
        return design.align(change, name)
    # Categories are not numbers, so it is their positions that are matched to the sample.
    positions = np.arange(len(change))
    labelled = pd.Series(positions, change.index) if isinstance(change, pd.Series) else positions
    return np.asarray(change, dtype=object)[design.align(labelled, name).astype(int)]
