"""Least squares on the estimated score: local IV and the separate approach."""

from dataclasses import dataclass

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.marginal.solvers.equations import normal_equations
from mtereg.marginal.solvers.sample import Rows, Sample
from mtereg.marginal.solvers.solution import Influence, LinearMoments, Readout, Solution
from mtereg.marginal.solvers.terms import Terms
from mtereg.propensity.given import GivenStage
from mtereg.propensity.index import IndexStage


@dataclass(frozen=True, eq=False)
class Regression:
    """Least squares of the outcome on `terms`."""

    terms: Terms

    @property
    def readout(self) -> Readout:
        return self.terms.readout

    def solve(self, sample: Sample) -> "RegressionSolution":
        equations = normal_equations(sample, self.terms)
        bread = equations.invert(equations.gram)
        parameters = bread @ equations.cross
        return RegressionSolution(
            sample=sample,
            parameters=parameters,
            effect=self.readout.effect @ parameters,
            notes=equations.notes,
            terms=self.terms,
            bread=bread,
            fixed=equations.effects,
            means=equations.gram[0] / equations.gram[0, 0],
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionSolution(Solution):
    """The moments are r (Y - r'g), plus what the first stage passes on to them.

    With a linear index that is the usual two-step term (Newey and McFadden, 1994, section 6).
    With a nonparametric first stage it is E[d moment / dP | x, z] (D - P) (Newey, 1994).
    Ready scores count as known.
    """

    terms: Terms
    bread: FloatArray
    fixed: FloatArray | None
    means: FloatArray

    def influence(self, on_parameters: FloatArray, on_index: FloatArray | None) -> Influence:
        terms, stage = self.terms, self.sample.stage
        jacobian = self._jacobian(stage) if isinstance(stage, IndexStage) else None
        on_moments = on_parameters @ self.bread

        def evaluate(rows: Rows) -> tuple[FloatArray, FloatArray]:
            values = terms.values(rows, rows.treatment)
            residual = rows.outcome - terms.dot(rows, values, self.parameters)
            plan = self.sample.leave_out
            gain = 1.0 if plan is None else plan.gain[rows.span]
            if self.fixed is None:
                moments = terms.times(rows, values, rows.masked(residual))
            else:
                within, own = self._within(rows, values, residual)
                own *= gain**1.5  # the root undoes the residual's own shrinkage
                moments = rows.masked(within * own + np.outer(self.means, residual))
            if jacobian is not None:
                moments += rows.through_index(jacobian) * gain
            elif not isinstance(stage, GivenStage):
                moments += self._nonparametric_term(rows)
            passed = on_moments @ moments
            return moments, passed if on_index is None else passed + rows.through_index(on_index)

        return Influence(self.bread, evaluate)

    def moments(self) -> LinearMoments:
        def instruments(rows: Rows, treatment: FloatArray) -> FloatArray:
            values = self.terms.values(rows, treatment)
            if self.fixed is None:
                return np.vstack([rows.level, values])
            return self._within(rows, values, rows.outcome)[0] + self.means[:, None]

        return LinearMoments(self.bread, instruments, self.terms.mean_slope)

    def _jacobian(self, stage: IndexStage) -> FloatArray:
        terms, level = self.terms, self.sample.columns.n_level
        total = np.zeros((terms.width, len(stage.coefficients)))
        for rows in self.sample.blocks():
            values, density = terms.values(rows, rows.treatment), rows.weighted(rows.density)
            residual: FloatArray = rows.outcome - terms.dot(rows, values, self.parameters)
            slope = terms.mean_slope(rows, rows.treatment, self.parameters)
            change: FloatArray
            if self.fixed is None:
                change = terms.times(rows, values, -slope * density)
            else:
                within, residual = self._within(rows, values, residual)
                change = (within + self.means[:, None]) * (-slope * density)
            change[level:] += terms.slopes(rows, rows.treatment, residual * density)
            total += rows.index_cross(change)
        return total / self.sample.sampling.nobs

    def _within(
        self, rows: Rows, values: FloatArray, residual: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """r and the residual, less their fixed effects."""
        assert self.fixed is not None
        effects = self.sample.columns.effects.dot(self.fixed, rows.span)
        within = np.vstack([rows.level, values]) - effects[:-1]
        return within, residual - effects[-1] + self.parameters @ effects[:-1]

    def _nonparametric_term(self, rows: Rows) -> FloatArray:
        terms, total = self.terms, np.zeros((self.terms.width, len(rows.scores)))
        for arm, chance in ((0.0, 1 - rows.scores), (1.0, rows.scores)):
            treatment = np.full(len(chance), arm)
            factor = chance * terms.mean_slope(rows, treatment, self.parameters) * rows.surprise
            total -= terms.times(rows, terms.values(rows, treatment), rows.masked(factor))
        return total
