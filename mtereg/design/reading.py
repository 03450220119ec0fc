"""A design on cells where the data have them, and the way back from it to the rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from mtereg.design.build import build_design
from mtereg.design.cells import attempt
from mtereg.design.design import Design
from mtereg.design.sources import all_rows, in_memory, with_counts
from mtereg.design.variants import on_rows
from mtereg.errors import DataError, collected
from mtereg.formula.layout import Layout
from mtereg.formula.nodes import Formula
from mtereg.formula.parser import parse
from mtereg.frames.lazy import LazyTable
from mtereg.inference.sampling import RowsNeeded

_CURE = (
    "The rows can stay out of memory, as cells, if the covariates and instruments have few values "
    "and the method is one of least squares; see the manual's page on data."
)


@dataclass(frozen=True, eq=False)
class Reading:
    """A model's design, and for the cells of a lazy table the call that builds it on the rows.

    A pickle leaves that call out.
    """

    design: Design
    collect: Callable[[str], Design] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"collect": None}

    @classmethod
    def of(cls, formula: str, data: Any, layout: Layout, options: Mapping[str, Any]) -> "Reading":
        """Build a design with these options of `build_design`, on cells if the data have few."""
        build: Callable[..., Design] = partial(build_design, formula, layout=layout, **options)

        def collect(reason: str) -> Design:
            return build(all_rows(formula, data, named, reason, _CURE))

        named = {**options, **options["parts"], **options["vectors"]}
        if options["absorb"] is not None or options["vectors"]:
            return cls(collect("A model with absorb= or ready scores needs every row on its own"))
        if isinstance(data, LazyTable):
            from mtereg.design.grouping import grouped_design  # it loads narwhals

            tree = formula if isinstance(formula, Formula) else parse(formula)
            try:
                return cls(grouped_design(tree, data, options, build), collect)
            except RowsNeeded as step:
                reason = reason_for(step)
            data = in_memory(data, reason, _CURE)
        data = with_counts(data, options)
        try:
            with attempt(once=True):
                return cls(build(data, in_cells=True))
        except RowsNeeded as step:
            reason = reason_for(step)
        return cls(collect(reason))

    @property
    def has_rows(self) -> bool:
        """Whether the rows are in memory, if only behind the cells."""
        return self.design.sampling.counts is None or self.design._origin.cell_rows is not None

    def on_rows(self, reason: str) -> Design:
        """The design on the rows. If they cannot be had, the error gives the `reason` to ask."""
        if self.has_rows:
            return on_rows(self.design, reason)
        if self.collect is None:
            raise DataError(f"{reason}, and a pickled model holds no lazy table. Build it again.")
        with collected():
            design = self.collect(reason)
        for note in design.notes:
            note._issued = True  # with the cells
        return design


def reason_for(step: RowsNeeded) -> str:
    """The start of a message on why the rows are needed."""
    return f"Every row is needed on its own for {step}"
