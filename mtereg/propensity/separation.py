"""Separation: rows whose treatment the first-stage columns predict perfectly."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mtereg.arrays import BoolArray, FloatArray, IntArray
from mtereg.numerics.binary import BinaryFit
from mtereg.numerics.counts import count_of
from mtereg.numerics.linalg import symmetric_pseudo_inverse
from mtereg.numerics.regressors import Regressors
from mtereg.numerics.spans import RowSpan

# Newton's method stops with the index of a separated row beyond this, under either link.
_DIVERGED = 4.0
_NEARLY_ALL = 0.95  # the separated share above which a fit may be refused; a convention
_FEW_LEFT = 100  # the other rows that it then needs; likewise


@dataclass(frozen=True, eq=False)
class Separation:
    """Where a probit or logit separates: in the limit of its maximum, the scores are 0 or 1.

    The other rows' scores are then those of a fit on them alone.

    Attributes:
        rows: Which rows of the sample are separated.
        span: The span of the other rows' regressors. Any row outside it is separated.
        direction: Coefficients whose index has the sign of a separated row's treatment.
    """

    rows: BoolArray
    span: RowSpan
    direction: FloatArray

    @classmethod
    def found(
        cls, regressors: Regressors, treatment: FloatArray, weights: FloatArray, fit: BinaryFit
    ) -> "Separation":
        """From a fit that separated. Rows without weight count if they lie outside the span."""
        assert fit.separation is not None
        sign = 2 * treatment - 1
        moves = sign * regressors.dot(fit.separation) * (weights > 0)
        far = (moves > 1e-3 * moves.max()) | (sign * regressors.dot(fit.coefficients) > _DIVERGED)
        span = RowSpan.of(regressors, ~far & (weights > 0))
        return cls(span.outside(regressors), span, fit.coefficients)

    @classmethod
    def by_levels(cls, regressors: Regressors, treatment: FloatArray) -> "Separation | None":
        """Without a fit: the rows, if any, of the factors' levels that have one treatment only."""
        untreated, treated = (RowSpan.of(regressors, treatment == arm) for arm in (0, 1))
        rows = untreated.outside(regressors) | treated.outside(regressors)
        if rows.all() or not rows.any():
            return None
        bread = symmetric_pseudo_inverse(regressors.gram(rows * 1.0))[0]
        direction = bread @ regressors.cross((2 * treatment - 1) * rows)
        return cls(rows, RowSpan.of(regressors, ~rows), direction)

    def is_nearly_all(
        self,
        regressors: Regressors,
        treatment: FloatArray,
        weights: FloatArray,
        counts: IntArray | None,
    ) -> bool:
        """Whether hardly any rows are left. An offer to a small share of the people is fine."""
        rows = self.rows & (weights > 0)
        separated, used = count_of(rows, counts), count_of(weights > 0, counts)
        if separated <= _NEARLY_ALL * used:
            return False
        if np.ptp(treatment[rows]):
            return True
        return bool(used - separated < _FEW_LEFT) and not any(
            (offered != self.rows).all() for *_, offered in _offers(regressors, treatment, counts)
        )

    def fix_scores(self, regressors: FloatArray, scores: FloatArray) -> BoolArray:
        """Set the scores of new rows that are separated to 0 or 1, and say which they are."""
        separated = self.span.excludes(regressors)
        scores[separated] = regressors[separated] @ self.direction > 0
        return separated


def offer_fault(regressors: Regressors, names: Sequence[str], treatment: FloatArray) -> str | None:
    """Where an offer leaves the first stage too little to estimate, the cause and the cure."""
    for j, value, offered in _offers(regressors, treatment):
        if not np.ptp(treatment[offered]):
            return (
                f"The treatment is decided by {names[j]} in every row, so the first stage has "
                "nothing to estimate. If that is an offer with full compliance, nobody selects "
                "into treatment, and a regression of the outcome on the treatment gives the "
                "average effect. A column built from the treatment cannot be a covariate or an "
                "instrument."
            )
        if (count := int(offered.sum())) < min(_FEW_LEFT, len(offered) / 5):
            return (
                f"{'Everybody' if treatment[~offered][0] else 'Nobody'} is treated outside the "
                f"{count:,} rows where {names[j]} is {value:g}, and those are too few to estimate "
                "how take-up varies with the other terms. Use fewer covariates."
            )
    return None


def _offers(
    regressors: Regressors, treatment: FloatArray, counts: IntArray | None = None
) -> Iterator[tuple[int, float, BoolArray]]:
    """The two-valued columns whose usual value fixes the treatment: place, other value, rows."""
    columns = (block[:, j] for block in regressors.blocks for j in range(block.shape[1]))
    for j, column in enumerate(columns):
        low, high = column == column.min(), column == column.max()
        rare = high if count_of(low, counts) > count_of(high, counts) else low
        if (low ^ high).all() and not np.ptp(treatment[~rare]):
            yield j, float(column[rare][0]), rare
