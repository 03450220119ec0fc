"""The log-likelihood of the normal switching regression, with its derivatives."""

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.marginal.solvers.sample import Rows, Sample
from mtereg.numerics.links import PROBIT
from mtereg.numerics.newton import Expansion
from mtereg.numerics.products import Variables, inner, products, stacked

_SEPARATED_INDEX = 1e3  # far enough out that the probit's probability is exactly 0 or 1


class SwitchingLikelihood:
    """A row adds -e^2 / 2 - log sigma + log Phi(t) to it.

    Here e = (Y - mean) / sigma and t = (2 D - 1)(index cosh h - e sinh h), with h = atanh rho.
    A point holds the coefficients of the index, the mean, log sigma and h, in this order. The
    outcome is measured in multiples of `unit`, so that all of them have a like scale.
    """

    def __init__(self, sample: Sample, unit: float) -> None:
        self._sample, self.unit = sample, unit
        self.nobs = sample.sampling.nobs
        self._last: tuple[bytes, Expansion] | None = None

    def derivatives(self, point: FloatArray) -> Expansion:
        """The mean of the log-likelihood, of its gradient and of minus its Hessian."""
        if self._last is None or self._last[0] != point.tobytes():
            self._last = point.tobytes(), self._derivatives(point)
        return self._last[1]

    def total(self, point: FloatArray) -> float:
        """The log-likelihood in the outcome's own units, with weights of mean one."""
        constant = np.log(self.unit * np.sqrt(2 * np.pi)) * self._sample.kept_share
        return float((self.derivatives(point)[0] - constant) * self.nobs)

    def scores(self, rows: Rows, point: FloatArray) -> Variables:
        """Each row's gradient."""
        designs = _designs(rows)
        _, first, _ = self._row_terms(rows, designs, point)
        return stacked([design * slope for design, slope in zip(designs, first, strict=True)])

    def natural(self, point: FloatArray) -> tuple[FloatArray, FloatArray]:
        """(index, mean, sigma rho, sigma, rho) in the outcome's units, and the Jacobian."""
        columns = self._sample.columns
        scale = np.ones(len(point) - 4)
        scale[-(columns.n_controls + columns.n_covariates) :] = self.unit
        sigma, rho = self.unit * np.exp(point[-4:-2]), np.tanh(point[-2:])
        zero, steepness = np.zeros((2, 2)), 1 - rho**2
        jacobian = np.zeros((len(point) + 2, len(point)))
        jacobian[:-6, :-4] = np.diag(scale)
        jacobian[-6:, -4:] = np.block(
            [
                [np.diag(sigma * rho), np.diag(sigma * steepness)],
                [np.diag(sigma), zero],
                [zero, np.diag(steepness)],
            ]
        )
        return np.r_[point[:-4] * scale, sigma * rho, sigma, rho], jacobian

    def _derivatives(self, point: FloatArray) -> Expansion:
        total, gradient = 0.0, np.zeros(len(point))
        hessian = np.zeros((len(point), len(point)))
        for rows in self._sample.blocks():
            designs = _designs(rows)
            spans = _spans(designs)
            value, first, second = self._row_terms(rows, designs, point)
            total += rows.weighted(value).sum()
            for i, design in enumerate(designs):
                gradient[spans[i]] += inner(design, rows.weighted(first[i])[None])[:, 0]
                for j in range(i + 1):
                    scaled = design * rows.weighted(second[j][i - j])
                    hessian[spans[i], spans[j]] += inner(scaled, designs[j])
        hessian = np.tril(hessian) + np.tril(hessian, -1).T
        if not np.isfinite(total + hessian.sum()):
            return Expansion(-np.inf, np.zeros(len(point)), np.eye(len(point)))
        return Expansion(total / self.nobs, gradient / self.nobs, -hessian / self.nobs)

    def _row_terms(
        self, rows: Rows, designs: list[Variables], point: FloatArray
    ) -> tuple[FloatArray, list[FloatArray], list[list[FloatArray]]]:
        """The value, and derivatives in (index, mean, log sigma, h); the upper triangle only."""
        index, mean, log_sigma, h = (
            point[span] @ design for span, design in zip(_spans(designs), designs, strict=True)
        )
        if (separated := rows.sample.stage.separation) is not None:
            index = np.where(
                separated.rows[rows.span], _SEPARATED_INDEX * (2 * rows.treatment - 1), index
            )
        sign, precision = 2 * rows.treatment - 1, np.exp(-log_sigma)
        cosh, sinh = sign * np.cosh(h), sign * np.sinh(h)
        e = (rows.outcome / self.unit - mean) * precision
        t = index * cosh - e * sinh
        log_cdf, mills, curvature = PROBIT.log_cdf(t)
        dt = [cosh, sinh * precision, sinh * e, index * sinh - e * cosh]
        first = [mills * slope for slope in dt]
        first[1] += e * precision
        first[2] += e * e - 1
        second = [[-curvature * dt[i] * dt[j] for j in range(i, 4)] for i in range(4)]
        second[0][3] += mills * sinh
        second[1][0] -= precision**2
        second[1][1] -= (2 * e + mills * sinh) * precision
        second[1][2] += mills * cosh * precision
        second[2][0] -= (2 * e + mills * sinh) * e
        second[2][1] += mills * cosh * e
        second[3][0] += mills * t
        return log_cdf - e * e / 2 - log_sigma, first, second


def _designs(rows: Rows) -> list[Variables]:
    """The regressors of the index, the mean, log sigma and h."""
    arms = np.stack([1 - rows.treatment, rows.treatment])
    columns = rows.sample.columns
    mean = products(rows.part, [(None, columns.n_controls), (rows.treatment, columns.n_covariates)])
    return [rows.index_regressors, mean, arms, arms]


def _spans(designs: list[Variables]) -> list[slice]:
    """Where the coefficients of each of those stand in a point."""
    stops = np.cumsum([len(design) for design in designs])
    return [slice(stop - len(design), stop) for design, stop in zip(designs, stops, strict=True)]
