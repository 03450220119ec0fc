"""The function `uqe`."""

from typing import Any, Unpack

from numpy.typing import ArrayLike

from mtereg.keywords import Options, fit_model, with_shared_options
from mtereg.unconditional.model import UQE, PropensityName
from mtereg.unconditional.result import UQEResult
from mtereg.unconditional.solvers.functionals import Functionals


@with_shared_options
def uqe(
    formula: str,
    data: Any,
    *,
    quantiles: ArrayLike | None = None,
    functionals: Functionals | None = None,
    shift: str | None = None,
    shift_by: Any = None,
    common: str | None = None,
    propensity: PropensityName = "probit",
    propensity_degree: int | None = None,
    first_stage: str | None = None,
    degree: int = 3,
    interact: bool | int = False,
    covariate_index: bool | None = None,
    ridge: float = 0.0,
    bandwidth: float | None = None,
    **shared: Unpack[Options],
) -> UQEResult:
    """Estimate how the outcome's quantiles move when a policy draws people into treatment.

    The policy shifts an instrument z a little, by g(W) for a person with covariates and
    instruments W. Per unit of added take-up, the quantile q of Y then changes by

        E[m_P(P, X) g(W) P_z] / (f(q) E[g(W) P_z]),

    where P is the propensity score, m(P, X) = Pr(Y > q | P, X), f is the density of Y and
    subscripts are derivatives (Martinez-Iriarte and Sun 2021). Treatment may be endogenous. The
    instruments must be exogenous given the covariates, and the shifted one continuous.

    Args:
        formula: `y ~ d | x | z`. The instrument may stand in several terms, as in
            `z + I(z^2) + z:x`.
        data: A data frame, an Arrow table, a dict of arrays or a lazy table.
        quantiles: Numbers between 0 and 1; by default the deciles. The mean is always included.
        functionals: Other statistics, alone or in a list or a dict by name: "variance", "gini",
            "iqr", a range such as "q90-q10", or a function `influence(y, weights)` that returns
            your statistic's influence function at each y, given weights that sum to one.
        shift: The data column that the policy moves; by default the first instrument. Or
            "index", which adds to everybody's net benefit, the first stage's index.
        shift_by: g(W), if it is not the same for all: "proportional", or a column, an
            expression or an array that depends on the covariates and instruments alone.
        common: Covariates with one coefficient in both arms, such as "factor(county)". They
            enter the first stage too.
        propensity: "probit", "logit" or "series" (a logit on a polynomial).
        propensity_degree: That polynomial's total degree; by default 1 to 3, chosen by AIC.
        first_stage: The first stage's right-hand side in full, instead of the covariates, the
            common covariates and the instruments.
        degree: The degree of the series for m.
        interact: Multiply the covariates by every power of the score (True), or by the powers
            up to this one. The doubly robust series has the first power's products anyway.
        covariate_index: By default the series is doubly robust, and each quantile's density has
            its own bandwidth. False gives a polynomial in the score plus linear covariates, and
            True one in both the score and the covariates' part of the first-stage index. Both
            use the paper's density, and can be badly biased if there are covariates.
        ridge: The penalty on the squared coefficients of the score's powers and the
            standardised covariates, against the mean squared residual.
        bandwidth: That of a normal kernel for the density, in the outcome's units. By default
            a fourth-order kernel's bandwidth follows the spread around each quantile.

    Returns:
        A result with `effects`, `curve`, `tests`, `bias`, `mte`, `bounds`, `first_stage`,
        `first_stage_derivative`, `scores`, `support`, `diagnostics` and `plot`.

    Raises:
        IdentificationError: If the first stage has no derivative in the shifted instrument.

    Example:
        >>> import mtereg as mr
        >>> data = mr.simulate.policy_shift().data
        >>> fit = mr.uqe("y ~ d | 1 | z", data, quantiles=[0.1, 0.5], functionals="variance")
        >>> fit.effects().index.tolist()
        ['mean', 'q10', 'q50', 'variance']
    """
    return fit_model(UQE, **locals())
