"""Curves in u and predictions for new rows, as linear functions of the parameters."""

from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtereg.arrays import BoolArray, FloatArray
from mtereg.design.equations import first_stage_keys, outcome_keys
from mtereg.errors import ExtrapolationWarning, OptionError, emit
from mtereg.inference.estimates import Estimates
from mtereg.marginal.checks.estimates import few_cluster_notes, rare_level_notes, rare_levels
from mtereg.marginal.checks.identification import uncovered_notes, unidentified_notes
from mtereg.marginal.fit import Fit
from mtereg.marginal.targets.requests import At
from mtereg.numerics.blocks import row_blocks
from mtereg.options import check_choice, check_number, check_numbers, refuse_unused
from mtereg.propensity.stage import SCORE_MARGIN

Prediction: TypeAlias = Literal["ATE", "ATT", "ATU", "MTE"]

_ENDS = {"ATE": (0, 1), "ATT": (0,), "ATU": (1,)}  # of the unit interval, that an effect takes in


def mte_curve(fit: Fit, points: ArrayLike | None, at: At) -> Estimates:
    """The MTE by u; NaN where the method gives no curve."""
    u = _checked_points(fit, points)
    coefficients = _coefficients(fit, at).at(slice(len(fit.maps.effect)))
    curve = coefficients.linear(fit.maps.basis.value(u).T, pd.Index(u, name="u"))
    return curve.without(~_in_domain(fit, u) | (fit.unidentified is not None))


def response_curves(fit: Fit, points: ArrayLike | None, at: At) -> Estimates:
    """E[Y(0) | x, u] and E[Y(1) | x, u]."""
    if fit.maps.untreated is None:
        raise OptionError(
            f"{fit.settings.method} identifies only the difference of the "
            'response curves. Fit with method="contrast", method="separate" or "mle".'
        )
    u = _checked_points(fit, points)
    basis = fit.maps.basis.value(u).T
    index = pd.MultiIndex.from_product([["Y0", "Y1"], u], names=["response", "u"])
    curves = _coefficients(fit, at).linear(np.block([[0 * basis, basis], [basis, basis]]), index)
    unidentified = fit.unidentified
    return curves if unidentified is None else curves.without(np.repeat(unidentified.arms, len(u)))


def predictions(
    fit: Fit, data: Any, effect: Prediction | None, u: float | None, level: float
) -> pd.DataFrame:
    """An estimate frame with a row for each row of the data, or of the fit's sample."""
    effect = effect or ("ATE" if u is None else "MTE")
    check_choice("effect", effect, get_args(Prediction))
    design, basis = fit.design, fit.maps.basis
    if data is None:
        covariates, index = design.covariates.values, design.index
    else:
        covariates, index = design.encode("covariates", data)
    low, high = np.zeros(len(index)), np.ones(len(index))
    if effect == "MTE":
        if u is None:
            raise OptionError('effect="MTE" needs the resistance, as in u=0.5.')
        low[:] = check_number("u", u, 0, 1)
        _in_domain(fit, low[:1])
    else:
        refuse_unused(f'to effect="{effect}"', u=u)
        if effect != "ATE":
            (high if effect == "ATT" else low)[:] = _scores_of(fit, data)
    known = np.isfinite(low + high) & ((high - low > 2 * SCORE_MARGIN) | (effect == "MTE"))
    unidentified = fit.unidentified
    if unidentified and not (effect in _ENDS and all(map(unidentified.reaches, _ENDS[effect]))):
        known[:] = False
        emit(unidentified_notes(fit, f"The {effect} of a row"))
    parameters = fit.parameters
    maps = fit.maps.effect.reshape(-1, len(parameters.values))
    used = maps.any(axis=1)
    coefficients = parameters.linear(maps[used], pd.RangeIndex(int(used.sum())))
    if fit.few_cluster_covariates:
        emit(few_cluster_notes(fit))
        coefficients = coefficients.without_errors(np.ones(int(used.sum()), dtype=bool))
    else:
        emit(rare_level_notes(rare_levels(fit)))
    frames = []
    for rows in list(row_blocks(len(index), len(maps))) or [slice(0)]:
        start, stop = np.where(known[rows], [low[rows], high[rows]], 0.5)
        on_basis = (
            basis.value(start) if effect == "MTE" else basis.integral(stop) - basis.integral(start)
        )
        on_basis = on_basis / np.where(known[rows] & (on_basis[0] > 0), on_basis[0], np.nan)
        x = fit.sample.columns.encode(covariates[rows])
        weights = (on_basis.T[:, :, None] * x[:, None]).reshape(len(x), len(maps))[:, used]
        frames.append(coefficients.predictions(weights, index[rows], level))
    return design.by_row(pd.concat(frames)) if data is None else pd.concat(frames)


def _scores_of(fit: Fit, data: Any) -> FloatArray:
    """The scores of new rows, or of the fit's own; NaN where a value is missing."""
    if data is None:
        return fit.sample.stage.scores.clip(0, 1)
    if fit.design.absorbed:
        raise OptionError('With absorb=, new rows have no score. Use effect="ATE", or no data.')
    values = np.hstack([fit.design.encode(key, data)[0] for key in first_stage_keys(fit.design)])
    complete, scores = np.isfinite(values).all(axis=1), np.full(len(values), np.nan)
    if complete.any():
        scores[complete] = fit.sample.stage.predict(values[complete]).clip(0, 1)
    return scores


def _checked_points(fit: Fit, points: ArrayLike | None) -> FloatArray:
    """The user's values of u, or a grid over the curve's domain."""
    if points is not None:
        closed = fit.settings.shape != "normal"
        return check_numbers("points", points, 0, 1, closed=closed)
    grid, (low, high) = np.arange(1, 100) / 100, fit.maps.domain
    return grid[(grid >= low) & (grid <= high)]


def _in_domain(fit: Fit, u: FloatArray) -> BoolArray:
    """Whether the curve exists at each point, with a warning if it does not at some."""
    low, high = fit.maps.domain
    inside = (u >= low) & (u <= high)
    if not inside.all():
        text = (
            f"The semiparametric curve exists on the common support only, {low:.3f} to "
            f"{high:.3f}; other points are left missing."
        )
        emit([ExtrapolationWarning(text, code="outside-support")])
    return inside


def _at_means(fit: Fit) -> Estimates:
    """The curves' coefficients at the mean covariates, and the mean of any fixed effects."""
    estimates, places = fit.stacked.estimates, fit.stacked.places
    if fit.plan.solution.offsets is None or fit.unidentified is not None:
        return estimates.at(places.mean_curves)
    # The rows' own levels are in their ATE, which is the curve's integral.
    identity, areas = np.eye(len(estimates.values)), fit.maps.basis.integral(np.ones(1))[1:, 0]
    maps = identity[places.mean_curves]
    maps[0] = identity[places.effects][0] - areas @ maps[1 : len(areas) + 1]
    return estimates.linear(maps, pd.RangeIndex(len(maps)))


def _coefficients(fit: Fit, at: At) -> Estimates:
    """The coefficients of b(u) in the MTE, then in the untreated response if there is one."""
    if at is None:
        return _at_means(fit)
    design, sample = fit.design, fit.plan.solution.averaged()
    keys = outcome_keys(design)
    row = np.concatenate([design.at(key, at) for key in keys])
    if sample.kept is not None:
        weights = sample.weight_vector()
        changed = [weights @ design.rebuild(key, dict(at)) for key in keys]
        row = np.concatenate(changed) / weights.sum()
    x = sample.columns.encode(row[None])[0]
    if np.isnan(x).any():
        emit(uncovered_notes())
    maps = np.vstack([x[: maps.shape[1]] @ maps for maps in fit.maps.curves])
    coefficients = fit.parameters.linear(maps, pd.RangeIndex(len(maps)))
    block = design.covariates
    sources = dict(zip(block.names, block.column_variables, strict=True))
    if any(name in at for thin in fit.few_cluster_covariates for name in sources[thin]):
        emit(few_cluster_notes(fit))
        return coefficients.without_errors(np.ones(len(maps), dtype=bool))
    means = dict(zip(block.names, row, strict=False))
    repeats = np.ones(design.nobs) * design.sampling.repeats()
    observed = dict(zip(block.names, repeats @ block.matrix / repeats.sum(), strict=True))
    # Setting a dummy to its rare value moves it far from its mean.
    emit(rare_level_notes([k for k in rare_levels(fit) if abs(means[k] - observed[k]) > 0.5]))
    return coefficients
