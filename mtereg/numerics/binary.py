"""Probit and logit by Newton's method."""

from dataclasses import dataclass, replace

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.errors import ConvergenceError
from mtereg.numerics.linalg import symmetric_pseudo_inverse
from mtereg.numerics.links import Link
from mtereg.numerics.regressors import Regressors

# Newton decrements of the summed log-likelihood: squared steps in standard errors.
_CONVERGED, _FLAT = 1e-9, 1e-6
# Once the decrement collapses, one more step leaves about its square over the number of rows.
# So it may stop at a multiple of the rows: a large one where only the coefficients matter, and
# a tiny one where the Hessian, which is taken before that step, has to be exact too.
_COLLAPSE, _PILOT, _ROUGH, _EXACT = 0.01, 1e-3, 1e-6, 1e-12
# A pilot is not trusted if it differs from all rows, or corrects a step, by more than this share.
_SLIGHT = 0.1
_REGULAR = 1e-9  # the least eigenvalue, as a share of the largest, with which a pilot is used
_MAX_STEPS = 200
_PILOT_ROWS, _PILOT_STRIDE = 10_000, 30


@dataclass(frozen=True, eq=False)
class BinaryFit:
    """A maximum of the likelihood, in the coordinates of its Regressors.

    Attributes:
        coefficients: The estimates.
        bread: The inverse of minus the mean Hessian.
        log_likelihood: Its weighted sum, with weights of mean one.
        separation: None, or the direction in which the likelihood rises for ever because
            some rows are predicted perfectly. Their probabilities are then all but 0 or 1.
    """

    coefficients: FloatArray
    bread: FloatArray
    log_likelihood: float
    separation: FloatArray | None


def fit_binary(
    regressors: Regressors,
    choice: FloatArray,
    link: Link,
    weights: FloatArray | None = None,
    start: FloatArray | None = None,
    rough: bool = False,
    leading: int | None = None,
) -> BinaryFit:
    """Maximise the sum of weights * log F((2 choice - 1) regressors @ coefficients).

    `rough` saves a pass over the rows where the bread is not needed, as in a bootstrap draw.
    With `leading`, only so many of the first regressors get a coefficient other than zero.
    """
    likelihood, fit = _Likelihood(regressors, choice, link, weights, leading), None
    tolerance = _ROUGH if rough else _EXACT
    if start is None:
        start, fit = np.zeros(regressors.width), _from_pilot(likelihood, tolerance)
    fit = fit or _newton(likelihood, start, tolerance)
    if fit is None:
        raise ConvergenceError(
            f"The {link.name} did not converge in {_MAX_STEPS} steps. Look for extreme values "
            "among its regressors, or use fewer terms."
        )
    return fit


@dataclass(frozen=True, eq=False)
class _Likelihood:
    regressors: Regressors
    choice: FloatArray
    link: Link
    weights: FloatArray | None
    leading: int | None

    def take(self, rows: slice) -> "_Likelihood":
        weights = None if self.weights is None else self.weights[rows].copy()
        regressors, choice = self.regressors.take(rows), self.choice[rows].copy()
        return replace(self, regressors=regressors, choice=choice, weights=weights)

    def evaluate(self, coefficients: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """Its sum, its gradient and minus its Hessian."""
        width = len(coefficients)
        total, gradient, information = 0.0, np.zeros(width), np.zeros((width, width))
        for rows, part in self.regressors.parts():
            sign = 2 * self.choice[rows] - 1
            level, slope, curvature = self.link.log_cdf(sign * part.dot(coefficients))
            if self.weights is not None:
                weight = self.weights[rows]
                level, slope, curvature = level * weight, slope * weight, curvature * weight
            total += level.sum()
            gradient += part.cross(sign * slope)
            information += part.gram(np.abs(curvature))
        if (leading := self.leading) is not None:
            gradient[leading:] = information[leading:] = information[:, leading:] = 0
        return total, gradient, information

    def bend(self, coefficients: FloatArray, step: FloatArray) -> tuple[FloatArray, ...]:
        """Per row: the information, and what a step overlooks in the gradient and in it."""
        _, gradient, information = self.evaluate(coefficients)
        _, reached, changed = self.evaluate(coefficients + step)
        sums = information, reached - gradient + information @ step, changed - information
        return tuple(total / len(self.choice) for total in sums)


def _from_pilot(likelihood: _Likelihood, tolerance: float) -> BinaryFit | None:
    """Start a large sample's fit from the maximum on some of its rows, if they determine one."""
    regressors = likelihood.regressors
    stride = min(regressors.nobs // max(_PILOT_ROWS, 100 * regressors.width), _PILOT_STRIDE)
    if stride > 2 and not regressors.is_sparse:  # sparse passes cost less than a dense pilot
        few = likelihood.take(slice(None, None, stride))
        # Rows that lack a rare level would leave its coefficient to rounding error.
        if _is_regular(few.regressors.gram(few.weights)):
            found = _newton(few, np.zeros(regressors.width), _PILOT)
            if found is not None and found.separation is None:
                return _newton(likelihood, found.coefficients, tolerance, few)
    return None


def _is_regular(matrix: FloatArray) -> bool:
    return symmetric_pseudo_inverse(matrix, _REGULAR)[1] == len(matrix)


def _newton(
    likelihood: _Likelihood, start: FloatArray, tolerance: float, pilot: _Likelihood | None = None
) -> BinaryFit | None:
    """A `pilot` on some of the rows corrects short steps, which can save a pass over all.

    The result is None if the steps run out. It is also if a step from the pilot's maximum throws
    a rare level's rows so far out that the Hessian loses them, which would pass for convergence.
    """
    regressors, weights, nobs = likelihood.regressors, likelihood.weights, len(likelihood.choice)
    coefficients, previous, free = start, np.inf, likelihood.leading
    total, gradient, information = likelihood.evaluate(coefficients)
    for _ in range(_MAX_STEPS):
        if pilot is not None and not _is_regular(information[:free, :free]):
            return None
        bread, _ = symmetric_pseudo_inverse(information, 1e-14)
        step = bread @ gradient
        decrement, enough = float(step @ gradient), tolerance * nobs
        # Near a finite maximum the decrement collapses; under separation it only shrinks.
        if decrement < _FLAT and decrement > 0.05 * previous:
            moves = np.abs(regressors.dot(step))
            if (moves if weights is None else moves[weights > 0]).max() > 1e-2:
                return BinaryFit(coefficients, bread * nobs, total, step)
        collapsed = decrement < _COLLAPSE * previous < np.inf
        if pilot is not None and (collapsed or previous == np.inf):
            own, missed, change = pilot.bend(coefficients, step)
            alike = np.abs(np.linalg.eigvals(bread @ (nobs * own - information))).max() < _SLIGHT
            correction = nobs * bread @ missed
            if alike and np.abs(correction).max() < _SLIGHT * np.abs(step).max():
                step, enough = step + correction, enough * len(pilot.choice) / (10 * len(step))
                bread = bread - bread @ (nobs * change) @ bread
        if decrement < _CONVERGED or (collapsed and decrement < min(enough, 0.1)):
            return BinaryFit(coefficients + step, bread * nobs, total, None)
        for _ in range(40):
            trial = likelihood.evaluate(coefficients + step)
            if trial[0] >= total - 1e-12 * abs(total):
                break
            step = step / 2
        coefficients, previous = coefficients + step, decrement
        total, gradient, information = trial
    return None
