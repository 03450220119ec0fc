"""Local IV with an unrestricted function of the score (Heckman, Urzua and Vytlacil, 2006).

In arm d, E[Y | x, P, D = d] = x'b_d + K_d(P), and Robinson's (1988) double residual regression
gives b_d. What is left, Y - x'b_0 - P x'(b_1 - b_0), has mean K(P), and a local quadratic
regression gives its slope. Then MTE(x, u) = x'(b_1 - b_0) + K'(u).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mtereg.arrays import FloatArray
from mtereg.errors import IdentificationError, MteregWarning
from mtereg.marginal.solvers.equations import check_singular
from mtereg.marginal.solvers.sample import Rows, Sample
from mtereg.marginal.solvers.shapes import Tabulated
from mtereg.marginal.solvers.solution import ParameterMaps, Solution, Solver, Specification
from mtereg.numerics.linalg import inverse, singular_columns
from mtereg.numerics.products import Variables, gram, group_sums, stacked
from mtereg.numerics.smoothing import derivative_bandwidth, local_polynomial

_BINS = 400  # of the score; each is far narrower than any useful bandwidth
_NODES = 101  # at which the curve is tabulated
_FEWEST_BINS = 10  # occupied in each arm, below which the score is in effect discrete


class _Binned(NamedTuple):
    """For each occupied bin of the score: its weight, mean score and mean of each variable."""

    mass: FloatArray
    centres: FloatArray
    means: FloatArray

    @classmethod
    def of(cls, sums: FloatArray) -> "_Binned":
        sums = sums[sums[:, 0] > 0]
        return cls(sums[:, 0], sums[:, 1] / sums[:, 0], sums[:, 2:] / sums[:, :1])


class Semiparametric(Solver):
    """Parameters: b_0 (with common ones), b_1 - b_0, then K' at even steps over the support.

    Rows are pooled in narrow bins of the score, so the cost is linear in their number. The
    double residuals use local lines with half the bandwidth of the slope.
    """

    restorable = False

    def __init__(self, sample: Sample, specification: Specification) -> None:
        support, bandwidth = sample.support, specification.bandwidth
        if support.high <= support.low:
            raise _too_few(sample)
        self._nodes = np.linspace(support.low, support.high, _NODES)
        self._origin = "rule of thumb" if bandwidth is None else "given"
        if bandwidth is None:
            _, rest, _ = _partial_out(sample, (support.high - support.low) / 10)
            bandwidth = derivative_bandwidth(rest.centres, rest.means, rest.mass, self._nodes)
        self._bandwidth = bandwidth
        self.maps = self._parameter_maps(sample)

    def solve(self, sample: Sample) -> Solution:
        slopes, rest, notes = _partial_out(sample, self._bandwidth / 2)
        smoother = local_polynomial(rest.centres, rest.mass, self._nodes, self._bandwidth, 2, 1)
        heights = smoother @ rest.means
        parameters = np.r_[slopes, heights]
        # Targets need only two functions of u: a constant and the fitted K'.
        basis = Tabulated(self._nodes, np.stack([np.ones(_NODES), heights]))
        effect = np.zeros((2, sample.columns.n_covariates))
        effect[0], effect[1, 0] = self.maps.effect[0] @ parameters, 1
        text = f"{self._bandwidth:.3g} ({self._origin}); Gaussian local quadratic"
        return Solution(
            sample=replace(sample, basis=basis),
            parameters=parameters,
            effect=effect,
            facts=(("Bandwidth", text),),
            details={"bandwidth": self._bandwidth},
            notes=notes,
        )

    def _parameter_maps(self, sample: Sample) -> ParameterMaps:
        """The maps to the covariates' coefficients, and to the curve at its nodes."""
        columns = sample.columns
        size, level = columns.n_covariates, columns.n_controls
        identity = np.eye(level + size - 2 + _NODES)
        untreated = np.vstack([np.zeros(len(identity)), identity[: level - 1]])
        effect = np.zeros((_NODES + 1, size, len(identity)))
        effect[0, 1:], effect[1:, 0] = identity[level - 1 : -_NODES], identity[-_NODES:]
        base, gain = columns.in_user_units(untreated), columns.in_user_units(effect[0])
        covariates = columns.names[1:size]
        names = [f"{arm}: {name}" for arm in ("Y0", "Y1-Y0") for name in covariates]
        basis = Tabulated(self._nodes, np.vstack([np.ones(_NODES), np.eye(_NODES)]))
        curve = basis.value(np.quantile(self._nodes, [0.2, 0.5, 0.8])).T @ effect[:, 0]
        return ParameterMaps(
            pd.Index([*names, *columns.names[size:level]], name="term"),
            (*covariates, *covariates, *columns.names[size:level]),
            np.vstack([base[1:size], gain[1:], base[size:]]),
            basis,
            effect,
            None,
            np.diff(curve, axis=0),
            domain=(float(self._nodes[0]), float(self._nodes[-1])),
        )


def _partial_out(
    sample: Sample, bandwidth: float
) -> tuple[FloatArray, _Binned, tuple[MteregWarning, ...]]:
    """The slopes, the binned outcome less their part, and any warnings."""
    columns, sums = sample.columns, _bin_sums(sample)
    size, level = columns.n_covariates - 1, columns.n_controls - 1
    arms, pooled = [_Binned.of(arm) for arm in sums], _Binned.of(sums.sum(axis=0))
    if min(len(arm.mass) for arm in arms) < _FEWEST_BINS:
        raise _too_few(sample)
    # The nodes pass the outer bins' means, so that every row lies between two of them.
    nodes = np.linspace(pooled.centres[0] - 1 / _BINS, pooled.centres[-1] + 1 / _BINS, _NODES)
    fitted = [local_polynomial(a.centres, a.mass, nodes, bandwidth, 1, 0) @ a.means for a in arms]
    whole, treated = _residual_products(sample, nodes, np.vstack(fitted))
    mixed = treated[:level, :size]
    matrix = np.block([[whole[:level, :level], mixed], [mixed.T, treated[:size, :size]]])
    cross = np.r_[whole[:level, -1], treated[:size, -1]]
    collinear = sorted(
        {*singular_columns(matrix), *np.flatnonzero(np.diag(matrix) < 1e-12).tolist()}
    )
    names = [*columns.names[: level + 1], *columns.names[1 : size + 1]]
    notes = check_singular(sample, [j + 1 for j in collinear], names.__getitem__, _too_few)
    active, slopes = np.delete(np.arange(len(matrix)), collinear), np.zeros(len(matrix))
    slopes[active] = inverse(matrix[np.ix_(active, active)]) @ cross[active]
    means = pooled.means
    rest = means[:, -1] - means[:, :level] @ slopes[:level]
    rest -= pooled.centres * (means[:, :size] @ slopes[level:])
    return slopes, pooled._replace(means=rest), notes


def _bin_sums(sample: Sample) -> FloatArray:
    """By arm and bin, the weighted sums of one, the score, the controls and Y."""
    sums = np.zeros((2 * _BINS, sample.columns.n_controls + 2))
    for rows in sample.blocks():
        cells = (rows.scores * _BINS).astype(int) + _BINS * rows.treatment.astype(int)
        values = rows.weighted(stacked([rows.scores, _variables(rows)]))
        sums += group_sums(values, cells, 2 * _BINS)
    sums[:, [0, 1]] = sums[:, [1, 0]]
    return sums.reshape(2, _BINS, -1)


def _residual_products(sample: Sample, nodes: FloatArray, fitted: FloatArray) -> FloatArray:
    """Mean products of the variables less their fit by arm: over all rows, and the treated.

    A row's fit lies between those of two nodes, so sums by node give its products.
    """
    size = fitted.shape[1]
    squares, by_node = np.zeros((2, size + 1, size + 1)), np.zeros((2 * _NODES, size + 1))
    hats = np.zeros((2 * _NODES,) * 2)
    for rows in sample.blocks():
        place = np.clip((rows.scores - nodes[0]) / (nodes[1] - nodes[0]), 0, _NODES - 1)
        cell = np.minimum(place.astype(int), _NODES - 2)
        shares = np.stack([cell + 1 - place, place - cell])
        cell += _NODES * rows.treatment.astype(int)
        variables = _variables(rows)
        for arm, member in enumerate((1 - rows.treatment, rows.treatment)):
            squares[arm] += gram(variables, rows.weighted(member))
        for j, weights in enumerate(rows.weighted(shares)):
            by_node += group_sums(variables * weights, cell + j, 2 * _NODES)
            for k, share in enumerate(shares):
                np.add.at(hats.reshape(-1), (cell + j) * len(hats) + cell + k, weights * share)
    found = []
    for arm, own in enumerate(np.split(np.arange(2 * _NODES), 2)):
        mixed = fitted[own].T @ (by_node[own, 1:] - hats[np.ix_(own, own)] @ fitted[own] / 2)
        found.append(squares[arm, 1:, 1:] - mixed - mixed.T)
    return np.array([found[0] + found[1], found[1]]) / sample.sampling.nobs


def _variables(rows: Rows) -> Variables:
    """The constant, the other controls and Y."""
    return stacked([rows.controls, rows.outcome])


def _too_few(sample: Sample) -> IdentificationError:
    """The error for a score with too few values."""
    return IdentificationError(
        'method="semiparametric" needs a propensity score that varies continuously in both arms, '
        'and this one takes too few values. Use a parametric curve: with method="separate" a '
        "binary instrument identifies degree 1."
    )
