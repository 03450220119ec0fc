"""From formula text and a data frame to one Design."""

from mtereg.formula.block import Block
from mtereg.formula.build import build_design
from mtereg.formula.design import Design
from mtereg.formula.layout import Layout
from mtereg.formula.nodes import Formula
from mtereg.formula.parser import parse
from mtereg.formula.sample_info import SampleInfo

__all__ = ["Block", "Design", "Formula", "Layout", "SampleInfo", "build_design", "parse"]
