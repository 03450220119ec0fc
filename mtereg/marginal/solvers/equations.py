"""The normal equations of the outcome's regression on the estimated score."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.errors import DataWarning, IdentificationError, MteregWarning
from mtereg.marginal.solvers.leave_out import CarriedCorrection, RowMoments
from mtereg.marginal.solvers.sample import Sample
from mtereg.marginal.solvers.solution import Solution, Solver, Specification
from mtereg.marginal.solvers.terms import ArmTerms, PooledTerms, Terms
from mtereg.numerics.factors import Projection
from mtereg.numerics.linalg import inverse, singular_columns
from mtereg.numerics.products import inner, products
from mtereg.words import listing

# Numerical tolerances, as shares of a regressor's mean square.
_COLLINEAR = 1e-11
_WITHIN = 1e-9  # looser, as absorbed effects are solved by iteration


class NormalEquations(NamedTuple):
    """Means of r r', r Y and, if asked for, r R' (D - P), where R = dr / dP.

    `bias_correction` is what leaving out adds to them, beyond scaling them.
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
    bias_correction: FloatArray | None

    def invert(self, matrix: FloatArray) -> FloatArray:
        """The inverse over the active columns, and zero elsewhere."""
        block, result = np.ix_(self.active, self.active), np.zeros_like(matrix)
        result[block] = inverse(matrix[block])
        return result


@dataclass(frozen=True, eq=False, kw_only=True)
class LeastSquaresSolution(Solution):
    """A solution with the terms and the normal equations behind it."""

    terms: Terms
    equations: NormalEquations


class LeastSquares(Solver):
    """A solver of the normal equations of the outcome on `terms`.

    Attributes:
        orthogonal: Whether its moments are corrected for errors in the score.
    """

    orthogonal: ClassVar[bool] = False

    def __init__(self, terms: Terms) -> None:
        self.terms, self.maps = terms, terms.maps
        self._carried: CarriedCorrection | None = None

    @classmethod
    def pooled(cls, sample: Sample, specification: Specification) -> Self:
        """The solver of E[Y | x, P], as in local IV."""
        return cls(PooledTerms(sample, specification.shape, specification.interact))

    @classmethod
    def by_arm(cls, sample: Sample, specification: Specification) -> Self:
        """The solver of E[Y | x, P, D], as in the separate approach."""
        return cls(ArmTerms(sample, specification.shape, specification.interact))

    def equations(self, sample: Sample) -> NormalEquations:
        return _normal_equations(sample, self.terms, self.orthogonal, self._carried)

    def near(self, solution: Solution) -> Self:
        assert isinstance(solution, LeastSquaresSolution)
        sample, total = solution.sample, solution.equations.bias_correction
        if sample.leave_out is None or total is None:
            return self
        scale = float(sample.leave_out.variance_inflation.mean())
        moments = _corrections_by_row(solution, scale, self.orthogonal)
        other = copy.copy(self)
        other._carried = CarriedCorrection.of(scale, total, sample.sampling, moments)
        return other


def _normal_equations(
    sample: Sample, terms: Terms, orthogonal: bool, carried: CarriedCorrection | None
) -> NormalEquations:
    """Accumulate the cross-products, and check that they identify the parameters."""
    (sums, effects), width = _sums(sample, terms, orthogonal), terms.width
    columns = sample.columns
    collinear = singular_columns(sums[:, :width], _WITHIN if columns.absorbed else _COLLINEAR)
    absorbed = [j for j in collinear if j < columns.n_controls and columns.absorbed]
    rest = [j for j in collinear if j not in absorbed]
    notes = check_singular(sample, rest, terms.covariate_of, terms.too_flexible)
    notes += absorbed_notes([columns.names[j] for j in absorbed])
    # Under fixed effects the means stay the full sample's: the folds' would leak Y's levels.
    varying, correction = _less_means if columns.absorbed else np.asarray, None
    if carried is not None:
        sums = sums - varying(sums) + carried.applied(varying(sums), sample.sampling)
    elif sample.leave_out is not None:
        own = varying(sums)
        total = sum(
            c * (own if s is sample else varying(_sums(s, terms, orthogonal)[0]))
            for c, s in sample.replicates(pairs=True)
        )
        sums = sums - own + total
        correction = total - own * sample.leave_out.variance_inflation.mean()
    gram, cross, active = sums[:, :width], sums[:, -1], np.delete(np.arange(width), collinear)
    return NormalEquations(gram, cross, sums[:, width:-1], active, notes, effects, correction)


def _corrections_by_row(
    solution: LeastSquaresSolution, scale: float, orthogonal: bool
) -> Iterator[RowMoments]:
    """What leaving out adds to each row's moments, which its cluster's deletion is to take away."""
    sample, terms, parameters = solution.sample, solution.terms, solution.parameters
    for coefficient, part in sample.replicates(pairs=True):
        coefficient -= scale * (part is sample)
        effects = _sums(part, terms, orthogonal)[1] if sample.columns.absorbed else None
        for rows in part.blocks():
            values = np.vstack([np.asarray(terms.regressors(rows)), rows.outcome])
            if effects is not None:
                values -= sample.columns.fixed_effect_matrix.dot(effects, rows.span)
            residual = values[-1] - parameters @ values[:-1]
            if orthogonal:
                residual -= (
                    terms.fitted_slope(rows, rows.treatment, parameters) * rows.treatment_residual
                )
            yield rows.span, rows.weighted(values[:-1] * (coefficient * residual))


def _sums(sample: Sample, terms: Terms, orthogonal: bool) -> tuple[FloatArray, FloatArray | None]:
    """The Gram matrix, the correction and the products with Y side by side, and any effects."""
    level, width, nobs = sample.columns.n_controls, terms.width, sample.sampling.nobs
    rest, absorbs = width - level, bool(sample.columns.absorbed)
    # The products without Y serve every outcome.
    known: list[FloatArray] = sample.shared_by_outcomes((terms.signature, orthogonal), list)
    totals, sums = np.zeros((width, rest * (1 + orthogonal))), np.zeros((width, 2 * width + 1))
    whole = np.empty((width + 1, nobs * absorbs))
    for rows in sample.blocks():
        functions, outcome = terms.functions(rows, rows.treatment), rows.weighted(rows.outcome)
        factors = [(outcome, level), *terms.widths(functions * outcome)]
        sums[:, -1] += np.concatenate([rows.part.cross(*factor) for factor in factors]) / nobs
        if known and not absorbs:
            continue
        factors, regressors = (
            terms.widths(rows.weighted(functions)),
            terms.expand(rows, None, functions),
        )
        if orthogonal:
            residual = rows.weighted(rows.treatment_residual)
            factors += terms.widths(terms.slopes(rows, rows.treatment) * residual)
        totals += inner(regressors, products(rows.part, factors))
        if absorbs:
            whole[:-1, rows.span], whole[-1, rows.span] = rows.weighted(regressors), outcome
    known[:] = known or [totals / nobs]
    sums[:level, :level] = sample.gram()[:level, :level]
    sums[:, level:width] = known[0][:, :rest]
    sums[level:, :level] = known[0][:level, :rest].T
    if orthogonal:
        sums[:, width + level : -1] = known[0][:, rest:]
    return sums, _absorb(sample, sums, whole) if absorbs else None


def _less_means(sums: FloatArray) -> FloatArray:
    """The cross-products about the means."""
    return sums - np.outer(sums[0, : len(sums)], sums[0]) / sums[0, 0]


def _absorb(sample: Sample, sums: FloatArray, weighted: FloatArray) -> FloatArray:
    """Take from the sums what varies between the fixed effects, and return those."""
    matrix, places = sample.columns.fixed_effect_matrix, [*range(len(sums)), -1]
    totals, plain = matrix.cross(weighted), sums[:, places]
    norms = np.sqrt(np.vecdot(weighted, weighted))
    effects = Projection(matrix, sample.weight_vector()).solve(totals, norms)
    within = plain - effects[:-1] @ totals.T / matrix.nobs
    constant = np.flatnonzero(np.diag(within) <= _WITHIN * np.diag(plain))
    within[constant], within[:, constant] = 0, 0
    sums[:, places] = within + np.outer(plain[0, :-1], plain[0]) / plain[0, 0]
    return effects


def absorbed_notes(names: list[str]) -> tuple[MteregWarning, ...]:
    """A warning for any covariates that the fixed effects absorb in the outcome's level."""
    if not names:
        return ()
    text = (
        f"The fixed effects absorb {listing(names, 4)}, whose coefficient in the level of the "
        "outcome then means nothing. The effects are right."
    )
    return (DataWarning(text, code="collinear-controls"),)


def check_singular(
    sample: Sample,
    positions: list[int],
    covariate_of: Callable[[int], str | None],
    too_flexible: Callable[[Sample], IdentificationError],
) -> tuple[MteregWarning, ...]:
    """Refuse singular regressors, unless they are common covariates, which get a warning."""
    common = range(sample.columns.n_covariates, sample.columns.n_controls)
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
    return (DataWarning(text, code="collinear-controls"),)
