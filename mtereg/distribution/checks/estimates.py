"""Estimates that rest on few rows, or that no distribution can have."""

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.distribution.solvers.pairs import JointLaw
from mtereg.errors import IdentificationWarning, InferenceWarning, MteregWarning
from mtereg.inference.estimates import Estimates
from mtereg.words import count_rows

_FEW_IN_GROUP = 20
_FEW_IN_TAIL = 5
_FEW_EXTREMES = 10


def thin_group_notes(controls: float) -> list[MteregWarning]:
    """A warning if the smallest group by baseline outcome has few controls."""
    if controls >= _FEW_IN_GROUP:
        return []
    text = (
        f"A group has only {controls:.0f} of the controls, so its standard error may be far too "
        "small. Use wider groups."
    )
    return [InferenceWarning(text)]


def thin_tail_notes(levels: FloatArray, law: JointLaw) -> list[MteregWarning]:
    """A warning if a quantile lies beyond nearly all the rows of the smaller arm."""
    tails = np.minimum(levels, 1 - levels)
    rows = min(len(tally.codes) for tally in law.outcome)
    if tails.min() * rows >= _FEW_IN_TAIL - 1e-9:
        return []
    text = (
        f"The {levels[tails.argmin()]:g} quantile rests on the few most extreme of an arm's "
        f"{rows:,} rows, so its interval may mislead. Use a level nearer the middle."
    )
    return [InferenceWarning(text)]


def range_notes(effects: Estimates, law: JointLaw) -> list[MteregWarning]:
    """A warning if the corrected estimates take values that no distribution can have."""
    winners, variance = effects.take(["share_winners", "variance"]).values
    faults = {
        "share_winners is outside 0 to 1": not -1e-9 <= winners <= 1 + 1e-9,
        "the variance is negative": variance < 0,
        "a type's share is negative": law.mixture.shares.value.min() < 0,
    }
    if not any(faults.values()):
        return []
    text = (
        f"The estimates are not those of a distribution: "
        f"{' and '.join(fault for fault, found in faults.items() if found)}. Sampling noise does "
        "this when the truth is near the limit; a wide miss means too many types or a wrong model."
    )
    return [IdentificationWarning(text)]


def heavy_tail_notes(law: JointLaw) -> list[MteregWarning]:
    """A warning if a few rows make up most of the sampling variance of the outcome's variance."""
    terms = []
    arms = np.split(law.sampling.weight_vector(), [law.controls])
    scale = max(np.ptp(tally.values) for tally in law.outcome)
    for tally, weights in zip(law.outcome, arms, strict=True):
        outcome, shares = tally.values[tally.codes], weights / weights.sum()
        squares = ((outcome - shares @ outcome) / scale) ** 2
        terms.append((shares * (squares - shares @ squares)) ** 2)
    total, concentration = sum(term.sum() for term in terms), sum(term @ term for term in terms)
    if total < 1e-30 or total**2 >= _FEW_EXTREMES * concentration:
        return []
    text = (
        f"The outcome has heavy tails: the error of the effect's variance rests on about "
        f"{count_rows(round(total**2 / concentration))}, so the intervals of the variance and of "
        "adjusted_ate() often miss. Report shares and quantiles, or cap or log the outcome."
    )
    return [InferenceWarning(text)]
