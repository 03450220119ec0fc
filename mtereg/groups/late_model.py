"""Local average effects for latent groups with binary instruments."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from mtereg.arrays import BoolArray
from mtereg.design import Design, build_design
from mtereg.errors import (
    DataError,
    IdentificationError,
    IdentificationWarning,
    InferenceWarning,
    MteregWarning,
    emit,
)
from mtereg.formula import Layout
from mtereg.groups.checks import take_up_notes
from mtereg.groups.late_result import GroupLATEResult
from mtereg.groups.solvers.wald import WaldRatios
from mtereg.groups.targets.averages import label
from mtereg.inference.options import Inference
from mtereg.inference.variance import estimate_variance
from mtereg.keywords import DataOptions, FitOptions, with_shared_options
from mtereg.report.info import FitInfo

_LAYOUT = Layout("group_late", "y ~ d | 1 | z1 | z2", max_parts=None)
_SMALL_CELL = 20


class GroupLATE:
    """Local average treatment effects for latent groups, before they are estimated.

    `mtereg.group_late` describes the arguments, and those of `fit`.

    Example:
        >>> import mtereg as mr
        >>> data = mr.simulate.latent_groups(binary=True).data
        >>> mr.GroupLATE("y ~ d | 1 | z1 | z2", data).fit().nobs
        4000
    """

    @with_shared_options
    def __init__(
        self,
        formula: str,
        data: Any,
        **shared: Unpack[DataOptions],
    ) -> None:
        self._design = design = build_design(formula, data, _LAYOUT, **shared)
        if design.covariates.names:
            raise DataError(
                f"group_late takes no covariates, but the formula has "
                f"{', '.join(design.covariates.variables)}. Write 1 for that part. If the "
                "instruments are valid only given a covariate, fit each of its values separately."
            )
        self._notes: list[MteregWarning] = list(design.notes)
        self._members = self._cells(_switches(design))

    @with_shared_options
    def fit(
        self,
        **shared: Unpack[FitOptions],
    ) -> GroupLATEResult:
        """Estimate the Wald ratios of Theorem 4.3 of Hoshino and Yanagi (2022)."""
        options = Inference.checked(self._design.sampling, **shared)
        design, sampling = self._design, self._design.sampling
        base, *cells = self._members.values()
        names = list(self._members)[1:]
        responses = np.column_stack([design.outcome, design.treatment])
        codes = np.select([base, *cells], list(range(len(cells) + 1)), len(cells) + 1)
        ratios = WaldRatios(responses, codes, len(cells))
        for name, take_up in zip(names, ratios.take_up(sampling), strict=True):
            if abs(take_up) < 1e-12:
                raise IdentificationError(
                    f"{name} has no compliers: the share treated is the same in its cell as "
                    "where every instrument is off. Use an instrument that moves the treatment."
                )
        values, analytic = ratios.values(sampling), ratios.covariance(sampling)
        variance = estimate_variance(
            values, sampling, options, analytic=lambda: analytic, refit=ratios.values
        )
        take_up, spread = values[len(names) :], np.diag(analytic)[len(names) :]
        strength = take_up**2 / np.maximum(spread, 1e-300)
        notes = (*self._notes, *take_up_notes(names, take_up, strength), *variance.notes)
        index = pd.Index([*names, *(n.replace("LATE", "Compliers") for n in names)])
        estimates = variance.estimates(index, values)
        title = "Latent-group local average effects"
        info = FitInfo(title, "Wald", design.info, options, variance.label, notes)
        groups = range(1, len(design.instruments) + 1)
        emit(notes)
        return GroupLATEResult(
            info,
            estimates.take(names),
            estimates,
            tuple(j for j in groups if label("LATE", j) in names),
            len(groups),
            tuple(int(members.sum()) for members in self._members.values()),
            tuple(strength.tolist()),
        )

    def _cells(self, switches: BoolArray) -> dict[str, BoolArray]:
        """The rows with no instrument on, then the rows that each estimand compares with them."""
        groups, count = len(switches), switches.sum(axis=0)
        wanted = {"LATE": count == groups}
        if groups > 1:
            wanted |= {label("LATE", j): on & (count == 1) for j, on in enumerate(switches, 1)}
        cells = {name: members for name, members in wanted.items() if members.any()}
        if count.all() or not cells:
            raise IdentificationError(
                "group_late compares rows where every instrument is off with rows where all, or "
                "just one, are on, and the data lack one side. The larger of an instrument's two "
                "values counts as on; recode it so that it encourages treatment."
            )
        if len(cells) < len(wanted):
            self._notes.append(
                IdentificationWarning(
                    f"Not identified: {', '.join(name for name in wanted if name not in cells)}. "
                    "A group's LATE needs rows where its instrument alone is on, and the pooled "
                    "one rows where all are on."
                )
            )
        cells = {"the base": count == 0} | cells
        clusters = self._design.sampling.clusters
        for name, members in cells.items():
            size = members.sum() if clusters is None else len(np.unique(clusters[members]))
            if size < _SMALL_CELL:
                unit = "row(s)" if clusters is None else "cluster(s)"
                text = f"The cell of {name} has only {size} {unit}, so errors may be too small."
                self._notes.append(InferenceWarning(text))
        return cells

    def __repr__(self) -> str:
        return f"GroupLATE({self._design.info.formula!r}, {self._design.nobs:,} rows)"


def _switches(design: Design) -> BoolArray:
    """Whether each group's instrument is on: a row per group."""
    switches = []
    for group, block in enumerate(design.instruments, 1):
        values = block.values[:, 0]
        on = values == values.max()
        if len(block.names) > 1 or not (on | (values == values.min())).all():
            raise DataError(
                f"group_late needs one binary instrument for each group, but group {group} has "
                f"{', '.join(block.names[:4])}, with more than two values. Split it, as in "
                "I(z > 0), or use mr.group_mte for continuous instruments."
            )
        switches.append(on)
    return np.array(switches)
