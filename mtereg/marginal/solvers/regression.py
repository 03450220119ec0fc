"""Least squares on the estimated score: local IV and the separate approach."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.errors import DataWarning, IdentificationError, MteregWarning
from mtereg.marginal.solvers.sample import Rows, Sample
from mtereg.marginal.solvers.solution import Influence, LinearMoments, Readout, Solution
from mtereg.marginal.solvers.terms import Terms
from mtereg.numerics.factors import Projection
from mtereg.numerics.linalg import inverse, singular_columns
from mtereg.propensity.given import GivenStage
from mtereg.propensity.index import IndexStage
from mtereg.words import listing

_COLLINEAR, _WITHIN = 1e-11, 1e-9  # shares of a regressor's mean square


class NormalEquations(NamedTuple):
    """Means of r r', r Y and, if asked for, r R' (D - P), where R = dr / dP.

    `active` leaves out common covariates that are collinear on the rows with any weight, as
    the fixed effect of a cluster that a bootstrap draw lacks is. With absorbed `effects`, those
    of each regressor and of Y, r and Y are taken within them, plus their overall means.
    """

    gram: FloatArray
    cross: FloatArray
    correction: FloatArray
    active: IntArray
    notes: tuple[MteregWarning, ...]
    effects: FloatArray | None

    def invert(self, matrix: FloatArray) -> FloatArray:
        """The inverse over the active columns, and zero elsewhere."""
        block, result = np.ix_(self.active, self.active), np.zeros_like(matrix)
        result[block] = inverse(matrix[block])
        return result


def normal_equations(sample: Sample, terms: Terms, correct: bool = False) -> NormalEquations:
    """Accumulate the cross-products, and check that they identify the parameters."""
    (sums, effects), width, plan = _sums(sample, terms, correct), terms.width, sample.leave_out
    columns = sample.columns
    idle = singular_columns(sums[:, :width], _WITHIN if columns.absorbed else _COLLINEAR)
    absorbed = [j for j in idle if j < columns.n_level and columns.absorbed]
    rest = [j for j in idle if j not in absorbed]
    notes = check_singular(sample, rest, terms.covariate_of, terms.too_flexible)
    if absorbed:
        text = (
            f"The fixed effects absorb {listing([columns.names[j] for j in absorbed], 4)}, whose "
            "coefficient in the level of the outcome then means nothing. The effects are right."
        )
        notes += (DataWarning(text),)
    if plan is not None and sample.sampling.deletion is None:
        # Under fixed effects the means stay the full sample's: the folds' would leak Y's levels.
        varying = _less_means if columns.absorbed else np.asarray
        excess = -varying(sums)
        for c, s in sample.replicates(pairs=True):
            excess += c * varying(sums if s is sample else _sums(s, terms, correct)[0])
        plan.excess.setdefault(terms, excess)
        sums = sums + excess
    elif plan is not None:
        sums = sums + plan.excess[terms]
    active = np.delete(np.arange(width), idle)
    return NormalEquations(sums[:, :width], sums[:, -1], sums[:, width:-1], active, notes, effects)


def _sums(sample: Sample, terms: Terms, correct: bool) -> tuple[FloatArray, FloatArray | None]:
    """The Gram matrix, the correction and the products with Y side by side, and any effects."""
    level, width, nobs = sample.columns.n_level, terms.width, sample.sampling.nobs
    rest = width - level
    products = np.zeros((width, rest * (1 + correct) + 1))
    whole = np.empty((width + 1, nobs if sample.columns.absorbed else 0))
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
        if whole.size:
            whole[:level, rows.span], whole[level:, rows.span] = rows.weighted(rows.level), right
    products /= nobs
    sums = np.zeros((width, 2 * width + 1))
    sums[:level, :level] = sample.cross_products[0][:level, :level]
    sums[:, level:width] = products[:, :rest]
    sums[level:, :level] = products[:level, :rest].T
    if correct:
        sums[:, width + level : -1] = products[:, rest:-1]
    sums[:, -1] = products[:, -1]
    return sums, _absorb(sample, sums, whole) if whole.size else None


def _less_means(sums: FloatArray) -> FloatArray:
    return sums - np.outer(sums[0, : len(sums)], sums[0]) / sums[0, 0]


def _absorb(sample: Sample, sums: FloatArray, weighted: FloatArray) -> FloatArray:
    """Take from the sums what varies between the fixed effects, and return those."""
    matrix, places = sample.columns.effects, [*range(len(sums)), -1]
    totals, plain = matrix.cross(weighted), sums[:, places]
    norms = np.sqrt(np.vecdot(weighted, weighted))
    effects = Projection(matrix, sample.weight_vector()).solve(totals, norms)
    within = plain - effects[:-1] @ totals.T / matrix.nobs
    constant = np.flatnonzero(np.diag(within) <= _WITHIN * np.diag(plain))
    within[constant], within[:, constant] = 0, 0
    sums[:, places] = within + np.outer(plain[0, :-1], plain[0]) / plain[0, 0]
    return effects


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
    named = ", ".join(sample.columns.names[position] for position in positions[:5])
    text = (
        f"{len(positions)} common covariate(s) are collinear on the rows used, so their "
        f"coefficients mean nothing: {named}. The effects are not affected."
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
            if self.fixed is None:
                moments = terms.times(rows, values, rows.masked(residual))
            else:
                within, own = self._within(rows, values, residual)
                if (plan := self.sample.leave_out) is not None:
                    own *= plan.stretch[0][rows.span]
                moments = rows.masked(within * own + np.outer(self.means, residual))
            if jacobian is not None:
                moments += rows.through_index(jacobian)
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
