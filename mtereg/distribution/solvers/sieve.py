"""A penalised sieve likelihood for a continuous type. It is ours, not that of Shin (2025).

The type U is standard normal. Given U and the covariates c, the binned Y(0), Y(1), x, z in each
arm, and the treatment are independent, each with

    P(bin b | u, c) proportional to exp(a_b + f_b' B h(u) + g_b' C c).

h holds u and two cosines. f_b is h at the bin's mean normal score and g_b is that score, both
followed by a dummy for each mass point. The first entry of B alone gives a normal factor model;
the others are shrunk towards it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from mtereg.arrays import FloatArray, IntArray
from mtereg.distribution.solvers.binning import MASS_POINT, Ecdf
from mtereg.distribution.solvers.cells import Cuts, Experiment
from mtereg.inference.sampling import Sampling

Y0, Y1, X, Z0, Z1, D = range(6)
_OBSERVED = ((Y0, X, Z0, D), (Y1, X, Z1, D))

PROXY_GRID = (8, 1.6)  # a proxy's bins, and the normal scores that their cut points span
MIN_VALUES = 5  # of a proxy; by a rule of thumb, fewer cannot show a continuous type
ROUGH_GAIN = 0.1  # of log-likelihood, left to gain in a fit that is only a start or a check

_NODES = np.linspace(-4, 4, 33)  # the type's quadrature, in steps of a quarter
NODE_WEIGHTS = special.softmax(-(_NODES**2) / 2)
# The log-likelihood loses these multiples of the squared coefficients. The two small ones only
# keep an empty bin, or a dummy that predicts a bin perfectly, at a finite value. The levels of
# a variable with little noise run into the hundreds, so theirs must be very small.
_SHAPE_PENALTY = 1.5  # a normal prior with variance 1/3 on departures from the factor model
_SLOPE_PENALTY = 0.02
_LEVEL_PENALTY = 1e-7
_COSINES = 2  # in h, beside u itself
_START_LOADING = 1.3  # only a starting value
_BLOCK = 1024  # units at a time, which keeps their posteriors in the processor's cache
_ROUNDS = (8, 25, 50, 100, 200)  # quasi-Newton steps between updates of the information
_TINY = 1e-150  # prevents division by zero


def _basis(scores: FloatArray) -> FloatArray:
    """The sieve's basis h at some normal scores."""
    cosines = np.sqrt(2) * np.cos(np.pi * np.outer(special.ndtr(scores), range(1, _COSINES + 1)))
    return np.column_stack([scores, cosines])


_TYPE_BASIS = _basis(_NODES)


@dataclass(frozen=True, eq=False)
class Measurement:
    """A binned variable: each bin's share, and its f (`shapes`) and g (`shifts`)."""

    shares: FloatArray
    shapes: FloatArray
    shifts: FloatArray

    @classmethod
    def of(cls, ecdf: Ecdf, cuts: FloatArray) -> "Measurement":
        ends = np.append(np.searchsorted(ecdf.values, cuts, "right"), len(ecdf.values))
        edges = np.append(0, ecdf.cumulative[ends - 1])
        shares = np.maximum(np.diff(edges), 1e-12)
        scores = -np.diff(np.exp(-(special.ndtri(edges) ** 2) / 2)) / np.sqrt(2 * np.pi) / shares
        dummies = np.eye(len(ends))[:, (np.diff(ends, prepend=0) == 1) & (shares >= MASS_POINT)]
        return cls(shares, np.hstack([_basis(scores), dummies]), np.column_stack([scores, dummies]))

    @property
    def loadings(self) -> int:
        """The number of entries of B."""
        return self.shapes.shape[1] * (_COSINES + 1)

    def start(self, loading: float, covariates: int) -> FloatArray:
        """The parameters of a normal factor model that has the bins' shares."""
        tilt, levels = np.exp(loading * np.outer(self.shapes[:, 0], _NODES)), self.shares
        for _ in range(30):
            levels = self.shares / (tilt @ (NODE_WEIGHTS / (levels @ tilt)))
        rest = np.zeros(self.loadings + self.shifts.shape[1] * covariates - 1)
        return np.concatenate([np.log(levels) - np.log(levels).mean(), [loading], rest])

    def penalty(self, covariates: int) -> FloatArray:
        """The ridge penalty on each parameter, given the number of covariates."""
        sizes = (len(self.shares) + 1, self.loadings - 1, self.shifts.shape[1] * covariates)
        return np.repeat([_LEVEL_PENALTY, _SHAPE_PENALTY, _SLOPE_PENALTY], sizes)

    def law(self, parameters: FloatArray) -> "MeasurementLaw":
        """The variable's distribution given the type, at these parameters."""
        bins, size = len(self.shares), self.loadings
        loadings, slopes = parameters[bins : bins + size], parameters[bins + size :]
        index = self.shapes @ loadings.reshape(-1, _COSINES + 1) @ _TYPE_BASIS.T
        index += parameters[:bins, None]
        base = np.exp(index - index.max(axis=0))
        by_bin = self.shifts @ slopes.reshape(self.shifts.shape[1], -1)
        return MeasurementLaw(base / base.sum(axis=0), by_bin)

    def gradient(self, by_node: FloatArray, by_covariate: FloatArray) -> FloatArray:
        """The gradient, from derivatives in the exponent by [bin, node] and [bin, covariate]."""
        loadings, slopes = self.shapes.T @ by_node @ _TYPE_BASIS, self.shifts.T @ by_covariate
        return np.concatenate([by_node.sum(axis=1), loadings.ravel(), slopes.ravel()])


@dataclass(frozen=True, eq=False)
class MeasurementLaw:
    """P(bin | node) where the covariates are zero, and their slopes [bin, covariate]."""

    base: FloatArray
    slopes: FloatArray

    def tilts(self, covariates: FloatArray) -> tuple[FloatArray, FloatArray]:
        """What the covariates multiply `base` by [row, bin], and its new totals [row, node]."""
        index = covariates @ self.slopes.T
        tilts = np.exp(index - index.max(axis=1, keepdims=True))
        return tilts, tilts @ self.base + _TINY

    def at(self, covariates: FloatArray) -> FloatArray:
        """P(bin | node, covariates), indexed [row, node, bin]."""
        tilts, totals = self.tilts(covariates)
        return tilts[:, None] * self.base.T / totals[..., None]


@dataclass(frozen=True, eq=False)
class Maximum:
    """A fitted sieve.

    Attributes:
        root: The Cholesky factor of the penalised information, from outer products of scores.
    """

    parameters: FloatArray
    root: FloatArray
    converged: bool


@dataclass(frozen=True, eq=False)
class Sieve:
    """The likelihood's data. A unit is a row, or without covariates an occupied cell.

    Attributes:
        measures: Indexed by Y0, Y1, X, Z0, Z1 and D.
        codes: The bins of y, x, z and d, indexed [variable, unit]. The controls come first.
        units: Each row's unit.
        covariates: Indexed [unit, covariate], centred and scaled.
    """

    measures: tuple[Measurement, ...]
    codes: IntArray
    units: IntArray
    covariates: FloatArray

    @classmethod
    def of(cls, experiment: Experiment, cuts: Cuts) -> "Sieve":
        """The sieve without covariates."""
        cells = experiment.cells(cuts)
        occupied = np.bincount(cells.codes) > 0
        codes = np.array(np.unravel_index(np.flatnonzero(occupied), cells.shape))[[1, 2, 3, 0]]
        ecdfs = (*experiment.outcome, experiment.outcome_proxy, *experiment.treatment_proxy)
        points = (*cuts.outcome, cuts.outcome_proxy, *cuts.treatment_proxy)
        arms = cells.table(experiment.sampling).sum(axis=(1, 2, 3))
        sides = np.array([[-0.5], [0.5]])
        measures = (*map(Measurement.of, ecdfs, points), Measurement(arms, sides, sides))
        units = (np.cumsum(occupied) - 1)[cells.codes]
        return cls(measures, codes, units, np.empty((codes.shape[1], 0)))

    def with_covariates(
        self, covariates: FloatArray, parameters: FloatArray
    ) -> tuple["Sieve", FloatArray]:
        """The sieve with covariates, and these parameters with slopes of zero added."""
        rows, count = covariates.shape
        start = [
            np.append(parameters[at], np.zeros(measure.shifts.shape[1] * count))
            for measure, at in zip(self.measures, self.places, strict=True)
        ]
        wider = Sieve(self.measures, self.codes[:, self.units], np.arange(rows), covariates)
        return wider, np.concatenate(start)

    @cached_property
    def places(self) -> list[slice]:
        """Where each measure's parameters stand."""
        sizes = [len(measure.penalty(self.covariates.shape[1])) for measure in self.measures]
        return [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]

    @cached_property
    def penalty(self) -> FloatArray:
        return np.concatenate([m.penalty(self.covariates.shape[1]) for m in self.measures])

    def counts(self, sampling: Sampling) -> FloatArray:
        """Each unit's total weight, on the scale at which a row has one on average."""
        totals = np.bincount(self.units, sampling.weights)
        return totals * (len(self.units) / totals.sum())

    def laws(self, parameters: FloatArray) -> list[MeasurementLaw]:
        """Each measurement's distribution given the type."""
        return [m.law(parameters[at]) for m, at in zip(self.measures, self.places, strict=True)]

    def correlations(self, counts: FloatArray) -> FloatArray:
        """The correlation of the normal scores of x with those of Y0, Y1, X, Z0 and Z1."""
        found = np.ones(D)
        for arm, observed in enumerate(_OBSERVED):
            own = self.codes[-1] == arm
            scores = np.array(
                [self.measures[observed[j]].shifts[self.codes[j, own], 0] for j in range(3)]
            )
            covariance = np.cov(scores, aweights=counts[own], ddof=0)
            spread = np.sqrt(np.diag(covariance) * covariance[1, 1]) + _TINY
            found[list(observed[:3])] = covariance[1] / spread
        return found

    def start(self, counts: FloatArray) -> FloatArray:
        """Starting values: a normal factor model, with loadings signed as the data suggest."""
        loadings = [*np.where(self.correlations(counts) < 0, -_START_LOADING, _START_LOADING), 0.0]
        count = self.covariates.shape[1]
        starts = (m.start(b, count) for m, b in zip(self.measures, loadings, strict=True))
        return np.concatenate(list(starts))

    def maximise(self, counts: FloatArray, start: FloatArray, tolerance: float = 1e-7) -> Maximum:
        """Maximise the likelihood to within about `tolerance`, updating the information."""
        found = Maximum(start, self._information_root(start, counts), False)
        for steps in _ROUNDS:
            found = self.quasi_newton(counts, found, steps, tolerance)
            found = replace(found, root=self._information_root(found.parameters, counts))
            if found.converged:
                break
        return found

    def quasi_newton(
        self, counts: FloatArray, start: Maximum, steps: int, tolerance: float
    ) -> Maximum:
        """Quasi-Newton steps in coordinates where the information at the start is the identity."""
        from scipy.optimize import minimize

        back = linalg.solve_triangular(start.root, np.eye(len(start.root)))

        def loss(move: FloatArray) -> tuple[float, FloatArray]:
            parameters = start.parameters + back @ move
            value, gradient = self._evaluate(parameters, counts)
            shrinkage = self.penalty * parameters
            return shrinkage @ parameters - value, (2 * shrinkage - gradient) @ back

        limit = np.sqrt(tolerance / 10)
        options = {"maxiter": steps, "gtol": limit, "ftol": 0, "maxcor": 30}
        found = minimize(loss, np.zeros(len(back)), jac=True, method="L-BFGS-B", options=options)
        parameters = start.parameters + back @ found.x
        return Maximum(parameters, start.root, bool(np.abs(found.jac).max() < 3 * limit))

    def influence(self, found: Maximum, counts: FloatArray, gradients: FloatArray) -> FloatArray:
        """Each unit's influence on functions of the parameters, given a gradient in each row."""
        directions = linalg.cho_solve((found.root, False), gradients.T) * counts.sum()
        values = np.vstack([s @ directions[at] for _, at, s in self._scores(found.parameters)])
        return values - counts @ values / counts.sum()

    def shape_scores(self, parameters: FloatArray) -> FloatArray:
        """Each row's scores for the first loadings of y, x and z, and for the spread of y."""
        directions = np.zeros((len(parameters), 4))
        for column, numbers in enumerate(((Y0, Y1), (X,), (Z0, Z1))):
            for number in numbers:
                directions[
                    self.places[number].start + len(self.measures[number].shares), column
                ] = 1
        for number in (Y0, Y1):
            squares = self.measures[number].shifts[:, 0] ** 2
            directions[self.places[number]][: len(squares), 3] = squares
        return np.vstack([s @ directions[at] for _, at, s in self._scores(parameters)])[self.units]

    def log_probabilities(self, parameters: FloatArray) -> FloatArray:
        """Each unit's log-likelihood."""
        laws = self.laws(parameters)
        return np.concatenate([self._posterior(laws, *block)[0] for block in self._blocks()])

    def _blocks(self) -> Iterator[tuple[int, slice]]:
        """Slices of units that lie in one arm, with that arm."""
        controls = int(np.searchsorted(self.codes[-1], 1))
        for arm, (first, last) in enumerate(((0, controls), (controls, self.codes.shape[1]))):
            for start in range(first, last, _BLOCK):
                yield arm, slice(start, min(start + _BLOCK, last))

    def _posterior(
        self, laws: list[MeasurementLaw], arm: int, units: slice
    ) -> tuple[FloatArray, FloatArray, list[tuple[FloatArray, FloatArray]]]:
        """Some units' log-likelihoods, their P(node | data), and each measure's `Law.tilts`."""
        covariates = self.covariates[units]
        joint, tilts = np.tile(NODE_WEIGHTS, (len(covariates), 1)), []
        for number, bins in zip(_OBSERVED[arm], self.codes[:, units], strict=True):
            joint *= laws[number].base.take(bins, axis=0)
            if covariates.size:
                tilt, totals = laws[number].tilts(covariates)
                joint *= np.take_along_axis(tilt, bins[:, None], 1) / totals
                tilts.append((tilt, totals))
        likelihood = joint @ np.ones(len(_NODES)) + _TINY
        return np.log(likelihood), joint / likelihood[:, None], tilts

    def _evaluate(self, parameters: FloatArray, counts: FloatArray) -> tuple[float, FloatArray]:
        """The log-likelihood and its gradient: observed less expected counts of bin and node."""
        laws, value = self.laws(parameters), 0.0
        by_node = [np.zeros(law.base.shape) for law in laws]
        by_covariate = [np.zeros(law.slopes.shape) for law in laws]
        for arm, units in self._blocks():
            logs, posterior, tilts = self._posterior(laws, arm, units)
            value += float(counts[units] @ logs)
            posterior *= counts[units, None]
            nodes = np.ones(len(posterior)) @ posterior
            for j, number in enumerate(_OBSERVED[arm]):
                base = laws[number].base
                member = np.eye(len(base)).take(self.codes[j, units], axis=0)
                by_node[number] += member.T @ posterior
                if not tilts:
                    by_node[number] -= base * nodes
                    continue
                tilt, scaled = tilts[j][0], posterior / tilts[j][1]
                by_node[number] -= base * (tilt.T @ scaled)
                residuals = member * counts[units, None] - tilt * (scaled @ base.T)
                by_covariate[number] += residuals.T @ self.covariates[units]
        parts = map(Measurement.gradient, self.measures, by_node, by_covariate)
        return value, np.concatenate(list(parts))

    def _scores(self, parameters: FloatArray) -> Iterator[tuple[slice, IntArray, FloatArray]]:
        """For blocks of units: their positions, the parameters that they inform, their scores."""
        laws, numbers = self.laws(parameters), np.arange(len(parameters))
        for arm, units in self._blocks():
            _, posterior, tilts = self._posterior(laws, arm, units)
            columns = []
            for j, number in enumerate(_OBSERVED[arm]):
                measure, base = self.measures[number], laws[number].base
                member = np.eye(len(base)).take(self.codes[j, units], axis=0)
                tilt, scaled = (tilts[j][0], posterior / tilts[j][1]) if tilts else (1, posterior)
                levels = member - tilt * (scaled @ base.T)
                loadings = [
                    (member * (posterior @ h)[:, None] - tilt * (scaled @ (base * h).T))
                    @ measure.shapes
                    for h in _TYPE_BASIS.T
                ]
                slopes = (levels @ measure.shifts)[..., None] * self.covariates[units, None]
                parts = (levels, np.stack(loadings, axis=-1), slopes)
                columns += [part.reshape(len(levels), -1) for part in parts]
            at = np.concatenate([numbers[self.places[number]] for number in _OBSERVED[arm]])
            yield units, at, np.hstack(columns)

    def _information_root(self, parameters: FloatArray, counts: FloatArray) -> FloatArray:
        """The Cholesky factor of the penalised information, from outer products of scores."""
        information = np.diag(2 * self.penalty)
        for units, at, scores in self._scores(parameters):
            scores *= np.sqrt(counts[units, None])
            information[np.ix_(at, at)] += scores.T @ scores
        return linalg.cholesky(information)
