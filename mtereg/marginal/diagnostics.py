"""The warnings and summary lines that say how far to trust a fit."""

from collections.abc import Iterator, Mapping

import numpy as np

from mtereg.errors import ExtrapolationWarning, IdentificationWarning, InferenceWarning
from mtereg.errors import MteregWarning as Note
from mtereg.marginal.fitted import Fitted
from mtereg.marginal.settings import METHOD_LABELS
from mtereg.propensity.given import GivenStage
from mtereg.propensity.learner import LearnerStage

WEAK_F = 10.0
HEAVY_EXTRAPOLATION = 0.25
_MANY_VALUES = 5_000  # rows enough to see that an instrument has more values than any degree


def fit_notes(fit: Fitted) -> Iterator[Note]:
    """The warnings of the second stage and its targets."""
    settings = fit.estimator.settings
    if fit.first_stage_f < WEAK_F:
        yield IdentificationWarning(
            f"The instruments are weak (first-stage F = {fit.first_stage_f:.1f}, below "
            f"{WEAK_F:g}). The estimates may be biased and their intervals too short."
        )
    if settings.interact and (count := _instrument_values(fit)) < (needed := _values_needed(fit)):
        yield IdentificationWarning(
            f"With interact=True this curve needs {needed} instrument values for each value of "
            f"the covariates, and there are {count}. Only the functional form identifies it."
        )
    if isinstance(fit.sample.stage, LearnerStage) and settings.method != "efficient":
        yield InferenceWarning(
            f'method="{settings.method}" passes a learner\'s errors on to the effects, so the '
            'intervals may not cover. method="efficient" corrects for them.'
        )
    yield from extrapolation_notes(fit, {name: fit.outside[name] for name in ("ATE", "ATT", "ATU")})


def extrapolation_notes(fit: Fitted, outside: Mapping[str, float]) -> Iterator[Note]:
    """A warning if a target has much of its weight outside the common support."""
    heavy = [f"{k} {share:.0%}" for k, share in outside.items() if share > HEAVY_EXTRAPOLATION]
    if not heavy:
        return
    if fit.estimator.settings.method == "semiparametric":
        outcome = "That weight is left out, so these are effects on a narrower group."
    else:
        outcome = "There the estimates rest on the shape of the curve alone."
    yield ExtrapolationWarning(
        f"Much of the weight lies outside the common support of the score ({', '.join(heavy)}). "
        + outcome
    )


def facts(fit: Fitted) -> list[tuple[str, str]]:
    """The summary's lines on the method, the first stage and the support."""
    settings, sample, support = fit.estimator.settings, fit.sample, fit.support
    method = METHOD_LABELS[settings.method]
    if shape := shape_label(fit):
        method += f"; {shape}"
    stage = sample.stage.label
    if isinstance(sample.stage, GivenStage) and settings.method != "efficient":
        stage += ", taken as known"
    arms = (("treated", support.treated), ("untreated", support.untreated))
    lines = [
        ("Method", method),
        *fit.solution.facts,
        ("Propensity", f"{stage}; instruments' F = {fit.first_stage_f:,.1f} (linear, robust)"),
        ("Support", ", ".join(f"{arm} {low:.3f} to {high:.3f}" for arm, (low, high) in arms)),
    ]
    if sample.kept is not None:
        trim = settings.trim
        rule = f"{trim[0]:g} to {trim[1]:g}" if isinstance(trim, tuple) else "the common support"
        count = len(sample.kept) - int(sample.kept.sum())
        lines.append(("Trimmed", f"{count:,} rows outside {rule}; effects are for the rest"))
    return lines


def shape_label(fit: Fitted) -> str:
    """The curve's shape in words; empty for the semiparametric method."""
    settings = fit.estimator.settings
    label = getattr(fit.readout.basis, "label", "")
    return f"{label}, varying with the covariates" if settings.interact else label


def _instrument_values(fit: Fitted) -> int:
    values = fit.design.instruments[0].values
    count = len(np.unique(values[:_MANY_VALUES], axis=0))
    return count if count >= _values_needed(fit) else len(np.unique(values, axis=0))


def _values_needed(fit: Fitted) -> int:
    return len(fit.readout.effect) + (fit.estimator.settings.method != "separate")
