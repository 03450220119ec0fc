"""Bounds on the cdf of the effect from the distributions of Y(0) and Y(1) alone.

Each function gives the lower bounds at the points, then the upper bounds.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray, IntArray
from mtereg.distribution.solvers.pairs import ranks
from mtereg.distribution.targets.experiment import Marginals
from mtereg.inference.linearised import Linearised, stacked
from mtereg.numerics.linalg import symmetric_root
from mtereg.report.bounds import bound_frame

_ROUNDING = 1e-12  # a numerical tolerance for probabilities
_KNOTS = 32  # steps of each cdf at which its noise is simulated, about 3% apart
_DRAWS = 4000  # a 97.5% quantile then has a simulation error of about 0.04 standard errors
_NEAR = 2.5  # standard errors of the distance from the maximum, within which an outcome may be it


def makarov_bounds(points: FloatArray, law: Marginals) -> Linearised:
    """Makarov's bounds (Fan and Park 2010). Influence values hold each maximiser fixed.

        sup P(Y(1) <= y) - P(Y(0) < y - effect)  <=  P(Y(1) - Y(0) <= effect)
                                                 <=  1 - sup P(Y(0) <= y) - P(Y(1) <= y + effect)

    The strict inequality keeps the lower bound sharp when the outcome has mass points.
    """
    cdfs = _cdfs(law)
    maximisers = [counts[:, best].tolist() for counts, _, best in _cdf_gaps(points, law, cdfs)]
    below = np.transpose(maximisers)
    values = np.repeat([0, 1], len(points)) + cdfs[1][below[1]] - cdfs[0][below[0]]
    control, treated = (_cdf_indicators(below[arm], arm, law) for arm in (0, 1))
    return _linearised_bounds(values, treated, control, law)


@dataclass(frozen=True, eq=False)
class MakarovSearch:
    """The widening of the Makarov intervals that allows for the supremum over outcomes.

    The largest of many noisy gaps overshoots, most of all where the true gaps are flat, as when
    the treatment does nothing. So the interval takes its quantile from the largest noise among
    the outcomes that may be the maximiser. That noise is simulated from the covariance of
    the two cdfs at some knots.

    Attributes:
        knots: For each arm, numbers of its distinct outcomes, at even steps of its cdf.
        nearest: For each arm, the knot nearest to each number of its distinct outcomes.
    """

    points: FloatArray
    knots: list[IntArray]
    nearest: list[IntArray]

    @classmethod
    def of(cls, points: FloatArray, law: Marginals) -> "MakarovSearch":
        knots: list[IntArray] = []
        nearest: list[IntArray] = []
        for cdf in map(np.maximum.accumulate, _cdfs(law)):
            steps = np.linspace(0, 1 - _ROUNDING, _KNOTS + 1)
            own = np.unique(np.searchsorted(cdf, steps).clip(max=len(cdf) - 1))
            knots.append(own)
            nearest.append(np.searchsorted((cdf[own[1:]] + cdf[own[:-1]]) / 2, cdf))
        return cls(points, knots, nearest)

    @property
    def index(self) -> pd.Index:
        """Labels for the values of `statistic`."""
        return pd.Index(np.concatenate([self.points, self.points, *self.knots]))

    def statistic(self, law: Marginals) -> Linearised:
        """The bounds, then the cdf of Y(0) at its knots, then that of Y(1)."""
        (first, second), cdfs = self.knots, _cdfs(law)
        control = [-f for f in _cdf_indicators(np.append(first, 0 * second), 0, law)]
        treated = _cdf_indicators(np.append(0 * first, second), 1, law)
        heights = np.append(cdfs[0][first], cdfs[1][second])
        at_knots = _linearised_bounds(heights, treated, control, law)
        return stacked(makarov_bounds(self.points, law), at_knots)

    def margins(
        self, law: Marginals, covariance: FloatArray, level: float, seed: int
    ) -> FloatArray:
        """How much further out each limit lies, given the covariance of `statistic`."""
        count = 2 * len(self.points)
        if not np.isfinite(covariance := covariance[count:, count:]).all():
            return np.zeros(count)
        root = symmetric_root(covariance, 1e-10)
        noise = root @ np.random.default_rng(seed).standard_normal((len(root), _DRAWS))
        (control, treated), width = np.split(noise, [len(self.knots[0])]), len(self.knots[1])
        found = []
        for counts, gaps, best in _cdf_gaps(self.points, law, _cdfs(law)):
            pairs = self.nearest[0][counts[0]] * width + self.nearest[1][counts[1]]
            starts = np.flatnonzero(np.diff(pairs, prepend=-1))
            moves = treated[pairs[starts] % width] - control[pairs[starts] // width]
            own = treated[pairs[best] % width] - control[pairs[best] // width]
            behind = gaps[best] - np.maximum.reduceat(gaps, starts)
            near = behind <= _NEAR * (moves - own).std(axis=1) + _ROUNDING
            reach = np.quantile([moves[near].max(axis=0), own], (1 + level) / 2, axis=1)
            found.append(reach[0] - reach[1])
        return np.array(found)


def _cdfs(law: Marginals) -> list[FloatArray]:
    """Each arm's cdf at its distinct outcomes, after a leading zero."""
    return [np.append(0, np.cumsum(law.mass(arm))) for arm in (0, 1)]


def _cdf_gaps(
    points: FloatArray, law: Marginals, cdfs: list[FloatArray]
) -> Iterator[tuple[IntArray, FloatArray, int]]:
    """For each Makarov bound: the places in `cdfs` [arm, candidate], their gaps, and the best."""
    for arm in (1, 0):
        own = np.arange(1, len(cdfs[arm]))
        for point in points:
            others = ranks(arm, law.support(arm), law.support(1 - arm), point)
            gaps = cdfs[arm][1:] - cdfs[1 - arm][others]
            best = int(np.argmax(gaps >= gaps.max() - _ROUNDING))
            yield np.array([others, own] if arm else [own, others]), gaps, best


def _cdf_indicators(counts: IntArray, arm: int, law: Marginals) -> list[FloatArray]:
    """The indicators of these numbers of an arm's lowest distinct outcomes."""
    return [(np.arange(len(law.support(arm))) < count).astype(np.float32) for count in counts]


def increasing_bounds(points: FloatArray, law: Marginals) -> Linearised:
    """Frandsen and Lefgren's (2021) bounds, for outcomes stochastically increasing in each other.

    With F = P(Y(1) <= y + effect), the chance of at most that effect given Y(0) = y lies between
    (F - v) / (1 - v) at v = P(Y(0) < y), and F / v at v = P(Y(0) <= y). These two values of v allow
    for mass points. The limits cannot be reached at every y at once, so their means over y can be
    wider than Makarov's bounds.
    """
    mass = law.mass(0)
    control, treated = (cdf.clip(0, 1) for cdf in _cdfs(law))
    values, gains, losses = [], [], []
    for upper in (0, 1):
        own = control[1:] if upper else control[:-1]
        room = np.maximum(own if upper else 1 - own, _ROUNDING)
        for point in points:
            reached = ranks(0, law.support(0), law.support(1), point)
            chance = (treated[reached] - own * (1 - upper)) / room
            # The derivatives of the mean chance in F and in v, at each control outcome.
            by_other = mass / room * ((chance > _ROUNDING) & (chance < 1 - _ROUNDING))
            by_own = -by_other * (chance if upper else 1 - chance)
            chance = chance.clip(0, 1)
            values.append(mass @ chance)
            by_treated = np.bincount(reached, by_other, len(treated))[1:].astype(float)
            gains.append(_reverse_cumsum(by_treated))
            losses.append(-chance - _reverse_cumsum(by_own) + by_own * (1 - upper))
    return _linearised_bounds(np.array(values), gains, losses, law)


def _reverse_cumsum(terms: FloatArray) -> FloatArray:
    return np.cumsum(terms[::-1])[::-1]


def _linearised_bounds(
    values: FloatArray, treated: list[FloatArray], control: list[FloatArray], law: Marginals
) -> Linearised:
    """Bounds whose influence is that of E a(Y(1)) - E b(Y(0)), given a and b at the outcomes."""
    means = cache(lambda: law.differences(treated, control))  # draws need only the values
    found = Linearised(np.clip(values, 0, 1), lambda rows: means().influence(rows))
    return found.as_probabilities()


def cdf_bound_frame(frame: pd.DataFrame, margins: FloatArray | float = 0.0) -> pd.DataFrame:
    """A bound frame from the estimate frame of the lower and then the upper bounds."""
    count = len(frame) // 2
    low = (frame["conf_low"].to_numpy() - margins)[:count].clip(0, 1)
    high = (frame["conf_high"].to_numpy() + margins)[count:].clip(0, 1)
    bounds, errors = (frame[name].to_numpy().reshape(2, -1) for name in ("estimate", "std_error"))
    return bound_frame(frame.index[:count].rename("effect"), bounds, (low, high), errors)


def intersection(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """Two bound frames that both hold: each side's tighter bound with its error, and limit."""
    found = first.copy()
    for side, limit, sign in (("lower", "conf_low", 1), ("upper", "conf_high", -1)):
        tighter = sign * second[side].to_numpy() > sign * first[side].to_numpy()
        for column in (side, f"{side}_se"):
            found[column] = np.where(tighter, second[column], first[column])
        found[limit] = sign * np.maximum(sign * first[limit], sign * second[limit].to_numpy())
    return found
