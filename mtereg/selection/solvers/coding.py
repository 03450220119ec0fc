"""One coding of the covariates, whatever base levels and contrasts the formula used.

Shrinkage, the lasso, learners and folds all see single columns, so they would otherwise give
different bounds for the same model. Here a factor gets a dummy for each level but its largest.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray, IntArray
from mtereg.numerics.regressors import Regressors
from mtereg.selection.solvers.sample import Sample

_GLIMPSE = 2_000  # rows
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class Coded:
    """The covariates in that coding.

    Attributes:
        factors: The levels of each factor.
        discrete: Whether there is nothing but factors.
    """

    values: FloatArray
    factors: tuple[IntArray, ...]
    discrete: bool


def distinct_rows(values: FloatArray, most: int) -> IntArray | None:
    """A code for each distinct row, or None if there are more than `most`."""
    if len(values) > 2 * max(_GLIMPSE, most) and distinct_rows(values[:_GLIMPSE], most) is None:
        return None
    codes = np.zeros(len(values), dtype=np.intp)
    for column in values.T:
        levels, distinct = pd.factorize(column)
        # Bases such as poly() can differ in their last digits between equal values.
        merged = pd.factorize(((distinct - distinct.min()) / (np.ptp(distinct) or 1)).round(11))[0]
        codes, found = pd.factorize(codes * len(distinct) + merged[levels])
        if len(found) > most:
            return None
    return codes


def ranked(codes: IntArray, contents: Iterable[FloatArray]) -> IntArray:
    """The levels numbered from the largest down; the rows' `contents` break ties."""
    counts = np.bincount(codes)
    sums = np.zeros(len(counts), dtype=np.uint64)
    if len(np.unique(counts)) < len(counts):
        mixed = np.zeros(len(codes), dtype=np.uint64)
        for column in contents:
            ranks = np.unique(column, return_inverse=True)[1].astype(np.uint64)
            mixed = (mixed + ranks + np.uint64(1)) * _MIXER
            mixed ^= mixed >> np.uint64(29)
        np.add.at(sums, codes, mixed)
    return np.argsort(np.lexsort((sums, -counts)))[codes]


def arm_ranks(sample: Sample) -> FloatArray:
    """A discrete treatment, numbered from its largest arm down."""
    codes = np.unique(sample.dose, return_inverse=True)[1]
    return ranked(codes, [sample.selected, sample.seen_outcome]).astype(float)


def recode(
    values: FloatArray, variables: Sequence[tuple[str, ...]], contents: list[FloatArray]
) -> Coded:
    """Columns that span what `values` do, given the data columns behind each."""
    terms: dict[frozenset[str], FloatArray] = {}
    for key, run in groupby(range(len(variables)), lambda j: frozenset(variables[j])):
        terms[key] = np.hstack([terms.get(key, values[:, :0]), values[:, list(run)]])
    terms = _join_dummies(dict(sorted(terms.items(), key=lambda term: len(term[0]))))
    below = {key: [other for other in terms if other < key] for key in terms}
    levels = {}
    for key in terms:
        spanned = np.hstack([terms[other] for other in (*below[key], key)])
        if (codes := distinct_rows(spanned, spanned.shape[1] + 1)) is not None:
            levels[key] = codes
    if not levels:
        return Coded(values, (), False)
    numeric = [key for key in terms if not any(factor & key for factor in levels)]
    contents = [*contents, *(column for key in numeric for column in terms[key].T)]
    levels = {key: ranked(codes, contents) for key, codes in levels.items()}
    for key, own in terms.items():
        earlier = [terms[other] for other in below[key]]
        if key in levels:
            terms[key] = (
                _beyond(earlier, _dummies(levels[key])) if earlier else _dummies(levels[key])
            )
            continue
        for factor in reversed([f for f in levels if f < key and key - f in terms]):
            products = _dummies(levels[factor])[:, :, None] * terms[key - factor][:, None]
            new = _beyond(earlier, products.reshape(len(own), -1))
            if new.shape == own.shape and not _beyond([*earlier, own], new).size:
                terms[key] = new
                break
    return Coded(np.hstack(list(terms.values())), tuple(levels.values()), len(levels) == len(terms))


def _join_dummies(terms: dict[frozenset[str], FloatArray]) -> dict[frozenset[str], FloatArray]:
    """Neighbouring dummies that exclude one another are the levels of one factor."""
    joined: list[tuple[frozenset[str], FloatArray]] = []
    interacted = frozenset[str]().union(*(key for key in terms if len(key) > 1))
    for key, columns in terms.items():
        if joined and columns.shape[1] == 1 and not interacted & (key | joined[-1][0]):
            both = np.hstack([joined[-1][1], columns])
            if distinct_rows(both, both.shape[1] + 1) is not None:
                key, columns = key | joined.pop()[0], both
        joined.append((key, columns))
    return dict(joined)


def _dummies(codes: IntArray) -> FloatArray:
    return (codes[:, None] == np.arange(1, codes.max() + 1)).astype(float)


def _beyond(earlier: list[FloatArray], columns: FloatArray) -> FloatArray:
    """The columns that a constant, the earlier ones and those before them do not span."""
    kept = Regressors(*earlier, columns).kept - 1 - sum(block.shape[1] for block in earlier)
    return columns[:, kept[kept >= 0]]
