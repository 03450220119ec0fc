"""Probit and logit by Newton's method."""

from dataclasses import dataclass, replace

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.errors import ConvergenceError
from mtereg.numerics.linalg import symmetric_pseudo_inverse
from mtereg.numerics.links import Link
from mtereg.numerics.newton import SINGULAR, Expansion, Iterate, Step, ascend
from mtereg.numerics.regressors import Regressors

# Numerical tolerances on the Newton decrement of the summed log-likelihood.
_CONVERGED = 1e-9
_FLAT = 1e-6  # below this, a decrement that shrinks slowly suggests separation
_SLOW = 0.05  # the ratio of two decrements: near 1 / e under separation, near 0 at a maximum
_QUADRATIC = 0.01  # a ratio below this shows that quadratic convergence has set in
# From then on, one more step leaves about the decrement's square over the number of rows. So the
# method may stop once the decrement per row is below one of these.
_PILOT = 1e-3  # for a starting point
_ROUGH = 1e-6  # where only the coefficients matter
_EXACT = 1e-12  # where the Hessian, which is taken before that step, has to be exact too
_SEPARATING_MOVE = 1e-2  # a change in some row's index that a step at a maximum never makes
_MAX_STEPS = 200

# A large sample starts from a pilot fit on every k-th row. These affect only speed.
_PILOT_ROWS = 10_000  # the fewest rows in a pilot
_PILOT_STRIDE = 30  # the largest k
_SLIGHT = 0.1  # the largest share by which a pilot may differ from all rows, or correct a step
_REGULAR = 1e-9  # the least eigenvalue, as a share of the largest, with which a pilot is used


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
    size: int | None = None,
) -> BinaryFit:
    """Maximise the sum of weights * log F((2 choice - 1) regressors @ coefficients).

    `rough` saves a pass over the rows where the bread is not needed, as in a bootstrap draw.
    With `leading`, only so many of the first regressors get a coefficient other than zero. If the
    weighted rows stand for `size` rows, the tolerances are those of a sample of that size.
    """
    scale = 1.0
    if weights is not None and size is not None and (scale := size / len(choice)) != 1:
        weights = weights * scale
    likelihood, fit = _Likelihood(regressors, choice, link, weights, leading), None
    tolerance = scale * (_ROUGH if rough else _EXACT)
    if start is None:
        start, fit = np.zeros(regressors.width), _from_pilot(likelihood, tolerance)
    fit = fit or _newton(likelihood, start, tolerance)
    if fit is None:
        raise ConvergenceError(
            f"The {link.name} did not converge in {_MAX_STEPS} steps. Look for extreme values "
            "among its regressors, or use fewer terms."
        )
    return fit if scale == 1 else replace(fit, bread=fit.bread * scale)


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """The weighted log-likelihood of a probit or logit."""

    regressors: Regressors
    choice: FloatArray
    link: Link
    weights: FloatArray | None
    leading: int | None

    def take(self, rows: slice) -> "_Likelihood":
        """The likelihood of some rows."""
        weights = None if self.weights is None else self.weights[rows].copy()
        regressors, choice = self.regressors.take(rows), self.choice[rows].copy()
        return replace(self, regressors=regressors, choice=choice, weights=weights)

    def evaluate(self, coefficients: FloatArray) -> Expansion:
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
        return Expansion(total, gradient, information)

    def second_order_correction(
        self, coefficients: FloatArray, step: FloatArray
    ) -> tuple[FloatArray, ...]:
        """What a Newton step overlooks, as means over the rows.

        These are the information, the gradient left after the step beyond its linear prediction,
        and the change in the information.
        """
        _, gradient, information = self.evaluate(coefficients)
        _, reached, changed = self.evaluate(coefficients + step)
        sums = information, reached - gradient + information @ step, changed - information
        return tuple(total / len(self.choice) for total in sums)


def _from_pilot(likelihood: _Likelihood, tolerance: float) -> BinaryFit | None:
    """Start a large sample's fit from the maximum on some of its rows, if they determine one."""
    regressors = likelihood.regressors
    stride = min(regressors.nobs // max(_PILOT_ROWS, 100 * regressors.width), _PILOT_STRIDE)
    if stride > 2:
        few = likelihood.take(slice(None, None, stride))
        # Rows that lack a rare level would leave its coefficient to rounding error.
        if _is_regular(few.regressors.gram(few.weights)):
            found = _newton(few, np.zeros(regressors.width), _PILOT)
            if found is not None and found.separation is None:
                return _newton(likelihood, found.coefficients, tolerance, few)
    return None


def _is_regular(matrix: FloatArray) -> bool:
    """Whether a positive semidefinite matrix is safely of full rank."""
    return symmetric_pseudo_inverse(matrix, _REGULAR)[1] == len(matrix)


def _newton(
    likelihood: _Likelihood, start: FloatArray, tolerance: float, pilot: _Likelihood | None = None
) -> BinaryFit | None:
    """Newton's method, which stops at a maximum or once it finds separation.

    A `pilot` on some of the rows corrects short steps, which can save a pass over all.
    The result is None if the steps run out. It is also if a step from the pilot's maximum throws
    a rare level's rows so far out that the Hessian loses them, which would pass for convergence.
    """
    regressors, weights, nobs = likelihood.regressors, likelihood.weights, len(likelihood.choice)

    def rule(now: Iterate[Expansion]) -> Step | BinaryFit | None:
        (total, gradient, information), previous = now.evaluation, now.last_decrement
        free = slice(likelihood.leading)
        if pilot is not None and not _is_regular(information[free, free]):
            return None
        bread, _ = symmetric_pseudo_inverse(information, SINGULAR)
        step = bread @ gradient
        decrement, enough = float(step @ gradient), tolerance * nobs
        if _SLOW * previous < decrement < _FLAT:
            moves = np.abs(regressors.dot(step))
            if (moves if weights is None else moves[weights > 0]).max() > _SEPARATING_MOVE:
                return BinaryFit(now.point, bread * nobs, total, step)
        quadratic = decrement < _QUADRATIC * previous < np.inf
        if pilot is not None and (quadratic or now.steps == 0):
            own, missed, change = pilot.second_order_correction(now.point, step)
            alike = np.abs(np.linalg.eigvals(bread @ (nobs * own - information))).max() < _SLIGHT
            correction = nobs * bread @ missed
            if alike and np.abs(correction).max() < _SLIGHT * np.abs(step).max():
                step, enough = step + correction, enough * len(pilot.choice) / (10 * len(step))
                bread = bread - bread @ (nobs * change) @ bread
        if decrement < _CONVERGED or (quadratic and decrement < min(enough, 0.1)):
            return BinaryFit(now.point + step, bread * nobs, total, None)
        return Step(step, decrement)

    first = Iterate(start, likelihood.evaluate(start))
    return ascend(likelihood.evaluate, first, rule, _MAX_STEPS)[0]
