"""What is linear in the second stage's coefficients: curves, conditional effects and tests."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray
from mtereg.groups.columns import Equation
from mtereg.groups.solvers.terms import GroupTerms
from mtereg.groups.targets.averages import label
from mtereg.inference.estimates import Estimates
from mtereg.inference.tests import WaldTest
from mtereg.propensity.support import Support

# Weights on the two arms' terms. The slope of the untreated arm's regression is -m0.
_EFFECT, _TREATED, _UNTREATED = (1.0, 1.0), (0.0, 1.0), (-1.0, 0.0)
_SLIVER = 0.1


@dataclass(frozen=True, eq=False)
class Curves:
    """The groups' curves. `covariates` below is one row of the user's covariate columns.

    It is taken as given. None stands for the means, whose sampling error is counted.

    Attributes:
        terms: Each group's regression terms.
        outcome: The covariates.
        joint: The coefficients, in the order arms, groups, terms; then the covariates' means.
    """

    terms: tuple[GroupTerms, ...]
    outcome: Equation
    joint: Estimates

    @property
    def series(self) -> Estimates:
        """The coefficients alone."""
        return self.joint.at(slice(-self.outcome.regressors.width))

    @property
    def groups(self) -> pd.Index:
        return pd.Index(list(range(1, len(self.terms) + 1)), name="group")

    def mte(self, covariates: FloatArray | None, points: FloatArray) -> Estimates:
        """MTE_j(x, u), by group and u."""
        index = pd.MultiIndex.from_product([self.groups, points], names=["group", "u"])
        return self._evaluate(covariates, points, [_EFFECT], index)

    def responses(self, covariates: FloatArray | None, points: FloatArray) -> Estimates:
        """E[Y(d) | x, group j, u], by group, response and u."""
        index = pd.MultiIndex.from_product(
            [self.groups, ["Y0", "Y1"], points], names=["group", "response", "u"]
        )
        return self._evaluate(covariates, points, [_UNTREATED, _TREATED], index)

    def cate(self, covariates: FloatArray | None) -> Estimates:
        """The integral of each group's MTE over u."""
        return self._evaluate(covariates, None, [_EFFECT], self.groups)

    def predict(
        self, covariates: FloatArray, index: pd.Index, u: float | None, level: float
    ) -> pd.DataFrame:
        """That integral, or the MTE at u, for many rows of covariates: by group and row."""
        rows, frames = self.outcome.regressors.encode(covariates), []
        for j in range(len(self.terms)):
            slopes = self.series.linear(self._line(j, _EFFECT, u), pd.RangeIndex(rows.shape[1]))
            frames.append(slopes.predictions(rows, index, level))
        return pd.concat(frames, keys=list(self.groups), names=["group"])

    def coefficients(self) -> Estimates:
        """Those of E[Y(0) | x, group] and of the group's CATE, in the user's columns.

        The splines overlap the constant, so their integral is counted with it.
        """
        regressors, terms = self.outcome.regressors, self.outcome.terms
        names = [f"{part}: {term}" for part in ("Y0", "Y1-Y0") for term in terms]
        rows = [
            regressors.transform[regressors.kept] @ self._line(j, arms)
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
        row = self._encode(covariates)
        curves = np.array([self._slopes(j, row, points) for j in range(len(self.terms))])
        tests = [self._zero("Equal MTE curves", curves[1:] - curves[0])]
        if self.outcome.regressors.width > 1:
            slopes = [self._line(j, _EFFECT)[1:] for j in range(len(self.terms))]
            both = np.concatenate([curves, np.array(slopes)], axis=1)
            tests.append(self._zero("Equal MTE curves at all covariates", both[1:] - both[0]))
        return tests

    def heterogeneity_tests(self) -> list[WaldTest]:
        """That a group's MTE does not vary with x, and not with u; it is linear between knots."""
        tests, anywhere = [], np.eye(1, self.outcome.regressors.width)
        for j, terms in enumerate(self.terms):
            corners = self._slopes(j, anywhere, np.concatenate([[0.0], terms.knots, [1.0]]))
            for name, rows in (
                ("No observed heterogeneity", self._line(j, _EFFECT)[1:]),
                ("No essential heterogeneity", corners[1:] - corners[0]),
            ):
                if len(rows):
                    tests.append(self._zero(label(name, j + 1), rows))
        return tests

    def _evaluate(
        self,
        covariates: FloatArray | None,
        points: FloatArray | None,
        kinds: Sequence[Sequence[float]],
        index: pd.Index,
    ) -> Estimates:
        """Curves at the points, or their integrals, by group and then by weights on the arms."""
        coefficients = self.series.values
        means = self.joint.values[None, len(coefficients) :]
        row = means if covariates is None else self._encode(covariates)
        blocks = []
        for j, arms in product(range(len(self.terms)), kinds):
            line = self._line(j, arms)
            loadings = row @ line if points is None else self._slopes(j, row, points, arms)
            through_means = np.tile((covariates is None) * line @ coefficients, (len(loadings), 1))
            blocks.append(np.hstack([loadings, through_means]))
        gradient = np.vstack(blocks)
        values = gradient[:, : len(coefficients)] @ coefficients
        return replace(self.joint.linear(gradient, index), values=values)

    def _zero(self, hypothesis: str, rows: FloatArray) -> WaldTest:
        rows = rows.reshape(-1, rows.shape[-1])
        return self.series.linear(rows, pd.RangeIndex(len(rows))).wald(hypothesis)

    def _encode(self, covariates: FloatArray) -> FloatArray:
        return self.outcome.regressors.encode(covariates.reshape(1, len(self.outcome.names)))

    def _slopes(
        self, j: int, row: FloatArray, points: FloatArray, arms: Sequence[float] = _EFFECT
    ) -> FloatArray:
        rows = np.repeat(row, len(points), axis=0)
        return self._loadings(j, self.terms[j].slopes(rows, points), arms)

    def _line(self, j: int, arms: Sequence[float], u: float | None = None) -> FloatArray:
        """A row for each inner covariate's coefficient in a curve at u, or in its integral."""
        width, terms = self.outcome.regressors.width, self.terms[j]
        units = np.eye(width)
        values = terms.integrals(units) if u is None else terms.slopes(units, np.full(width, u))
        values[:, 1:, width:] = 0
        return self._loadings(j, values, arms)

    def _loadings(self, j: int, terms: FloatArray, arms: Sequence[float]) -> FloatArray:
        """One group's terms, placed among all the coefficients."""
        _, count, width = terms.shape
        loadings = np.zeros((count, 2, len(self.terms), width))
        loadings[:, :, j] = terms.transpose(1, 0, 2) * np.array(arms)[:, None]
        return loadings.reshape(count, 2 * len(self.terms) * width)
