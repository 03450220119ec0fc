"""The options of an MTE fit, checked, and the solver that they choose."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, get_args

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.errors import IdentificationError, OptionError
from mtereg.marginal.solvers.arms import Arms
from mtereg.marginal.solvers.contrast import Contrast
from mtereg.marginal.solvers.efficient import Efficient
from mtereg.marginal.solvers.instrument import Instrument
from mtereg.marginal.solvers.mle import MaximumLikelihood
from mtereg.marginal.solvers.regression import Regression
from mtereg.marginal.solvers.sample import Sample
from mtereg.marginal.solvers.semiparametric import Semiparametric
from mtereg.marginal.solvers.shapes import Normal, Polynomial, Shape, Spline
from mtereg.marginal.solvers.solution import Solver
from mtereg.marginal.solvers.terms import ArmTerms, PooledTerms
from mtereg.marginal.solvers.trimming import Trim
from mtereg.options import (
    check_choice,
    check_flag,
    check_integer,
    check_number,
    check_numbers,
    refuse_unused,
)

Method: TypeAlias = Literal["efficient", "contrast", "liv", "separate", "mle", "semiparametric"]
ShapeName: TypeAlias = Literal["polynomial", "normal", "spline"]
Knots: TypeAlias = int | Sequence[float] | None
TrimOption: TypeAlias = float | Trim

_MAX_DEGREE, _MAX_KNOTS, _DEFAULT_KNOTS = 10, 50, 2

METHOD_LABELS = {
    "efficient": "Efficient",
    "contrast": "Contrast",
    "liv": "Local IV",
    "separate": "Separate",
    "mle": "Max. likelihood",
    "semiparametric": "Semiparametric",
}


@dataclass(frozen=True)
class Settings:
    """The second stage's options. `shape` is None for the semiparametric method.

    `by_default` says that the user named no method.
    """

    method: Method
    shape: ShapeName | None
    degree: int
    knots: int | tuple[float, ...]
    interact: bool
    trim: Trim
    bandwidth: float | None
    by_default: bool

    @classmethod
    def checked(
        cls,
        method: Method | None,
        shape: ShapeName | None,
        degree: int,
        knots: Knots,
        interact: bool,
        trim: TrimOption,
        bandwidth: float | None,
    ) -> "Settings":
        """Validate the options, refusing any that would change nothing."""
        by_default, method = method is None, "efficient" if method is None else method
        check_choice("method", method, get_args(Method))
        if shape is not None:
            check_choice("shape", shape, get_args(ShapeName))
        interact = check_flag("interact", interact)
        degree = check_integer("degree", degree, int(shape == "spline"), _MAX_DEGREE)
        changed_degree = None if degree == 1 else degree
        if method == "semiparametric":
            unused = {"shape": shape, "degree": changed_degree, "interact": interact or None}
            refuse_unused('to method="semiparametric"', knots=knots, **unused)
        elif method == "mle":
            reason = 'to method="mle", whose curve is the normal one'
            refuse_unused(reason, shape=None if shape == "normal" else shape)
            refuse_unused(reason, interact=interact or None)
            shape = "normal"
        else:
            shape = shape or "polynomial"
        if shape == "normal":
            refuse_unused("to the normal shape", degree=changed_degree)
        if shape != "spline":
            refuse_unused('without shape="spline"', knots=knots)
        if method != "semiparametric":
            refuse_unused('without method="semiparametric"', bandwidth=bandwidth)
        if degree == 0:
            if method == "contrast":
                raise OptionError(
                    'method="contrast" estimates the slope of the curve, and degree=0 has none. '
                    "Leave out one of the two."
                )
            refuse_unused("to a flat curve (degree=0)", interact=interact or None)
        if bandwidth is not None:
            bandwidth = check_number("bandwidth", bandwidth, 0.005, 1, closed=True)
        places, limits = _check_knots(knots), _check_trim(trim)
        return cls(method, shape, degree, places, interact, limits, bandwidth, by_default)

    @property
    def size(self) -> int:
        """The number of functions in a parametric curve."""
        knots = self.knots if isinstance(self.knots, int) else len(self.knots)
        return self.degree + 1 + knots * (self.shape == "spline")

    def suited_to(self, instrument: Instrument) -> "Settings":
        """The default is local IV if the instruments have the values for it, or else contrasts."""
        pooled = self.by_default and self.method == "efficient"
        if pooled and self.size > 1 and instrument.open_values <= self.size:
            return replace(self, method="contrast")
        return self

    def make_solver(self, sample: Sample, shape: Shape, instrument: Instrument) -> Solver:
        """The method's solver."""
        if self.method == "contrast":
            arms = Arms(sample, shape, self.interact, instrument, pooled=self.by_default)
            return Contrast(arms, instrument)
        if self.method == "mle":
            return MaximumLikelihood(sample)
        if self.method == "semiparametric":
            return Semiparametric(sample, self.bandwidth)
        if self.method == "separate":
            return Regression(ArmTerms(sample, shape, self.interact))
        terms = PooledTerms(sample, shape, self.interact)
        return Efficient(terms) if self.method == "efficient" else Regression(terms)

    def make_shape(self, sample: Sample) -> Shape:
        """The basis; a number of knots is spread over quantiles of the kept scores."""
        if self.shape == "normal":
            return Normal()
        if self.shape != "spline":
            return Polynomial(self.degree)
        weights = sample.weight_vector()
        scores, weights = sample.stage.scores[weights > 0], weights[weights > 0]
        if isinstance(self.knots, int):
            shares = np.arange(1, self.knots + 1) / (self.knots + 1) - 1e-11
            knots: FloatArray = np.quantile(scores, shares, weights=weights, method="inverted_cdf")
        else:
            knots = np.array(self.knots)
        if (np.diff(np.r_[scores.min(), knots, scores.max()]) <= 0).any():
            raise IdentificationError(
                f"The knots ({', '.join(f'{knot:.3g}' for knot in knots)}) must differ and lie "
                f"inside the range of the scores, {scores.min():.3g} to {scores.max():.3g}. Use "
                "fewer knots or other ones; a score with few values needs a polynomial."
            )
        return Spline(self.degree, knots)


def _check_knots(knots: Knots) -> int | tuple[float, ...]:
    if knots is None:
        return _DEFAULT_KNOTS
    if isinstance(knots, numbers.Integral):
        return check_integer("knots", knots, 1, _MAX_KNOTS)
    return tuple(np.unique(check_numbers("knots", knots, 0, 1)).tolist())


def _check_trim(trim: TrimOption) -> Trim:
    if trim is None:
        return None
    if isinstance(trim, str):
        check_choice("trim", trim, ("support",))
        return "support"
    if isinstance(trim, numbers.Real):
        margin = check_number("trim", trim, 0, 0.5, closed=True)
        return (margin, 1 - margin) if margin else None
    limits = check_numbers("trim", trim, 0, 1, closed=True)
    if len(limits) != 2 or limits[0] >= limits[1]:
        raise OptionError(
            'trim must be one number such as 0.01, a pair (low, high) of scores, or "support", '
            f"not {trim!r}."
        )
    return float(limits[0]), float(limits[1])
