"""R's natural cubic splines, which neither formulaic nor patsy has."""

from typing import Any

import numpy as np

from mtereg.arrays import FloatArray


def natural_spline(
    x: FloatArray,
    df: int | None = None,
    knots: Any = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    *,
    _state: dict[str, Any],
) -> FloatArray:
    """The basis of `splines::ns`: cubic between the knots, linear beyond the boundary.

    It is the cubic B-spline basis without its first function, projected on the coefficients
    that make the second derivative zero at both boundaries (Hastie 1992, in Chambers and
    Hastie, Statistical Models in S, chapter 7). `df - 1` knots lie at quantiles of x.
    """
    from scipy.interpolate import BSpline

    if not _state:
        low = x.min() if lower_bound is None else lower_bound
        high = x.max() if upper_bound is None else upper_bound
        if df is not None and knots is not None:
            raise ValueError("give df= or knots=, not both")
        if knots is None:
            inside = x[(x >= low) & (x <= high)]
            knots = np.quantile(inside, np.linspace(0, 1, (df or 1) + 1)[1:-1])
        knots = np.sort(np.atleast_1d(knots))
        if not (np.diff([low, *knots, high]) > 0).all():
            raise ValueError("knots coincide or lie on the boundary; lower df=, or give knots=")
        _state["knots"] = np.concatenate([[low] * 4, knots, [high] * 4])
    knots = _state["knots"]
    ends = knots[[0, -1]]
    unconstrained = np.eye(len(knots) - 4)[:, 1:]
    curvature = BSpline(knots, unconstrained, 3)(ends, nu=2)
    free = np.linalg.qr(curvature.T, mode="complete").Q[:, 2:]
    spline = BSpline(knots, unconstrained @ free, 3)
    inside = np.clip(x, *ends)
    values = spline(inside)
    beyond = x != inside
    values[beyond] += (x - inside)[beyond, None] * spline(inside[beyond], nu=1)
    return values
