"""Newton's method with a ridge penalty that the data choose.

Coefficients come in groups, such as the covariates' interactions with the dose. One that stands
out from the noise is left free. The others share their group's prior variance, found by
empirical Bayes (MacKay's iteration), so a group that holds only noise is all but removed.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from mtereg.arrays import FloatArray, IntArray

FREE = -1  # the group of coefficients that are not shrunk

_WEAK = 0.1  # a prior precision for every coefficient, which keeps separated fits finite
# MacKay's iterations, and the largest penalty as a multiple of a coefficient's information.
_QUICK, _THOROUGH = (5, 10.0), (25, 100.0)
_TUNING_STEPS, _MAX_STEPS = 2, 30
_CLOSE = 1.0  # a Newton step, in squared standard errors, that needs no successor

# The log-likelihood at some coefficients, its gradient, and minus its Hessian.
Likelihood: TypeAlias = Callable[[FloatArray], tuple[float, FloatArray, FloatArray]]


def shrunk_maximum(
    likelihood: Likelihood,
    groups: IntArray,
    start: FloatArray,
    quadratic: bool = False,
    thorough: bool = False,
) -> FloatArray:
    """Maximise the penalised likelihood; a `quadratic` one takes a single step.

    A `thorough` choice of the penalty is slower, and leaves less of a large group's noise.
    """
    coefficients = start
    value, gradient, information = likelihood(coefficients)
    for number in range(_MAX_STEPS):
        if number < _TUNING_STEPS:
            penalty = choose_penalty(
                information, gradient + information @ coefficients, groups, thorough
            )
        slope = gradient - penalty * coefficients
        step = np.linalg.solve(information + np.diag(penalty), slope)
        if quadratic or step @ slope < _CLOSE:
            return coefficients + step
        objective = value - penalty @ coefficients**2 / 2
        for _ in range(30):
            trial = coefficients + step
            value, gradient, information = likelihood(trial)
            if value - penalty @ trial**2 / 2 >= objective:
                break
            step /= 2
        coefficients = trial
    return coefficients


def choose_penalty(
    information: FloatArray, score: FloatArray, groups: IntArray, thorough: bool
) -> FloatArray:
    """Prior precisions, given a log-likelihood of score'b - b'information b / 2."""
    penalty = np.full(len(groups), _WEAK)
    covariance = np.linalg.inv(information + np.diag(penalty))
    statistics = (covariance @ score) ** 2 / np.diag(covariance)
    threshold = 2 + 2 * np.log(max(int(np.count_nonzero(groups != FREE)), 1))
    shrunk = np.flatnonzero((groups != FREE) & (statistics < threshold))
    if not shrunk.size:
        return penalty
    codes = np.unique(groups[shrunk], return_inverse=True)[1]
    typical = np.bincount(codes, np.diag(information)[shrunk]) / np.bincount(codes) + _WEAK
    precision = typical / 2
    rounds, strongest = _THOROUGH if thorough else _QUICK
    for _ in range(rounds):
        penalty[shrunk] = precision[codes]
        covariance = np.linalg.inv(information + np.diag(penalty))
        determined = np.bincount(codes, (1 - penalty * np.diag(covariance))[shrunk])
        squares = np.bincount(codes, (covariance @ score)[shrunk] ** 2)
        precision = np.clip(determined / (squares + 1e-30), _WEAK, strongest * typical)
    penalty[shrunk] = precision[codes]
    return penalty
