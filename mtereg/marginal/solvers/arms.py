"""The regressors of the contrast method, in which each slope belongs to one arm."""

import numpy as np

from mtereg.arrays import FloatArray
from mtereg.errors import IdentificationError
from mtereg.marginal.solvers.sample import Rows, Sample
from mtereg.marginal.solvers.shapes import arm_means, arm_slopes
from mtereg.marginal.solvers.solution import (
    ParameterMaps,
    Specification,
    Unidentified,
    arm_coefficients,
    parametric_maps,
    pooled_coefficients,
)
from mtereg.numerics.conditioning import condition
from mtereg.numerics.products import Variables, products


class ArmRegressors:
    """r = (controls, D x, (1 - D) m(P), D m(P)), with m(P) x throughout if `interact`.

    In each arm the functions m are centred, scaled and residualised; `maps` undoes that.

    Attributes:
        slopes: The number of functions in each arm.
        places: Where each arm's functions stand among all.
        unidentified_slopes: The positions of the slopes that the instruments do not identify.
    """

    def __init__(self, sample: Sample, specification: Specification) -> None:
        shape, instrument, interact, *_ = specification
        self._columns, self._shape = columns, _ = sample.columns, shape
        size, level = columns.n_covariates, columns.n_controls
        self._n_varying = n_varying = size if interact else 1
        self.slopes = count = len(shape.names("u"))
        self.places = slice(count), slice(count, 2 * count)
        self.width = level + size + 2 * count * n_varying
        self.unidentified_slopes, self._centres, self._mixes = set[int](), [], []
        identity = np.eye(self.width)
        positions = np.arange(level + size, self.width).reshape(2, count, n_varying)
        responses, unknown = np.zeros((2, count + 1, level, self.width)), []
        for arm, response in enumerate(responses):
            scores = sample.stage.scores[(columns.treatment == arm) & (sample.weight_vector() > 0)]
            found = condition([arm_means(shape, scores, np.full(1, arm)).T])
            self._centres.append(found.means[:, None])
            self._mixes.append(found.transform.T)
            self.unidentified_slopes.update(
                positions[arm, instrument.arm_values(arm) - 1 :].ravel().tolist()
            )
            response[0] = identity[:level]
            response[0, :size] += arm * identity[level : level + size]
            response[1:, :n_varying] = np.tensordot(found.transform, identity[positions[arm]], 1)
            response[0] -= np.tensordot(found.means, response[1:], 1)
            if instrument.arm_values(arm) <= count:
                gains = identity[level : level + size]
                alone = gains if arm else identity[:size] - gains
                unknown += [alone, identity[positions[arm].ravel()]]
        untreated, effect = responses[0], (responses[1] - responses[0])[:, :size]
        named = arm_coefficients(columns, shape, untreated, effect, interact)
        if specification.pooled_names:
            never = np.tensordot(shape.integral(np.ones(1))[:, 0], untreated, 1)
            named = pooled_coefficients(columns, shape, never, effect, interact) | named
        unidentified = None
        if unknown:
            short = [instrument.arm_values(arm) <= count for arm in (0, 1)]
            unidentified = Unidentified(
                (short[0], short[1]), instrument.reaches_end, np.vstack(unknown).T
            )
        self.maps: ParameterMaps = parametric_maps(
            named, shape, effect, untreated, unidentified=unidentified
        )

    def functions(self, scores: FloatArray, treatment: FloatArray) -> FloatArray:
        """The untreated's functions, then the treated's, each zero in the other arm."""
        means = arm_means(self._shape, scores, treatment)
        arms = zip(self._mixes, self._centres, (1 - treatment, treatment), strict=True)
        return np.vstack([mix @ (means - centre) * member for mix, centre, member in arms])

    def slope_regressors(self, rows: Rows) -> FloatArray:
        """The last entries of r, those that the slopes multiply."""
        return self._interacted(rows, self.functions(rows.scores, rows.treatment))

    def slope_instruments(self, rows: Rows, typical: FloatArray) -> FloatArray:
        """Those entries less their values at `typical` scores; with one slope, the scores' own."""
        d = rows.treatment
        if self.slopes == 1:
            return self._interacted(rows, np.stack([1 - d, d]) * (rows.scores - typical))
        return self._interacted(rows, self.functions(rows.scores, d) - self.functions(typical, d))

    def _interacted(self, rows: Rows, functions: FloatArray) -> FloatArray:
        """The functions, times the covariates if the curve varies with them."""
        return np.asarray(products(rows.part, [(f, self._n_varying) for f in functions]))

    def expand(
        self, rows: Rows, factors: FloatArray, treatment: FloatArray | None = None
    ) -> Variables:
        """r, with the rows of `factors` in place of one and of the functions."""
        treatment = rows.treatment if treatment is None else treatment
        level, size = self._columns.n_controls, self._columns.n_covariates
        slopes = ((factor, self._n_varying) for factor in factors[1:])
        return products(rows.part, [(factors[0], level), (factors[0] * treatment, size), *slopes])

    def levels(self, rows: Rows, parameters: FloatArray) -> FloatArray:
        """The part of parameters @ r that does not depend on the score; `curve` is the rest."""
        level, size = self._columns.n_controls, self._columns.n_covariates
        gains = rows.part.dot(parameters[level : level + size]) * rows.treatment
        return rows.part.dot(parameters[:level]) + gains

    def slope(self, rows: Rows, treatment: FloatArray, parameters: FloatArray) -> FloatArray:
        """The derivative of parameters @ r in the score, had the rows this treatment."""
        slopes = arm_slopes(self._shape, rows.scores, treatment)
        arms = zip(self._mixes, (1 - treatment, treatment), strict=True)
        return self.curve(rows, np.vstack([m @ slopes * member for m, member in arms]), parameters)

    def covariate_of(self, position: int) -> str | None:
        """The covariate in the regressor at this position, if there is one."""
        level, size = self._columns.n_controls, self._columns.n_covariates
        if position >= level + size:
            position = (position - level - size) % self._n_varying
        elif position >= level:
            position -= level
        return self._columns.names[position] if position else None

    def too_flexible(self, sample: Sample) -> IdentificationError:
        """The error for slopes that the rows cannot tell apart."""
        return IdentificationError(
            f"The MTE curve ({self._shape.label}) has more parameters than the instrument can "
            "identify: at given covariates the score varies too little in an arm. Use a lower "
            "degree or fewer knots, or trim less."
        )

    def curve(self, rows: Rows, functions: FloatArray, parameters: FloatArray) -> FloatArray:
        """The functions times their coefficients at each row's covariates."""
        slopes = parameters[-len(functions) * self._n_varying :].reshape(
            len(functions), self._n_varying
        )
        return np.einsum("jn,jn->n", rows.part.dot(slopes), functions)
