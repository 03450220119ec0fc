"""The bootstrap by rows or clusters."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.errors import InferenceWarning, MteregError, MteregWarning
from mtereg.inference.options import Inference
from mtereg.inference.parallel import parallel_map
from mtereg.inference.sampling import Sampling

_STREAM = 1  # keeps the draws' random numbers apart from those of folds and starts
_WORRYING_FAILURES = 0.05


@dataclass(frozen=True, eq=False)
class Draws:
    """A statistic's bootstrap values.

    Attributes:
        values: One row for each draw that succeeded.
        failures: The reason for each draw that did not.
    """

    values: FloatArray
    failures: tuple[str, ...]

    def covariance(self) -> FloatArray:
        """Covariance over the draws; NaN if fewer than two succeeded."""
        count, width = self.values.shape
        if count < 2:
            return np.full((width, width), np.nan)
        centred = self.values - self.values.mean(axis=0)
        return centred.T @ centred / (count - 1)

    @property
    def notes(self) -> tuple[MteregWarning, ...]:
        """A warning if any draw failed."""
        failed, total = len(self.failures), len(self.failures) + len(self.values)
        if not failed:
            return ()
        if len(self.values) < 2:
            outcome = ", so there are no standard errors"
        elif failed > _WORRYING_FAILURES * total:
            outcome = " and were left out, so the standard errors may be too small"
        else:
            outcome = " and were left out"
        reason = Counter(self.failures).most_common(1)[0][0]
        text = f"{failed} of {total} bootstrap draws failed{outcome}. Most often: {reason}"
        return (InferenceWarning(text),)


def bootstrap(
    statistic: Callable[[Sampling], FloatArray], width: int, sampling: Sampling, options: Inference
) -> Draws:
    """Evaluate a statistic of `width` numbers on `options.reps` resamples.

    A resample is a Sampling whose weights count how often each row was drawn, so no rows are
    copied and the columns stay fixed. A draw fails if the statistic raises one of the package's
    errors or a numerical one, or returns a value that is not finite.
    """
    outcomes = parallel_map(
        partial(_draw, statistic, sampling, options.seed),
        range(options.reps),
        n_jobs=options.n_jobs,
        progress=options.progress,
        label="Bootstrap",
    )
    values = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    failures = tuple(outcome for outcome in outcomes if isinstance(outcome, str))
    return Draws(np.array(values).reshape(len(values), width), failures)


def _draw(
    statistic: Callable[[Sampling], FloatArray], sampling: Sampling, seed: int, number: int
) -> FloatArray | str:
    return attempt(statistic, sampling.resample(np.random.default_rng([seed, _STREAM, number])))


def attempt(statistic: Callable[[Sampling], FloatArray], resample: Sampling) -> FloatArray | str:
    """The statistic on a resample, or the reason why it has no value there."""
    try:
        with np.errstate(all="ignore"):
            values = statistic(resample)
    except (MteregError, np.linalg.LinAlgError, ArithmeticError) as error:
        return str(error).partition(". ")[0].rstrip(".") + "."
    return values if np.isfinite(values).all() else "An estimate was not finite."
