"""What to warn about."""

from collections.abc import Iterator

from mtereg.errors import InferenceWarning
from mtereg.errors import MteregWarning as Note
from mtereg.marginal.checks.estimates import (
    may_extrapolate,
    range_notes,
    rare_level_notes,
    reach_notes,
    thin_notes,
)
from mtereg.marginal.checks.glimpse import Glimpse
from mtereg.marginal.checks.identification import (
    certain_notes,
    crossover_notes,
    shortfall,
    shortfall_notes,
)
from mtereg.marginal.checks.instruments import leave_out_notes, strength_notes
from mtereg.marginal.checks.specification import specification_notes
from mtereg.marginal.fit import Fit
from mtereg.propensity.learner import LearnerStage


def fit_notes(fit: Fit) -> Iterator[Note]:
    """The warnings of the second stage and its targets."""
    settings, glimpse = fit.estimator.settings, Glimpse(fit.sample)
    yield from strength_notes(fit)
    yield from leave_out_notes(fit)
    yield from certain_notes(fit)
    if fit.thin_covariates and fit.sample.sampling.clusters is not None:
        yield from thin_notes(fit)
    yield from shortfall_notes(fit)
    yield from crossover_notes(fit)
    yield from range_notes(fit, fit.effects)
    if isinstance(fit.sample.stage, LearnerStage) and settings.method != "efficient":
        cure = 'method="efficient" corrects for them'
        if fit.instrument.open_values <= settings.size:
            cure = 'Compare propensity="series"'
        yield InferenceWarning(
            f'method="{settings.method}" passes a learner\'s errors on to the effects, so the '
            f"intervals may not cover. {cure}."
        )
    if shortfall(fit) is None or settings.method == "contrast":
        yield from specification_notes(fit, glimpse)
    yield from rare_level_notes(fit.design, fit.sample.kept)
    if may_extrapolate(fit, glimpse):
        yield from reach_notes(fit)
