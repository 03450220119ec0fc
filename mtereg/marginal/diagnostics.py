"""The warnings and summary lines that say how far to trust a fit."""

from collections.abc import Iterator, Mapping

import numpy as np

from mtereg.arrays import BoolArray, FloatArray
from mtereg.errors import (
    IdentificationError,
    IdentificationWarning,
    InferenceWarning,
)
from mtereg.errors import MteregWarning as Note
from mtereg.formula import Block, Design
from mtereg.marginal.fitted import Fitted
from mtereg.marginal.settings import METHOD_LABELS
from mtereg.propensity.given import GivenStage
from mtereg.propensity.learner import LearnerStage
from mtereg.propensity.support import extrapolation_notes

WEAK_F = 10.0
_LARGE_GAP = 0.5  # in standard errors
_LARGE_RATIO = 1.3
_FEW_ROWS = 10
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
    yield from _efficient_notes(fit)
    yield from _rare_level_notes(fit.design, fit.sample.kept)
    yield from outside_notes(fit, {name: fit.outside[name] for name in ("ATE", "ATT", "ATU")})


def _efficient_notes(fit: Fitted) -> Iterator[Note]:
    """Signs that the efficient correction, which should be small, is not."""
    if fit.solution.pilot is None:
        return
    cause = "The first stage may be misspecified, or the instruments too weak."
    effects, solution = fit.effects.at(slice(3)), fit.solution
    exact = fit.readout.effect @ solution.parameters
    gaps = np.tensordot(fit.joint.loads[:3], exact - solution.effect)
    worst = int(np.argmax(np.abs(gaps) / effects.std_errors))
    if abs(gaps[worst]) > _LARGE_GAP * effects.std_errors[worst]:
        estimate = effects.values[worst]
        yield IdentificationWarning(
            f"The {effects.index[worst]} is {estimate:.3g}, but averaging the curve gives "
            f'{estimate + gaps[worst]:.3g}. {cause} Try propensity="series", and compare '
            'method="separate".'
        )
    coefficients = fit.coefficients
    sandwich = fit.parameters.linear(fit.readout.coefficients, coefficients.index).std_errors
    ratios = coefficients.std_errors[sandwich > 0] / sandwich[sandwich > 0]
    if (np.abs(np.log(ratios)) > np.log(_LARGE_RATIO)).any():
        yield InferenceWarning(
            f"The coefficients' errors are {ratios.min():.2f} to {ratios.max():.2f} times those of "
            'a second formula with the same limit. Use vcov="bootstrap" for them and the tests.'
        )


def _rare_level_notes(design: Design, kept: BoolArray | None) -> Iterator[Note]:
    """Robust errors of an effect by level are too small where the level has few rows."""
    rare, used = [], slice(None) if kept is None else kept
    for name, column in _dummies(design.covariates):
        cells = np.bincount((2 * column[used] + design.treatment[used]).astype(int), minlength=4)
        if cells.min() < _FEW_ROWS:
            rare.append(name)
    if rare:
        yield InferenceWarning(
            f"Fewer than {_FEW_ROWS} rows of an arm have a value of {', '.join(rare[:4])}"
            f"{' and others' if len(rare) > 4 else ''}, so effects by it have errors that are "
            "too small. Merge rare levels, or move the term to common=."
        )


def refuse_one_sided(design: Design) -> None:
    """Refuse a probit or logit where an instrument rules one arm out."""
    if "first_stage" in design.parts:
        return
    for name, column in _dummies(design.instruments[0]):
        cells = np.bincount((2 * column + design.treatment).astype(int), minlength=4)
        if np.count_nonzero(cells) == 3 and cells.reshape(2, 2).sum(axis=1).min() >= _FEW_ROWS:
            value, arm = divmod(int(cells.argmin()), 2)
            raise IdentificationError(
                f"Perfect separation in the first stage: {'nobody' if arm else 'everybody'} is "
                f"treated where {name} is {value}. If that is by design (one-sided "
                'noncompliance), use propensity="linear"; with no other instrument, degree=0 '
                'and method="liv" then give the compliers\' effect.'
            )


def _dummies(block: Block) -> Iterator[tuple[str, FloatArray]]:
    for name, column in zip(block.names, block.values.T, strict=True):
        if all(((part == 0) | (part == 1)).all() for part in (column[:100], column)):
            yield name, column


def outside_notes(fit: Fitted, outside: Mapping[str, float]) -> Iterator[Note]:
    """A warning if a target has much of its weight outside the common support."""
    if fit.estimator.settings.method != "semiparametric":
        return extrapolation_notes(outside)
    narrower = "That weight is left out, so these are effects on a narrower group."
    return extrapolation_notes(outside, narrower)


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
