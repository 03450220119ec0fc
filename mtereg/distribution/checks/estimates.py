"""Estimates that rest on few rows or clusters, or that the experiment itself contradicts."""

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.distribution.settings import ARMS
from mtereg.distribution.solvers.pairs import JointLaw
from mtereg.distribution.targets.rank import CLEAR_REJECTION
from mtereg.distribution.targets.wald import FEW_CLUSTERS, FEW_IN_ARM, arm_clusters
from mtereg.errors import IdentificationWarning, InferenceWarning, MteregWarning
from mtereg.inference.estimates import Estimates
from mtereg.words import count_rows

_FEW_IN_GROUP = 20
_FEW_IN_SUBGROUP = 50
_FEW_IN_TAIL = 5
_FEW_EXTREMES = 10
_FAR_NOISIER = 2


def thin_group_notes(controls: float) -> list[MteregWarning]:
    """A warning if the smallest group by baseline outcome has few controls."""
    if controls >= _FEW_IN_GROUP:
        return []
    text = (
        f"A group has only {controls:.0f} of the controls, so its standard error may be far too "
        "small. Use wider groups."
    )
    return [InferenceWarning(text)]


def thin_subgroup_notes(law: JointLaw) -> list[MteregWarning]:
    """A warning if the law describes a subgroup of few rows."""
    if (rows := round(law.share * law.sampling.nobs)) >= _FEW_IN_SUBGROUP:
        return []
    text = f"The subgroup has only {count_rows(rows)}, so its intervals may mislead. Widen it."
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


def range_notes(effects: Estimates, shares: FloatArray) -> list[MteregWarning]:
    """A warning if the corrected estimates take values that no distribution can have."""
    winners, variance = effects.take(["share_winners", "variance"]).values
    faults = {
        "share_winners is outside 0 to 1": not -1e-9 <= winners <= 1 + 1e-9,
        "the variance is negative": variance < 0,
        "a type's share is negative": shares.min(initial=0) < 0,
    }
    if not any(faults.values()):
        return []
    text = (
        f"The estimates are not those of a distribution: "
        f"{'; '.join(fault for fault, found in faults.items() if found)}. Sampling noise does "
        "this when the truth is near the limit; a wide miss means too many types or a wrong model."
    )
    return [IdentificationWarning(text)]


def heavy_tail_notes(law: JointLaw) -> list[MteregWarning]:
    """A warning if a few rows make up most of the sampling variance of the outcome's variance."""
    terms = []
    arms = (law.sampling.weight_vector()[law.treated == arm] for arm in (0, 1))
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


def cluster_notes(law: JointLaw, jackknifed: bool) -> list[MteregWarning]:
    """A warning if few clusters hold an arm, or one holds it in a covariate cell of several."""
    if law.sampling.clusters is None:
        return []
    treated, start = law.treated, 0
    counts = arm_clusters(law.sampling, treated)
    if (fewest := min(counts)) < (FEW_IN_ARM if jackknifed else FEW_CLUSTERS):
        text = (
            f"The {ARMS[counts.index(fewest)]} are in only {fewest} "
            f"cluster{'s' * (fewest > 1)}, so standard errors may be far too small."
        )
        return [InferenceWarning(text)]
    for cell in law.cells:
        rows = np.arange(start, start := start + sum(cell.arm_sizes))
        part = law.sampling.take(rows)
        if min(arm_clusters(part, treated[rows])) == 1 and all(np.ptp(way) for way in part.ways):
            text = (
                "In a cell of the covariates, one cluster holds a whole arm. Its chance variation "
                "cannot be seen, so standard errors may be far too small. Merge cells, or cluster "
                "by the cell."
            )
            return [InferenceWarning(text)]
    return []


def experiment_notes(compared: Estimates) -> list[MteregWarning]:
    """Warnings from the model's ATE, the experiment's own and their gap, in that order."""
    (model, own, gap), (model_error, own_error, _) = compared.values, compared.std_errors
    both = (
        f"The model's ATE, {_short(model, 3)} (error {_short(model_error, 2)}), {{}} the "
        f"experiment's own, {_short(own, 3)} ({_short(own_error, 2)})"
    )
    if abs(gap) > own_error and compared.frame(0.95)["p_value"].iloc[2] < CLEAR_REJECTION:
        text = (
            f"{both.format('disagrees with')} (p < 0.001). If the treatment was randomised, the "
            "model is wrong: report experimental_ate() and bounds(). If not, use randomised=False."
        )
        return [IdentificationWarning(text)]
    if model_error > _FAR_NOISIER * own_error > 0:
        text = (
            f"{both.format('is far noisier than')}, because the proxies barely separate the types. "
            "Report experimental_ate() for the average, and use fewer types or better proxies."
        )
        return [IdentificationWarning(text)]
    return []


def _short(value: float, digits: int) -> str:
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:.{digits}g}"
