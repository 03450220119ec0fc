"""The groups that `by=` names, and the comparison of their estimates."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mtereg.arrays import BoolArray, IntArray
from mtereg.design import Design
from mtereg.design.requests import group_values, names_in
from mtereg.errors import (
    DataError,
    DataWarning,
    FormulaError,
    IdentificationWarning,
    MteregWarning,
    OptionError,
    emit,
)
from mtereg.formula.parser import parse_expression
from mtereg.frames.columns import to_factor
from mtereg.inference.estimates import Estimates
from mtereg.inference.tests import WaldTest
from mtereg.marginal.fit import Fit
from mtereg.words import listing

By: TypeAlias = str | Sequence[str] | None

_MOST_GROUPS = 50  # each costs a pass over the rows; more are a measurement, named by mistake
_ROUNDING = 1e-10  # as a share of the estimates


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups among a fit's rows.

    Attributes:
        names: The variables, as the user wrote them.
        labels: Each group's value, or with several variables its values in words.
        codes: Each row's group; -1 if it has none.
    """

    names: tuple[str, ...]
    labels: list[Any]
    codes: IntArray

    @classmethod
    def read(cls, fit: Fit, by: By) -> "Groups":
        """From text such as "female + (age > 30)", or a list of such texts."""
        texts: list[Any] = list(by) if isinstance(by, list | tuple) else [by]
        if not texts or not all(isinstance(text, str) for text in texts):
            raise OptionError(
                'by= takes columns by name, as in by="female", or a condition, as in '
                'by="age > 30". For values of your own, use subgroup=.'
            )
        columns = {k: v for t in texts for k, v in group_values(fit.design, t, "by").items()}
        formula = fit.design.formula
        after = names_in(formula.outcome) | names_in(formula.treatment)
        if used := {name for text in columns for name in _columns_in(text)} & after:
            raise DataError(
                f"by= uses {min(used)!r}, which the treatment affects. Groups must be settled "
                "before it; the ATT and ATU are the effects by treatment."
            )
        factors = [to_factor(column) for column in columns.values()]
        codes = np.column_stack([factor.codes for factor in factors])
        counted = fit.plan.solution.averaged().weight_vector() > 0
        known = (codes >= 0).all(axis=1)
        present = np.unique(codes[known & counted], axis=0)
        if not 1 < len(present) <= _MOST_GROUPS:
            raise DataError(
                f"by={by!r} gives {len(present):,} group(s) among the fit's rows, and needs from 2 "
                f'to {_MOST_GROUPS}. Cut a measurement into classes, as in by="age > 30".'
            )
        if lost := int((~known & counted).sum()):
            text = f"{lost:,} rows lack a value of {listing(columns)}, and are in no group."
            emit([DataWarning(text, code="dropped-rows")])
        found, labels = np.full(len(codes), -1), []
        for number, row in enumerate(present):
            found[(codes == row).all(axis=1)] = number
            values = [f.levels[code] for f, code in zip(factors, row, strict=True)]
            words = ", ".join(f"{k} = {v}" for k, v in zip(columns, values, strict=True))
            labels.append(values[0] if len(values) == 1 else words)
        return cls(tuple(columns), labels, found)

    def members(self) -> list[BoolArray]:
        """Each group's rows."""
        return [self.codes == number for number in range(len(self.labels))]

    def titles(self) -> list[str]:
        """Each group in words, such as "female = 1"."""
        name = self.names[0] if self.names[0].isidentifier() else f"({self.names[0]})"
        return [f"{name} = {label}" if len(self.names) == 1 else label for label in self.labels]

    def index(self, inner: pd.Index, name: str) -> pd.Index:
        """The rows of a frame that has each of `inner` for each group."""
        return pd.MultiIndex.from_product([self.labels, inner], names=["group", name])

    def equality_tests(self, estimates: Estimates, names: pd.Index) -> list[WaldTest]:
        """For each of `names`, that it is the same in all groups."""
        count = len(self.labels)
        steps = np.diff(np.eye(count), axis=0)
        each = (estimates.at(slice(j, None, len(names))) for j in range(len(names)))
        tests = []
        for name, own in zip(names, each, strict=True):
            # Where the model makes them equal, the statistic would be one rounding over another.
            same = np.ptp(own.values) <= _ROUNDING * np.abs(own.values).max()
            gaps = own.linear(steps, pd.RangeIndex(count - 1))
            tests.append(gaps.without(np.full(count - 1, same)).wald(f"Equal {name}"))
        return tests

    def unmodelled_notes(self, fit: Fit) -> Iterator[MteregWarning]:
        """A warning for groups by which the model does not let the effect vary."""
        blocks = (fit.design.covariates, *fit.design.instruments)
        covariates = {name for block in blocks for name in block.variables}
        absent = [name for name in self.names if not _columns_in(name) & covariates]
        if absent and not (fit.plan.solution.offsets and self._within_fixed_effects(fit.design)):
            yield IdentificationWarning(
                f"The model does not let the effect vary with {listing(absent)}. Effects that "
                "come from the curve then differ between the groups only as their covariates and "
                "scores do, and the test of equality says no more than that. Add it to the "
                "covariates, or fit each group with subset=.",
                code="group-not-in-model",
            )

    def _within_fixed_effects(self, design: Design) -> bool:
        """Whether each level of some absorbed factor lies in one group."""
        size = len(self.labels) + 1
        return any(
            len(np.unique(codes * size + self.codes + 1)) == codes.max() + 1
            for codes in design.absorbed
        )


def _columns_in(text: str) -> set[str]:
    """The names in a variable as it was written, which may be one name with spaces."""
    try:
        return {text} | names_in(parse_expression(text))
    except FormulaError:
        return {text}
