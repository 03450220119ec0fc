"""Many clusters in about a hundred groups, which bounds the number of a jackknife's refits."""

import heapq
from dataclasses import dataclass

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.inference.strata import Strata

MAX_GROUPS = 100


def pool(weights: FloatArray, count: int = MAX_GROUPS) -> IntArray:
    """A group for each item. Many are pooled, the largest first into the lightest group."""
    if len(weights) <= count:
        return np.arange(len(weights))
    groups, lightest = np.empty(len(weights), dtype=int), [(0.0, group) for group in range(count)]
    order = np.argsort(-(weights / weights.max()).round(10), kind="stable")
    for item, weight in zip(order.tolist(), weights[order].tolist(), strict=True):
        total, groups[item] = lightest[0]
        heapq.heapreplace(lightest, (round(total + weight, 8), lightest[0][1]))
    return groups


@dataclass(frozen=True, eq=False)
class _Alike:
    """Strata with equal numbers of units, combined into blocks that are each cut into groups.

    A group takes the same number of units from every stratum of its block. The strata's means
    then cancel from the comparison of a block's groups, as they do within one stratum.

    Attributes:
        strata: How many each block holds.
        units: How many of a stratum's each of a block's groups holds.
        drawn: The units that the survey drew in each stratum, with those that have no row.
    """

    strata: IntArray
    units: IntArray
    drawn: int

    @property
    def size(self) -> int:
        """The number of groups."""
        return len(self.strata) * len(self.units)

    @property
    def totals_vary(self) -> bool:
        """Whether the strata's own totals count: those of lone units, or beside empty ones."""
        return self.drawn == 1 or self.units.sum() < self.drawn

    def deviations(self, totals: FloatArray) -> FloatArray:
        """As `Strata.deviations`, from the groups' totals (rows)."""
        totals = totals.reshape(len(self.strata), len(self.units), -1)
        present, scale = self.units.sum(), self.drawn / max(self.drawn - 1, 1)
        rows = [_centred(totals, self.units).reshape(self.size, -1) * np.sqrt(scale)]
        if self.totals_vary:
            # The sum of the strata's squared totals: their spread, and then their mean.
            sums, share = totals.sum(axis=1), 1 / present - (self.drawn > 1) / self.drawn
            mean = sums.sum(axis=0) / np.sqrt(self.strata.sum())
            if len(sums) < self.strata.sum():
                sums = np.vstack([_centred(sums[None], self.strata)[0], mean])
            rows.append(sums * np.sqrt(scale * share))
        return np.vstack(rows)


@dataclass(frozen=True, eq=False)
class PooledStrata:
    """The groups of a stratified sample's clusters. Their variance has the unpooled one's mean.

    Attributes:
        groups: That of each cluster.
    """

    groups: IntArray
    _kinds: list[_Alike]
    _most_df: int

    @classmethod
    def of(cls, strata: Strata, weights: FloatArray) -> "PooledStrata":
        """Each size of stratum gets groups in proportion to its clusters' `weights`."""
        codes, present = strata.codes, strata.present
        # A stratum's units fall into its groups at random, so that no order of theirs can matter.
        order = np.lexsort((np.random.default_rng(0).random(len(codes)), codes))
        ranks = np.empty(len(codes), dtype=int)
        ranks[order] = np.arange(len(codes)) - (present.cumsum() - present)[codes[order]]
        pairs, kind_of = np.unique(np.c_[present, strata.sizes], axis=0, return_inverse=True)
        masses, kinds = np.bincount(codes, weights), list[_Alike]()
        firsts, widths = np.zeros((2, len(present)), dtype=int)
        for number, (units, drawn) in enumerate(pairs.tolist()):
            if not units:
                continue
            own = np.flatnonzero(kind_of.ravel() == number)
            budget = len(codes)
            if budget > MAX_GROUPS:
                budget = int(MAX_GROUPS * masses[own].sum() / masses.sum() + 1e-6)
            fewest = min(len(own), 2) if drawn == 1 or units < drawn else 1
            width = min(units, max(budget // fewest, 2))
            blocks = pool(masses[own] / masses.mean(), max(budget // width, fewest))
            firsts[own], widths[own] = sum(kind.size for kind in kinds) + blocks * width, width
            kinds.append(_Alike(np.bincount(blocks), np.bincount(np.arange(units) % width), drawn))
        return cls(firsts[codes] + ranks % widths[codes], kinds, strata.degrees_of_freedom)

    @property
    def degrees_of_freedom(self) -> int:
        """The groups less the means that they are compared with."""
        found = sum(kind.size - len(kind.strata) * (not kind.totals_vary) for kind in self._kinds)
        return max(min(found, self._most_df), 1)

    def deviations(self, totals: FloatArray) -> FloatArray:
        """Rows whose squares add up to the variance of the sum of the groups' `totals` (rows)."""
        parts = np.split(totals, np.cumsum([kind.size for kind in self._kinds])[:-1])
        rows = (kind.deviations(part) for kind, part in zip(self._kinds, parts, strict=True))
        return np.vstack(list(rows))


def _centred(totals: FloatArray, counts: IntArray) -> FloatArray:
    """Totals of `counts` items (the middle axis), centred and scaled to the items' own squares."""
    shares, items = counts / counts.sum(), counts.sum()
    left = items * (1 - shares @ shares)
    scale = np.sqrt((items - 1) / left) if len(counts) > 1 else 0.0
    return (totals - shares[:, None] * totals.sum(axis=1, keepdims=True)) * scale
