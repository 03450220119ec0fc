"""Lee bounds for always-observed compliers, under a random binary instrument Z.

With k = 1 / P(Z = 1) where Z = 1 and -1 / P(Z = 0) elsewhere, the weights k D S and -k (1 - D) S
give the compliers' observed outcomes with and without treatment: always-takers and never-takers
cancel. The heavier measure is trimmed to the mass pi of the lighter,

    lower = max over Q of Q + E[weight min(Y - Q, 0)] / pi,

and the upper bound is symmetric. Some weights are negative, so the sample's cdf need not be
monotone; the maximum defines the cut all the same.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.errors import IdentificationError
from mtereg.inference.sampling import Sampling
from mtereg.selection.solvers.sample import Sample
from mtereg.selection.solvers.solution import TIE, Findings, Rule, Solution
from mtereg.selection.solvers.trimming import first_minimum, frechet_share


@dataclass(frozen=True, eq=False)
class Offers:
    """A sample with an instrument, sorted once for any weights.

    Attributes:
        offered: One for the value of the instrument that raises take-up, else zero.
        seen: For each arm, its selected rows by increasing outcome.
    """

    sample: Sample
    offered: IntArray
    seen: tuple[IntArray, ...]

    @classmethod
    def of(cls, sample: Sample, instrument: IntArray) -> "Offers":
        weights = sample.weights
        take_up = np.bincount(instrument, weights * sample.dose) / np.bincount(instrument, weights)
        arms = (np.flatnonzero((sample.selected > 0) & (sample.dose == arm)) for arm in (0, 1))
        seen = tuple(rows[np.argsort(sample.outcome[rows])] for rows in arms)
        return cls(sample, instrument if take_up[1] >= take_up[0] else 1 - instrument, seen)

    def contrast(self, sampling: Sampling) -> FloatArray:
        """The weight k of each row."""
        chance = float(sampling.mean(self.offered.astype(float)))
        if not TIE < chance < 1 - TIE:
            raise IdentificationError("The instrument does not vary.")
        return np.array([-1 / (1 - chance), 1 / chance])[self.offered]

    def take_up(self) -> tuple[float, float]:
        """The share of compliers, and its error: no less than with independent rows."""
        sampling, treated = self.sample.sampling, self.sample.dose
        designs = (sampling, Sampling(sampling.nobs, sampling.weights))
        variance = max(float(self.covariance(one, treated[:, None])[0, 0]) for one in designs)
        return float(sampling.mean(self.contrast(sampling) * treated)), variance**0.5

    def covariance(self, sampling: Sampling, values: FloatArray) -> FloatArray:
        """That of E[k values], the differences of their means between the instrument's values."""
        members = np.eye(2)[self.offered] * sampling.weight_vector()[:, None]
        means = members.T @ values / members.sum(axis=0)[:, None]
        influence = self.contrast(sampling)[:, None] * (values - means[self.offered])
        return sampling.covariance(influence)


def complier_bounds(offers: Offers, sampling: Sampling, rule: Rule) -> Solution:
    """The curves of the compliers, and the share of them who are always observed."""
    sample = offers.sample
    weights = offers.contrast(sampling) * sampling.weight_vector() / sample.nobs
    compliers = float(weights @ sample.dose)
    if compliers <= TIE:
        raise IdentificationError(
            "The instrument does not move the treatment, so there are no compliers. Check the "
            "order of the parts: y ~ d | 1 | z."
        )
    measures = [(2 * arm - 1) * weights[rows] / compliers for arm, rows in enumerate(offers.seen)]
    outcomes = [sample.outcome[rows] for rows in offers.seen]
    rates = np.array([measure.sum() for measure in measures])
    if rates.min() <= TIE:
        raise IdentificationError(
            f"The estimated share of compliers with an outcome is {rates.min():.3f} when "
            f"{('untreated', 'treated')[rates.argmin()]}, so none are always observed. The "
            "instrument is too weak, or changes who is observed by itself. Bound the effect of "
            "the instrument instead: y ~ z."
        )
    members = list(rule) if isinstance(rule, tuple) else [first_minimum(rates)]
    share = float(frechet_share(rates[members]))
    informative = share > TIE
    totals = np.array([m @ y for m, y in zip(measures, outcomes, strict=True)])
    curves = np.array([totals / rates, totals / rates, rates, totals / rates, totals])
    cuts = np.full((2, 2), np.nan)
    for arm in np.flatnonzero(informative & (share < rates - TIE)):
        y, measure = outcomes[arm], measures[arm] / share
        cuts[0, arm], curves[0, arm] = _lower_mean(y, measure)
        cuts[1, arm], curves[1, arm] = np.negative(_lower_mean(-y[::-1], measure[::-1]))
    curves[:2] *= informative

    def covariance() -> FloatArray:
        return offers.covariance(sampling, _scores(sample, curves, cuts, members) / compliers)

    findings = Findings(tuple(members), informative=informative)
    scores = partial(_offer_scores, offers.offered)
    return Solution(np.append(curves, max(share, 0)), covariance, findings, scores)


def _lower_mean(outcomes: FloatArray, measure: FloatArray) -> tuple[float, float]:
    """The Q among the increasing outcomes that maximises Q + sum(measure min(Y - Q, 0))."""
    slopes = 1 - np.cumsum(measure[:-1])
    objective = np.append(0, np.cumsum(slopes * np.diff(outcomes)))
    best = int(np.argmax(objective >= objective.max() - TIE * np.ptp(outcomes)))
    return float(outcomes[best]), float(outcomes[0] + objective[best])


def _scores(sample: Sample, curves: FloatArray, cuts: FloatArray, members: list[int]) -> FloatArray:
    """For each estimate, the V whose E[k V] / E[k D] is its error."""
    treated, outcome = sample.dose[:, None], sample.outcome[:, None]
    seen = np.hstack([treated - 1, treated]) * sample.selected[:, None]
    rates, means, totals = curves[2:]
    share = float(frechet_share(rates[members]))
    always = seen[:, members].sum(axis=1, keepdims=True) - (len(members) - 1) * treated
    untrimmed, bounds = seen * (outcome - means) / rates, []
    for bound, cut, tail in zip(curves[:2], cuts, (np.minimum, np.maximum), strict=True):
        trimmed = ((cut - bound) * always + seen * tail(outcome - cut, 0)) / max(share, TIE)
        bounds.append(np.where(np.isnan(cut), untrimmed, trimmed))
    others = [seen - rates * treated, untrimmed, seen * outcome - totals * treated]
    return np.hstack([*bounds, *others, always - share * treated])


def _offer_scores(offered: IntArray, rows: slice) -> tuple[FloatArray, FloatArray]:
    """The offer moves selection in the direction in which the treatment moves the compliers'."""
    riesz = np.eye(2)[offered[rows]]
    return 0 * riesz, riesz
