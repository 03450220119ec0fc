"""From formula text to a syntax tree and its terms. Nothing here knows of data."""

from mtereg.formula.layout import Layout
from mtereg.formula.nodes import Formula
from mtereg.formula.parser import parse

__all__ = ["Formula", "Layout", "parse"]
