"""Warnings about the second stage."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mtereg.errors import (
    IdentificationError,
    IdentificationWarning,
    InferenceWarning,
)
from mtereg.groups.checks.choices import zero_mean
from mtereg.groups.columns import Equation
from mtereg.groups.solvers.series import SeriesFit
from mtereg.groups.solvers.terms import BentTerms
from mtereg.groups.targets.averages import Averages
from mtereg.inference.estimates import Estimates
from mtereg.words import listing

_PULL = 0.5  # standard errors
_BENT = 0.05  # a p-value; lenient, as the test is weak beside the bias that it looks for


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


def normality_notes(fit: SeriesFit) -> Iterator[IdentificationWarning]:
    """Warn if the outcomes are visibly not linear in the normal errors."""
    try:
        bent = replace(fit.series, terms=(BentTerms(), BentTerms())).fit(fit.stage, fit.sampling)
    except IdentificationError:
        return  # the scores take too few values to tell
    places = np.arange(bent.solution.size).reshape(bent.series.shape)
    added = places[:, :, fit.series.shape[2] :].ravel()
    values, columns = bent.solution.ravel()[added], added + len(fit.stage.coefficients)
    test = zero_mean(values, lambda rows: values + bent.influence(rows)[:, columns], fit.sampling)
    if test.p_value < _BENT:
        yield IdentificationWarning(
            "The outcomes are not linear in the errors of membership and choice, as "
            f"endogenous_membership=True assumes (p = {test.p_value:.1g}), so the curves and "
            "effects may be biased. Try a transformed outcome or more terms in the covariates, and "
            "check that each variable outside them leaves the outcome alone."
        )


def thin_notes(equation: Equation) -> Iterator[InferenceWarning]:
    """A warning for effects at covariates that very few clusters or rows hold."""
    yield InferenceWarning(
        f"Too few clusters or rows hold {listing(equation.thin, 2)}, so effects at given values "
        "of these covariates have no standard errors. The overall effects do."
    )
