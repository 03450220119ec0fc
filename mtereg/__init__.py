"""Who gains from a treatment: marginal, quantile and distributional effects from one formula."""

from mtereg.api import Table, raw, table
from mtereg.errors import (
    ConvergenceError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    ExtrapolationWarning,
    FormulaError,
    FormulaWarning,
    IdentificationError,
    IdentificationWarning,
    InferenceWarning,
    MteregError,
    MteregWarning,
    OptionError,
)

__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "ExtrapolationWarning",
    "FormulaError",
    "FormulaWarning",
    "IdentificationError",
    "IdentificationWarning",
    "InferenceWarning",
    "MteregError",
    "MteregWarning",
    "OptionError",
    "Table",
    "raw",
    "table",
]
