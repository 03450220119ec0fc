"""The function `dte`."""

from typing import Any, Literal, Unpack

from mtereg.distribution.model import DTE
from mtereg.distribution.result import DTEResult
from mtereg.distribution.settings import Bins
from mtereg.keywords import Options, fit_model, with_shared_options


@with_shared_options
def dte(
    formula: str,
    data: Any,
    *,
    covariates: str | None = None,
    absorb: Any = None,
    types: int | tuple[int, int] | Literal["auto", "continuous"] = "auto",
    bins: Bins = None,
    method: Literal["nmf", "evd"] = "nmf",
    starts: int | None = None,
    randomised: bool = True,
    **shared: Unpack[Options],
) -> DTEResult:
    """The distribution of individual effects Y(1) - Y(0) in an experiment (Shin 2025).

    Each person has a latent type. Within a type, Y(0), Y(1) and two proxies of the type are
    independent, so that

        P(Y(1) <= a, Y(0) <= b) = sum over k of P(k) P(Y(1) <= a | k) P(Y(0) <= b | k).

    The proxies identify each factor. That Y(1) and Y(0) are independent within a type cannot be
    tested.

    Args:
        formula: `y ~ d | x | z`. The treatment must not affect x, the outcome-side proxy (a
            baseline measure). It may affect z, the treatment-side proxy (a later measure).
            A type in two dimensions has `y ~ d | x1 + x2 | z1 + z2`.
        data: A data frame.
        covariates: Strata of the assignment and other baseline controls, as in "age + site".
            Finite types are fitted in each of their cells; numeric ones need a continuous type.
        absorb: Many small strata within which the treatment was assigned, as in "school" or
            "school:grade". Each may have its own chance of treatment, mix of types, and levels of
            the outcome and the proxies.
        types: The number of latent types, from 2 to 10. "auto" chooses it by a rank test and
            two eigenvalue ratios, and the summary says what each chose. A pair such as (2, 2)
            gives the numbers in two dimensions. "continuous" fits a sieve likelihood that is this
            package's own; its intervals leave out approximation error.
        bins: How y, x and z are binned to find the types; the effects use y unbinned. A number
            gives that many quantile bins of y and x. A dict maps a variable's name (or "y", "x",
            "z") to a number of bins or to increasing cut points. z has one bin for each type.
        method: "nmf" is the nonnegative matrix factorisation. "evd", the eigendecomposition, is
            for comparison: it is noisier and can fail.
        starts: Seeded starts of the factorisation; 10 by default.
        randomised: False lets the treatment depend on the type, and drops the checks that it does
            not.

    Returns:
        The fit. See its `effects`, `curve`, `quantiles`, `effects_by_baseline`, `mean`,
        `solve`, `given`, `type_effects`, `experimental_ate`, `bounds` and `plot`.

    Raises:
        IdentificationError: The proxies cannot separate this many types, or "evd" fails.

    Example:
        >>> import mtereg as mr
        >>> data = mr.simulate.latent_types(5000).data
        >>> fit = mr.dte("y ~ d | x | z", data, types=3)
        >>> fit.effects()["estimate"].round(1).to_dict()
        {'ATE': 2.0, 'share_winners': 0.9, 'variance': 2.3, 'median': 1.9}
    """
    return fit_model(DTE, **locals())
