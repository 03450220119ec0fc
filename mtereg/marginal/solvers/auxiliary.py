"""Regressions that an estimator runs before its own, and what their errors pass on to it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import special

from mtereg.arrays import BoolArray, FloatArray, RowIndex
from mtereg.marginal.solvers.sample import Rows, Sample
from mtereg.numerics.binary import fit_binary
from mtereg.numerics.linalg import symmetric_pseudo_inverse
from mtereg.numerics.links import LOGIT
from mtereg.numerics.products import Variables, mapped_products

Indexes: TypeAlias = Mapping[str, FloatArray]

FIRST = "first stage"
_DIFFERENCE = 1e-6  # the step of central differences, near the cube root of the precision


@dataclass(frozen=True, eq=False)
class _Regression:
    """Solves mean of W times `residual` = 0; `bread` is zero outside the regressors it uses."""

    bread: FloatArray
    residual: Callable[[RowIndex, Indexes], FloatArray]


class AuxiliaryRegressions:
    """A chain of regressions on a sample's leading regressors, each with one index per row.

    A step may use the indexes of those before it. The first is the first stage's index, or its
    score where it has none. Errors follow Newey and McFadden (1994, section 6); the derivatives
    in each index are central differences, row by row.
    """

    def __init__(self, sample: Sample) -> None:
        stage = sample.stage
        self._sample, self._steps = sample, dict[str, _Regression]()
        self.indexes = {FIRST: stage.parametric.index if stage.has_index else stage.scores}

    def at(self, span: RowIndex) -> Indexes:
        """The indexes of some rows."""
        return {name: values[span] for name, values in self.indexes.items()}

    def project(
        self, name: str, response: Callable[[Indexes], FloatArray], among: BoolArray, width: int
    ) -> None:
        """Add the least-squares fit of a function of earlier indexes."""
        regressors, nobs = self._sample.columns.regressors, len(among)
        weights = self._sample.weight_vector() * among
        gram = self._sample.gram(among).copy()
        gram[width:] = gram[:, width:] = 0
        bread, _ = symmetric_pseudo_inverse(gram)
        cross = regressors.cross(weights * response(self.indexes)) / nobs
        self.indexes[name] = regressors.dot(bread @ cross)
        self._steps[name] = _Regression(
            bread, lambda span, at: among[span] * (response(at) - at[name])
        )

    def logit(self, name: str, choice: BoolArray, among: BoolArray) -> None:
        """Add a logit on the covariates. It may separate: probabilities then reach 0 or 1."""
        columns, weights = self._sample.columns, self._sample.weight_vector() * among
        fit = fit_binary(
            columns.regressors,
            choice * 1.0,
            LOGIT,
            weights,
            leading=columns.n_controls,
            size=self._sample.sampling.size,
        )
        self.indexes[name] = columns.regressors.dot(fit.coefficients)
        self._steps[name] = _Regression(
            fit.bread, lambda span, at: among[span] * (choice[span] - special.expit(at[name]))
        )

    def moments(
        self,
        factors: Callable[[Rows], Callable[[Indexes], FloatArray]],
        expand: Callable[[Rows, FloatArray], Variables],
    ) -> Callable[[Rows], Variables]:
        """A block's values of `expand(rows, factors(rows)(indexes))`, plus what steps pass on.

        `expand` is linear, and does the work that grows with the number of covariates.
        """
        sample, names = self._sample, list(self._steps)
        moving = [FIRST, *names] if sample.stage.has_index else names
        direct: dict[str, FloatArray] = {}
        chained: dict[tuple[str, str], FloatArray] = {}
        for rows in sample.blocks():
            at, own = self.at(rows.span), factors(rows)
            for name in moving:
                cross = rows.index_cross if name == FIRST else rows.cross
                up, down = ({**at, name: at[name] + step} for step in (_DIFFERENCE, -_DIFFERENCE))
                scale = rows.weighted(np.ones(len(rows.scores))) / (2 * _DIFFERENCE)
                change = (own(up) - own(down)) * scale
                direct[name] = direct.get(name, 0) + cross(expand(rows, change))
                for later in moving[moving.index(name) + 1 :]:
                    residual = self._steps[later].residual
                    change = (residual(rows.span, up) - residual(rows.span, down)) * scale
                    if change.any():
                        total = chained.get((later, name), 0)
                        chained[later, name] = total + cross(rows.regressors * change)
        jacobians: dict[str, FloatArray] = {}
        for name in reversed(moving):
            onward = (
                jacobians[k] @ slope for (k, source), slope in chained.items() if source == name
            )
            jacobians[name] = sum(onward, direct[name]) / sample.sampling.nobs
            if name != FIRST:
                jacobians[name] = jacobians[name] @ self._steps[name].bread
        first = sample.coefficient_influence(jacobians[FIRST]) if FIRST in jacobians else None

        def evaluate(rows: Rows) -> Variables:
            at = self.at(rows.span)
            values = expand(rows, factors(rows)(at))
            for name, step in self._steps.items():
                values += mapped_products(rows.part, jacobians[name], step.residual(rows.span, at))
            values = rows.masked(values)
            if first is not None:
                values += first(rows)
            return values

        return evaluate
