"""Many small strata, within which the treatment was assigned. None of this is in Shin (2025).

Weights give both arms the same mix of strata. What a stratum adds to a variable is then one number,
which finite types subtract and the sieve takes as a covariate, so that the model does not grow
with the strata.

The outcome's number comes from the controls alone. They are then left with nothing of the stratum,
so the two outcomes are independent within a type even if the effect differs across strata. And its
error adds to the treated's variance just what it takes from the controls'.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mtereg.arrays import BoolArray, FloatArray, IntArray
from mtereg.distribution.solvers.binning import MASS_POINT, Ecdf
from mtereg.distribution.solvers.cells import Experiment

_MAX_STEPS = 500  # a safeguard for EM
_TOLERANCE = 1e-6  # EM stops when a row's mean log-likelihood changes less
_PRIOR_ROWS = 1.0  # added to each stratum or class at the overall values, to keep it regular
_COARSE = 0.2  # a score with a commoner value has too few steps for whole-number shifts
_BINS = 6  # of a variable with a mass point, which the classes take as categories


@dataclass(frozen=True, eq=False)
class Groups:
    """Weighted means within groups of rows, whose codes run from zero."""

    codes: IntArray
    weights: FloatArray

    @cached_property
    def sizes(self) -> FloatArray:
        return np.bincount(self.codes, self.weights).astype(float)

    def totals(self, values: FloatArray) -> FloatArray:
        """The weighted sums of `values` [variable, row], indexed [variable, group]."""
        return np.array([np.bincount(self.codes, row * self.weights) for row in values], float)

    def means(self, values: FloatArray) -> FloatArray:
        """Their weighted means, likewise."""
        return self.totals(values) / self.sizes


def balancing_factors(strata: IntArray, treated: BoolArray, weights: FloatArray) -> FloatArray:
    """Each row's P(own arm) / P(own arm | stratum)."""
    table = np.bincount(2 * strata + treated, weights).reshape(-1, 2)
    return (np.outer(table.sum(axis=1), table.sum(axis=0)) / table / table.sum())[
        strata, 1 * treated
    ]


def stratum_covariates(
    experiment: Experiment, strata: IntArray, covariates: FloatArray
) -> FloatArray:
    """The strata's intercepts in regressions of the normal scores of y, x and z [row, variable].

    That of y is among the controls and given the proxies, so that it leaves out the chance
    differences between the arms' types.
    """
    scores, weights = experiment.normal_scores(), experiment.sampling.weight_vector()

    def intercepts(outcome: FloatArray, regressors: FloatArray, rows: slice) -> FloatArray:
        groups, both = (
            Groups(strata[rows], weights[rows]),
            np.vstack([outcome, regressors])[:, rows],
        )
        means = groups.means(both)
        within = (both - means[:, groups.codes]) * np.sqrt(groups.weights)
        spreads, scales = within.std(axis=1), both.std(axis=1)
        used = np.flatnonzero((spreads > 1e-6 * scales)[1:] & (scales[1:] > 0)) + 1
        slopes = np.linalg.lstsq(within[used].T / spreads[used], within[0])[0] / spreads[used]
        return (means[0] - slopes @ means[used])[strata]

    outcome = intercepts(scores[0], np.vstack([scores[1:], covariates.T]), experiment.arms[0])
    proxies = (intercepts(score, covariates.T, slice(None)) for score in scores[1:])
    return np.column_stack([outcome, *proxies])


def can_be_shifted(ecdfs: Sequence[Ecdf]) -> bool:
    """Whether a variable has no mass point, which a shift would split."""
    return all(ecdf.masses.max() < MASS_POINT or _is_fine_score(ecdf) for ecdf in ecdfs)


def _is_fine_score(ecdf: Ecdf) -> bool:
    """Whether these are whole numbers, such as marks in a test, of which none stands out.

    A floor, a ceiling or a heap is a mass point. A common mark among common marks is not.
    """
    values, masses = ecdf.values, ecdf.masses
    if masses.max() > _COARSE or not np.array_equal(values, values.round()):
        return False
    adjacent = np.diff(values) == 1
    below, above = np.append(0, masses[:-1] * adjacent), np.append(masses[1:] * adjacent, 0)
    blends_in = (np.minimum(below, above) > 0) & (masses <= below + above)
    return bool(blends_in[masses >= MASS_POINT].all())


@dataclass(frozen=True, eq=False)
class StratumEffects:
    """What the strata add to the variables within a type.

    Attributes:
        shifts: For y and each proxy, every row's amount, with mean zero; None at a mass point.
        unexplained: What the strata should not predict. For an outcome with a mass point, its
            deviation from its type's mean; for a shifted one, that deviation's size less its mean.
    """

    shifts: list[FloatArray | None]
    unexplained: FloatArray

    @classmethod
    def of(
        cls,
        experiments: Sequence[Experiment],
        strata: IntArray,
        cells: IntArray,
        types: tuple[int, ...],
    ) -> "StratumEffects":
        """Fit latent classes by EM, with their shares and the variables' levels free by stratum.

        A stratum's plain mean would also hold its mix of types, and subtracting that would blur
        them. The classes are normal, with means and variances by arm and covariate cell.
        """
        first = experiments[0]
        weights, treated = first.sampling.weight_vector(), np.repeat([0, 1], first.arm_sizes)
        by_stratum, by_arm = Groups(strata, weights), Groups(2 * strata + treated, weights)
        by_cell = Groups(2 * cells + treated, weights)
        tallies = [first.outcome, *(ecdfs for e in experiments for ecdfs in e.variables[1:])]
        measures = [
            _Measure.of(ecdfs, by_stratum if j else by_arm) for j, ecdfs in enumerate(tallies)
        ]
        posterior, value = _first_guess(experiments, by_stratum, types), -np.inf
        shifts = [measure.strata.means(measure.values[None])[0] for measure in measures]
        for _ in range(_MAX_STEPS):
            overall = posterior @ weights / len(weights)
            shares = by_stratum.totals(posterior) + _PRIOR_ROWS * overall[:, None] + 1e-100
            logs = np.log(shares / shares.sum(axis=0)).take(strata, axis=1)
            for j, measure in enumerate(measures):
                shifts[j], own = measure.step(posterior, by_cell, shifts[j])
                logs += own
            totals = special.logsumexp(logs, axis=0)
            posterior = np.exp(logs - totals)
            before, value = value, float(first.sampling.mean(totals))
            if abs(value - before) < _TOLERANCE:
                break
        unexplained = measures[0].unexplained(posterior, by_cell, shifts[0])
        shifts[0] = shifts[0][::2]  # the controls'
        amounts = (shift[strata] - first.sampling.mean(shift[strata]) for shift in shifts)
        kept = [a if m.bins is None else None for a, m in zip(amounts, measures, strict=True)]
        return cls(kept, unexplained)


@dataclass(frozen=True, eq=False)
class _Measure:
    """A variable in the latent classes: normal with a shift in each of `strata`, or in `bins`."""

    values: FloatArray
    bins: IntArray | None
    strata: Groups

    @classmethod
    def of(cls, ecdfs: Sequence[Ecdf], strata: Groups) -> "_Measure":
        values = np.concatenate([ecdf.column for ecdf in ecdfs])
        if can_be_shifted(ecdfs):
            return cls(values, None, strata)
        return cls(values, np.concatenate([t.bins(t.even_cuts(_BINS)) for t in ecdfs]), strata)

    def step(
        self, posterior: FloatArray, cells: Groups, shifts: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The next shifts, and the log densities [class, row], given P(class | row)."""
        sizes = cells.totals(posterior).take(cells.codes, axis=1) + _PRIOR_ROWS
        if self.bins is not None:
            same = Groups(cells.codes * _BINS + self.bins, cells.weights)
            counts = same.totals(posterior).take(same.codes, axis=1) + _PRIOR_ROWS / _BINS
            return shifts, np.log(counts / sizes)
        means = _by_class(self.values - shifts[self.strata.codes], posterior, cells)
        shifts = self.strata.means((self.values - (posterior * means).sum(axis=0))[None])[0]
        squares = (self.values - shifts[self.strata.codes] - means) ** 2
        totals = cells.totals(posterior * squares)
        typical = totals.sum() / len(self.values) + 1e-300
        variances = (totals.take(cells.codes, axis=1) + _PRIOR_ROWS * typical) / sizes
        return shifts, -(squares / variances + np.log(variances)) / 2

    def unexplained(self, posterior: FloatArray, cells: Groups, shifts: FloatArray) -> FloatArray:
        """See `StratumEffects`. A row that is alone in its group says nothing of the spread."""
        left = self.values
        if self.bins is None:
            net, rows = left - shifts[self.strata.codes], np.bincount(self.strata.codes)
            scales = np.sqrt(rows / np.maximum(rows - 1, 1))[self.strata.codes]
            left = np.abs(net - _by_class(net, posterior, cells)) * scales
            posterior = posterior * (rows > 1)[self.strata.codes]
        return (posterior * (left - _by_class(left, posterior, cells))).sum(axis=0)


def _by_class(values: FloatArray, posterior: FloatArray, cells: Groups) -> FloatArray:
    """Each class's mean of the values in a row's cell, indexed [class, row]."""
    means = cells.totals(posterior * values) / (cells.totals(posterior) + 1e-300)
    return means.take(cells.codes, axis=1)


def _first_guess(
    experiments: Sequence[Experiment], strata: Groups, types: tuple[int, ...]
) -> FloatArray:
    """P(class | row) from even bins of each dimension's proxies, centred in their strata."""
    weights, classes = strata.weights, np.zeros(len(strata.codes), dtype=int)
    for experiment, count in zip(experiments, types, strict=True):
        scores = experiment.normal_scores()[1:]
        x, z = scores - strata.means(scores)[:, strata.codes]
        ecdf = Ecdf.of((x + np.copysign(1, weights @ (x * z)) * z).round(9), weights)
        classes = classes * count + ecdf.bins(ecdf.even_cuts(count))
    return 1.0 * (classes == np.arange(np.prod(types))[:, None])


def without_shift(values: FloatArray, shift: FloatArray) -> FloatArray:
    """The values less the shift. Whole numbers lose a whole number, which keeps their ties."""
    return values - (shift.round() if np.array_equal(values, values.round()) else shift)
