"""The inference options that every estimator takes."""

import numbers
from dataclasses import dataclass
from typing import Literal, TypeAlias, Unpack, get_args

from mtereg.errors import OptionError
from mtereg.keywords import FitOptions, Vcov, fit_options
from mtereg.options import check_choice, check_flag, check_integer, check_number, refuse_unused

Band: TypeAlias = Literal["pointwise", "uniform"]

DEFAULT_REPS = 200


@dataclass(frozen=True)
class Inference:
    """Checked values of `vcov`, `reps`, `n_jobs`, `progress`, `level` and `seed`."""

    vcov: Vcov = "analytic"
    reps: int = DEFAULT_REPS
    n_jobs: int | None = None
    progress: bool | None = None
    level: float = 0.95
    seed: int = 0

    @classmethod
    def checked(cls, *, parallel_fit: bool = False, **shared: Unpack[FitOptions]) -> "Inference":
        """Validate the options.

        `parallel_fit` says that the fit itself has folds or starts to spread, so that `n_jobs`
        and `progress` apply without a bootstrap.
        """
        given = fit_options(shared)
        reps, n_jobs, progress = given["reps"], given["n_jobs"], given["progress"]
        vcov = "analytic" if given["vcov"] is None else given["vcov"]
        check_choice("vcov", vcov, get_args(Vcov))
        if vcov != "bootstrap":
            refuse_unused('without vcov="bootstrap"', reps=reps)
            if not parallel_fit:
                refuse_unused('to this fit without vcov="bootstrap"', n_jobs=n_jobs)
                refuse_unused('to this fit without vcov="bootstrap"', progress=progress or None)
        whole = isinstance(n_jobs, numbers.Integral) and not isinstance(n_jobs, bool)
        if n_jobs is not None and (not whole or n_jobs == 0):
            raise OptionError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
        return cls(
            vcov,
            DEFAULT_REPS if reps is None else check_integer("reps", reps, 2),
            n_jobs,
            None if progress is None else check_flag("progress", progress),
            check_number("level", given["level"], 0, 1),
            check_integer("seed", given["seed"], 0),
        )


def plotted_band(band: Band | Literal["none"] | None, level: float | None) -> Band:
    """Check a plot's `band`, and say which kind of interval to compute for it."""
    check_choice("band", "none" if band is None else band, ("pointwise", "uniform", "none"))
    if band == "none":
        refuse_unused('with band="none"', level=level)
    return "uniform" if band == "uniform" else "pointwise"
