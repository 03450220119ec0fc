"""The efficient estimator of Patel, DiTraglia and Burgess (2026)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.marginal.solvers.equations import LeastSquares, LeastSquaresSolution, NormalEquations
from mtereg.marginal.solvers.sample import Rows, Sample
from mtereg.marginal.solvers.solution import Influence, Specification
from mtereg.numerics.products import Variables

# The least eigenvalue of Omega^-1 (Omega + Gamma), which tends to one. In simulations the exact
# solution's errors grow as one over its square, and so are about doubled here.
_STABLE = 2 / 3
_ONE_STEP = ("Curve", "From the one-step coefficients, as the exact solution is unstable")


class Efficient(LeastSquares):
    """Solves mean of r (Y - r'g - R'g (D - P)) = 0, where R = dr / dP.

    The moment's derivative in the score has mean zero, so errors in the first stage have no
    first-order effect. Targets use one Newton step on it from least squares (the paper's
    Table 1), and the coefficients and the curve its exact solution (Proposition 1).

    That solution inverts Omega + Gamma, the means of r r' and r R' (D - P). Gamma tends to zero,
    but its noise can all but cancel Omega where the scores vary little. The coefficients and the
    curve then take the one step too.

    Attributes:
        exact: Whether the exact solution is stable on the full sample. Resamples follow it.
    """

    orthogonal = True
    exact: bool
    _whole: tuple[Sample, NormalEquations]

    @classmethod
    def pooled(cls, sample: Sample, specification: Specification) -> Self:
        solver = super().pooled(sample, specification)
        equations = solver.equations(sample)
        block = np.ix_(equations.active, equations.active)
        ratio = (equations.invert(equations.gram) @ equations.correction)[block]
        solver.exact = bool(1 + np.linalg.eigvals(ratio).real.min() >= _STABLE)
        solver._whole = sample, equations
        return solver

    def solve(self, sample: Sample) -> "EfficientSolution":
        whole, equations = self._whole
        if sample is not whole:
            equations = self.equations(sample)
        bread = plain_bread = equations.invert(equations.gram)
        if self.exact:
            bread = equations.invert(equations.gram + equations.correction)
        plain = plain_bread @ equations.cross
        one_step = plain - plain_bread @ (equations.correction @ plain)
        return EfficientSolution(
            sample=sample,
            parameters=bread @ equations.cross if self.exact else one_step,
            facts=() if self.exact else (_ONE_STEP,),
            effect=self.maps.effect @ one_step,
            pilot=self.maps.effect @ plain,
            notes=equations.notes,
            terms=self.terms,
            equations=equations,
            plain=plain,
            plain_bread=plain_bread,
            bread=bread,
            exact=self.exact,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class EfficientSolution(LeastSquaresSolution):
    """Each estimate's influence is evaluated where it was: one steps at least squares (`plain`)."""

    plain: FloatArray
    plain_bread: FloatArray
    bread: FloatArray
    exact: bool

    def influence(self, on_parameters: FloatArray) -> Influence:
        terms, both = self.terms, np.stack([self.plain, self.parameters])
        maps = np.vstack([both, on_parameters @ self.plain_bread])

        def evaluate(rows: Rows) -> tuple[Variables, FloatArray]:
            moments = terms.regressors(rows)
            fitted, target_influence = np.split(maps @ moments, [len(both)])
            fitted += terms.fitted_slope(rows, rows.treatment, both) * rows.treatment_residual
            plain, exact = rows.masked((rows.outcome - fitted) * rows.residual_scale)
            moments *= exact if self.exact else plain
            target_influence *= plain
            return moments, target_influence

        return Influence(self.bread, evaluate)
