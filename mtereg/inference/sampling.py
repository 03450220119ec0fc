"""How the rows were sampled, and the covariance of estimates that follows from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mtereg.arrays import BoolArray, FloatArray, IntArray, RowIndex
from mtereg.inference.strata import Strata
from mtereg.numerics.blocks import coded_blocks, row_blocks
from mtereg.numerics.counts import count_of
from mtereg.numerics.products import Products, add_by_group, inner

# A normal instrument at the clusters' level has a Kish number this many times below theirs, and
# errors that hold. Variation counts against the clusters only where it is more uneven than that.
_NORMAL_KURTOSIS = 3


class RowsNeeded(Exception):
    """A step cannot work on rows that stand for several. Whoever made those goes back to the rows.

    It never reaches users, and is no MteregError so that no check takes it for a failed fit. Its
    message names the step, as in "a bootstrap of rows".
    """


@dataclass(frozen=True, eq=False)
class Resample:
    """Which resample of its scheme a Sampling is.

    Attributes:
        number: Its place among the scheme's resamples.
        deleted: In a jackknife's deletion, whether each row is left out; None in a bootstrap draw.
    """

    number: int
    deleted: BoolArray | None = None


@dataclass(frozen=True, eq=False)
class Variation:
    """How the clusters share the variation that identifies the effects.

    Attributes:
        source: What varies, such as "instruments" or "treatment".
        shares: Each cluster's share, for each way of clustering.
        in_one_cluster: Whether nothing varies once some one cluster is left out.
    """

    source: str
    shares: tuple[FloatArray, ...]
    in_one_cluster: bool

    @property
    def effective(self) -> float:
        """Kish's number of clusters by these shares, in the way that has fewest."""
        return min(float(1 / (shares @ shares)) for shares in self.shares)


@dataclass(frozen=True, eq=False)
class Sampling:
    """Sampling weights, clusters and strata. Codes run from zero.

    Attributes:
        nobs: Number of rows.
        weights: Weights with mean one, or None for equal weights. They are positive in a
            Design; a bootstrap draw gives weight zero to the rows it leaves out.
        clusters: Cluster codes, or None for independent rows.
        crossed: Under two-way clustering, the codes of the way with more clusters.
        strata: Stratum codes. Each cluster lies in one stratum.
        resample: Which resample this is, or None for the sample itself.
        surveyed: The number of units in each stratum, with those that have no row in this sample.
        variation: Where the identifying variation lies, if there are clusters.
        counts: How many identical rows each row stands for, or None for one. The weights include
            them, so only what counts rows or squares weights has to know.
    """

    nobs: int
    weights: FloatArray | None = None
    clusters: IntArray | None = None
    crossed: IntArray | None = None
    strata: IntArray | None = None
    resample: Resample | None = None
    surveyed: tuple[int, ...] = ()
    variation: Variation | None = None
    counts: IntArray | None = None

    @property
    def size(self) -> int:
        """The number of rows that the sample stands for."""
        return self.nobs if self.counts is None else int(self.counts.sum())

    def count(self, rows: BoolArray) -> int:
        """The number of rows that the marked ones stand for."""
        return count_of(rows, self.counts)

    def repeats(self, rows: RowIndex = slice(None)) -> IntArray | int:
        """The counts of some rows, as a factor."""
        return 1 if self.counts is None else self.counts[rows]

    def effective_rows(self, weights: FloatArray) -> float:
        """Kish's number of rows under these weights."""
        return float(weights.sum() ** 2 / (weights @ (weights / self.repeats())))

    def require_rows(self, step: str) -> None:
        """Stop a step that needs every row on its own, if rows stand for several."""
        if self.counts is not None:
            raise RowsNeeded(step)

    @property
    def deleted(self) -> BoolArray | None:
        """The rows that a jackknife's deletion leaves out; None in any other sample."""
        return None if self.resample is None else self.resample.deleted

    @property
    def is_deletion(self) -> bool:
        """Whether this is the sample without one cluster, and so is close to the whole."""
        return self.deleted is not None

    @property
    def n_clusters(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def ways(self) -> list[IntArray]:
        """The codes of each way of clustering."""
        return [codes for codes in (self.clusters, self.crossed) if codes is not None]

    def each_way(self) -> list["Sampling"]:
        """The design with one way of clustering at a time; itself if it has at most one."""
        return [
            replace(
                self, clusters=way, crossed=None, variation=self._variation_in({j: slice(None)})
            )
            for j, way in enumerate(self.ways)
        ] or [self]

    def _variation_in(self, clusters: Mapping[int, RowIndex]) -> Variation | None:
        """The variation in some clusters of some ways, by the ways' places."""
        if self.variation is None:
            return None
        parts = (self.variation.shares[way][own] + 1e-300 for way, own in clusters.items())
        return replace(self.variation, shares=tuple(part / part.sum() for part in parts))

    def without_clusters(self) -> "Sampling":
        surveyed = () if self.ways else self.surveyed
        return replace(self, clusters=None, crossed=None, surveyed=surveyed, variation=None)

    def intersections(self) -> IntArray:
        """The codes of the combinations of both ways."""
        first, second = self.ways
        return np.unique(first * (int(second.max()) + 1) + second, return_inverse=True)[1]

    def effective_clusters(self, among: BoolArray | None = None) -> float:
        """Kish's number of clusters, in the way that has fewest; infinite without clusters."""
        weights = self.weight_vector() if among is None else self.weight_vector() * among
        totals = (np.bincount(codes, weights) for codes in self.ways)
        return min((float(w.sum() ** 2 / (w @ w)) for w in totals), default=np.inf)

    def informative_clusters(self) -> float:
        """The effective number, or less where few clusters hold the identifying variation."""
        by_variation = np.inf if self.variation is None else self.variation.effective
        return min(self.effective_clusters(), _NORMAL_KURTOSIS * by_variation)

    @property
    def rests_on_one_cluster(self) -> bool:
        """Whether one cluster holds all the identifying variation, which leaves no errors."""
        return self.variation is not None and self.variation.in_one_cluster

    def unit_strata(self) -> Strata:
        """The strata of the clusters, or of the rows without clusters."""
        if self.strata is None:
            return Strata(np.zeros(self.n_clusters or self.nobs, dtype=int))
        if self.clusters is None:
            return Strata(self.strata, self.surveyed)
        strata = np.zeros(self.n_clusters or 0, dtype=int)
        strata[self.clusters] = self.strata
        return Strata(strata, self.surveyed)

    def take(self, rows: IntArray) -> "Sampling":
        """These rows, in this order; weights and codes keep their values."""
        arrays: dict[str, Any] = {
            name: value[rows] for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        if self.resample is not None and self.resample.deleted is not None:
            arrays["resample"] = replace(self.resample, deleted=self.resample.deleted[rows])
        return replace(self, nobs=len(rows), **arrays)

    def among(self, rows: IntArray) -> "Sampling":
        """These rows as a subpopulation, with weights of mean one and codes from zero."""
        part = self.take(rows)
        if part.strata is not None:
            sizes = self.unit_strata().sizes[np.unique(part.strata)]
            part = replace(part, surveyed=tuple(sizes.tolist()))
        codes: dict[str, Any] = {
            name: np.unique(values, return_inverse=True)[1]
            for name in ("clusters", "crossed", "strata")
            if (values := getattr(part, name)) is not None
        }
        weights = None if part.weights is None else part.weights / part.weights.mean()
        variation = self._variation_in(dict(enumerate(map(np.unique, part.ways))))
        return replace(part, weights=weights, variation=variation, **codes)

    def weight_vector(self) -> FloatArray:
        """The weights, as ones where there are none."""
        return np.ones(self.nobs) if self.weights is None else self.weights

    def mean(self, values: FloatArray) -> FloatArray:
        """The weighted mean over rows (the first axis)."""
        if self.weights is None:
            return np.mean(values, axis=0)
        return self.weights @ values / self.nobs

    def covariance(
        self, influence: FloatArray | Callable[[slice], FloatArray | Products]
    ) -> FloatArray:
        """Covariance of estimates whose error is the weighted mean of `influence`.

        `influence` has a row per observation and a column per estimate, with mean zero and
        the sampling weight left out; a function that gives it for a slice of rows avoids
        holding it whole. The result is sum(s s') / n^2, where s is a row's weighted influence,
        or with G clusters G / (G - 1) times the same sum over cluster totals. Two ways add their
        sums and subtract that of their combinations (Cameron, Gelbach and Miller, 2011), with
        the smaller G. In a stratum of m units, totals are centred and count m / (m - 1) times.
        """
        if isinstance(influence, np.ndarray):
            produce: Callable[[slice], Any] = influence.reshape(self.nobs, -1).__getitem__
        else:
            produce = influence
        first, by_row = produce(slice(0, 1)), self.clusters is None
        maps = first.from_plain() if isinstance(first, Products) else None
        width = first.shape[1] if maps is None else maps.shape[1]
        groupings = [*self.ways, *([] if self.crossed is None else [self.intersections()])]
        if by_row and self.strata is not None:
            groupings, (scale, centring) = [self.strata], self.unit_strata().scales()
        totals = [np.zeros((int(codes.max()) + 1, width)) for codes in groupings]
        total = np.zeros((width, width))
        blocks = row_blocks(self.nobs, width)
        for rows in blocks if maps is None else coded_blocks(self.nobs, first.part.width):
            values = produce(rows).T if maps is None else produce(rows).plain()
            if self.weights is not None:
                values = values * self.weights[rows]
            for codes, sums in zip(groupings, totals, strict=True):
                add_by_group(sums, codes[rows], values)
            if by_row:
                if self.counts is not None:
                    values = values * self.counts[rows] ** -0.5
                if self.strata is not None:
                    values = values * np.sqrt(scale[self.strata[rows]])
                total += inner(values, values)
        if by_row and self.strata is not None:
            total -= totals[0].T * centring @ totals[0]
        elif self.strata is not None:
            centred = self.unit_strata().deviations(totals[0])
            total = centred.T @ centred
        elif not by_row:
            for sign, sums in zip((1, 1, -1), totals, strict=False):
                total += sign * len(totals[0]) / (len(totals[0]) - 1) * (sums.T @ sums)
        return (total if maps is None else maps @ total @ maps.T) / float(self.nobs) ** 2

    def drawn(self, rng: np.random.Generator, number: int = 0) -> "Sampling":
        """A bootstrap sample of rows or clusters, as weights on the original rows.

        Two ways are drawn apart (Owen, 2007). A stratum of m units draws m - 1 (Rao and Wu, 1988).
        """
        if self.clusters is None:
            self.require_rows("a bootstrap of rows")
        units = self.n_clusters or self.nobs
        counts = _draw(units, rng) if self.strata is None else self.unit_strata().draw(rng)
        if self.clusters is not None:
            counts = counts[self.clusters]
        if self.crossed is not None:
            counts *= _draw(int(self.crossed.max()) + 1, rng)[self.crossed]
        return self.reweighted(counts, Resample(number))

    def reweighted(self, factors: FloatArray, resample: Resample | None = None) -> "Sampling":
        """The same with each row's weight multiplied by a factor."""
        weights = factors if self.weights is None else factors * self.weights
        return replace(self, weights=weights / weights.mean(), resample=resample or self.resample)


def _draw(units: int, rng: np.random.Generator) -> FloatArray:
    """How often each unit comes up in as many draws with replacement."""
    return np.bincount(rng.integers(units, size=units), minlength=units).astype(float)
