"""Checks that the series and its ridge do not bias the effects, which no standard error shows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.errors import IdentificationWarning, InferenceWarning, MteregWarning
from mtereg.report.numbers import format_number
from mtereg.unconditional.functionals import Statistics
from mtereg.unconditional.problem import Problem, Solution
from mtereg.unconditional.series import fit_series

_SIGNIFICANT = 2.5  # standard errors of a change; several statistics are tested at once
_NEGLIGIBLE = 0.02  # a change, as a share of the effect
_SHRINKAGE = 0.1


def omitted_curvature(
    problem: Problem, solution: Solution, statistics: Statistics
) -> Iterator[MteregWarning]:
    """Warn if the covariates' index would move an effect significantly, and by over its error.

    Both estimates are mean(r R) for an outcome column R, each with its own representer r. Given
    the regressors, their difference has the influence (r_rich - r) e, where e is the richer
    series' residual (Hausman 1978).
    """
    # Under a heavy ridge the two would differ by their shrinkage.
    if problem.basis.index is not None or any(ridge_shrinkage(problem, solution)):
        return
    richer = problem.with_index()
    if richer.basis.width == problem.basis.width:
        return
    sample = replace(solution.sample, basis=richer.basis)
    plain, rich = solution.series.policy(), fit_series(sample, richer.penalty).policy()
    extra = richer.basis.width - problem.basis.width
    representer = np.pad(plain.representer, (0, extra))
    representers = np.column_stack([representer, rich.representer - representer])

    def influence(rows: slice) -> FloatArray:
        regressors = sample.regressors(rows, richer.basis.width).T
        residuals = sample.outcomes.rows(rows).T - rich.regression.coefficients.T @ regressors
        products = (representers.T @ regressors)[:, None] * residuals
        return products.reshape(-1, regressors.shape[1]).T

    error, noise = np.sqrt(np.diag(problem.sampling.covariance(influence))).reshape(2, -1)
    change = np.abs(rich.values - plain.values)
    limit = np.max([error, _SIGNIFICANT * noise, _NEGLIGIBLE * np.abs(plain.values)], axis=0)
    moved = np.flatnonzero((error > 0) & (change > limit))
    if moved.size:
        worst = moved[np.argmax(change[moved] / error[moved])]
        before, after = (c.values[worst] / sample.outcomes.scale[worst] for c in (plain, rich))
        yield IdentificationWarning(
            "The series seems too stiff in the covariates, which biases the effects: with "
            f"covariate_index=True, the effect on {statistics.columns[worst]} moves from "
            f"{format_number(before)} to {format_number(after)}, more than sampling error "
            "explains. Pass covariate_index=True, or False to keep the paper's series."
        )


def ridge_shrinkage(problem: Problem, solution: Solution) -> Iterator[MteregWarning]:
    """Warn if the ridge takes much from an effect that is the same for everyone.

    Such an effect is proportional to that on the outcome P, which is one without a ridge.
    """
    if not problem.ridge:
        return
    basis = problem.basis
    score = np.zeros(basis.width)
    score[basis.covariates.width] = basis.spread
    lost = solution.series.policy().representer @ problem.penalty @ score
    if lost > _SHRINKAGE:
        yield InferenceWarning(
            f"ridge={problem.ridge:g} would pull a constant effect {lost:.0%} of the way to zero, "
            "and the intervals do not allow for that bias. Use a smaller ridge."
        )
