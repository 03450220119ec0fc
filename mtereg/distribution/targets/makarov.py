"""Makarov's bounds on the cdf of the effect (Fan and Park 2010), which use no proxy.

    sup P(Y(1) <= y) - P(Y(0) < y - effect)  <=  P(Y(1) - Y(0) <= effect)
                                             <=  1 - sup P(Y(0) <= y) - P(Y(1) <= y + effect)

The strict inequality keeps the lower bound sharp when the outcome has mass points.
"""

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray
from mtereg.distribution.solvers.linearised import Linearised
from mtereg.distribution.solvers.pairs import JointLaw


def makarov_bounds(points: FloatArray, law: JointLaw) -> Linearised:
    """The lower bounds, then the upper bounds. Influence values hold each maximiser fixed."""
    arm_shares = law.bin_shares.sum(axis=1)
    cdfs = [law.cumulative[arm] @ law.bin_shares[arm] / arm_shares[arm] for arm in (0, 1)]
    # Each bound is a constant plus cdfs[1] less cdfs[0], at these numbers of distinct outcomes.
    counts = np.empty((2, 2, len(points)), dtype=int)
    for side, arm in enumerate((1, 0)):
        for number, point in enumerate(points):
            ranks = law.ranks(arm, slice(None), point)
            gaps = cdfs[arm][1:] - cdfs[1 - arm][ranks]
            best = int(np.argmax(gaps >= gaps.max() - 1e-12))
            counts[arm, side, number], counts[1 - arm, side, number] = best + 1, ranks[best]
    below = counts.reshape(2, -1)
    heights = [cdfs[arm][below[arm]] for arm in (0, 1)]

    def influence(arm: int, rows: slice) -> FloatArray:
        inside = law.locate(arm, rows)[0][:, None] < below[arm]
        return (inside - heights[arm]) * ((2 * arm - 1) / arm_shares[arm])

    values = np.repeat([0, 1], len(points)) + heights[1] - heights[0]
    return Linearised(np.clip(values, 0, 1), influence).as_probabilities()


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
