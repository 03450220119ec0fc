"""Target parameters as weighted averages of the MTE (Heckman and Vytlacil, 2005).

A target puts a weight w(u) on each row's curve. Its *load* on that row is the integral of
w(u) b(u), so the target is mean(load' T x) / mean(first entry of the load).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from mtereg.arrays import FloatArray
from mtereg.marginal.sample import Rows
from mtereg.marginal.two_stage import TwoStage
from mtereg.numerics.links import normal_pdf
from mtereg.propensity.index import IndexStage
from mtereg.propensity.stage import SCORE_MARGIN

# A correction term is evaluated no nearer than this to 0 or 1, where it can be unbounded.
_CORRECTION_MARGIN = 0.005
_CERTAIN = 1e-6  # separation leaves scores at least this near to 0 or 1
_STEP = 1e-6


class Threshold:
    """A point on the u axis for each row. This base is the row's own score."""

    def integral(self, rows: Rows) -> FloatArray:
        """The basis integrated from 0 to the point."""
        return rows.integral

    def slope(self, rows: Rows) -> FloatArray | None:
        """The derivative of that integral in the row's score."""
        return rows.value

    def shift(self, rows: Rows) -> tuple[FloatArray, FloatArray] | None:
        """For a predicted score: the basis there, and its derivative in the first stage."""
        return None


@dataclass(frozen=True, eq=False)
class Known(Threshold):
    """One number for all rows."""

    point: float

    def integral(self, rows: Rows) -> FloatArray:
        return rows.sample.basis.integral(np.array([self.point]))

    def slope(self, rows: Rows) -> None:
        return None


_ZERO = Known(0.0)


@dataclass(frozen=True, eq=False)
class Shifted(Threshold):
    """The row's score plus a given amount, cut to the unit interval."""

    amounts: FloatArray

    def integral(self, rows: Rows) -> FloatArray:
        return rows.sample.basis.integral(_inside(rows.scores + self.amounts[rows.span]))

    def slope(self, rows: Rows) -> FloatArray:
        points = rows.scores + self.amounts[rows.span]
        return rows.sample.basis.value(_inside(points)) * (points == _inside(points))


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
        return _inside(self.function(scores))


@dataclass(frozen=True, eq=False)
class Predicted(Threshold):
    """The first stage's score at other values of its columns."""

    values: FloatArray

    def integral(self, rows: Rows) -> FloatArray:
        return rows.sample.basis.integral(rows.sample.stage.predict(self.values[rows.span]))

    def slope(self, rows: Rows) -> None:
        return None

    def shift(self, rows: Rows) -> tuple[FloatArray, FloatArray]:
        model = rows.index_stage.model
        regressors = model.encode(self.values[rows.span]).T
        index = rows.index_stage.coefficients @ regressors
        return rows.sample.basis.value(model.probability(index)), regressors * model.slope(index)


class Target(ABC):
    """A weighted average of the MTE.

    Attributes:
        one_step: Whether the efficient method corrects the load for errors in the score even
            when the first stage has a linear index. Otherwise its errors count that stage.
        observed_share: Whether to divide by the share actually treated (or untreated), and
            not by the share that the scores predict.
    """

    one_step: bool = False
    observed_share: bool = False

    @abstractmethod
    def load(self, rows: Rows) -> FloatArray:
        """A column for each row, or one for all."""

    def slope(self, rows: Rows) -> FloatArray | None:
        """The derivative of the load in the row's score."""
        return None

    def shifts(self, rows: Rows) -> list[tuple[FloatArray, FloatArray]]:
        """The load's derivative in each predicted score, and that score's in the first stage."""
        return []


@dataclass(frozen=True, eq=False)
class Between(Target):
    """The effect on people whose resistance lies between two thresholds."""

    low: Threshold
    high: Threshold
    one_step: bool = False
    observed_share: bool = False

    def load(self, rows: Rows) -> FloatArray:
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


@dataclass(frozen=True, eq=False)
class Instrumental(Target):
    """What 2SLS estimates if the fitted MTE is the true one."""

    two_stage: TwoStage
    one_step: bool = True

    def load(self, rows: Rows) -> FloatArray:
        return rows.integral * self._instrument(rows)

    def slope(self, rows: Rows) -> FloatArray:
        return rows.value * self._instrument(rows)

    def _instrument(self, rows: Rows) -> FloatArray:
        return self.two_stage.instrument_values[rows.span]


@dataclass(frozen=True)
class Marginal(Target):
    """The effect on people at the margin (Carneiro, Heckman and Vytlacil, 2010).

    The policy adds a little to the choice index, adds a little to the score, or raises the
    score in proportion. Without a fitted link, the index is the score's normal quantile. A
    function g moves the score by a small multiple of g(P) (Zhou and Xie, 2019).
    """

    policy: Literal["index", "additive", "proportional"] | Callable[[FloatArray], FloatArray]

    def load(self, rows: Rows) -> FloatArray:
        load = rows.value if self.policy == "additive" else rows.value * self._weight(rows)
        return _at_a_margin(rows, load)

    def slope(self, rows: Rows) -> FloatArray:
        if isinstance(rows.sample.stage, IndexStage):
            scores, derivative = rows.scores, rows.derivative
        else:
            scores = np.clip(rows.scores, _CORRECTION_MARGIN, 1 - _CORRECTION_MARGIN)
            derivative = rows.sample.basis.derivative(scores)
        if self.policy != "additive":
            derivative = derivative * self._weight(rows)
            derivative += rows.value * self._weight_slope(rows, scores)
        return _at_a_margin(rows, derivative)

    def _weight(self, rows: Rows) -> FloatArray:
        if callable(self.policy):
            return self.policy(rows.scores)
        if self.policy == "proportional":
            return rows.scores
        if isinstance(rows.sample.stage, IndexStage):
            return rows.density
        return normal_pdf(special.ndtri(rows.scores))

    def _weight_slope(self, rows: Rows, scores: FloatArray) -> FloatArray | float:
        stage = rows.sample.stage
        if callable(self.policy):
            return _derivative(self.policy, scores)
        if self.policy == "proportional":
            return 1.0
        if not isinstance(stage, IndexStage):
            return -special.ndtri(scores)
        link = stage.model.link
        return 0.0 if link is None else link.log_pdf_slope(stage.index[rows.span])


@dataclass(frozen=True, eq=False)
class Weighted(Target):
    """The user's weights, one for each of many equal cells of the unit interval."""

    weights: FloatArray

    def load(self, rows: Rows) -> FloatArray:
        edges = np.linspace(0, 1, len(self.weights) + 1)
        return np.diff(rows.sample.basis.integral(edges), axis=1) @ self.weights[:, None]


def _inside(points: FloatArray) -> FloatArray:
    return np.clip(points, SCORE_MARGIN, 1 - SCORE_MARGIN)


def _at_a_margin(rows: Rows, values: FloatArray) -> FloatArray:
    """Zero for rows whose treatment is certain, at whose score a curve may be infinite."""
    stage = rows.sample.stage
    if isinstance(stage, IndexStage) and not stage.notes:
        return values
    return values * (np.abs(rows.scores - 0.5) < 0.5 - _CERTAIN)


def _derivative(function: Callable[[FloatArray], FloatArray], scores: FloatArray) -> FloatArray:
    step = _STEP * np.minimum(scores, 1 - scores) + SCORE_MARGIN / 2
    return (function(scores + step) - function(scores - step)) / (2 * step)


def standard_targets(two_stage: TwoStage, observed_share: bool) -> dict[str, Target]:
    """The targets of `effects()`, apart from the ASG, which is the ATT less the ATU."""
    own, everyone = Threshold(), Known(1.0)
    return {
        "ATE": Between(_ZERO, everyone),
        "ATT": Between(_ZERO, own, True, observed_share),
        "ATU": Between(own, everyone, True, observed_share),
        "LATE": Instrumental(two_stage),
        "MPRTE_index": Marginal("index"),
        "MPRTE_additive": Marginal("additive"),
        "MPRTE_proportional": Marginal("proportional"),
    }
