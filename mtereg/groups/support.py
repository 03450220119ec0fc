"""Where each group's score has data."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.errors import ExtrapolationWarning

EDGES = np.linspace(0, 1, 41)
_NARROW = 0.7


@dataclass(frozen=True, eq=False)
class Support:
    """One group's score among the treated and the untreated.

    Attributes:
        low: The start of the range that both arms cover.
        high: Its end, which is never below `low`.
        treated: The share of the group that is treated and in each bin of EDGES.
        untreated: The same for the untreated.
    """

    low: float
    high: float
    treated: FloatArray
    untreated: FloatArray

    @classmethod
    def of(cls, scores: FloatArray, treatment: FloatArray, members: FloatArray) -> "Support":
        """`members` weights each row by its posterior probability of being in the group."""
        arms = [treatment == 1, treatment == 0]
        low = float(max(scores[arm].min() for arm in arms))
        high = float(min(scores[arm].max() for arm in arms))
        weights = members / members.sum()
        treated, untreated = (np.histogram(scores[a], EDGES, weights=weights[a])[0] for a in arms)
        return cls(low, max(low, high), treated, untreated)


def support_notes(supports: tuple[Support, ...]) -> Iterator[ExtrapolationWarning]:
    for group, support in enumerate(supports, 1):
        if support.high - support.low < _NARROW:
            yield ExtrapolationWarning(
                f"The score of group {group} covers only {support.low:.2f} to {support.high:.2f}, "
                f"so {1 - support.high + support.low:.0%} of the weight of its ATE rests on the "
                "spline's extrapolation. Read its curve within that range."
            )


def policy_notes(
    supports: tuple[Support, ...], before: FloatArray, after: FloatArray, weights: FloatArray
) -> Iterator[ExtrapolationWarning]:
    """Warn if a policy switches many people whose resistance lies outside the support."""
    for j, support in enumerate(supports):
        moved = np.abs(after[j] - before[j]) @ weights
        old, new = np.clip([before[j], after[j]], support.low, support.high)
        inside = np.abs(new - old) @ weights
        if inside < _NARROW * moved:
            yield ExtrapolationWarning(
                f"{1 - inside / moved:.0%} of those whom the policy switches in group {j + 1} lie "
                f"outside the support of its score, {support.low:.2f} to {support.high:.2f}, so "
                "its effect rests on the spline's extrapolation."
            )
