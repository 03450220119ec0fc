"""The switching regression with jointly normal errors, by maximum likelihood.

D = 1 if V < W'a, and Y(d) = x'b_d + U_d, with V standard normal, sd(U_d) = sigma_d and
corr(U_d, V) = rho_d. Then MTE(x, u) = x'(b_1 - b_0) + (sigma_1 rho_1 - sigma_0 rho_0) qnorm(u)
(Bjorklund and Moffitt, 1987).
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mtereg.arrays import FloatArray
from mtereg.errors import ConvergenceError, ConvergenceWarning, MteregWarning
from mtereg.marginal.solvers.likelihood import SwitchingLikelihood
from mtereg.marginal.solvers.regression import Regression
from mtereg.marginal.solvers.sample import Rows, Sample
from mtereg.marginal.solvers.shapes import Normal
from mtereg.marginal.solvers.solution import (
    Coefficient,
    Influence,
    Solution,
    Solver,
    Specification,
    arm_coefficients,
    parametric_maps,
)
from mtereg.marginal.solvers.terms import ArmTerms
from mtereg.numerics.linalg import symmetric_pseudo_inverse
from mtereg.numerics.links import normal_pdf
from mtereg.numerics.newton import Maximum, maximise
from mtereg.numerics.products import Variables
from mtereg.propensity.index import IndexStage

_MAX_STEPS = 100  # a regular likelihood needs under ten
_CONVERGED = 1e-8  # Newton decrement of the summed log-likelihood
_NEAR = 1e-2  # from the full fit, a step after this decrement is the last: a tenth of an error
_NEWTON_STEPS = 5  # after which a deletion starts afresh
_NEAR_BOUNDARY = 0.99  # a correlation so near 1 that the normal approximation fails
_LARGEST_START = 0.9  # Heckman's two-step correlation can exceed 1


class MaximumLikelihood(Solver):
    """Parameters: a, b_0 (with common ones), b_1 - b_0, then sigma rho, sigma and rho by arm."""

    restorable = False

    def __init__(self, sample: Sample, specification: Specification) -> None:
        columns, stage = sample.columns, sample.stage.parametric
        self._two_step = Regression(ArmTerms(sample, Normal(), interact=False))
        sizes = [len(stage.coefficients), columns.n_controls, columns.n_covariates, 2, 2, 2]
        index, level, gain, slope, sigma, rho = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        untreated, effect = np.stack([level, 0 * level]), np.stack([gain, 0 * gain])
        untreated[1, 0], effect[1, 0] = slope[0], slope[1] - slope[0]
        named = arm_coefficients(columns, Normal(), untreated, effect, interact=False)
        errors = {"sigma0": sigma[0], "sigma1": sigma[1], "rho0": rho[0], "rho1": rho[1]}
        named |= {name: Coefficient(weights) for name, weights in errors.items()}
        self.maps = parametric_maps(named, Normal(), effect, untreated, index)
        self._near: LikelihoodSolution | None = None

    def near(self, solution: Solution) -> "MaximumLikelihood":
        assert isinstance(solution, LikelihoodSolution)
        solver = copy(self)
        solver._near = solution
        return solver

    def solve(self, sample: Sample) -> "LikelihoodSolution":
        stage, found, notes = sample.stage.parametric, None, tuple[MteregWarning, ...]()
        if self._near is not None:
            likelihood = SwitchingLikelihood(sample, self._near.likelihood.unit)
            found = _from_nearby(likelihood, self._near.point)
        if found is None:
            likelihood, start, notes = self._start(sample, stage)
            found = _by_trust_region(likelihood, start)
        point, information, _, steps, decrement = found
        parameters, jacobian = likelihood.natural(point)
        correlations = parameters[-2:]
        if decrement > _CONVERGED:
            raise ConvergenceError(
                f"The likelihood did not converge in {steps} steps (correlations "
                f"{correlations[0]:.3f} and {correlations[1]:.3f}). The errors may be far from "
                'normal. method="separate", shape="normal" fits the same curve with fewer '
                "assumptions."
            )
        if np.abs(correlations).max() > _NEAR_BOUNDARY:
            text = (
                "An estimated correlation is all but 1 or -1, where the standard errors fail. "
                'Compare method="separate", shape="normal".'
            )
            notes += (ConvergenceWarning(text, code="extreme-correlation"),)
        size = len(stage.coefficients)
        inverse, _ = symmetric_pseudo_inverse(information)
        stage = stage.model.at(point[:size], inverse[:size, :size], stage.notes)
        total = likelihood.total(point)
        report = f"{total:,.2f}; converged in {steps} steps (Newton decrement {decrement:.0e})"
        return LikelihoodSolution(
            sample=replace(sample, stage=stage),
            parameters=parameters,
            effect=self.maps.effect @ parameters,
            facts=(("Log-likelihood", report),),
            details={"log_likelihood": total, "iterations": steps, "newton_decrement": decrement},
            notes=notes,
            likelihood=likelihood,
            point=point,
            bread=jacobian @ inverse,
        )

    def _start(
        self, sample: Sample, stage: IndexStage
    ) -> tuple[SwitchingLikelihood, FloatArray, tuple[MteregWarning, ...]]:
        """Heckman's (1979) two-step estimates, which are consistent."""
        fit, maps = self._two_step.solve(sample), self._two_step.maps
        assert maps.untreated is not None
        untreated, terms = maps.untreated @ fit.parameters, self._two_step.terms
        slopes = untreated[1, 0] + np.array([0, fit.effect[1, 0]])
        sums = np.zeros((3, 2))
        for rows in sample.blocks():
            residual = rows.outcome - fit.parameters @ terms.regressors(rows)
            index = special.ndtri(rows.scores)
            mills = normal_pdf(index) / (rows.scores - 1 + rows.treatment)
            values = np.stack([np.ones(len(index)), residual**2, mills * (mills + index)])
            sums += rows.weighted(values) @ np.stack([1 - rows.treatment, rows.treatment]).T
        sigma = np.sqrt((sums[1] + slopes**2 * sums[2]) / sums[0])
        if sigma.min() <= 1e-8 * sigma.max():
            raise ConvergenceError(
                "The outcome has no error variance in one arm, so the likelihood has no maximum. "
                'Use method="separate".'
            )
        rho = np.clip(slopes / sigma, -_LARGEST_START, _LARGEST_START)
        unit = float(np.sqrt(sums[1].sum() / sums[0].sum()))
        means = np.r_[untreated[0], fit.effect[0]] / unit
        start = np.r_[stage.coefficients, means, np.log(sigma / unit), np.arctanh(rho)]
        return SwitchingLikelihood(sample, unit), start, fit.notes


def _by_trust_region(likelihood: SwitchingLikelihood, start: FloatArray) -> Maximum:
    """The maximum from any start. Its decrement is the summed log-likelihood's, or infinite."""
    from scipy.optimize import minimize

    with np.errstate(over="ignore", invalid="ignore"):
        found = minimize(
            lambda point: -likelihood.derivatives(point)[0],
            start,
            jac=lambda point: -likelihood.derivatives(point)[1],
            hess=lambda point: likelihood.derivatives(point)[2],
            method="trust-exact",
            options={"gtol": 1e-7, "maxiter": _MAX_STEPS},
        )
    # The trust region stops where the likelihood's rounding hides its gains; Newton's last
    # step needs only the gradient.
    _, gradient, information = likelihood.derivatives(found.x)
    point = found.x + symmetric_pseudo_inverse(information)[0] @ gradient
    _, gradient, information = likelihood.derivatives(point)
    inverse, rank = symmetric_pseudo_inverse(information)
    decrement = float(gradient @ inverse @ gradient) * likelihood.nobs
    if not (np.abs(gradient).max() < 1e-5 and np.isfinite(decrement)):
        decrement = np.inf
    return Maximum(point, information, rank, found.nit + 1, decrement)


def _from_nearby(likelihood: SwitchingLikelihood, start: FloatArray) -> Maximum | None:
    """The maximum by a few Newton steps from a point close to it, if they reach one."""
    found = maximise(likelihood.derivatives, start, _NEAR / likelihood.nobs, _NEWTON_STEPS)
    return found._replace(decrement=0.0) if found and found.rank == len(start) else None


@dataclass(frozen=True, eq=False, kw_only=True)
class LikelihoodSolution(Solution):
    """The errors are the sandwich of the scores, which allows for weights and clusters."""

    likelihood: SwitchingLikelihood
    point: FloatArray
    bread: FloatArray

    def influence(self, on_parameters: FloatArray) -> Influence:
        on_moments = on_parameters @ self.bread

        def evaluate(rows: Rows) -> tuple[Variables, FloatArray]:
            moments = rows.masked(self.likelihood.scores(rows, self.point) * rows.residual_scale)
            return moments, on_moments @ moments

        return Influence(self.bread, evaluate)
