"""What every first stage offers."""

from typing import Protocol

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.errors import MteregWarning
from mtereg.inference.sampling import Sampling

# Scores stay this far from 0 and 1, so that their normal quantiles are finite.
SCORE_MARGIN = 1e-10


def inside(scores: FloatArray) -> FloatArray:
    """Probabilities moved inside the unit interval by the margin."""
    return np.clip(scores, SCORE_MARGIN, 1 - SCORE_MARGIN)


def exact(scores: FloatArray) -> FloatArray:
    """Scores as users see them: those at or past the margin are 0 or 1."""
    return np.where(scores <= SCORE_MARGIN, 0, np.where(scores >= 1 - SCORE_MARGIN, 1, scores))


class FirstStage(Protocol):
    """A fitted propensity score P(D = 1 | first-stage columns)."""

    @property
    def label(self) -> str:
        """Its description in a summary, such as "probit" or "kernel (bandwidth z: 0.31)"."""

    @property
    def scores(self) -> FloatArray:
        """The score of each row, inside the unit interval by at least SCORE_MARGIN."""

    @property
    def notes(self) -> tuple[MteregWarning, ...]:
        """Its warnings."""

    def predict(self, values: FloatArray) -> FloatArray:
        """Scores of new rows of the first-stage columns (without a constant)."""

    def refit(self, sampling: Sampling) -> "FirstStage":
        """The same estimator on a bootstrap resample, with a score for every row."""
