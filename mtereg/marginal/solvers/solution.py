"""What every MTE solver offers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from mtereg.arrays import BoolArray, FloatArray
from mtereg.errors import MteregWarning
from mtereg.marginal.solvers.sample import Columns, Rows, Sample
from mtereg.marginal.solvers.shapes import Basis, Shape


@dataclass(frozen=True, eq=False)
class Gaps:
    """What the instruments leave unidentified.

    Attributes:
        arms: Whether the untreated response is, and whether the treated one is. Such an arm's
            curve is still known in integrals between scores that the instruments give.
        ends: Whether 0, and whether 1, is one of those scores.
        directions: Changes of the parameters (columns) that move those curves alone.
    """

    arms: tuple[bool, bool]
    ends: tuple[bool, bool]
    directions: FloatArray

    def reaches(self, end: int) -> bool:
        """Whether the MTE's integral from a score of the instruments to 0, or to 1, is known."""
        return self.ends[end] or not self.arms[end]


@dataclass(frozen=True, eq=False)
class Readout:
    """Linear maps from a solver's parameters (the last axis) to what users ask for.

    Attributes:
        names: The names of the coefficients.
        coefficients: Gives the coefficients.
        basis: The functions b(u) of the curves.
        effect: Gives the matrix T in MTE(x, u) = b(u)' T x.
        untreated: The same for E[Y(0) | x, u], over the common covariates too; None where the
            method does not identify it.
        flat: Gives contrasts that are all zero if the MTE does not depend on u.
        index: Gives the first stage's coefficients, if the solver estimates them itself.
        domain: The values of u for which there is a curve.
        gaps: What is not identified, if anything.
    """

    names: pd.Index
    coefficients: FloatArray
    basis: Basis
    effect: FloatArray
    untreated: FloatArray | None
    flat: FloatArray
    index: FloatArray | None = None
    domain: tuple[float, float] = (0.0, 1.0)
    gaps: Gaps | None = None

    def unknown(self, maps: FloatArray) -> BoolArray:
        """Whether each linear function (a row) of the parameters is not identified."""
        if self.gaps is None:
            return np.zeros(len(maps), dtype=bool)
        return np.abs(maps @ self.gaps.directions).max(axis=1) > 1e-9 * np.abs(maps).max(axis=1)

    @property
    def curves(self) -> list[FloatArray]:
        """`effect`, then `untreated` if there is one."""
        return [self.effect] if self.untreated is None else [self.effect, self.untreated]


class Influence(NamedTuple):
    """The first-order error of a solution.

    Attributes:
        bread: The parameters' influence values are `bread @ moments`.
        evaluate: Gives a block's moments, and the influence values that the estimated
            parameters and scores pass on to each target.
    """

    bread: FloatArray
    evaluate: Callable[[Rows], tuple[FloatArray, FloatArray]]


class LinearMoments(NamedTuple):
    """Equations mean(z (Y - r'g)) = 0, in which r depends on the score.

    Attributes:
        bread: The inverse of the mean of z r'.
        instruments: z on a block, had its rows the given treatment.
        slope: The derivative of r'g in the score, for that treatment and a given g.
    """

    bread: FloatArray
    instruments: Callable[[Rows, FloatArray], FloatArray]
    slope: Callable[[Rows, FloatArray, FloatArray], FloatArray]


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """A solver's estimates on one sample.

    Attributes:
        sample: The sample, with the scores and basis that targets are to use.
        effect: The matrix T, on that basis, that targets average.
        pilot: For one-step estimators, the T at which corrections are evaluated.
        facts: Lines for the summary.
        details: Figures for `MTEResult.diagnostics`.
    """

    sample: Sample
    parameters: FloatArray
    effect: FloatArray
    pilot: FloatArray | None = None
    facts: tuple[tuple[str, str], ...] = ()
    details: dict[str, float] = field(default_factory=dict)
    notes: tuple[MteregWarning, ...] = ()

    def influence(self, on_parameters: FloatArray, on_index: FloatArray | None) -> Influence:
        """Linearise, for targets with these derivatives (one row each).

        `on_index` is the derivative in the first stage's coefficients, if it has any.
        """
        raise NotImplementedError("This solver has bootstrap errors only.")

    def moments(self) -> "LinearMoments":
        """The estimating equations, if they are linear in the parameters."""
        raise NotImplementedError("These equations are not linear.")


class Solver(Protocol):
    """An estimator whose columns, knots and bandwidths were fixed on the full sample."""

    @property
    def readout(self) -> Readout: ...

    def solve(self, sample: Sample) -> Solution: ...


def arm_coefficients(
    columns: Columns, shape: Shape, untreated: FloatArray, effect: FloatArray, interact: bool
) -> dict[str, FloatArray]:
    """Named coefficients of the untreated response and of the effect, then the common ones."""
    size = columns.n_covariates
    named: dict[str, FloatArray] = {}
    for prefix, maps in (("Y0", untreated), ("Y1-Y0", effect)):
        for function, values in zip(["", *shape.names(columns.symbol("u"))], maps, strict=True):
            terms = term_names(columns, function, size if interact or not function else 1)
            user = columns.in_user_units(values)
            named |= {f"{prefix}: {term}": user[j] for j, term in enumerate(terms)}
    common = columns.in_user_units(untreated[0])[size:]
    return named | dict(zip(columns.names[size : columns.n_level], common, strict=True))


def pooled_coefficients(
    columns: Columns, shape: Shape, level: FloatArray, effect: FloatArray, interact: bool
) -> dict[str, FloatArray]:
    """Named coefficients of E[Y | x, P]: its `level` where P is zero, then the terms in P."""
    named = dict(zip(columns.names[: columns.n_level], columns.in_user_units(level), strict=True))
    interactions: dict[str, FloatArray] = {}
    for j, (function, scale) in enumerate(shape.regressors(columns.symbol("p"))):
        terms = term_names(columns, function, columns.n_covariates if interact or not j else 1)
        user = columns.in_user_units(effect[j]) / scale
        named[function] = user[0]
        (interactions if j else named).update(zip(terms[1:], user[1:], strict=False))
    return named | interactions


def term_names(columns: Columns, function: str, count: int) -> list[str]:
    """The names of the first `count` regressors times a function of u or of the score."""
    if not function:
        return list(columns.names[:count])
    return [function, *(f"{name}:{function}" for name in columns.names[1:count])]


def parametric_readout(
    named: dict[str, FloatArray],
    shape: Shape,
    effect: FloatArray,
    untreated: FloatArray | None = None,
    index: FloatArray | None = None,
    gaps: Gaps | None = None,
) -> Readout:
    """The Readout of a solver whose MTE is flat when only the first basis function counts."""
    names = pd.Index(list(named), name="term")
    flat = effect[1:].reshape(-1, effect.shape[-1])
    maps = np.array(list(named.values()))
    return Readout(names, maps, shape, effect, untreated, flat, index, gaps=gaps)
