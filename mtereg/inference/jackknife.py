"""The cluster jackknife, with the degrees of freedom that its own deletions suggest."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.inference.bootstrap import attempt
from mtereg.inference.estimates import Clustering
from mtereg.inference.options import Inference
from mtereg.inference.parallel import parallel_map
from mtereg.inference.sampling import Sampling, stratified_degrees, within_strata

_MOST_GROUPS = 100
# A deleted cluster keeps this much of its weight. That fixes any dummy of its own, as
# partialling out would, and moves nothing else.
_TRACE = 1e-7


@dataclass(frozen=True, eq=False)
class Deletions:
    """A statistic's values (a row for each deletion), and the covariance that follows."""

    values: FloatArray
    covariance: FloatArray
    clustering: Clustering


def jackknife(
    statistic: Callable[[Sampling], FloatArray],
    estimates: FloatArray,
    sampling: Sampling,
    options: Inference,
) -> Deletions | str:
    """Leave out each cluster in turn; the reason in place of a result if any refit fails.

    The covariance is the sum of a a', with a = sqrt((G - 1) / G) times a deletion's distance
    from the `estimates` (MacKinnon, Nielsen and Webb, 2023). Two ways add their sums and subtract
    that of their combinations. No failed deletion is passed over (Hansen, 2025).
    """
    codes = sampling.ways
    strata = None if sampling.strata is None else sampling.unit_strata()
    weights = sampling.weight_vector()
    pools = [_pool(np.bincount(way, weights).astype(float), strata) for way in codes]
    groups = [pool[way] for pool, way in zip(pools, codes, strict=True)]
    if len(groups) > 1:
        groups.append(_combinations(*groups))
    counts = [int(way.max()) + 1 for way in groups]
    items = [(way, group) for way, count in enumerate(counts) for group in range(count)]
    outcomes = parallel_map(
        partial(_delete, statistic, sampling, groups, items),
        range(len(items)),
        n_jobs=options.n_jobs,
        progress=options.progress,
        label="Jackknife",
    )
    if failures := [outcome for outcome in outcomes if isinstance(outcome, str)]:
        return failures[0]
    values = np.array(outcomes)
    moves = np.split(values - estimates, np.cumsum(counts)[:-1])
    parts = [np.sqrt(1 - 1 / len(move)) * move for move in moves]
    most = len(moves[0]) - 1
    if strata is not None:
        pooled = np.zeros(most + 1, dtype=int)
        pooled[pools[0]] = strata
        parts = [within_strata(moves[0], pooled) * most / (most + 1)]
        most = stratified_degrees(pooled)
    covariance = sum(sign * part.T @ part for sign, part in zip((1, 1, -1), parts, strict=False))
    clustering = Clustering(most, len(parts) > 1, tuple(parts[:2]))
    return Deletions(values, np.asarray(covariance), clustering)


def with_traces(sampling: Sampling) -> Sampling:
    """A resample in which absent rows keep just enough weight to fix their own dummies."""
    if sampling.weights is None or sampling.weights.all():
        return sampling
    return replace(sampling, weights=np.where(sampling.weights > 0, sampling.weights, _TRACE))


def _delete(
    statistic: Callable[[Sampling], FloatArray],
    sampling: Sampling,
    groups: list[IntArray],
    items: list[tuple[int, int]],
    number: int,
) -> FloatArray | str:
    way, group = items[number]
    rest = sampling.reweighted(np.where(groups[way] == group, _TRACE, 1.0))
    return attempt(statistic, replace(rest, deletion=number))


def _combinations(first: IntArray, second: IntArray) -> IntArray:
    """Each row's group of combinations. No two in a group share a cluster, so they are independent.

    Many are pooled along the diagonals of their table.
    """
    height, width = int(first.max()) + 1, int(second.max()) + 1
    cells = np.unique(first * width + second, return_inverse=True)[1]
    if cells.max() < _MOST_GROUPS:
        return cells
    diagonals = (first * (_MOST_GROUPS // height) + second) % _MOST_GROUPS
    return np.unique(diagonals, return_inverse=True)[1]


def _pool(weights: FloatArray, strata: IntArray | None) -> IntArray:
    """A group for each cluster. Many are pooled, the largest first into the lightest group."""
    if len(weights) <= _MOST_GROUPS:
        return np.arange(len(weights))
    groups, first = np.empty(len(weights), dtype=int), 0
    order = np.argsort(-(weights / weights.max()).round(10), kind="stable")
    stratum = np.zeros(len(weights), dtype=int) if strata is None else strata
    order = order[np.argsort(stratum[order], kind="stable")]
    for members in np.split(order, np.bincount(stratum).cumsum()[:-1]):
        count = min(len(members), max(_MOST_GROUPS * len(members) // len(weights), 2))
        lightest = [(0.0, first + group) for group in range(count)]
        for cluster, weight in zip(members.tolist(), weights[members].tolist(), strict=True):
            load, groups[cluster] = lightest[0]
            heapq.heapreplace(lightest, (round(load + weight, 8), lightest[0][1]))
        first += count
    return groups
