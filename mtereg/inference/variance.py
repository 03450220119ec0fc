"""The one place where `vcov` chooses how a covariance is found."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from mtereg.arrays import BoolArray, FloatArray
from mtereg.errors import InferenceWarning, MteregWarning
from mtereg.inference.bootstrap import Draws, bootstrap
from mtereg.inference.estimates import Clustering, Estimates
from mtereg.inference.jackknife import jackknife
from mtereg.inference.options import Inference
from mtereg.inference.sampling import Sampling, stratified_degrees


@dataclass(frozen=True, eq=False)
class Variance:
    """A covariance matrix and what it came from.

    Attributes:
        label: The summary's words for it.
        draws: The bootstrap's draws, if it ran.
        deletions: The jackknife's values, by `Sampling.deletion`, if it ran.
    """

    covariance: FloatArray
    label: str
    notes: tuple[MteregWarning, ...] = ()
    clustering: Clustering | None = None
    draws: Draws | None = None
    deletions: FloatArray | None = None

    def estimates(self, index: pd.Index, values: FloatArray) -> Estimates:
        """The values with this covariance, and with their degrees of freedom."""
        return Estimates(index, values, self.covariance, self.clustering).without(np.isnan(values))


def estimate_variance(
    values: FloatArray,
    sampling: Sampling,
    options: Inference,
    *,
    analytic: Callable[[], FloatArray] | None,
    refit: Callable[[Sampling], FloatArray],
) -> Variance:
    """The covariance of some estimates.

    `analytic` returns it from the influence values, where a formula exists; `refit` returns the
    estimates after running every stage again on a resample. An estimate that is not finite, such
    as the effect on nobody, spoils no draw.
    """
    width, notes, defined = len(values), options.notes, np.isfinite(values)
    if options.vcov == "none":
        return Variance(np.full((width, width), np.nan), "none")
    design = "two-way " * (sampling.crossed is not None) + "stratified " * (
        sampling.strata is not None
    )
    refit = partial(_where_defined, refit, defined)
    if options.vcov == "jackknife":
        found = jackknife(refit, np.where(defined, values, 0), sampling, options)
        if not isinstance(found, str):
            label = f"{design}cluster jackknife"
            return Variance(found.covariance, label, notes, found.clustering, None, found.values)
        kind = "bootstrap" if analytic is None else "analytic"
        text = (
            f"The jackknife failed, as the model cannot be fitted without some cluster: {found} "
            f"The errors are {kind} ones, which are too small with few or unequal clusters."
        )
        notes += (InferenceWarning(text),)
    clustering = None
    if (clusters := sampling.n_clusters) is not None:
        most = stratified_degrees(sampling.unit_strata())
        clustering = Clustering(most, sampling.crossed is not None)
    if options.vcov != "bootstrap" and analytic is not None:
        label = f"analytic, {design}{'clustered' if clusters else 'robust'}"
        return Variance(analytic(), label, notes, clustering)
    draws = bootstrap(refit, width, sampling, options)
    count = f"{len(draws.values)} of {options.reps}" if draws.failures else str(options.reps)
    label = f"{design}{'cluster ' if clusters else ''}bootstrap, {count} draws"
    return Variance(draws.covariance(), label, (*notes, *draws.notes), clustering, draws)


def _where_defined(
    refit: Callable[[Sampling], FloatArray], defined: BoolArray, sampling: Sampling
) -> FloatArray:
    return np.where(defined, refit(sampling), 0)
