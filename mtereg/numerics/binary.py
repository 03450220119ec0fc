"""Probit and logit by Newton's method."""

from dataclasses import dataclass

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.errors import ConvergenceError
from mtereg.numerics.blocks import row_blocks
from mtereg.numerics.linalg import symmetric_pseudo_inverse
from mtereg.numerics.links import Link
from mtereg.numerics.products import DenseRows
from mtereg.numerics.regressors import Regressors

# Newton decrements of the summed log-likelihood: squared steps in standard errors.
_CONVERGED, _FLAT = 1e-9, 1e-6
# Once the decrement collapses, one more step leaves about its square over the number of rows.
# So it may stop at a multiple of the rows: a large one where only the coefficients matter, and
# a tiny one where the Hessian, which is taken before that step, has to be exact too.
_COLLAPSE, _PILOT, _ROUGH, _EXACT = 0.01, 1e-3, 1e-6, 1e-12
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
    if start is None:
        start = np.zeros(regressors.width)
        stride = min(regressors.nobs // max(_PILOT_ROWS, 100 * regressors.width), _PILOT_STRIDE)
        if stride > 2 and not regressors.is_sparse:  # sparse passes cost less than a dense pilot
            pilot = _newton(regressors, choice, link, weights, start, leading, stride, _PILOT)
            if pilot is not None and pilot.separation is None:
                start = pilot.coefficients
    fit = _newton(regressors, choice, link, weights, start, leading, 1, _ROUGH if rough else _EXACT)
    if fit is None:
        raise ConvergenceError(
            f"The {link.name} did not converge in {_MAX_STEPS} steps. Look for extreme values "
            "among its regressors, or use fewer terms."
        )
    return fit


def _newton(
    regressors: Regressors,
    choice: FloatArray,
    link: Link,
    weights: FloatArray | None,
    start: FloatArray,
    leading: int | None,
    stride: int,
    tolerance: float,
) -> BinaryFit | None:
    nobs, width = len(choice[::stride]), regressors.width
    pilot = []
    if stride > 1:
        values = np.asfortranarray(regressors.rows(slice(None, None, stride)))
        pilot = [(rows, DenseRows(values[rows])) for rows in row_blocks(nobs, width)]
    choice = choice[::stride]
    weights = None if weights is None else weights[::stride]

    def evaluate(coefficients: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        total, gradient, information = 0.0, np.zeros(width), np.zeros((width, width))
        for rows, part in pilot or regressors.parts():
            sign = 2 * choice[rows] - 1
            level, slope, curvature = link.log_cdf(sign * part.dot(coefficients))
            if weights is not None:
                weight = weights[rows]
                level, slope, curvature = level * weight, slope * weight, curvature * weight
            total += level.sum()
            gradient += part.cross(sign * slope)
            information += part.gram(np.abs(curvature))
        if leading is not None:
            gradient[leading:] = information[leading:] = information[:, leading:] = 0
        return total, gradient, information

    coefficients, previous = start, np.inf
    total, gradient, information = evaluate(coefficients)
    for _ in range(_MAX_STEPS):
        bread, _ = symmetric_pseudo_inverse(information, 1e-14)
        step = bread @ gradient
        decrement = float(step @ gradient)
        # Near a finite maximum the decrement collapses; under separation it only shrinks.
        if decrement < _FLAT and decrement > 0.05 * previous:
            moves = np.abs(regressors.dot(step)[::stride])
            if (moves if weights is None else moves[weights > 0]).max() > 1e-2:
                return BinaryFit(coefficients, bread * nobs, total, step)
        collapsed = decrement < _COLLAPSE * previous < np.inf
        if decrement < _CONVERGED or (collapsed and decrement < min(tolerance * nobs, 0.1)):
            return BinaryFit(coefficients + step, bread * nobs, total, None)
        for _ in range(40):
            trial = evaluate(coefficients + step)
            if trial[0] >= total - 1e-12 * abs(total):
                break
            step = step / 2
        coefficients, previous = coefficients + step, decrement
        total, gradient, information = trial
    return None
