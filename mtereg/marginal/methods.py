"""The table of methods: each one's solver, and what it can do.

Everything else asks for an ability, and never for a method's name.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

from mtereg.marginal.solvers.contrast import Contrast
from mtereg.marginal.solvers.efficient import Efficient
from mtereg.marginal.solvers.fixed_effects import FixedEffectsContrast
from mtereg.marginal.solvers.mle import MaximumLikelihood
from mtereg.marginal.solvers.regression import Regression
from mtereg.marginal.solvers.sample import Sample
from mtereg.marginal.solvers.semiparametric import Semiparametric
from mtereg.marginal.solvers.solution import Solver, Specification

MethodName: TypeAlias = Literal["efficient", "contrast", "liv", "separate", "mle", "semiparametric"]


@dataclass(frozen=True)
class Method:
    """One value of `method`.

    Attributes:
        label: Its name in a summary or a table.
        solver: Makes its solver for a sample.
        by_arm: Whether it fits each arm's response curve, and so needs one instrument value
            fewer than local IV does.
        instruments_only: Whether its slopes come from the instruments alone. It then reports
            only what they identify, and curvature in the covariates does not bias it.
        least_squares: Whether it solves the normal equations of the outcome on the score.
        takes_factors: Whether it takes judges as codes, and can leave rows out.
        takes_cells: Whether it needs only the outcome's mean and variance in each cell.
        orthogonal: Whether errors in the score have no first-order effect on it.
        absorbs: Whether it takes absorbed fixed effects.
        parametric: Whether its curve has a shape. Otherwise it exists on the common support only,
            and has no analytic errors.
        likelihood: Whether it is the normal model's likelihood, with a probit of its own.
        observed_shares: Whether its ATT and ATU divide by the share actually treated, as other
            packages do for this method.
        stand_in: The method whose equations give its weak-instrument sets, if its own are not
            linear or are more often unbounded.
    """

    name: MethodName
    label: str
    solver: Callable[[Sample, Specification], Solver]
    by_arm: bool = False
    instruments_only: bool = False
    least_squares: bool = False
    takes_factors: bool = False
    takes_cells: bool = False
    orthogonal: bool = False
    absorbs: bool = False
    parametric: bool = True
    likelihood: bool = False
    observed_shares: bool = False
    stand_in: "Method | None" = None

    def __str__(self) -> str:
        return f'method="{self.name}"'

    @property
    def is_local_iv(self) -> bool:
        """Whether it takes the curve from the derivative of a parametric E[Y | x, P]."""
        return self.parametric and not self.by_arm


def _contrast(sample: Sample, specification: Specification) -> Solver:
    return (FixedEffectsContrast if specification.by_regression else Contrast)(
        sample, specification
    )


LOCAL_IV = Method(
    "liv",
    "Local IV",
    Regression.pooled,
    least_squares=True,
    takes_factors=True,
    takes_cells=True,
    absorbs=True,
    observed_shares=True,
)
SEPARATE = Method(
    "separate",
    "Separate",
    Regression.by_arm,
    by_arm=True,
    least_squares=True,
    takes_factors=True,
    takes_cells=True,
    absorbs=True,
    observed_shares=True,
)
EFFICIENT = Method(
    "efficient",
    "Efficient",
    Efficient.pooled,
    least_squares=True,
    takes_factors=True,
    takes_cells=True,
    orthogonal=True,
    stand_in=LOCAL_IV,
)
CONTRAST = Method(
    "contrast",
    "Contrast",
    _contrast,
    by_arm=True,
    takes_factors=True,
    takes_cells=True,
    absorbs=True,
    instruments_only=True,
    observed_shares=True,
)
LIKELIHOOD = Method(
    "mle", "Max. likelihood", MaximumLikelihood, by_arm=True, likelihood=True, stand_in=SEPARATE
)
SEMIPARAMETRIC = Method("semiparametric", "Semiparametric", Semiparametric, parametric=False)
METHODS = {m.name: m for m in (EFFICIENT, CONTRAST, LOCAL_IV, SEPARATE, LIKELIHOOD, SEMIPARAMETRIC)}
