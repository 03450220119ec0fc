"""From a Design to the cells of `group_late`, and to its covariates and sites."""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from mtereg.arrays import BoolArray, FloatArray, IntArray
from mtereg.design import Design
from mtereg.diagnostics.thresholds import FEW_ROWS
from mtereg.errors import DataError
from mtereg.numerics.regressors import Regressors

_FEW_LEVELS = 10  # a factor with no more is an ordinary covariate, however small its cells


class Sites(NamedTuple):
    """The fixed effects, the one with most levels first, and the other covariates standardised."""

    labels: tuple[str, ...]
    factors: tuple[IntArray, ...]
    covariates: FloatArray


def find_sites(design: Design, members: list[BoolArray]) -> Sites | None:
    """The factors in `absorb`, and those among the covariates that have many small levels.

    A logit and regressions with a dummy for each small level would fit noise, or have no estimate.
    """
    block, found = design.covariates, dict(zip(design.info.absorbed, design.absorbed, strict=True))
    others = np.ones(len(block.names), dtype=bool)
    for (label, variables, levels), columns in _main_effects(design).items():
        if len(variables) == 1 and levels > _FEW_LEVELS:
            codes = pd.factorize(design.variable(variables[0]))[0].astype(np.intp)
            sizes = np.array([np.bincount(codes, rows) for rows in members])
            small = not sizes.all() or np.median(sizes, axis=1).min() < FEW_ROWS
            if small and codes.max() + 1 == levels:
                found[label] = codes
                others &= ~np.isin(block.names, columns)
    if not found:
        return None
    labels = sorted(found, key=lambda label: (-found[label].max(), label))
    covariates = Regressors(block.select(np.flatnonzero(others).tolist()).matrix).rows()[:, 1:]
    return Sites(tuple(labels), tuple(found[label] for label in labels), covariates)


def _main_effects(design: Design) -> dict[tuple[str, tuple[str, ...], int], list[str]]:
    """The covariates' columns outside interactions, by label, data columns and count of levels."""
    pieces = [piece for piece in design.pieces() if not piece.is_instrument]
    parts, found = Counter(piece.column for piece in pieces), defaultdict(list)
    for piece in pieces:
        if parts[piece.column] == 1:
            found[piece.label, piece.variables, len(piece.levels)].append(piece.column)
    return found


def cell_codes(compared: list[BoolArray], on: BoolArray) -> IntArray:
    """A number for each combination of the instruments; the compared cells come first."""
    codes = np.select(compared, list(range(len(compared))), -1)
    others = codes < 0
    combinations = 2.0 ** np.arange(len(on)) @ on[:, others]
    codes[others] = len(compared) + np.unique(combinations, return_inverse=True)[1]
    return codes


def instruments_on(design: Design) -> BoolArray:
    """Whether each group's instrument is on: a row per group."""
    rows = []
    for group, block in enumerate(design.instruments, 1):
        values = block.values[:, 0]
        on = values == values.max()
        if len(block.names) > 1 or not (on | (values == values.min())).all():
            raise DataError(
                f"group_late needs one binary instrument for each group, but group {group} has "
                f"{', '.join(block.names[:4])}, with more than two values. Split it, as in "
                "I(z > 0), or use mr.group_mte for continuous instruments."
            )
        rows.append(on)
    return np.array(rows)
