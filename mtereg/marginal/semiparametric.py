"""Local IV with an unrestricted function of the score (Heckman, Urzua and Vytlacil, 2006).

E[Y | x, P] = x'b + P x'd + K(P), so MTE(x, u) = x'd + K'(u). Robinson's (1988) double residual
regression gives b and d, and a local quadratic regression of what is left gives K'.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from mtereg.arrays import FloatArray
from mtereg.errors import IdentificationError, MteregWarning
from mtereg.marginal.regression import check_singular
from mtereg.marginal.sample import Rows, Sample
from mtereg.marginal.shapes import Tabulated
from mtereg.marginal.smoothing import derivative_bandwidth, local_polynomial
from mtereg.marginal.solution import Readout, Solution, term_names
from mtereg.marginal.support import Support
from mtereg.numerics.linalg import inverse, singular_columns

_BINS, _LEVEL_NODES, _CURVE_NODES = 400, 101, 101
_FEWEST_BINS = 10


class Semiparametric:
    """Parameters: b (with common ones), d, then K' at evenly spaced points of the support.

    Rows are pooled in narrow bins of the score, so the cost is linear in their number.
    """

    def __init__(self, sample: Sample, bandwidth: float | None) -> None:
        columns, support = sample.columns, Support.of(sample)
        self._size = columns.n_level + columns.n_covariates - 2
        mass, centres, means = self._binned(sample)
        if support.high <= support.low or len(mass) < _FEWEST_BINS:
            raise self._too_few(sample)
        self._nodes = np.linspace(support.low, support.high, _CURVE_NODES)
        weights = sample.weight_vector()
        count = weights.sum() ** 2 / (weights @ weights)
        spread = np.sqrt(np.cov(centres, aweights=mass, ddof=0))
        self._level_bandwidth = max(1.06 * spread * count**-0.2, 2 / _BINS)
        self._chosen = bandwidth is None
        if bandwidth is None:
            slopes, variance, _ = self._robinson(sample, mass, centres, means)
            rest = means[:, -1] - means[:, :-1] @ slopes
            bandwidth = derivative_bandwidth(centres, rest, mass, variance / count, self._nodes)
        else:
            # A given bandwidth is the only tuning constant, so that it fixes the whole fit.
            self._level_bandwidth = bandwidth / 2
        self._bandwidth = bandwidth
        self.readout = self._readout(sample)

    def solve(self, sample: Sample) -> Solution:
        mass, centres, means = self._binned(sample)
        slopes, _, notes = self._robinson(sample, mass, centres, means)
        rest = means[:, -1] - means[:, :-1] @ slopes
        heights = local_polynomial(centres, mass, self._nodes, self._bandwidth, 2, 1) @ rest
        parameters = np.r_[slopes, heights]
        # Targets need only two functions of u: a constant and the fitted K'.
        basis = Tabulated(self._nodes, np.stack([np.ones(len(heights)), heights]))
        effect = np.zeros((2, sample.columns.n_covariates))
        effect[0], effect[1, 0] = self.readout.effect[0] @ parameters, 1
        origin = "rule of thumb" if self._chosen else "given"
        return Solution(
            sample=replace(sample, basis=basis),
            parameters=parameters,
            effect=effect,
            facts=(("Bandwidth", f"{self._bandwidth:.3g} ({origin}); Gaussian local quadratic"),),
            details={"bandwidth": self._bandwidth},
            notes=notes,
        )

    def _variables(self, rows: Rows) -> FloatArray:
        return np.vstack([rows.level[1:], rows.covariates[1:] * rows.scores, rows.outcome])

    def _binned(self, sample: Sample) -> tuple[FloatArray, FloatArray, FloatArray]:
        """For each occupied bin: its weight, its mean score and its mean of each variable."""
        sums = np.zeros((_BINS, self._size + 3))
        for rows in sample.blocks():
            count = len(rows.scores)
            cells = (rows.scores * _BINS).astype(np.int32)
            layout = rows.weighted(np.ones(count)), cells, np.arange(count + 1, dtype=np.int32)
            values = np.vstack([np.ones(count), rows.scores, self._variables(rows)])
            sums += sparse.csc_array(layout, shape=(_BINS, count)) @ values.T
        sums = sums[sums[:, 0] > 0]
        return sums[:, 0], sums[:, 1] / sums[:, 0], sums[:, 2:] / sums[:, :1]

    def _robinson(
        self, sample: Sample, mass: FloatArray, centres: FloatArray, means: FloatArray
    ) -> tuple[FloatArray, float, tuple[MteregWarning, ...]]:
        """The slopes, the residual variance and any warnings."""
        # The nodes pass the outer bins' means, so that every row lies between two of them.
        nodes = np.linspace(centres[0] - 1 / _BINS, centres[-1] + 1 / _BINS, _LEVEL_NODES)
        smoother = local_polynomial(centres, mass, nodes, self._level_bandwidth, 1, 0)
        fitted = Tabulated(nodes, (smoother @ means).T)
        gram = np.zeros((self._size + 1, self._size + 1))
        for rows in sample.blocks():
            residuals = self._variables(rows) - fitted.value(rows.scores)
            gram += rows.weighted(residuals) @ residuals.T
        gram /= mass.sum()
        columns = sample.columns
        names = [*columns.names[: columns.n_level], *columns.names[1 : columns.n_covariates]]
        idle = singular_columns(gram[:-1, :-1])
        idle += [j for j in range(self._size) if gram[j, j] < 1e-12 and j not in idle]
        notes = check_singular(sample, [j + 1 for j in idle], names.__getitem__, self._too_few)
        active, slopes = np.delete(np.arange(self._size), idle), np.zeros(self._size)
        slopes[active] = inverse(gram[np.ix_(active, active)]) @ gram[active, -1]
        return slopes, float(gram[-1, -1] - slopes @ gram[:-1, -1]), notes

    def _readout(self, sample: Sample) -> Readout:
        columns = sample.columns
        size, level = columns.n_covariates, columns.n_level
        identity = np.eye(self._size + _CURVE_NODES)
        zero = np.zeros((1, len(identity)))
        slopes = np.vstack([zero, identity[: level - 1]])
        effect = np.zeros((_CURVE_NODES + 1, size, len(identity)))
        effect[0, 1:], effect[1:, 0] = identity[level - 1 : self._size], identity[self._size :]
        names = [*columns.names[1:level], *term_names(columns, columns.symbol("p"), size)[1:]]
        coefficients = [columns.in_user_units(maps)[1:] for maps in (slopes, effect[0])]
        basis = Tabulated(self._nodes, np.vstack([np.ones(_CURVE_NODES), np.eye(_CURVE_NODES)]))
        curve = basis.value(np.quantile(self._nodes, [0.1, 0.5, 0.9])).T @ effect[:, 0]
        return Readout(
            pd.Index(names, name="term"),
            np.vstack(coefficients),
            basis,
            effect,
            None,
            np.diff(curve, axis=0),
            domain=(float(self._nodes[0]), float(self._nodes[-1])),
        )

    def _too_few(self, sample: Sample) -> IdentificationError:
        return IdentificationError(
            'method="semiparametric" needs a propensity score that varies continuously in both '
            "arms, and this one takes too few values. Use a parametric curve: with "
            'method="separate" a binary instrument identifies degree 1.'
        )
