"""Target parameters as weighted averages of the MTE (Heckman and Vytlacil, 2005).

A target puts a weight w(u) on each row's curve. Its *basis weights* on that row are the
integrals a of w(u) b(u), so the target is mean(a' T x) / mean(first entry of a).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from mtereg.arrays import FloatArray
from mtereg.marginal.solvers.sample import Rows
from mtereg.marginal.solvers.shapes import arm_means, arm_slopes
from mtereg.marginal.solvers.solution import Unidentified
from mtereg.marginal.targets.two_stage import TwoStage
from mtereg.numerics.links import normal_pdf
from mtereg.propensity.stage import SCORE_MARGIN, inside

# A correction term is evaluated no nearer than this to 0 or 1, where it can be unbounded.
_CORRECTION_MARGIN = 0.005
_SEPARATED = 1e-6  # separation leaves scores at least this near to 0 or 1
_STEP = 1e-6  # of central differences, as a share of the distance to the nearer end


class Threshold:
    """A limit of integration in u for each row. This base class is the row's own score."""

    def integral(self, rows: Rows) -> FloatArray:
        """The basis integrated from 0 to the point."""
        return rows.integral

    def slope(self, rows: Rows) -> FloatArray | None:
        """The derivative of that integral in the row's score."""
        return rows.value

    def shift(self, rows: Rows) -> tuple[FloatArray, FloatArray] | None:
        """For a predicted score: the basis there, and its derivative in the first stage."""
        return None

    def is_reached(self, unidentified: Unidentified) -> bool:
        """Whether the MTE's integral up to here is identified even though its curve is not."""
        return type(self) is Threshold


@dataclass(frozen=True, eq=False)
class FixedPoint(Threshold):
    """One number for all rows."""

    point: float

    def integral(self, rows: Rows) -> FloatArray:
        return rows.sample.basis.integral(np.array([self.point]))

    def slope(self, rows: Rows) -> None:
        return None

    def is_reached(self, unidentified: Unidentified) -> bool:
        return self.point in (0, 1) and unidentified.reaches(int(self.point))


_ZERO, _SCORE, _ONE = FixedPoint(0.0), Threshold(), FixedPoint(1.0)


@dataclass(frozen=True, eq=False)
class Shifted(Threshold):
    """The row's score plus a given amount, cut to the unit interval."""

    amounts: FloatArray

    def integral(self, rows: Rows) -> FloatArray:
        return rows.sample.basis.integral(_new_scores(rows.scores, self.amounts[rows.span].__add__))

    def slope(self, rows: Rows) -> FloatArray:
        points = inside(rows.scores) + self.amounts[rows.span]
        moved = _new_scores(rows.scores, self.amounts[rows.span].__add__)
        return rows.sample.basis.value(moved) * (points == inside(points))


@dataclass(frozen=True, eq=False)
class Transformed(Threshold):
    """A function of the row's score, cut to the unit interval."""

    function: Callable[[FloatArray], FloatArray]

    def integral(self, rows: Rows) -> FloatArray:
        return rows.sample.basis.integral(self._apply(rows.scores))

    def slope(self, rows: Rows) -> FloatArray:
        basis = rows.sample.basis
        return basis.value(self._apply(rows.scores)) * _derivative(self._apply, rows.scores)

    def _apply(self, scores: FloatArray) -> FloatArray:
        return _new_scores(scores, self.function)


@dataclass(frozen=True, eq=False)
class Predicted(Threshold):
    """The first stage's score at other values of its columns, `observed` in the data or not."""

    values: FloatArray
    observed: bool = True

    def is_reached(self, unidentified: Unidentified) -> bool:
        return self.observed

    def integral(self, rows: Rows) -> FloatArray:
        return rows.sample.basis.integral(rows.sample.stage.predict(self.values[rows.span]))

    def slope(self, rows: Rows) -> None:
        return None

    def shift(self, rows: Rows) -> tuple[FloatArray, FloatArray]:
        regressors = rows.index_stage.model.encode(self.values[rows.span])
        scores, density = rows.index_stage.evaluate(regressors)
        return rows.sample.basis.value(scores), regressors.T * density


class Target(ABC):
    """A weighted average of the MTE.

    Attributes:
        one_step: Whether the efficient method corrects the basis weights for errors in the score
            even when the first stage has a linear index. Otherwise its errors count that stage.
        observed_share: Whether to divide by the share actually treated (or untreated), and
            not by the share that the scores predict.
        per_person: Whether to divide by the number of people, and not by the target's weight.
        counts: Whether it is that weight itself, as if the MTE were one for everybody.
    """

    one_step: bool = False
    observed_share: bool = False
    per_person: bool = False
    counts: bool = False

    @property
    def signature(self) -> object:
        """For a standard target, a value that is equal for equal weights; otherwise None."""
        return None

    @abstractmethod
    def basis_weights(self, rows: Rows) -> FloatArray:
        """The integral of w(u) b(u): a column for each row, or one for all."""

    def slope(self, rows: Rows) -> FloatArray | None:
        """The derivative of the basis weights in the row's score."""
        return None

    def shifts(self, rows: Rows) -> list[tuple[FloatArray, FloatArray]]:
        """Their derivative in each predicted score, and that score's in the first stage."""
        return []

    def is_identified(self, unidentified: Unidentified) -> bool:
        """Whether it is identified although the curve is not."""
        return False


@dataclass(frozen=True, eq=False)
class Between(Target):
    """The effect on people whose resistance lies between two thresholds."""

    low: Threshold
    high: Threshold
    one_step: bool = False
    observed_share: bool = False

    @property
    def signature(self) -> object:
        is_standard = {self.low, self.high} <= {_ZERO, _SCORE, _ONE}
        return (self.low, self.high, self.observed_share) if is_standard else None

    def basis_weights(self, rows: Rows) -> FloatArray:
        high = self.high.integral(rows)
        return high if self.low is _ZERO else high - self.low.integral(rows)

    def slope(self, rows: Rows) -> FloatArray | None:
        low, high = self.low.slope(rows), self.high.slope(rows)
        if low is None:
            return high
        return -low if high is None else high - low

    def shifts(self, rows: Rows) -> list[tuple[FloatArray, FloatArray]]:
        found = ((-1, self.low.shift(rows)), (1, self.high.shift(rows)))
        return [(sign * shift[0], shift[1]) for sign, shift in found if shift is not None]

    def is_identified(self, unidentified: Unidentified) -> bool:
        return self.low.is_reached(unidentified) and self.high.is_reached(unidentified)


@dataclass(frozen=True, eq=False)
class PerPerson(Target):
    """A policy's effect per person in the population, or the share whom it moves."""

    policy: Target
    counts: bool = False
    per_person: bool = True

    def basis_weights(self, rows: Rows) -> FloatArray:
        return self.policy.basis_weights(rows)

    def slope(self, rows: Rows) -> FloatArray | None:
        return self.policy.slope(rows)

    def shifts(self, rows: Rows) -> list[tuple[FloatArray, FloatArray]]:
        return self.policy.shifts(rows)

    def is_identified(self, unidentified: Unidentified) -> bool:
        return self.counts or self.policy.is_identified(unidentified)


@dataclass(frozen=True, eq=False)
class OwnArm(Target):
    """The ATT or ATU as a mean over the arm's own rows, whose outcomes then need no model."""

    arm: int

    def basis_weights(self, rows: Rows) -> FloatArray:
        means = arm_means(rows.sample.basis, rows.scores, np.full(1, self.arm))
        return np.vstack([np.ones(len(rows.scores)), means]) * (rows.treatment == self.arm)

    def slope(self, rows: Rows) -> FloatArray:
        slopes = arm_slopes(rows.sample.basis, rows.scores, np.full(1, self.arm))
        # A nonparametric first stage passes on the derivative's mean given x and z.
        treated = rows.treatment if rows.sample.stage.has_index else rows.scores
        return np.vstack([0 * treated, slopes]) * (treated if self.arm else 1 - treated)

    def is_identified(self, unidentified: Unidentified) -> bool:
        return unidentified.reaches(1 - self.arm)


@dataclass(frozen=True, eq=False)
class IVWeighted(Target):
    """What 2SLS estimates if the fitted MTE is true: its instrument times the ATT's weights.

    Attributes:
        instrument: Other values of that instrument, as without a fold.
    """

    two_stage: TwoStage
    treated: Target
    one_step: bool = True
    instrument: FloatArray | None = None

    @property
    def signature(self) -> object:
        is_standard = self.two_stage.kept is None and self.instrument is None
        return ("IV", own) if is_standard and (own := self.treated.signature) else None

    def basis_weights(self, rows: Rows) -> FloatArray:
        return self.treated.basis_weights(rows) * self._instrument(rows)

    def slope(self, rows: Rows) -> FloatArray | None:
        slope = self.treated.slope(rows)
        return None if slope is None else slope * self._instrument(rows)

    def is_identified(self, unidentified: Unidentified) -> bool:
        return True

    def _instrument(self, rows: Rows) -> FloatArray:
        own = self.two_stage.instrument_values if self.instrument is None else self.instrument
        return own[rows.span]


@dataclass(frozen=True)
class Marginal(Target):
    """The effect on people at the margin (Carneiro, Heckman and Vytlacil, 2010).

    The policy adds a little to the choice index, adds a little to the score, or raises the
    score in proportion. Without a fitted link, the index is the score's normal quantile. A
    function g moves the score by a small multiple of g(P) (Zhou and Xie, 2019).
    """

    policy: Literal["index", "additive", "proportional"] | Callable[[FloatArray], FloatArray]

    @property
    def signature(self) -> object:
        return None if callable(self.policy) else self.policy

    def basis_weights(self, rows: Rows) -> FloatArray:
        basis_weights = rows.value if self.policy == "additive" else rows.value * self._weight(rows)
        return _zero_if_separated(rows, basis_weights)

    def slope(self, rows: Rows) -> FloatArray:
        if rows.sample.stage.has_index:
            scores, derivative = rows.scores, rows.derivative
        else:
            scores = np.clip(rows.scores, _CORRECTION_MARGIN, 1 - _CORRECTION_MARGIN)
            derivative = rows.sample.basis.derivative(scores)
        if self.policy != "additive":
            derivative = derivative * self._weight(rows)
            derivative += rows.value * self._weight_slope(rows, scores)
        return _zero_if_separated(rows, derivative)

    def _weight(self, rows: Rows) -> FloatArray:
        """How far the policy moves each score, but for a common factor."""
        if callable(self.policy):
            return self.policy(inside(rows.scores))
        if self.policy == "proportional":
            return rows.scores
        if rows.sample.stage.has_index:
            return rows.density
        return normal_pdf(special.ndtri(rows.scores))

    def _weight_slope(self, rows: Rows, scores: FloatArray) -> FloatArray | float:
        """The derivative of `_weight` in the score."""
        stage = rows.sample.stage
        if callable(self.policy):
            return _derivative(self.policy, inside(scores)) * (scores == inside(scores))
        if self.policy == "proportional":
            return 1.0
        if not stage.has_index:
            return -special.ndtri(scores)
        link = stage.link
        return 0.0 if link is None else link.log_pdf_slope(stage.latent_index(rows.span))


@dataclass(frozen=True, eq=False)
class Weighted(Target):
    """The user's weights, one for each of many equal cells of the unit interval."""

    weights: FloatArray

    def basis_weights(self, rows: Rows) -> FloatArray:
        edges = np.linspace(0, 1, len(self.weights) + 1)
        return np.diff(rows.sample.basis.integral(edges), axis=1) @ self.weights[:, None]

    def cumulative(self, u: FloatArray) -> FloatArray:
        """The share of the weight below u."""
        totals = np.r_[0, self.weights.cumsum()]
        return np.interp(u, np.linspace(0, 1, len(totals)), totals / totals[-1])


def _zero_if_separated(rows: Rows, values: FloatArray) -> FloatArray:
    """Zero for rows whose treatment is certain, at whose score a curve may be infinite."""
    stage = rows.sample.stage
    if stage.has_index and not stage.notes and stage.separation is None:
        return values
    return values * (np.abs(rows.scores - 0.5) < 0.5 - _SEPARATED)


def _new_scores(scores: FloatArray, function: Callable[[FloatArray], FloatArray]) -> FloatArray:
    """New scores, cut to the unit interval. An unclipped score keeps its part beyond it."""
    overshoot = np.where((scores < 0) | (scores > 1), scores - inside(scores), 0)
    return inside(function(scores - overshoot)) + overshoot


def _derivative(function: Callable[[FloatArray], FloatArray], scores: FloatArray) -> FloatArray:
    step = _STEP * np.abs(np.minimum(scores, 1 - scores)) + SCORE_MARGIN / 2
    return (function(scores + step) - function(scores - step)) / (2 * step)


AVERAGES = {
    "ATE": Between(_ZERO, _ONE),
    "ATT": Between(_ZERO, _SCORE, one_step=True),
    "ATU": Between(_SCORE, _ONE, one_step=True),
}


def standard_targets(
    two_stage: TwoStage,
    observed_share: bool = False,
    unidentified: Unidentified | None = None,
    own_arms: bool = False,
) -> dict[str, Target]:
    """The targets of `effects()`, apart from the ASG, which is the ATT less the ATU.

    With `own_arms` they average over the rows that are treated, and not over the scores.
    """
    ate, att, atu = AVERAGES.values()
    unknown = (own_arms,) * 2 if own_arms or unidentified is None else unidentified.arms
    return {
        "ATE": ate,
        "ATT": OwnArm(1) if unknown[1] else replace(att, observed_share=observed_share),
        "ATU": OwnArm(0) if unknown[0] else replace(atu, observed_share=observed_share),
        "LATE": IVWeighted(two_stage, OwnArm(1) if own_arms else att),
        "MPRTE_index": Marginal("index"),
        "MPRTE_additive": Marginal("additive"),
        "MPRTE_proportional": Marginal("proportional"),
    }
