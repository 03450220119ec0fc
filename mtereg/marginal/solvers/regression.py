"""Least squares on the estimated score: local IV and the separate approach."""

from dataclasses import dataclass

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.marginal.solvers.equations import LeastSquares, LeastSquaresSolution
from mtereg.marginal.solvers.sample import Rows, Sample
from mtereg.marginal.solvers.solution import Influence, LinearMoments
from mtereg.numerics.products import Variables


class Regression(LeastSquares):
    """Least squares of the outcome on `terms`."""

    def solve(self, sample: Sample) -> "RegressionSolution":
        equations = self.equations(sample)
        bread = equations.invert(equations.gram)
        parameters = bread @ equations.cross
        return RegressionSolution(
            sample=sample,
            parameters=parameters,
            effect=self.maps.effect @ parameters,
            notes=equations.notes,
            terms=self.terms,
            bread=bread,
            equations=equations,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionSolution(LeastSquaresSolution):
    """The moments are r (Y - r'g), plus what the first stage passes on to them."""

    bread: FloatArray

    def influence(self, on_parameters: FloatArray) -> Influence:
        terms = self.terms
        first_stage = self.sample.first_stage_influence(self._expected_derivative, self._derivative)
        on_moments = on_parameters @ self.bread

        def evaluate(rows: Rows) -> tuple[Variables, FloatArray]:
            moments = terms.regressors(rows)
            residual = rows.outcome - self.parameters @ moments
            leave_out = self.sample.leave_out
            scale = rows.residual_scale
            inflation = scale if leave_out is None else leave_out.variance_inflation[rows.span]
            if self.equations.effects is None:
                moments *= rows.masked(residual * scale)
            else:
                within, own = self._within(rows, moments, residual)
                own *= scale if leave_out is None else inflation**1.5  # its root is the scale
                moments = rows.masked(within * own + np.outer(self._means, residual))
            moments = moments + first_stage(rows) * inflation
            return moments, on_moments @ moments

        return Influence(self.bread, evaluate)

    def moments(self) -> LinearMoments:
        def instruments(rows: Rows, treatment: FloatArray) -> Variables:
            values = self.terms.regressors(rows, treatment)
            if self.equations.effects is None:
                return values
            return self._within(rows, values, rows.outcome)[0] + self._means[:, None]

        return LinearMoments(self.bread, instruments, self.terms.fitted_slope)

    @property
    def _means(self) -> FloatArray:
        """The mean of r, which demeaned regressors get back."""
        return self.equations.gram[0] / self.equations.gram[0, 0]

    def _derivative(self, rows: Rows) -> Variables:
        """That of the moments in the score."""
        terms, treatment = self.terms, rows.treatment
        functions, slopes = terms.functions(rows, treatment), terms.slopes(rows, treatment)
        values = terms.expand(rows, None, functions)
        residual: FloatArray = rows.outcome - self.parameters @ values
        slope = terms.fitted_slope(rows, treatment, self.parameters)
        if self.equations.effects is None:
            return terms.expand(rows, -slope, slopes * residual - functions * slope)
        within, residual = self._within(rows, values, residual)
        own = np.asarray(terms.expand(rows, 0 * slope, slopes * residual))
        return own - (within + self._means[:, None]) * slope

    def _expected_derivative(self, rows: Rows, treatment: FloatArray) -> Variables:
        """Its mean given x, z and the treatment, in which the residual has no part."""
        slope = self.terms.fitted_slope(rows, treatment, self.parameters)
        return self.terms.regressors(rows, treatment) * -slope

    def _within(
        self, rows: Rows, values: Variables, residual: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """r and the residual, less their fixed effects."""
        assert self.equations.effects is not None
        effects = self.sample.columns.fixed_effect_matrix.dot(self.equations.effects, rows.span)
        within = np.asarray(values) - effects[:-1]
        return within, residual - effects[-1] + self.parameters @ effects[:-1]
