"""The inference options that every estimator takes."""

import numbers
from dataclasses import dataclass
from typing import Literal, TypeAlias

from mtereg.errors import OptionError
from mtereg.options import check_choice, check_flag, check_integer, check_number, refuse_unused

Vcov: TypeAlias = Literal["analytic", "bootstrap", "none"]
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
    def checked(
        cls,
        *,
        vcov: Vcov,
        reps: int | None,
        n_jobs: int | None,
        progress: bool | None,
        level: float,
        seed: int,
        parallel_fit: bool = False,
    ) -> "Inference":
        """Validate the options.

        `parallel_fit` says that the fit itself has folds or starts to spread, so that `n_jobs`
        and `progress` apply without a bootstrap.
        """
        check_choice("vcov", vcov, ("analytic", "bootstrap", "none"))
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
            check_number("level", level, 0, 1),
            check_integer("seed", seed, 0),
        )
