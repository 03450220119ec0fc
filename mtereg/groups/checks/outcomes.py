"""Warnings about the second stage."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mtereg.errors import (
    IdentificationError,
    InferenceWarning,
)
from mtereg.groups.columns import Equation
from mtereg.groups.solvers.series import SeriesFit
from mtereg.groups.targets.averages import Averages
from mtereg.inference.estimates import Estimates
from mtereg.words import listing

_PULL = 0.5  # standard errors


def ridge_notes(
    fit: SeriesFit, averages: Averages, estimates: Estimates
) -> Iterator[InferenceWarning]:
    """Warn if the penalty moves an effect by much, since the intervals ignore its bias."""
    penalised = estimates.take(averages.names)
    errors = penalised.std_errors
    if not fit.series.ridge or not (errors > 0).any():
        return
    try:
        plain = replace(fit.series, ridge=0.0).fit(fit.stage, fit.sampling)
    except IdentificationError:
        return  # the fit itself says that the ridge fills a gap
    pulls = np.abs(averages.values(plain) - penalised.values) / np.where(errors > 0, errors, np.inf)
    if pulls.max() > _PULL:
        yield InferenceWarning(
            f"The ridge moves {averages.names[pulls.argmax()]} by {pulls.max():.1f} standard "
            "errors. It flattens the curves, and the intervals do not allow for that bias. Use "
            "ridge=0."
        )


def thin_notes(equation: Equation) -> Iterator[InferenceWarning]:
    """A warning for effects at covariates that very few clusters or rows hold."""
    yield InferenceWarning(
        f"Too few clusters or rows hold {listing(equation.thin, 2)}, so effects at given values "
        "of these covariates have no standard errors. The overall effects do."
    )
