"""Least squares and linear programs under the restrictions, with SciPy's solvers."""

import numpy as np
from scipy import linalg, optimize

from mtereg.arrays import FloatArray
from mtereg.errors import ConvergenceError
from mtereg.marginal.bounds.solvers.restrictions import WorkingSet

# Numerical tolerances and limits.
_RIDGE = 1e-4  # of each proximal step of `best_fit`
_SETTLED = 1e-10  # a violation, or a change in the fitted values, that counts as none
_MAX_STEPS = 40
_MAX_ROUNDS = 500  # of adding violated restrictions, far more than simulated fits need
_NULL = 1e-9  # a singular value that counts as zero, as a share of the largest
_IDENTIFIED = 1e-6  # a target with a smaller share in the null space is a point
_BOX = 1e4  # times the widest limit: coefficients that reach it are unbounded
ADVICE = "Use narrower ranges, a lower degree, fewer knots or fewer covariates."
_NOT_CONVERGED = f"The restricted least squares did not converge. {ADVICE}"


def least_squares(
    matrix: FloatArray, values: FloatArray, working: WorkingSet, centre: FloatArray, ridge: float
) -> tuple[FloatArray, FloatArray]:
    """Minimise |values - matrix b|^2 + |ridge (b - centre)|^2 under the restrictions.

    Returns b and the rows of the restrictions that bind.
    """
    size = len(centre)
    stacked = np.zeros((len(values) + size, size + 1))
    stacked[:-size, :-1], stacked[:-size, -1] = matrix, values - matrix @ centre
    np.fill_diagonal(stacked[-size:], ridge)
    factor = np.triu(linalg.lapack.dgeqrf(stacked)[0][:size])
    inverse = linalg.lapack.dtrtri(factor[:, :-1])[0]
    free = centre + inverse @ factor[:, -1]
    # A search solves many programs that are much alike, so each starts from the restrictions that
    # bound the last, and takes in others as they are violated.
    tried, length = working.binding.copy(), 0.0
    for _ in range(_MAX_ROUNDS):
        rows, found = working.matrix[tried], free
        excess, binds = rows @ free - working.limits[tried], np.zeros(len(tried), dtype=bool)
        if excess.max(initial=0) > _SETTLED:
            step, multipliers = _least_distance(rows @ inverse, excess, length)
            found, binds[tried], length = (
                free - inverse @ step,
                multipliers > 0,
                float(np.linalg.norm(step)),
            )
        failing = ~tried & (working.matrix @ found - working.limits > _SETTLED)
        if not (working.add_violated(found) or failing.any()):
            binding = working.matrix[binds]
            working.settle(binds)
            return found, binding
        tried = np.r_[tried | failing, np.ones(len(working.limits) - len(tried), dtype=bool)]
    raise ConvergenceError(_NOT_CONVERGED)


def _least_distance(
    rows: FloatArray, excess: FloatArray, guess: float
) -> tuple[FloatArray, FloatArray]:
    """The shortest z with rows z >= excess, and its multipliers (Lawson and Hanson, 1974).

    `guess` is a length that z is known to reach.
    """
    system = np.vstack([rows.T, excess]) / np.linalg.norm(rows, axis=1)
    unit_vector, unit = np.zeros(len(system)), max(guess, system[-1].max())
    unit_vector[-1], length = 1, 1.0
    for _ in range(5):
        # The reduction is accurate when z has about unit length.
        system[-1] /= unit
        length *= unit
        try:
            multipliers = optimize.nnls(system, unit_vector, maxiter=30 * sum(system.shape))[0]
        except RuntimeError:  # it can cycle among restrictions that are nearly the same
            solved = optimize.lsq_linear(system, unit_vector, (0, np.inf), "bvls")
            multipliers = solved.x * (solved.active_mask == 0)  # at zero, rounding error remains
        residual = system @ multipliers - unit_vector
        if (gap := float(np.linalg.norm(residual))) > 1e-2:
            return -length * residual[:-1] / residual[-1], multipliers
        unit = 1 / max(gap, 1e-6)
    raise ConvergenceError(_NOT_CONVERGED)


def best_fit(matrix: FloatArray, values: FloatArray, working: WorkingSet) -> FloatArray:
    """Coefficients that obey the restrictions and come nearest to solving the equations."""
    found = np.linalg.lstsq(matrix, values, rcond=_NULL)[0]
    if (working.matrix @ found <= working.limits).all() and not working.add_violated(found):
        return found
    found = np.zeros(len(found))
    for _ in range(_MAX_STEPS):
        previous, found = found, least_squares(matrix, values, working, found, _RIDGE)[0]
        if np.abs(matrix @ (found - previous)).max() < _SETTLED:
            break
    return found


def extremes(
    gradients: list[FloatArray], matrix: FloatArray, fitted: FloatArray, working: WorkingSet
) -> FloatArray:
    """For each gradient c, the least and the greatest c' b among admissible b with the same fit.

    An end whose linear program fails is NaN.
    """
    fixed, bounds = linalg.orth(matrix.T, rcond=_NULL).T, []
    for gradient in gradients:
        value, direction = float(gradient @ fitted), gradient - fixed @ gradient @ fixed
        size, down, up = float(np.linalg.norm(direction)), 0.0, 0.0
        if size > _IDENTIFIED * np.linalg.norm(gradient):
            down, up = (_maximum(s * direction / size, fitted, fixed, working) for s in (-1, 1))
        bounds.append((value - size * down, value + size * up))
    return np.array(bounds)


def _maximum(
    direction: FloatArray, fitted: FloatArray, fixed: FloatArray, working: WorkingSet
) -> float:
    """The greatest direction' z such that `fixed` z = 0 and `fitted` + z obeys the restrictions.

    In these coordinates the restrictions are sparse, as they would not be in the null space's.
    """
    if not len(working.limits):
        return np.inf
    # Without a box, the program would end before the covariates that bound it were found.
    box = _BOX * np.abs(working.limits).max(initial=1)
    for _ in range(_MAX_ROUNDS):
        rows, slack = working.matrix, (working.limits - working.matrix @ fitted).clip(0)
        program = -direction, rows, slack, fixed, np.zeros(len(fixed)), (-box, box)
        for method, presolve in (("highs", False), ("highs", True), ("highs-ipm", False)):
            options = {"presolve": presolve, "maxiter": 100 * sum(rows.shape)}
            found = optimize.linprog(*program, method=method, options=options)
            if found.success:
                break
        else:
            break
        if not working.add_violated(fitted + found.x):
            hits_box = np.abs(found.lower.marginals + found.upper.marginals).max() > _IDENTIFIED
            return np.inf if hits_box else max(-found.fun, 0.0)
    return np.nan
