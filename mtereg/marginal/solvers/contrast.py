"""The separate approach with its slopes taken from the instruments alone.

Let t be the first stage's index, S its projection on the covariates X, and V the instruments'
part of t - S. With m(P) the mean of the basis over an arm's range of u, each arm solves

    sum of  (h X, g V, g V^2, ...)' (Y - X'b - m(P)'k) / Pr(own arm | x, z) = 0,

where h = F(S) (1 - F(S)), and g is F(S) for the treated and 1 - F(S) for the untreated. The
inverse scores undo selection into the arm, and V has mean zero given x, so an omitted function of
x drops out of the slopes' equations. Both arms project it on X over one population, so one that
they share cancels from every effect. The factor g weights the reduced form as 2SLS does. With
wide instruments and a limited outcome, such as a count, g is h: x then scales both arms' curves
alike, which cancels only under one weight. The estimator is our own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mtereg.arrays import FloatArray, IntArray, RowIndex
from mtereg.errors import InferenceWarning, MteregWarning
from mtereg.marginal.solvers.arms import ArmRegressors
from mtereg.marginal.solvers.auxiliary import FIRST, AuxiliaryRegressions, Indexes
from mtereg.marginal.solvers.equations import check_singular
from mtereg.marginal.solvers.instrument import MANY_VALUES
from mtereg.marginal.solvers.sample import Rows, Sample
from mtereg.marginal.solvers.solution import (
    Influence,
    LinearMoments,
    Solution,
    Solver,
    Specification,
)
from mtereg.numerics.linalg import singular_columns
from mtereg.numerics.links import PROBIT
from mtereg.numerics.products import Variables, inner

# Without a link, a score can be 0 or 1 against the row's own treatment. Weights stop here.
_LEAST_CHANCE = 0.01
_SLIGHT = 1e-4  # rows that their covariates separate count just enough to fix their own dummies
# A loose tolerance, for slopes that no identified effect needs. Any closer to collinear, their
# variance is so large that its rounding error shows in the other arm's response curve.
_SPARE_COLLINEAR = 1e-5
_FEW_EFFECTIVE = 3  # rows behind a slope; with fewer, simulated intervals are too short


class _Shared(NamedTuple):
    """F(S), 1 - F(S), and a factor that damps the rows with an extreme V."""

    typical: FloatArray
    complement: FloatArray
    damping: FloatArray | float


class Equations:
    """The weights and instruments of each arm on one sample.

    Where a value of the instruments makes an arm certain, q(x) is a logit for that value among
    the arm's possible members. Its residual is a further instrument, and the weights gain a factor
    1 - q. An arm that is seen at one score only is fitted by least squares, and h then loses the
    factor that leaves the other arm with this one's population. Both arms are fitted so if there
    are no covariates, or if these decide the instrument and so leave nothing to contrast.
    """

    def __init__(self, sample: Sample, arms: ArmRegressors, specification: Specification) -> None:
        instrument = specification.instrument
        self.arms, self.steps = arms, AuxiliaryRegressions(sample)
        self._instrument, self._stage = instrument, sample.stage
        stage, columns = sample.stage, sample.columns
        self._own_link, self._one_weight = stage.link, specification.one_weight
        self._link = self._own_link or PROBIT
        self._interior = ~instrument.separated
        if stage.separation is not None:
            self._interior = ~stage.separation.rows  # a bootstrap draw can have more
        self._at_end = [
            instrument.separated_by_instrument
            & (columns.treatment == arm)
            & instrument.reaches_end[arm]
            for arm in (0, 1)
        ]
        both = columns.n_controls == 1 or instrument.has_cutoff
        self.plain = [both or instrument.arm_values(arm) == 1 for arm in (0, 1)]
        self._powers = min(arms.slopes, instrument.interior_values - 1)
        if all(self.plain):
            return
        project = partial(self.steps.project, among=self._interior, width=columns.n_controls)
        project("S", self._index)
        if self._powers:
            project("S + V", self._index, width=columns.regressors.width)
        for power in range(2, self._powers + 1):
            project(f"V^{power}", partial(_power, power))
        for arm in (0, 1):
            if instrument.reaches_end[arm]:
                self.steps.logit(
                    f"q{arm}",
                    self._at_end[arm],
                    self._interior | self._at_end[arm],
                )

    def scores(self, rows: Rows, at: Indexes) -> FloatArray:
        """The scores at these indexes."""
        if not self._stage.has_index:
            return rows.scores
        return np.where(
            self._interior[rows.span], rows.index_stage.model.probability(at[FIRST]), rows.scores
        )

    def factors(
        self, rows: Rows, at: Indexes, treatment: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The arms' functions of the score, and the levels' weight above the instruments."""
        scores = self.scores(rows, at)
        functions = self.arms.functions(scores, treatment)
        factors = np.zeros((len(functions) + 1, len(scores)))
        shared = None if all(self.plain) else self._shared_weights(at)
        for arm, place in enumerate(self.arms.places):
            member = treatment == arm
            weight: FloatArray = np.ones(len(scores))
            instruments = functions[place]
            if shared is not None and not self.plain[arm]:
                weight, instruments = self._arm(arm, rows.span, at, scores, shared)
            factors[0] += weight * member
            factors[1:][place] = instruments * member
        return functions, factors

    def _index(self, at: Indexes) -> FloatArray:
        if self._own_link is not None:
            return at[FIRST]
        return special.ndtri(np.clip(at[FIRST], _LEAST_CHANCE, 1 - _LEAST_CHANCE))

    def _shared_weights(self, at: Indexes) -> _Shared:
        """What both arms' weights are made of."""
        tail, is_high = self._link.cdf(-np.abs(at["S"])), at["S"] > 0
        damping: FloatArray | float = 1.0
        if self._powers and self._instrument.values == MANY_VALUES:
            # Inverse scores have long tails in V. This factor is even, so V stays centred.
            small = self._link.cdf(-np.abs(_power(1, at)))
            damping = 4 * small * (1 - small)
        rest = 1 - tail
        return _Shared(np.where(is_high, rest, tail), np.where(is_high, tail, rest), damping)

    def _arm(
        self, arm: int, span: RowIndex, at: Indexes, scores: FloatArray, shared: _Shared
    ) -> tuple[FloatArray, FloatArray]:
        """An arm's weight in the equations of its levels, and its weighted instruments."""
        interior, at_end, link = self._interior[span], self._at_end[arm][span], self._link
        typical, chance = shared.typical, scores if arm else 1 - scores
        own, other = (typical, shared.complement)[:: 1 if arm else -1]
        common = 1 / (chance if self._own_link else np.maximum(chance, _LEAST_CHANCE))
        found = []
        if self._powers:
            v = _power(1, at) * interior
            higher = range(2, self._powers + 1)
            found = [v, *((v**power - at[f"V^{power}"]) * interior for power in higher)]
            common *= np.where(interior, shared.damping, 1)
        weight = common * other * (1 if self.plain[1 - arm] else own)
        on_slopes = weight.copy() if self._one_weight else common * own
        if self._instrument.reaches_end[arm]:
            share = special.expit(at[f"q{arm}"])
            weight *= 1 - share
            jump = (at_end - share) * (interior | at_end)
            # A lone offer's (z - q) / (1 - q) makes the effect on its takers doubly robust.
            on_slopes = weight if found else 1 / np.maximum(share, _LEAST_CHANCE)
            if found:  # about P less its mean given x
                found[0] = found[0] * link.pdf(at["S"]) + jump * (arm - typical)
            found.append(jump)
        # Slopes beyond what the instruments identify are kept for the targets that need no curve.
        spare = range(1, self.arms.slopes - len(found) + 1)
        found += [found[0] * (typical - 0.5) ** power for power in spare]
        used = interior | at_end
        return np.where(used, weight, _SLIGHT), np.array(
            found[: self.arms.slopes]
        ) * on_slopes * used


def _power(power: int, at: Indexes) -> FloatArray:
    return (at["S + V"] - at["S"]) ** power


class Contrast(Solver):
    """Instrumental variables in each arm, with the instruments and weights of `Equations`."""

    def __init__(self, sample: Sample, specification: Specification) -> None:
        self.arms, self.instrument = ArmRegressors(sample, specification), specification.instrument
        self.maps, self._specification = self.arms.maps, specification

    def solve(self, sample: Sample) -> "ContrastSolution":
        arms, separated = self.arms, self.instrument.separated
        if separated.any():
            stage = sample.stage.with_exact_scores(separated, sample.columns.treatment)
            sample = sample if stage is sample.stage else replace(sample, stage=stage)
        equations = Equations(sample, arms, self._specification)
        gram, mixed, squares = np.zeros((3, arms.width, arms.width))
        cross, pulls = np.zeros(arms.width), np.zeros((2, 2))
        for rows in sample.blocks():
            at = equations.steps.at(rows.span)
            functions, factors = equations.factors(rows, at, rows.treatment)
            regressors = arms.expand(rows, np.vstack([np.ones(len(rows.scores)), functions]))
            instruments = arms.expand(rows, factors)
            weighted = rows.weighted(instruments)
            gram += inner(rows.weighted(regressors), regressors)
            squares += inner(weighted * (1 / np.maximum(factors[0], 1e-300)), instruments)
            mixed += inner(weighted, regressors)
            cross += inner(weighted, rows.outcome[None])[:, 0]
            pull = rows.weighted(factors[1 :: arms.slopes]) ** 2
            repeats = sample.sampling.repeats(rows.span)
            pull /= repeats
            pulls += [pull.sum(axis=1), (pull**2 / repeats).sum(axis=1)]
        active, notes = self._active(sample, gram, squares)
        block, bread = np.ix_(active, active), np.zeros_like(mixed)
        scales = np.outer(np.diag(squares)[active], np.diag(gram)[active]) ** -0.5
        bread[block] = np.linalg.inv(mixed[block] * scales) * scales.T
        parameters = bread @ cross
        effective = [pulls[0, a] ** 2 / pulls[1, a] for a in (0, 1) if not equations.plain[a]]
        # The effects of a lone offer are doubly robust, and use no slope.
        lone_offer = self.instrument.values == 2 and any(equations.plain)
        if effective and min(effective) < _FEW_EFFECTIVE and not lone_offer:
            text = (
                f"A few rows with a very unlikely treatment carry an arm's slope (in effect "
                f"{min(effective):.0f} rows), so the intervals may be too short. Check the first "
                "stage, look at the extreme scores, and compare 2SLS."
            )
            notes += (InferenceWarning(text, code="few-crossovers"),)
        solution = ContrastSolution(
            sample=sample,
            parameters=parameters,
            effect=self.maps.effect @ parameters,
            notes=notes,
            arms=arms,
            specification=self._specification,
            bread=bread * sample.sampling.nobs,
        )
        vars(solution)["_equations"] = equations
        return solution

    def _active(
        self, sample: Sample, *grams: FloatArray
    ) -> tuple[IntArray, tuple[MteregWarning, ...]]:
        """The parameters to solve for. A slope that nobody will see may be left at zero."""
        unidentified_slopes = self.arms.unidentified_slopes
        collinear = {j for gram in grams for j in singular_columns(gram)} - unidentified_slopes
        notes = check_singular(
            sample, sorted(collinear), self.arms.covariate_of, self.arms.too_flexible
        )
        collinear |= {
            j for gram in grams for j in singular_columns(gram, _SPARE_COLLINEAR)
        } & unidentified_slopes
        return np.delete(np.arange(self.arms.width), list(collinear)), notes


@dataclass(frozen=True, eq=False, kw_only=True)
class ContrastSolution(Solution):
    """The errors count the first stage, the projections and the logits behind the weights.

    A nonparametric first stage passes on E[d moment / dP | x, z] (D - P) (Newey, 1994), taken
    where the outcomes are linear in the covariates. Ready scores count as known.
    """

    arms: ArmRegressors
    specification: Specification
    bread: FloatArray

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @cached_property
    def _equations(self) -> Equations:
        return Equations(self.sample, self.arms, self.specification)

    def influence(self, on_parameters: FloatArray) -> Influence:
        on_moments, moments = on_parameters @ self.bread, self._moments

        def evaluate(rows: Rows) -> tuple[Variables, FloatArray]:
            values = moments(rows)
            return values, on_moments @ values

        return Influence(self.bread, evaluate)

    @cached_property
    def _moments(self) -> Callable[[Rows], Variables]:
        """A block's moments, with what every earlier step passes on to them."""
        arms, parameters, equations = self.arms, self.parameters, self._equations

        def factors(rows: Rows) -> Callable[[Indexes], FloatArray]:
            net = rows.outcome - arms.levels(rows, parameters)

            def given(at: Indexes) -> FloatArray:
                functions, values = equations.factors(rows, at, rows.treatment)
                return values * (net - arms.curve(rows, functions, parameters))

            return given

        stacked = equations.steps.moments(factors, arms.expand)

        def derivative(rows: Rows, treatment: FloatArray) -> Variables:
            values = equations.factors(rows, equations.steps.at(rows.span), treatment)[1]
            return arms.expand(rows, -values * arms.slope(rows, treatment, parameters), treatment)

        if not self.sample.stage.is_nonparametric:
            return stacked
        nonparametric = self.sample.first_stage_influence(derivative)
        return lambda rows: stacked(rows) + nonparametric(rows)

    def moments(self) -> LinearMoments:
        equations = self._equations

        def instruments(rows: Rows, treatment: FloatArray) -> Variables:
            factors = equations.factors(rows, equations.steps.at(rows.span), treatment)[1]
            return self.arms.expand(rows, factors, treatment)

        return LinearMoments(self.bread, instruments, self.arms.slope)
