"""From a user's words for a policy, an interval, weights or a subgroup to a target."""

import numbers
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtereg.arrays import BoolArray, FloatArray
from mtereg.errors import DataError, OptionError
from mtereg.formula.conditions import evaluate_condition
from mtereg.inference.options import Inference
from mtereg.marginal.fitted import Fitted, first_stage_keys, level_keys
from mtereg.marginal.targets import (
    Between,
    Known,
    Marginal,
    Predicted,
    Shifted,
    Target,
    Threshold,
    Transformed,
    Weighted,
)
from mtereg.options import check_number
from mtereg.propensity.index import IndexStage

Changes: TypeAlias = Mapping[str, Any]
Policy: TypeAlias = Changes | Callable[[FloatArray], ArrayLike] | ArrayLike
Subgroup: TypeAlias = str | ArrayLike | None

_WEIGHT_CELLS = 10_000


def policy_target(fit: Fitted, policy: Policy, inference: Inference | None) -> Target:
    """The effect on those whom a policy moves, per person moved into treatment on net."""
    if isinstance(policy, Mapping):
        changed = _predicted(fit, policy, inference)
        if isinstance(fit.sample.stage, IndexStage):
            return Between(Threshold(), changed)
        # Both ends come from the same predictions, so that their errors cancel. A row's own
        # score may be cross-fitted, and would get a correction that the other end lacks.
        blocks = [fit.design.block(key).values for key in first_stage_keys(fit.design)]
        return Between(Predicted(np.hstack(blocks)), changed)
    if callable(policy):
        return Between(Threshold(), Transformed(_smooth(policy, fit, inference)))
    if isinstance(policy, str | numbers.Number):
        raise OptionError(
            'policy must be changed instruments, as in {"tuition": lambda t: t - 500}, a function '
            f"of the score, as in lambda p: p + 0.05, or a new score for each row, not {policy!r}."
        )
    scores = fit.design.align(policy, "policy")
    if scores.min() < 0 or scores.max() > 1:
        raise DataError(
            f"The new scores run from {scores.min():.3g} to {scores.max():.3g}, but must lie "
            'between 0 and 1. For new values of an instrument, pass {"name": values}.'
        )
    # New scores are mostly built from the fitted ones and share their errors, so it is the
    # change that counts as known. A new score of 0 or 1 stays there.
    amounts = np.where(np.isin(scores, (0, 1)), 4 * scores - 2, scores - fit.sample.stage.scores)
    return Between(Threshold(), Shifted(amounts))


def marginal_target(
    fit: Fitted, direction: Callable[[FloatArray], ArrayLike], inference: Inference
) -> Target:
    """The effect on those whom a small change of the scores in this direction moves."""
    if not callable(direction):
        raise OptionError(
            f"direction must be a function of the score, as in lambda p: 1 - p, not {direction!r}."
        )
    return Marginal(_smooth(direction, fit, inference))


def complier_target(
    fit: Fitted, low: float | Changes, high: float | Changes, inference: Inference
) -> Target:
    """The effect between two values of u, or between two settings of the instruments."""
    if isinstance(low, Mapping) and isinstance(high, Mapping):
        return Between(_predicted(fit, low, inference), _predicted(fit, high, inference))
    start, stop = (
        check_number(name, value, 0, 1, closed=True)
        for name, value in (("low", low), ("high", high))
    )
    if start >= stop:
        raise OptionError(f"low must be below high, but they are {start:g} and {stop:g}.")
    return Between(Known(start), Known(stop))


def weighted_target(weight: Callable[[FloatArray], ArrayLike]) -> Target:
    """The average of the MTE with the user's weight function."""
    if not callable(weight):
        raise OptionError(f"weight must be a function of u, as in lambda u: 1 - u, not {weight!r}.")
    midpoints = (np.arange(_WEIGHT_CELLS) + 0.5) / _WEIGHT_CELLS
    weights = _evaluated(weight, midpoints, "The weight function")
    if abs(weights.sum()) <= 1e-8 * np.abs(weights).sum():
        raise OptionError("The weights integrate to zero, so they cannot be scaled to sum to one.")
    return Weighted(weights / weights.mean())


def subgroup_rows(fit: Fitted, subgroup: Subgroup) -> BoolArray | None:
    """Which rows of the sample are in the subgroup."""
    if subgroup is None:
        return None
    design = fit.design
    if isinstance(subgroup, str):
        values = evaluate_condition(design, subgroup, "subgroup")
    elif np.ndim(subgroup) == 1:
        values = design.align(subgroup, "subgroup")
    else:
        raise OptionError(
            'subgroup must be a condition such as "age < 30", or a true or false value for each '
            f"row, not {type(subgroup).__name__}."
        )
    if not np.isin(values, (0, 1)).all():
        raise DataError('subgroup must be true or false for each row, as in "age < 30".')
    member = values == 1
    if member.sum() > 1 and np.ptp(design.treatment[member]) == 0:
        raise DataError(
            "Everyone in the subgroup has the same treatment. A subgroup must be defined by "
            "covariates or instruments; the ATT and ATU are the effects by treatment."
        )
    return member


def _predicted(fit: Fitted, changes: Changes, inference: Inference | None) -> Predicted:
    design, stage = fit.design, fit.sample.stage
    keys = first_stage_keys(design)
    direct = {name for key in level_keys(design) for name in design.block(key).variables}
    excluded = [name for key in keys for name in design.block(key).variables if name not in direct]
    excluded = list(dict.fromkeys(excluded))
    if not changes or not set(changes) <= set(excluded):
        raise OptionError(
            f"A policy must change instruments ({', '.join(excluded)}), not "
            f"{[name for name in changes if name not in excluded] or 'nothing'}. A covariate "
            "would move the outcomes too."
        )
    new = {name: _new_values(fit, name, change) for name, change in changes.items()}
    values = np.hstack([design.rebuild(key, new) for key in keys])
    stage.predict(values[:1])  # ready scores refuse here, with their own advice
    if inference and inference.vcov == "analytic" and not isinstance(stage, IndexStage):
        raise OptionError(
            "Scores at other instrument values from a nonparametric first stage have no analytic "
            'errors. Fit with vcov="bootstrap", or give the policy as a function of the score.'
        )
    return Predicted(values)


def _new_values(fit: Fitted, name: str, change: Any) -> Any:
    if callable(change):
        old = pd.Series(fit.design.variable(name), fit.design.index, copy=True)
        with _by_array(f"The function for {name!r}"):
            change = np.asarray(change(old))
        if pd.isna(change).any():
            raise OptionError(f"The function for {name!r} gave missing values.")
        return change
    return fit.design.align(change, name) if np.ndim(change) else change


def _smooth(
    function: Callable[[FloatArray], ArrayLike], fit: Fitted, inference: Inference | None
) -> Callable[[FloatArray], FloatArray]:
    """A user's function of the score, checked to work row by row and to have no jumps."""
    checked = partial(_evaluated, function, subject="The function of the score")
    scores = fit.sample.stage.scores
    half = len(scores) // 2
    if not np.allclose(checked(scores)[:half], checked(scores[:half]), rtol=1e-10, atol=0):
        raise OptionError(
            "The function must give each row a value that depends on its own score alone. "
            "Compute means or quantiles beforehand, from the result's scores."
        )
    if inference and inference.vcov == "analytic":
        # Refining the grid shrinks the largest step of a continuous function, but not a jump.
        coarse, fine = (
            np.abs(np.diff(checked(np.linspace(scores.min(), scores.max(), count)))).max()
            for count in (1_001, 100_001)
        )
        if fine > 0.5 * coarse:
            raise OptionError(
                "The function jumps, and analytic errors cannot count rows that cross the jump "
                'when the scores change. Fit with vcov="bootstrap", or make it continuous.'
            )
    return checked


def _evaluated(
    function: Callable[[FloatArray], ArrayLike], points: FloatArray, subject: str
) -> FloatArray:
    with _by_array(subject):
        values = np.broadcast_to(np.asarray(function(points.copy()), dtype=float), points.shape)
    if not np.isfinite(values).all():
        raise OptionError(f"{subject} gave values that are missing or infinite.")
    return values


@contextmanager
def _by_array(subject: str) -> Iterator[None]:
    """Explain the errors of a user's function that was written for one number at a time."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (TypeError, ValueError) as error:
        raise OptionError(
            f"{subject} must take an array and return one of the same length ({error}). Use "
            "np.where and np.minimum in place of if and min."
        ) from error
