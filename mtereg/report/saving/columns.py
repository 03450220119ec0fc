"""The columns of a design whose names or coefficients would single out a person or a few."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from mtereg.arrays import BoolArray, FloatArray
from mtereg.design import Design
from mtereg.design.block import Block
from mtereg.errors import OptionError
from mtereg.words import suggestion

_MOST_CATEGORIES = 10  # a factor with more levels may well list schools, firms or places


def identifying_variables(design: Design, given: Sequence[str] | None) -> set[str]:
    """The variables whose values name someone: those given, or else a guess from their use."""
    pieces, info = list(design.pieces()), design.info
    if given is not None:
        known = sorted({name for piece in pieces for name in piece.variables})
        for name in (name for name in given if name not in known):
            raise OptionError(
                f"identifiers= names {name!r}, which is not a variable of the model's terms."
                f"{suggestion(name, known)} Clusters and fixed effects need no listing."
            )
        return set(given)
    units = " ".join([info.cluster or "", info.strata or "", *info.absorbed])
    return {
        name
        for piece in pieces
        for name in piece.variables
        if len(piece.levels) > (2 if piece.is_instrument else _MOST_CATEGORIES)
        or (piece.levels and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", units))
    }


def few_differ(values: FloatArray, groups: Sequence[BoolArray], min_count: int) -> bool:
    """Whether most rows share a value, and in some group few have it or few have another."""
    usual = values == np.median(values[np.any(groups, axis=0)])
    if 2 * np.count_nonzero(usual & np.any(groups, axis=0)) < sum(map(np.sum, groups)) - 1:
        return False
    counts = (np.count_nonzero(group & side) for group in groups for side in (usual, ~usual))
    return any(0 < count < min_count for count in counts)


def beside_small_cells(block: Block, groups: Sequence[BoolArray], min_count: int) -> Iterator[str]:
    """The columns that together fit a small cell which has no dummy of its own.

    That is a base level, any level under other contrasts, or a cell of an interaction.
    """
    behind = list(map(frozenset, block.column_variables))
    for variables in set(behind):
        columns = [j for j, own in enumerate(behind) if own <= variables]
        mixed = np.zeros(len(block.matrix))
        for j, weight in zip(columns, np.random.default_rng(0).random(len(columns)), strict=True):
            mixed += weight * block.matrix[:, j]
        cells, values = pd.factorize(mixed)
        if len(values) > len(columns) + 1:  # the cells do not each have a parameter
            continue
        counts = np.array([np.bincount(cells[group], minlength=len(values)) for group in groups])
        rows = np.asarray(block.matrix[np.unique(cells, return_index=True)[1]])[:, columns] != 0
        has_dummy = rows[:, rows.sum(axis=0) == 1].any(axis=1)
        if (((counts > 0) & (counts < min_count)).any(axis=0) & ~has_dummy).any():
            yield from (block.names[j] for j in columns)
