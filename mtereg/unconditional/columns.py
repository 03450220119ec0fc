"""From a Design to the columns of the first stage and of the series."""

from collections import Counter

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mtereg.design import Design
from mtereg.design.block import Block
from mtereg.numerics.regressors import Regressors
from mtereg.unconditional.solvers.basis import ScoreBasis

DISCRETE = 10  # an instrument with at most so many values
_RARE = 30  # rows; a slope of their own would fit fewer too closely for their errors to show


def level_keys(design: Design) -> list[str]:
    """The blocks that enter the outcome."""
    return ["covariates", *(["common"] if "common" in design.parts else [])]


def level_variables(design: Design) -> set[str]:
    """The data columns behind them."""
    return {name for key in level_keys(design) for name in design.block(key).variables}


def first_stage_blocks(design: Design) -> list[Block]:
    """The blocks that make up the first stage, side by side. The last has the instruments."""
    if "first_stage" in design.parts:
        return [design.block("first_stage")]
    return [design.block(key) for key in (*level_keys(design), "instruments")]


def excluded_terms(design: Design) -> list[str]:
    """The names of the first-stage columns that hold an instrument."""
    block, direct = first_stage_blocks(design)[-1], level_variables(design)
    pairs = zip(block.names, block.column_variables, strict=True)
    return [name for name, behind in pairs if not direct.issuperset(behind)] or list(block.names)


def few_values(column: NDArray[np.generic]) -> NDArray[np.generic] | None:
    """A discrete column's values; None for a column with more."""
    for part in (column[:: max(len(column) // 1000, 1)], column):
        if len(values := pd.unique(part)) > DISCRETE:
            return None
    return values


def instrument_cells(design: Design) -> int | None:
    """How many values the instruments take together; None if they are not discrete."""
    direct, codes = level_variables(design), np.zeros(design.nobs, dtype=int)
    for name in first_stage_blocks(design)[-1].variables:
        if name not in direct:
            if few_values(column := design.variable(name)) is None:
                return None
            codes = pd.factorize(codes * DISCRETE + pd.factorize(column)[0])[0]
    return None if codes.max() >= DISCRETE else int(codes.max()) + 1


def sloped_columns(design: Design, covariates: Regressors) -> tuple[int, ...]:
    """The columns of `covariates` with enough rows and clusters for a slope of their own in P.

    The dummies of a factor go together, since they span that of its base level.
    """
    block, terms = design.covariates, dict[tuple[str, ...], list[int]]()
    for j, behind in enumerate(block.column_variables):
        terms.setdefault(behind, []).append(j)
    chosen = []
    for members in terms.values():
        filled = [block.values[:, j] != 0 for j in members]
        base = design.nobs - np.count_nonzero(np.any(filled, axis=0))
        dummies = all(
            np.ptp(block.values[rows, j]) == 0 for j, rows in zip(members, filled, strict=True)
        )
        fewest = min(*map(np.count_nonzero, filled), base if dummies else _RARE)
        if fewest >= _RARE and design.info.thin.isdisjoint(block.names[j] for j in members):
            chosen += members
    return tuple(np.flatnonzero(np.isin(covariates.kept - 1, chosen)).tolist())


def curved_columns(design: Design, covariates: Regressors) -> tuple[int, ...]:
    """The columns of `covariates` that hold a continuous variable with no other term of its own."""
    blocks = [design.block(key) for key in level_keys(design)]
    behind = [names for block in blocks for names in block.column_variables]
    counts, values = Counter(behind), (column for block in blocks for column in block.values.T)
    chosen = [
        j
        for j, (names, column) in enumerate(zip(behind, values, strict=True))
        if len(names) == counts[names] == 1 and few_values(column) is None
    ]
    return tuple(np.flatnonzero(np.isin(covariates.kept - 1, chosen)).tolist())


def unsloped(design: Design, basis: ScoreBasis) -> set[str]:
    """The data columns behind the covariates that are not among `basis.sloped`."""
    sloped = basis.covariates.kept[list(basis.sloped)] - 1
    behind = design.covariates.column_variables
    return {name for j, names in enumerate(behind) if j not in sloped for name in names}
