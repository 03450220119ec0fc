"""The terms of one group's two outcome regressions."""

from typing import Literal, TypeAlias

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.numerics.splines import BSplines

Basis: TypeAlias = Literal["anchored", "paper"]

_DEGREE = 2  # the paper's "order 3"


class GroupTerms:
    """r0 = [(1 - p) x, b0(p)] and r1 = [p x, b1(p)], for quadratic B-splines b on 0 to 1.

    Within the group, E[(1 - D) Y | x, p] = r0'theta0 and E[D Y | x, p] = r1'theta1. The model
    makes the first zero at p = 1 and the second zero at p = 0, so the anchored basis leaves the
    last B-spline out of b0 and the first out of b1. The paper's leaves the first out of both.

    Each method returns an array of shape (2 arms, rows, terms), the untreated arm first.
    """

    def __init__(self, knots: FloatArray, basis: Basis) -> None:
        self.knots = knots
        self.spline_width = len(knots) + _DEGREE
        self._splines = BSplines(_DEGREE, knots)
        self._untreated = slice(0, -1) if basis == "anchored" else slice(1, None)

    def values(self, covariates: FloatArray, scores: FloatArray) -> FloatArray:
        """The terms; `covariates` includes the constant."""
        column, splines = scores[:, None], self._splines.value(scores)
        return self._join((1 - column) * covariates, column * covariates, splines)

    def slopes(self, covariates: FloatArray, scores: FloatArray) -> FloatArray:
        """Their derivatives in p. Times theta they give -m0(x, p) and m1(x, p)."""
        return self._join(-covariates, covariates, self._splines.derivative(scores))

    def integrals(self, covariates: FloatArray) -> FloatArray:
        """The slopes integrated from 0 to 1."""
        change = np.diff(self._splines.value(np.array([0.0, 1.0])))
        return self._join(-covariates, covariates, change)

    def _join(self, untreated: FloatArray, treated: FloatArray, splines: FloatArray) -> FloatArray:
        width = treated.shape[1]
        terms = np.empty((2, width + self.spline_width, len(treated))).transpose(0, 2, 1)
        terms[0, :, :width], terms[0, :, width:] = untreated, splines[self._untreated].T
        terms[1, :, :width], terms[1, :, width:] = treated, splines[1:].T
        return terms
