"""The inference options that every estimator takes."""

import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, TypeAlias, Unpack, get_args

import numpy as np

from mtereg.errors import InferenceWarning, MteregWarning, OptionError, emit
from mtereg.inference.sampling import Sampling
from mtereg.keywords import FitOptions, Vcov, fit_options
from mtereg.options import check_choice, check_flag, check_integer, check_number, refuse_unused

Band: TypeAlias = Literal["pointwise", "uniform"]

DEFAULT_REPS = 200
# Effective numbers of clusters.
_JACKKNIFE_BELOW, _FEW, _TOO_FEW = 200, 30, 5


@dataclass(frozen=True)
class Inference:
    """Checked values of the options of inference, and any warning about them."""

    vcov: Vcov = "analytic"
    reps: int = DEFAULT_REPS
    n_jobs: int | None = None
    progress: bool | None = None
    level: float = 0.95
    seed: int = 0
    notes: tuple[MteregWarning, ...] = ()

    @classmethod
    def checked(
        cls,
        sampling: Sampling | None = None,
        *,
        parallel_fit: bool = False,
        costly: bool = False,
        usual: Vcov = "analytic",
        **shared: Unpack[FitOptions],
    ) -> "Inference":
        """Validate the options, and choose `vcov` if the user did not.

        It is the jackknife with few clusters, unless refits are `costly`, and otherwise `usual`.
        `parallel_fit` says that the fit itself has folds or starts to spread, so that `n_jobs`
        and `progress` apply without a bootstrap.
        """
        given = fit_options(shared)
        reps, n_jobs, progress = given["reps"], given["n_jobs"], given["progress"]
        clusters = np.inf if sampling is None else sampling.effective_clusters()
        few, chosen = clusters < _JACKKNIFE_BELOW - 1e-6, given["vcov"] is None
        if usual == "bootstrap" and reps is not None:
            few = False
        default: Vcov = "jackknife" if few and not costly else usual
        vcov = default if given["vcov"] is None else given["vcov"]
        check_choice("vcov", vcov, get_args(Vcov))
        if vcov == "jackknife" and np.isinf(clusters):
            raise OptionError('vcov="jackknife" leaves out clusters. Name them with cluster=.')
        if vcov != "bootstrap":
            refuse_unused('without vcov="bootstrap"', reps=reps)
            if not (parallel_fit or vcov == "jackknife" or (chosen and np.isfinite(clusters))):
                refuse_unused('to this fit without vcov="bootstrap"', n_jobs=n_jobs)
                refuse_unused('to this fit without vcov="bootstrap"', progress=progress or None)
        whole = isinstance(n_jobs, numbers.Integral) and not isinstance(n_jobs, bool)
        if n_jobs is not None and (not whole or n_jobs == 0):
            raise OptionError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
        notes = tuple(_cluster_notes(sampling, vcov, chosen and few and costly))
        emit(notes, once=True)
        return cls(
            vcov,
            DEFAULT_REPS if reps is None else check_integer("reps", reps, 2),
            n_jobs,
            None if progress is None else check_flag("progress", progress),
            check_number("level", given["level"], 0, 1),
            check_integer("seed", given["seed"], 0),
            notes,
        )


def _cluster_notes(sampling: Sampling | None, vcov: Vcov, costly: bool) -> Iterator[MteregWarning]:
    if sampling is None or sampling.n_clusters is None or vcov == "none":
        return
    effective = sampling.effective_clusters()
    count = f"There are only {sampling.n_clusters:,} clusters"
    if round(effective) < 0.9 * sampling.n_clusters:
        count += f", of such unequal size that they count as {effective:.0f}"
    if vcov == "jackknife":
        if effective < _TOO_FEW - 0.5:
            yield InferenceWarning(f"{count}. Even the jackknife's intervals may not cover.")
    elif costly or effective < _FEW - 0.5:
        cure = ", which is slow with these models" * costly
        yield InferenceWarning(
            f'{count}, so {vcov} errors tend to be too small. Use vcov="jackknife"{cure}.'
        )


def plotted_band(band: Band | Literal["none"] | None, level: float | None) -> Band:
    """Check a plot's `band`, and say which kind of interval to compute for it."""
    check_choice("band", "none" if band is None else band, ("pointwise", "uniform", "none"))
    if band == "none":
        refuse_unused('with band="none"', level=level)
    return "uniform" if band == "uniform" else "pointwise"
