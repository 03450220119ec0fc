"""What the data say about the curves' coefficients: the linear equations g = A theta.

After Mogstad, Santos and Torgovitsky (2018). theta holds the untreated arm's coefficients, then
the treated arm's. Each equation is a mean of s y, for a function s of the treatment, the
covariates and the instruments; the functions are orthonormal.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from mtereg.arrays import FloatArray
from mtereg.marginal.bounds.solvers.curves import Curves
from mtereg.marginal.bounds.solvers.data import ByRow, Data, End, Groups
from mtereg.marginal.bounds.solvers.influence import Part
from mtereg.marginal.targets.weights import Threshold
from mtereg.numerics.blocks import row_blocks
from mtereg.propensity.stage import SCORE_MARGIN

_COLLINEAR = 1e-12


@dataclass(frozen=True, eq=False)
class Equations:
    """g, A, and what the error of g - A theta is made of.

    Attributes:
        slopes: The derivative of A in the first stage's coefficients (the last axis).
        cushion: Added to the covariance, so that a small cell whose outcomes happen to be equal
            does not pass for exact. It is of the order of one further row in each cell.
        sampled: Whether A has sampling error of its own, whose pieces follow those of g.
    """

    values: FloatArray
    matrix: FloatArray
    slopes: FloatArray
    cushion: FloatArray
    sampled: bool

    def errors(self, coefficients: FloatArray) -> FloatArray:
        """The map from the errors of its own part and the first stage's to that of g - A theta."""
        identity = np.eye(len(self.values))
        own = [np.kron(identity, -coefficients)] if self.sampled else []
        return np.hstack([identity, *own, -coefficients @ self.slopes])


def conditional_means(
    data: Data, curves: Curves, added: ByRow | None = None
) -> tuple[Equations, Part]:
    """E[Y | d, x, z] = r' theta, where r averages the terms over the row's own side of its score.

    The functions s span r and any `added` columns in each arm, so no information is lost.
    """
    groups, width = data.arms, curves.width
    mass, totals = groups.sums(data.shares), groups.sums(data.shares * data.outcome)
    treatment = data.sample.columns.treatment[groups.rows]
    size = width + (0 if added is None else added(slice(1)).shape[1])
    features = np.empty((len(mass), size))
    members = [np.flatnonzero(treatment == arm) for arm in (0, 1)]
    grams = np.zeros((2, size, size))
    slopes = np.zeros((2, size, 2, width, len(data.stage.coefficients)))
    for arm, own in enumerate(members):
        for block in (own[span] for span in row_blocks(len(own), size)):
            rows = groups.rows[block]
            low, high = ends = _side(data, arm, rows, SCORE_MARGIN)
            covariates, lengths = data.covariates(rows), (high.points - low.points)[:, None]
            means = curves.integral(low.points, high.points) / lengths
            terms = curves.terms(means, covariates)
            features[block] = terms = terms if added is None else np.hstack([terms, added(rows)])
            weighted = terms * mass[block, None]
            grams[arm] += weighted.T @ terms
            slopes[arm, :, arm] += curves.slopes(weighted / lengths, ends, covariates, means)
    maps = [_orthonormal(gram) for gram in grams]
    both = linalg.block_diag(*maps)
    table = np.empty((len(mass), both.shape[1]))
    for span in row_blocks(len(mass), size):
        treated = treatment[span, None]
        table[span] = np.hstack([features[span] * (1 - treated), features[span] * treated]) @ both
    values = totals @ table
    residuals = data.outcome - (table @ values)[groups.codes]
    equations = Equations(
        values,
        both.T @ linalg.block_diag(*grams[:, :, :width]),
        np.tensordot(both, slopes.reshape(2 * size, 2 * width, -1), (0, 0)),
        _cushion(data, groups, table) * (data.shares @ residuals**2),
        sampled=False,
    )

    def functions(rows: Any) -> FloatArray:
        return table[groups.codes[rows]]

    part = Part(
        lambda rows: functions(rows) * residuals[rows, None], functions, np.eye(len(values))
    )
    return equations, part


def chosen_moments(data: Data, curves: Curves, terms: FloatArray) -> tuple[Equations, Part]:
    """E[s Y] = E[s(0) times the integral above the score + s(1) times the one below].

    `terms` holds the user's functions at each row: without the treatment, then with it.
    """
    treatment = data.sample.columns.treatment
    groups = data.groups([treatment, *terms[0].T, *terms[1].T])
    mass = groups.sums(data.shares)
    table = terms[treatment[groups.rows].astype(int), groups.rows]
    units = 1 / np.sqrt(mass @ table**2)
    table *= units
    basis = _orthonormal((table.T * mass) @ table)
    table, basis = table @ basis, units[:, None] * basis
    count, width = basis.shape[1], curves.width

    def by_row(rows: Any) -> FloatArray:
        covariates, sides = data.covariates(rows), (_side(data, arm, rows) for arm in (0, 1))
        loads = [curves.terms(curves.integral(a.points, b.points), covariates) for a, b in sides]
        products = np.einsum("ank,anj->nkaj", terms[:, rows] @ basis, np.array(loads))
        return products.reshape(len(covariates), -1)

    matrix = np.zeros(count * 2 * width)
    slopes = np.zeros((count, 2, width, len(data.stage.coefficients)))
    for span in row_blocks(len(mass), len(matrix)):
        rows = groups.rows[span]
        matrix += mass[span] @ by_row(rows)
        for arm in (0, 1):
            weights = terms[arm, rows] @ basis * mass[span, None]
            slopes[:, arm] += curves.slopes(weights, _side(data, arm, rows), data.covariates(rows))
    values = groups.sums(data.shares * data.outcome) @ table
    spread = groups.spread(lambda rows: by_row(rows) - matrix)

    def scores(rows: Any) -> FloatArray:
        products = table[groups.codes[rows]] * data.outcome[rows, None]
        return np.hstack([products - values, spread(rows)])

    cushion = _cushion(data, groups, table) * (1 - values @ values)
    slopes = slopes.reshape(count, 2 * width, -1)
    return Equations(values, matrix.reshape(count, -1), slopes, cushion, True), Part(scores)


def _side(data: Data, arm: int, rows: Any, least: float = 0.0) -> tuple[End, End]:
    """The resistances of an arm, below the score if treated, over at least this length."""
    points, moves = data.end(Threshold(), rows)
    if arm:
        return End(np.zeros(len(points))), End(np.maximum(points, least), moves)
    return End(np.minimum(points, 1 - least), moves), End(np.ones(len(points)))


def _orthonormal(gram: FloatArray) -> FloatArray:
    values, vectors = np.linalg.eigh(gram)
    kept = values > _COLLINEAR * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept])


def _cushion(data: Data, groups: Groups, table: FloatArray) -> FloatArray:
    weights = groups.sums(data.shares**3) * np.einsum("ij,ij->i", table, table)
    spans = row_blocks(len(table), table.shape[1])
    return np.sum([(table[span].T * weights[span]) @ table[span] for span in spans], axis=0)
