"""The `mte_bounds` function."""

from typing import Any, Unpack

from mtereg.keywords import Options, fit_model, with_shared_options
from mtereg.marginal.bounds.columns import Propensity
from mtereg.marginal.bounds.model import MTEBounds
from mtereg.marginal.bounds.result import MTEBoundsResult
from mtereg.marginal.bounds.settings import CurveNames, OutcomeRange, Range, ShapeName
from mtereg.marginal.settings import Knots


@with_shared_options
def mte_bounds(
    formula: str,
    data: Any,
    *,
    shape: ShapeName = "nonparametric",
    degree: int = 1,
    knots: Knots = None,
    interact: bool = False,
    outcome_range: OutcomeRange = "observed",
    effect_range: Range = None,
    increasing: CurveNames = None,
    decreasing: CurveNames = None,
    moments: str | None = None,
    propensity: Propensity = "auto",
    **shared: Unpack[Options],
) -> MTEBoundsResult:
    """Bound the effects that reach beyond the instruments (Mogstad, Santos and Torgovitsky, 2018).

    Y0 and Y1 are the mean outcomes without and with the treatment, as curves in the resistance u,
    and the MTE is their difference. The bounds are the least and the greatest effect among all
    the curves that agree with the data and with your restrictions.

    Args:
        formula: "outcome ~ treatment | covariates | instruments"; `1` is an empty part.
        data: A pandas, polars or Arrow table, a dict of arrays or a lazy table.
        shape: "nonparametric" is sharp with up to 20 combinations of the covariates and
            instruments, and otherwise a linear spline that is free beyond the scores. The others
            are "polynomial", "spline", and "bernstein", a polynomial whose restrictions apply to
            its coefficients, as in the paper.
        degree: The degree of the polynomial or spline.
        knots: A spline's knots in u, or how many to put at quantiles of the score (default 2).
        interact: Let the covariates change the curves' shape, and not only their level.
        outcome_range: The limits of Y0 and Y1: the "observed" range of the outcome, a pair
            (low, high) with None or infinity for an open end, or None. A pair applies at every
            row's covariates. "observed" spares extreme ones, where a linear model often leaves it.
            A mapping gives an arm a range of its own, as in {"Y0": (0, 0)} when nobody can use
            what they do not own; an arm that it does not name keeps the observed range.
        effect_range: Such a pair for the MTE; (0, None) says that it is nowhere negative.
        increasing: The curves that rise with u: "Y0", "Y1" or "MTE", or a list of them.
        decreasing: Those that fall. A decreasing MTE is selection on gains.
        moments: Terms such as "d*z": use only the outcome's products with these, as published
            work does. The default uses all that the mean outcomes say.
        propensity: "cells" for the treated share in each combination of the covariates and
            instruments, "probit" or "logit". "auto" takes cells up to 20, and then the probit.
        vcov: The covariance behind the intervals: "analytic", "jackknife" or "none". The default
            is the jackknife with effectively fewer than 200 clusters, and otherwise "analytic".
        reps: Refused, as there is no bootstrap.
        n_jobs: Workers for the jackknife, or -1 for all. No number changes.
        seed: Refused, as nothing is random.

    Returns:
        An `MTEBoundsResult`, with `effects()`, `late()`, `prte()`, `curve()`, `plot()` and more.

    >>> import mtereg as mr
    >>> data = mr.simulate.roy(5000).data
    >>> fit = mr.mte_bounds("I(y > 1) ~ d | 1 | I(z > 0)", data, decreasing="MTE")
    >>> effects = fit.effects()
    >>> list(effects.index), list(effects.columns)
    (['ATE', 'ATT', 'ATU'], ['lower', 'upper', 'conf_low', 'conf_high'])
    """
    return fit_model(MTEBounds, **locals())
