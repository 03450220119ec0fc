"""Bounds on the cdf of the effect from the distributions of Y(0) and Y(1) alone.

Each function gives the lower bounds at the points, then the upper bounds.
"""

from functools import cache, partial

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray
from mtereg.distribution.solvers.linearised import Linearised
from mtereg.distribution.solvers.pairs import CellLaw, JointLaw, ranks

_ROUNDING = 1e-12


def makarov_bounds(points: FloatArray, law: JointLaw) -> Linearised:
    """Makarov's bounds (Fan and Park 2010). Influence values hold each maximiser fixed.

        sup P(Y(1) <= y) - P(Y(0) < y - effect)  <=  P(Y(1) - Y(0) <= effect)
                                                 <=  1 - sup P(Y(0) <= y) - P(Y(1) <= y + effect)

    The strict inequality keeps the lower bound sharp when the outcome has mass points.
    """
    cdfs = [np.append(0, np.cumsum(law.mass(arm))) for arm in (0, 1)]
    # Each bound is a constant plus cdfs[1] less cdfs[0], at these numbers of distinct outcomes.
    counts = np.empty((2, 2, len(points)), dtype=int)
    for side, arm in enumerate((1, 0)):
        for number, point in enumerate(points):
            others = ranks(arm, law.support(arm), law.support(1 - arm), point)
            gaps = cdfs[arm][1:] - cdfs[1 - arm][others]
            best = int(np.argmax(gaps >= gaps.max() - _ROUNDING))
            counts[arm, side, number], counts[1 - arm, side, number] = best + 1, others[best]
    below = counts.reshape(2, -1)
    values = np.repeat([0, 1], len(points)) + cdfs[1][below[1]] - cdfs[0][below[0]]
    control, treated = ([np.arange(len(cdfs[arm]) - 1) < k for k in below[arm]] for arm in (0, 1))
    return _moving_with(values, treated, control, law)


def increasing_bounds(points: FloatArray, law: JointLaw) -> Linearised:
    """Frandsen and Lefgren's (2021) bounds, for outcomes stochastically increasing in each other.

    With F = P(Y(1) <= y + effect), the chance of at most that effect given Y(0) = y lies between
    (F - v) / (1 - v) at v = P(Y(0) < y), and F / v at v = P(Y(0) <= y). These two values of v keep
    the bounds sharp when the outcome has mass points.
    """
    mass = law.mass(0)
    control, treated = (np.append(0, np.cumsum(m)).clip(0, 1) for m in (mass, law.mass(1)))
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
            gains.append(
                _from_here_on(np.bincount(reached, by_other, len(treated))[1:].astype(float))
            )
            losses.append(-chance - _from_here_on(by_own) + by_own * (1 - upper))
    return _moving_with(np.array(values), gains, losses, law)


def _from_here_on(terms: FloatArray) -> FloatArray:
    return np.cumsum(terms[::-1])[::-1]


def _moving_with(
    values: FloatArray, treated: list[FloatArray], control: list[FloatArray], law: JointLaw
) -> Linearised:
    """Bounds that move with E a(Y(1)) - E b(Y(0)), given each one's a and b at the outcomes."""
    pairs = zip(treated, control, strict=True)
    kernels = [partial(CellLaw.difference, treated=a, control=b) for a, b in pairs]
    means = cache(lambda: law.means(kernels))  # draws and plots need only the values
    found = Linearised(np.clip(values, 0, 1), lambda rows: means().influence(rows))
    return found.as_probabilities()


def bound_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """A bound frame from the estimate frame of the lower and then the upper bounds."""
    lower, upper = frame.iloc[: len(frame) // 2], frame.iloc[len(frame) // 2 :]
    columns = {
        "lower": lower["estimate"],
        "upper": upper["estimate"],
        "lower_se": lower["std_error"],
        "upper_se": upper["std_error"],
        "conf_low": lower["conf_low"].clip(0, 1),
        "conf_high": upper["conf_high"].clip(0, 1),
    }
    values = {name: column.to_numpy() for name, column in columns.items()}
    return pd.DataFrame(values, index=lower.index.rename("effect"))
