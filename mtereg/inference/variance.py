"""The one place where `vcov` chooses how a covariance is found."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.errors import MteregWarning
from mtereg.inference.bootstrap import Draws, bootstrap
from mtereg.inference.options import Inference
from mtereg.inference.sampling import Sampling


@dataclass(frozen=True, eq=False)
class Variance:
    """A covariance matrix, the summary's words for it, and any bootstrap draws behind it."""

    covariance: FloatArray
    label: str
    draws: Draws | None = None

    @property
    def notes(self) -> tuple[MteregWarning, ...]:
        return () if self.draws is None else self.draws.notes


def estimate_variance(
    width: int,
    sampling: Sampling,
    options: Inference,
    *,
    analytic: Callable[[], FloatArray],
    refit: Callable[[Sampling], FloatArray],
) -> Variance:
    """The covariance of `width` estimates.

    `analytic` returns it from the influence values; `refit` returns the estimates after
    running every stage again on a resample.
    """
    clustered = sampling.clusters is not None
    if options.vcov == "none":
        return Variance(np.full((width, width), np.nan), "none")
    if options.vcov == "analytic":
        return Variance(analytic(), "analytic, clustered" if clustered else "analytic, robust")
    draws = bootstrap(refit, width, sampling, options)
    count = f"{len(draws.values)} of {options.reps}" if draws.failures else str(options.reps)
    label = f"{'cluster ' if clustered else ''}bootstrap, {count} draws"
    return Variance(draws.covariance(), label, draws)
