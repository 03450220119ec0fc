"""From a syntax tree and checked columns to one Design."""

from mtereg.design.block import Block
from mtereg.design.build import build_design
from mtereg.design.design import Design
from mtereg.design.info import SampleInfo

__all__ = ["Block", "Design", "SampleInfo", "build_design"]
