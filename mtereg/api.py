"""The public functions, models and results, gathered from the families."""

from mtereg.report.tables.entry import table
from mtereg.report.tables.markup import raw
from mtereg.report.tables.output import Table

__all__ = [
    "Table",
    "raw",
    "table",
]
