"""The regressors of the outcome: covariates, and functions of the score times covariates."""

from abc import ABC, abstractmethod

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.errors import IdentificationError
from mtereg.marginal.solvers.sample import Rows, Sample
from mtereg.marginal.solvers.shapes import Shape, arm_means, arm_slopes
from mtereg.marginal.solvers.solution import (
    ParameterMaps,
    arm_coefficients,
    parametric_maps,
    pooled_coefficients,
)
from mtereg.numerics.conditioning import condition
from mtereg.numerics.products import Variables, products

_PILOT_ROWS = 10_000  # enough to centre and scale the functions, which need not be exact


class Terms(ABC):
    """r = (controls, x f_1(P, D), f_2(P, D), ...), with x f_j throughout if `interact`.

    Powers of a score with a narrow range are nearly collinear, so the functions are centred,
    scaled and residualised on those before them; `maps` undoes that.
    """

    cure: str
    maps: ParameterMaps

    def __init__(self, sample: Sample, shape: Shape, interact: bool) -> None:
        self.columns, self.shape, self.interact = sample.columns, shape, interact
        stride = max(sample.sampling.nobs // _PILOT_ROWS, 1)
        for step in sorted({stride, 1}, reverse=True):
            rows = Rows(sample, slice(None, None, step))
            values = self._functions(rows, rows.treatment)
            values = values if rows.kept is None else values[:, rows.kept]
            if values.size and not (found := condition([values.T])).dependent:
                break
        else:
            raise self.too_flexible(sample)
        self._means, self._mix = found.means[:, None], found.transform.T
        count, size, level = len(values), self.columns.n_covariates, self.columns.n_controls
        self._n_varying = count if interact else 1
        self.width = level + self._n_varying * size + count - self._n_varying
        # Entry (j, c) picks the parameter of function j (0 is the constant) times regressor c.
        pick, identity = np.zeros((count + 1, level, self.width)), np.eye(self.width)
        pick[0] = identity[:level]
        narrow = level + self._n_varying * size
        pick[1 : self._n_varying + 1, :size] = identity[level:narrow].reshape(
            self._n_varying, size, -1
        )
        pick[self._n_varying + 1 :, 0] = identity[narrow:]
        undo = np.eye(count + 1)
        undo[0, 1:], undo[1:, 1:] = -found.means @ found.transform, found.transform
        self.maps = self._parameter_maps(np.tensordot(undo, pick, 1))

    @abstractmethod
    def _functions(self, rows: Rows, treatment: FloatArray) -> FloatArray:
        """f(P, D), a row for each function."""

    @abstractmethod
    def _slopes(self, rows: Rows, treatment: FloatArray) -> FloatArray:
        """The derivatives of the functions in the score."""

    @abstractmethod
    def _parameter_maps(self, maps: FloatArray) -> ParameterMaps:
        """Given the map to the coefficient of each function times each regressor."""

    @property
    def signature(self) -> object:
        """A value that is equal for terms with the same regressors on the same rows."""
        return type(self), self.interact, self._means.tobytes(), self._mix.tobytes()

    def functions(self, rows: Rows, treatment: FloatArray) -> FloatArray:
        """The functions, centred and scaled."""
        return self._mix @ (self._functions(rows, treatment) - self._means)

    def slopes(self, rows: Rows, treatment: FloatArray) -> FloatArray:
        """Their derivatives in the score."""
        return self._mix @ self._slopes(rows, treatment)

    def widths(self, functions: FloatArray) -> list[tuple[FloatArray, int]]:
        """Each function, with the number of leading regressors that it multiplies."""
        size = self.columns.n_covariates
        return [(f, size if j < self._n_varying else 1) for j, f in enumerate(functions)]

    def expand(self, rows: Rows, level: FloatArray | None, functions: FloatArray) -> Variables:
        """r, with these functions, and with the controls times `level` unless that is None."""
        return products(rows.part, [(level, self.columns.n_controls), *self.widths(functions)])

    def regressors(self, rows: Rows, treatment: FloatArray | None = None) -> Variables:
        """r, at the rows' own treatment or another. An array may be written to."""
        treatment = rows.treatment if treatment is None else treatment
        return self.expand(rows, None, self.functions(rows, treatment))

    def fitted_slope(self, rows: Rows, treatment: FloatArray, parameters: FloatArray) -> FloatArray:
        """The derivative of the fitted outcome in the score, for one or more rows of parameters."""
        level, size = self.columns.n_controls, self.columns.n_covariates
        narrow = level + self._n_varying * size
        slopes = self.slopes(rows, treatment)
        varying = rows.part.dot(parameters[..., level:narrow].reshape(-1, size))
        varying = varying.reshape(*parameters.shape[:-1], self._n_varying, -1)
        total = np.einsum("...jn,jn->...n", varying, slopes[: self._n_varying])
        total += np.dot(parameters[..., narrow:], slopes[self._n_varying :])
        return total

    def covariate_of(self, position: int) -> str | None:
        """The covariate in the regressor at this position, if there is one."""
        level, size = self.columns.n_controls, self.columns.n_covariates
        if position >= level:
            position = (position - level) % size if position < level + self._n_varying * size else 0
        return self.columns.names[position] if position else None

    def too_flexible(self, sample: Sample) -> IdentificationError:
        """The error for a curve with more parameters than the scores can tell apart."""
        count = len(np.unique(sample.stage.scores[sample.weight_vector() > 0].round(10)))
        cause = f"takes only {count} value(s)" if count < 50 else "varies too little"
        return IdentificationError(
            f"The MTE curve ({self.shape.label}) has more parameters than the instrument can "
            f"identify: the propensity score {cause}. {self.cure}"
        )


class PooledTerms(Terms):
    """E[Y | x, P] = x'b + the integral of MTE(x, u) from 0 to P (Heckman and Vytlacil, 1999)."""

    cure = (
        'Use a lower degree or fewer knots, or method="contrast" or method="separate", which '
        "need one value fewer: a binary instrument identifies their degree 1."
    )

    def _functions(self, rows: Rows, treatment: FloatArray) -> FloatArray:
        return rows.integral

    def _slopes(self, rows: Rows, treatment: FloatArray) -> FloatArray:
        return rows.value

    def _parameter_maps(self, maps: FloatArray) -> ParameterMaps:
        effect = maps[1:, : self.columns.n_covariates]
        named = pooled_coefficients(self.columns, self.shape, maps[0], effect, self.interact)
        return parametric_maps(named, self.shape, effect)


class ArmTerms(Terms):
    """E[Y | x, P, D] is the mean of that arm's response curve below P (treated) or above it.

    This is the separate approach of Brinch, Mogstad and Wiswall (2017). The functions are D,
    each basis function's mean over the row's range of u, and D times those means.
    """

    cure = (
        "Use a lower degree or fewer knots: an instrument with k values identifies degree k - 1. "
        'method="contrast" reports the effects that need no curve.'
    )

    def _functions(self, rows: Rows, treatment: FloatArray) -> FloatArray:
        means = arm_means(self.shape, rows.scores, treatment)
        return np.vstack([treatment, means, means * treatment])

    def _slopes(self, rows: Rows, treatment: FloatArray) -> FloatArray:
        slopes = arm_slopes(self.shape, rows.scores, treatment)
        return np.vstack([np.zeros(len(treatment)), slopes, slopes * treatment])

    def _parameter_maps(self, maps: FloatArray) -> ParameterMaps:
        count = len(maps) // 2
        untreated = maps[[0, *range(2, count + 1)]]
        effect = maps[[1, *range(count + 1, 2 * count)], : self.columns.n_covariates]
        named = arm_coefficients(self.columns, self.shape, untreated, effect, self.interact)
        return parametric_maps(named, self.shape, effect, untreated)
