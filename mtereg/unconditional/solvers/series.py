"""Series regressions of the transformed outcomes, and the effects that are linear in them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mtereg.arrays import FloatArray, IntArray
from mtereg.inference.sampling import Sampling
from mtereg.numerics.blocks import row_blocks
from mtereg.numerics.linalg import inverse, singular_columns
from mtereg.unconditional.solvers.basis import Rows, ScoreBasis
from mtereg.unconditional.solvers.outcomes import TransformedOutcomes
from mtereg.unconditional.solvers.take_up import TakeUp

# Numerical tolerances for the share of a term that those before it leave unexplained.
_SINGULAR = 1e-11
# Powers of S and T can all but repeat one another, and keeping such a term would let rounding
# decide about the next.
_REPEATED = 1e-7


class Sums(NamedTuple):
    """Weighted sums over some rows: all that the regressions need.

    Attributes:
        gram: Of the regressors' products.
        cross: Of the regressors times the outcome columns.
        policy: Of B times `TakeUp.entrant_weights`, and times `TakeUp.index_change`.
    """

    gram: FloatArray
    cross: FloatArray
    policy: FloatArray

    def minus(self, other: "Sums", share: float) -> "Sums":
        """These sums without a share of those of some of their rows."""
        return Sums(*(whole - share * part for whole, part in zip(self, other, strict=True)))


@dataclass(frozen=True, eq=False)
class SeriesSample:
    """The rows as the regressions see them."""

    sampling: Sampling
    take_up: TakeUp
    basis: ScoreBasis
    outcomes: TransformedOutcomes

    def row_blocks(self, count: int | None = None) -> Iterator[slice]:
        """Slices that cover all the rows, or so many."""
        return row_blocks(count or self.sampling.nobs, 4 * (self.basis.width + self.outcomes.width))

    def regressors(self, rows: Rows, count: int) -> FloatArray:
        """`count` columns: B, which pools the arms, or [B, (D - 1/2) B], which fits each apart."""
        stage, width, by_arm = self.take_up.stage, self.basis.width, self.basis.by_arm
        scores = stage.scores[rows]
        values = np.empty((len(scores), count), order="F")
        self.basis.fill(rows, scores, stage.index[rows], values[:, :width])
        if count > width:
            arm = stage.model.treatment[rows, None] - 0.5
            chosen = values[:, :width] if len(by_arm) == width else values[:, by_arm]
            np.multiply(chosen, arm, out=values[:, width:])
        return values

    def weighted(self, rows: Rows, values: FloatArray) -> FloatArray:
        """Some rows' values times their sampling weights."""
        weights = self.sampling.weights
        return values if weights is None else values * weights[rows, None]

    def sums(self, blocks: Iterable[Rows]) -> Sums:
        """One pass over some blocks of rows."""
        width, by_arm = self.basis.width, self.basis.by_arm
        count = width + len(by_arm)
        gram, cross = np.zeros((count, count)), np.zeros((count, self.outcomes.width))
        moved = np.zeros((2, width))
        for rows in blocks:
            regressors = self.regressors(rows, count)
            weighted = self.weighted(rows, regressors)
            gram[:width] += weighted[:, :width].T @ regressors
            cross += weighted.T @ self.outcomes.rows(rows)
            moved += self.take_up.policy_weights(rows) @ weighted[:, :width]
        gram[width:, :width] = gram[:width, width:].T
        gram[width:, width:] = gram[np.ix_(by_arm, by_arm)] / 4  # (D - 1/2)^2 = 1/4
        return Sums(gram, cross, moved)


@dataclass(frozen=True, eq=False)
class Regression:
    """Least squares of every outcome column on the leading regressors.

    Attributes:
        bread: The inverse of the penalised mean cross-product.
        coefficients: A column per outcome.
        mean_moments: The mean of regressor times residual, which a ridge leaves non-zero.
        derivatives: Those of the regressors, as in `ScoreBasis.derivatives`.
        dependent: Regressors left out because those before them explain them in full.
    """

    bread: FloatArray
    coefficients: FloatArray
    mean_moments: FloatArray
    derivatives: FloatArray
    dependent: IntArray


@dataclass(frozen=True, eq=False)
class Contrast:
    """One linear function of a regression's coefficients, for every outcome column.

    Attributes:
        regression: The regression.
        values: The estimates.
        representer: The coefficients of r, for which the estimates are mean(r * outcome).
        effects: For an average of row-level effects, their coefficients on B. A second matrix
            has any part that comes through V or U, which `TakeUp.index_change` weights.
        marginal: Whether that average is over the marginal entrants, not over everybody.
        normalised: Whether to divide by the estimate for the treatment, the last column.
    """

    regression: Regression
    values: FloatArray
    representer: FloatArray
    effects: FloatArray | None = None
    marginal: bool = False
    normalised: bool = False


@dataclass(frozen=True, eq=False)
class SeriesFit:
    """E[outcome | P, X] and E[outcome | D, P, X], each solved when it is first needed.

    Attributes:
        basis: B.
        sums: Those of the rows.
        penalty: The ridge's quadratic form in the coefficients of B.
        normalised: Whether policy effects are per unit of the take-up that the series finds.
        whole: For part of a sample, the whole one's fit, whose regressors it keeps.
    """

    basis: ScoreBasis
    sums: Sums
    penalty: FloatArray
    normalised: bool
    whole: "SeriesFit | None" = None

    @cached_property
    def pooled(self) -> Regression:
        """The regression on B."""
        whole = self.whole.pooled if self.whole else None
        return self._regress(self.penalty, self.basis.derivatives, whole)

    @cached_property
    def by_arm(self) -> Regression:
        """The regression on [B, (D - 1/2) B]."""
        own = np.ix_(self.basis.by_arm, self.basis.by_arm)
        # This is the average of the two arms' penalties.
        penalty = linalg.block_diag(self.penalty, self.penalty[own] / 4)
        derivatives = np.array([linalg.block_diag(d, d[own]) for d in self.basis.derivatives])
        return self._regress(penalty, derivatives, self.whole.by_arm if self.whole else None)

    def policy(self) -> Contrast:
        """The marginal entrants' mean of dE[outcome | P, X]/dP: the paper's T2 / T1."""
        derivatives = self.basis.derivatives[: 2 if self.basis.uses_index else 1]
        return self._average(self.pooled, derivatives, marginal=True, normalised=self.normalised)

    def apparent(self, marginal: bool) -> Contrast:
        """The mean gap between the arms given (P, X), over everybody or over the entrants."""
        width = self.basis.width
        to_gaps = np.hstack([np.zeros((width, width)), np.eye(width)[:, self.basis.by_arm]])
        return self._average(self.by_arm, to_gaps[None], marginal, normalised=False)

    def coefficient(self, row: FloatArray) -> Contrast:
        """A fixed combination of the pooled coefficients."""
        return Contrast(self.pooled, row @ self.pooled.coefficients, self.pooled.bread @ row)

    def _average(
        self, regression: Regression, to_effects: FloatArray, marginal: bool, normalised: bool
    ) -> Contrast:
        """The mean of row-level effects, whose coefficients on B are `to_effects` @ the fit's."""
        totals = self.sums.policy if marginal else self.sums.gram[:1, : self.basis.width]
        row = np.einsum("jb,jbk->k", totals[: len(to_effects)] / totals[0, 0], to_effects)
        coefficients = regression.coefficients
        values, effects = row @ coefficients, to_effects @ coefficients
        return Contrast(regression, values, regression.bread @ row, effects, marginal, normalised)

    def _regress(
        self, penalty: FloatArray, derivatives: FloatArray, whole: Regression | None
    ) -> Regression:
        count, total = len(penalty), self.sums.gram[0, 0]
        penalised = self.sums.gram[:count, :count] / total + penalty
        tolerance = _REPEATED if self.basis.uses_index else _SINGULAR
        dependent = (
            whole.dependent if whole else np.array(singular_columns(penalised, tolerance), int)
        )
        kept = np.ix_(*2 * [np.delete(np.arange(count), dependent)])
        bread = np.zeros_like(penalised)
        bread[kept] = inverse(penalised[kept])
        coefficients = bread @ self.sums.cross[:count] / total
        return Regression(bread, coefficients, penalty @ coefficients, derivatives, dependent)
