"""What to warn about."""

from collections.abc import Iterator

from mtereg.errors import MteregWarning as Note
from mtereg.marginal.checks import estimates, identification, instruments
from mtereg.marginal.checks.score_tests import ScoreTests
from mtereg.marginal.checks.specification import specification_notes
from mtereg.marginal.fit import Fit
from mtereg.marginal.targets.direct import poor_overlap_notes


def fit_notes(fit: Fit, tests: ScoreTests, warn_of_bias: bool) -> Iterator[Note]:
    """Every warning of a fit. That of the bias of many instruments is for those who did not ask."""
    yield from (*fit.design.notes, *fit.sample.stage.notes, *fit.plan.solution.notes)
    yield from instruments.strength_notes(fit)
    yield from instruments.leave_out_notes(fit)
    yield from identification.separation_notes(fit)
    yield from identification.unidentified_curve_notes(fit)
    yield from identification.crossover_notes(fit)
    yield from estimates.range_notes(fit, fit.effects)
    yield from estimates.learner_notes(fit)
    yield from poor_overlap_notes({k: e.extrapolated for k, e in fit.stacked.direct.items()})
    if identification.unidentified_reason(fit) is None or fit.settings.method.instruments_only:
        yield from specification_notes(fit, tests)
    yield from estimates.beyond_support_notes(fit)
    if warn_of_bias:
        yield from instruments.bias_notes(fit)
    yield from fit.stacked.variance.notes
