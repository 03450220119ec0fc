"""What every first stage offers."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from scipy import special

from mtereg.arrays import BoolArray, FloatArray, RowIndex
from mtereg.errors import MteregWarning, OptionError
from mtereg.inference.sampling import Sampling
from mtereg.numerics.links import Link
from mtereg.propensity.separation import Separation

if TYPE_CHECKING:
    from mtereg.propensity.index import IndexStage

# Scores stay this far from 0 and 1, so that their normal quantiles are finite.
SCORE_MARGIN = 1e-10
_INDEX_MARGIN = 1e-3  # likewise for a stand-in index, whose tails should not be long


def inside(scores: FloatArray) -> FloatArray:
    """Probabilities moved inside the unit interval by the margin."""
    return np.clip(scores, SCORE_MARGIN, 1 - SCORE_MARGIN)


def exact(scores: FloatArray) -> FloatArray:
    """Scores as users see them: those at or past the margin are 0 or 1."""
    return np.where(scores <= SCORE_MARGIN, 0, np.where(scores >= 1 - SCORE_MARGIN, 1, scores))


class FirstStage(ABC):
    """A fitted propensity score P(D = 1 | first-stage columns), and what it can do.

    The defaults are those of a nonparametric fit. Its error enters a mean of m(P) as
    E[dm / dP | x, z] (D - P) (Newey, 1994).

    Attributes:
        scores: The score of each row, inside the unit interval by at least SCORE_MARGIN.
        notes: Its warnings.
        has_index: Whether P = F(W'a). Its error then enters through a; see `parametric`.
        is_estimated: False for ready scores, which count as known and predict no new rows.
        is_cross_fitted: Whether a learner gave the scores, which is slow to do again.
    """

    scores: FloatArray
    notes: tuple[MteregWarning, ...]
    has_index: ClassVar[bool] = False
    is_estimated: ClassVar[bool] = True
    is_cross_fitted: ClassVar[bool] = False

    @property
    @abstractmethod
    def label(self) -> str:
        """Its description in a summary, such as "probit" or "kernel (bandwidth z: 0.31)"."""

    @abstractmethod
    def predict(self, values: FloatArray) -> FloatArray:
        """Scores of new rows of the first-stage columns (without a constant)."""

    @abstractmethod
    def refit(self, sampling: Sampling) -> "FirstStage":
        """The same estimator on a resample, with a score for every row."""

    @property
    def parametric(self) -> "IndexStage":
        """Its index, coefficients and influence function, which only `has_index` gives."""
        raise OptionError(f"The first stage ({self.label}) has no coefficients; see .scores.")

    @cached_property
    def shared(self) -> dict[object, Any]:
        """What the second stages on these scores have found, for others that need the same."""
        return {}

    @property
    def details(self) -> dict[str, float]:
        """Figures for a fit's diagnostics, such as bandwidths."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "shared"}

    @property
    def is_nonparametric(self) -> bool:
        return self.is_estimated and not self.has_index

    @property
    def is_flexible(self) -> bool:
        """Whether its form is more than the terms that the user wrote."""
        return True

    @property
    def has_factors(self) -> bool:
        """Whether it holds judges or fixed effects as codes."""
        return False

    @property
    def link(self) -> Link | None:
        """F, if it is a probit or a logit."""
        return None

    @property
    def separation(self) -> Separation | None:
        """The rows whose treatment it predicts perfectly, if it set any aside."""
        return None

    def latent_index(self, rows: RowIndex = slice(None)) -> FloatArray:
        """The index of some rows; without one, the normal quantile of their scores."""
        return special.ndtri(np.clip(self.scores[rows], _INDEX_MARGIN, 1 - _INDEX_MARGIN))

    def with_separation(self, separation: Separation | None, sampling: Sampling) -> "FirstStage":
        """The same estimator with these rows set aside, if it can set any aside."""
        return self

    def with_exact_scores(self, separated: BoolArray, treatment: FloatArray) -> "FirstStage":
        """The same with scores of 0 or 1 for separated rows, which a smoother only approaches."""
        stage: Any = self
        return replace(stage, scores=np.where(separated, inside(treatment), self.scores))

    def with_margin(self, margin: float | None) -> "FirstStage":
        """The same, with a linear probability model's scores clipped by this margin, or not."""
        return self

    def unidentified_scores(self, values: FloatArray) -> BoolArray:
        """Whether the score of each new row depends on how collinear factors share their levels."""
        return np.zeros(len(values), dtype=bool)
