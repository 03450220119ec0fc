"""Least squares on the estimated score: local IV and the separate approach."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.errors import DataWarning, IdentificationError, MteregWarning
from mtereg.marginal.solvers.sample import Rows, Sample
from mtereg.marginal.solvers.solution import Influence, Readout, Solution
from mtereg.marginal.solvers.terms import Terms
from mtereg.numerics.linalg import inverse, singular_columns
from mtereg.propensity.given import GivenStage
from mtereg.propensity.index import IndexStage


class NormalEquations(NamedTuple):
    """Means of r r', r Y and, if asked for, r R' (D - P), where R = dr / dP.

    `active` leaves out common covariates that are collinear on the rows with any weight, as
    the fixed effect of a cluster that a bootstrap draw lacks is.
    """

    gram: FloatArray
    cross: FloatArray
    correction: FloatArray
    active: IntArray
    notes: tuple[MteregWarning, ...]

    def invert(self, matrix: FloatArray) -> FloatArray:
        """The inverse over the active columns, and zero elsewhere."""
        block, result = np.ix_(self.active, self.active), np.zeros_like(matrix)
        result[block] = inverse(matrix[block])
        return result


def normal_equations(sample: Sample, terms: Terms, correct: bool = False) -> NormalEquations:
    """Accumulate the cross-products, and check that they identify the parameters."""
    level, width = sample.columns.n_level, terms.width
    rest = width - level
    products = np.zeros((width, rest * (1 + correct) + 1))
    for rows in sample.blocks():
        right = np.empty((products.shape[1], len(rows.scores)))
        values = terms.values(rows, rows.treatment, right[:rest])
        if correct:
            terms.slopes(rows, rows.treatment, rows.surprise, right[rest:-1])
        right[-1] = rows.outcome
        if rows.weight is not None:
            values = values.copy()
            right *= rows.weight
        products[:level] += rows.part.cross(right).T[:level]
        products[level:] += values @ right.T
    products /= sample.sampling.nobs
    gram, correction = np.empty((width, width)), np.zeros((width, width))
    gram[:level, :level] = sample.cross_products[0][:level, :level]
    gram[:, level:] = products[:, :rest]
    gram[level:, :level] = products[:level, :rest].T
    if correct:
        correction[:, level:] = products[:, rest:-1]
    idle = singular_columns(gram)
    notes = check_singular(sample, idle, terms.covariate_of, terms.too_flexible)
    active = np.delete(np.arange(width), idle)
    return NormalEquations(gram, products[:, -1], correction, active, notes)


def check_singular(
    sample: Sample,
    positions: list[int],
    covariate_of: Callable[[int], str | None],
    too_flexible: Callable[[Sample], IdentificationError],
) -> tuple[MteregWarning, ...]:
    """Refuse singular regressors, unless they are common covariates, which get a warning."""
    common = range(sample.columns.n_covariates, sample.columns.n_level)
    needed = [covariate_of(position) for position in positions if position not in common]
    if names := list(dict.fromkeys(filter(None, needed))):
        raise IdentificationError(
            f"The effect cannot vary with {', '.join(names[:5])}: among the rows used, too few "
            "differ in it and in treatment or propensity score. Move the term to common=, merge "
            "rare levels, or choose a simpler curve."
        )
    if needed:
        raise too_flexible(sample)
    if not positions:
        return ()
    listing = ", ".join(sample.columns.names[position] for position in positions[:5])
    text = (
        f"{len(positions)} common covariate(s) are collinear on the rows used, so their "
        f"coefficients mean nothing: {listing}. The effects are not affected."
    )
    return (DataWarning(text),)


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

    def influence(self, on_parameters: FloatArray, on_index: FloatArray | None) -> Influence:
        terms, stage = self.terms, self.sample.stage
        jacobian = self._jacobian(stage) if isinstance(stage, IndexStage) else None
        on_moments = on_parameters @ self.bread

        def evaluate(rows: Rows) -> tuple[FloatArray, FloatArray]:
            values = terms.values(rows, rows.treatment)
            residual = rows.outcome - terms.dot(rows, values, self.parameters)
            moments = terms.times(rows, values, rows.masked(residual))
            if jacobian is not None:
                moments += rows.through_index(jacobian)
            elif not isinstance(stage, GivenStage):
                moments += self._nonparametric_term(rows)
            passed = on_moments @ moments
            return moments, passed if on_index is None else passed + rows.through_index(on_index)

        return Influence(self.bread, evaluate)

    def _jacobian(self, stage: IndexStage) -> FloatArray:
        terms, level = self.terms, self.sample.columns.n_level
        total = np.zeros((terms.width, len(stage.coefficients)))
        for rows in self.sample.blocks():
            values, density = terms.values(rows, rows.treatment), rows.weighted(rows.density)
            residual = rows.outcome - terms.dot(rows, values, self.parameters)
            slope = terms.mean_slope(rows, rows.treatment, self.parameters)
            change = terms.times(rows, values, -slope * density)
            change[level:] += terms.slopes(rows, rows.treatment, residual * density)
            total += rows.index_cross(change)
        return total / self.sample.sampling.nobs

    def _nonparametric_term(self, rows: Rows) -> FloatArray:
        terms, total = self.terms, np.zeros((self.terms.width, len(rows.scores)))
        for arm, chance in ((0.0, 1 - rows.scores), (1.0, rows.scores)):
            treatment = np.full(len(chance), arm)
            factor = chance * terms.mean_slope(rows, treatment, self.parameters) * rows.surprise
            total -= terms.times(rows, terms.values(rows, treatment), rows.masked(factor))
        return total
