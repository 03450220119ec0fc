"""What is linear in the second stage's coefficients: curves, conditional effects and tests."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray
from mtereg.groups.averages import label
from mtereg.groups.equations import Equation
from mtereg.groups.splines import GroupTerms
from mtereg.groups.support import Support
from mtereg.inference.estimates import Estimates, WaldTest

# Weights on the two arms' terms. The slope of the untreated arm's regression is -m0.
_EFFECT, _TREATED, _UNTREATED = (1.0, 1.0), (0.0, 1.0), (-1.0, 0.0)
_SLIVER = 0.1


@dataclass(frozen=True, eq=False)
class Curves:
    """The groups' curves. `covariates` below is one row of the user's covariate columns.

    Attributes:
        terms: Each group's regression terms.
        outcome: The covariates.
        series: The coefficients, in the order arms, groups, terms.
    """

    terms: tuple[GroupTerms, ...]
    outcome: Equation
    series: Estimates

    @property
    def groups(self) -> pd.Index:
        return pd.Index(list(range(1, len(self.terms) + 1)), name="group")

    def mte(self, covariates: FloatArray, points: FloatArray) -> Estimates:
        """MTE_j(x, u), by group and u."""
        index = pd.MultiIndex.from_product([self.groups, points], names=["group", "u"])
        rows = [self._slopes(j, covariates, points) for j in range(len(self.terms))]
        return self.series.linear(np.vstack(rows), index)

    def responses(self, covariates: FloatArray, points: FloatArray) -> Estimates:
        """E[Y(d) | x, group j, u], by group, response and u."""
        arms = {"Y0": _UNTREATED, "Y1": _TREATED}
        index = pd.MultiIndex.from_product(
            [self.groups, list(arms), points], names=["group", "response", "u"]
        )
        rows = [
            self._slopes(j, covariates, points, arm)
            for j in range(len(self.terms))
            for arm in arms.values()
        ]
        return self.series.linear(np.vstack(rows), index)

    def cate(self, covariates: FloatArray) -> Estimates:
        """The integral of each group's MTE over u."""
        row = self._encode(covariates)
        rows = [row @ self._mean_outcome(j, _EFFECT) for j in range(len(self.terms))]
        return self.series.linear(np.vstack(rows), self.groups)

    def predict(self, covariates: FloatArray) -> FloatArray:
        """The same for many rows of covariates, without errors."""
        slopes = [self._mean_outcome(j, _EFFECT) @ self.series.values for j in self.groups - 1]
        return self.outcome.regressors.encode(covariates) @ np.transpose(slopes)

    def coefficients(self, treatment: str) -> Estimates:
        """Those of E[Y(0) | x, group] and of the group's CATE, in the user's columns.

        The splines overlap the constant, so their integral is counted with it.
        """
        regressors, terms = self.outcome.regressors, self.outcome.terms
        names = [*terms, treatment, *(f"{treatment}:{term}" for term in terms[1:])]
        rows = [
            regressors.transform[regressors.kept] @ self._mean_outcome(j, arms)
            for j in range(len(self.terms))
            for arms in (_UNTREATED, _EFFECT)
        ]
        index = pd.MultiIndex.from_product([self.groups, names], names=["group", "term"])
        return self.series.linear(np.vstack(rows), index)

    def equality_tests(self, covariates: FloatArray, supports: Sequence[Support]) -> list[WaldTest]:
        """That the groups share one MTE curve: at these covariates, and at all covariates.

        The groups have different knots, so their splines could not coincide everywhere even if
        the true curves did. They are compared at as many points as a curve has parameters,
        spread evenly over the scores that all groups cover.
        """
        low, high = max(s.low for s in supports), min(s.high for s in supports)
        ends = (low, high) if high - low > _SLIVER else (0.0, 1.0)
        points = np.linspace(*ends, self.terms[0].spline_width + 2)[1:-1]
        curves = np.array([self._slopes(j, covariates, points) for j in range(len(self.terms))])
        tests = [self._zero("Equal MTE curves", curves[1:] - curves[0])]
        if self.outcome.regressors.width > 1:
            slopes = [self._mean_outcome(j, _EFFECT)[1:] for j in range(len(self.terms))]
            both = np.concatenate([curves, np.array(slopes)], axis=1)
            tests.append(self._zero("Equal MTE curves at all covariates", both[1:] - both[0]))
        return tests

    def flatness_tests(self) -> list[WaldTest]:
        """That a group's MTE does not vary with u; it is linear between the knots."""
        tests, anywhere = [], np.zeros(len(self.outcome.names))
        for j, terms in enumerate(self.terms):
            corners = self._slopes(j, anywhere, np.concatenate([[0.0], terms.knots, [1.0]]))
            tests.append(self._zero(label("Flat MTE", j + 1), corners[1:] - corners[0]))
        return tests

    def _zero(self, hypothesis: str, rows: FloatArray) -> WaldTest:
        rows = rows.reshape(-1, rows.shape[-1])
        return self.series.linear(rows, pd.RangeIndex(len(rows))).wald(hypothesis)

    def _encode(self, covariates: FloatArray) -> FloatArray:
        return self.outcome.regressors.encode(covariates.reshape(1, len(self.outcome.names)))

    def _slopes(
        self, j: int, covariates: FloatArray, points: FloatArray, arms: Sequence[float] = _EFFECT
    ) -> FloatArray:
        rows = np.repeat(self._encode(covariates), len(points), axis=0)
        return self._loadings(j, self.terms[j].slopes(rows, points), arms)

    def _mean_outcome(self, j: int, arms: Sequence[float]) -> FloatArray:
        """A row for each of the inner coefficients of a curve's integral over u."""
        width = self.outcome.regressors.width
        integrals = self.terms[j].integrals(np.eye(width))
        integrals[:, 1:, width:] = 0
        return self._loadings(j, integrals, arms)

    def _loadings(self, j: int, terms: FloatArray, arms: Sequence[float]) -> FloatArray:
        """One group's terms, placed among all the coefficients."""
        _, count, width = terms.shape
        loadings = np.zeros((count, 2, len(self.terms), width))
        loadings[:, :, j] = terms.transpose(1, 0, 2) * np.array(arms)[:, None]
        return loadings.reshape(count, 2 * len(self.terms) * width)
