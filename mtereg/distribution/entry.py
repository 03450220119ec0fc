"""The function `dte`."""

from typing import Any, Literal, Unpack

from mtereg.distribution.model import DTE
from mtereg.distribution.result import DTEResult
from mtereg.distribution.settings import Bins
from mtereg.keywords import Options, data_options, fit_options, with_shared_options


@with_shared_options
def dte(
    formula: str,
    data: Any,
    *,
    types: int | Literal["auto"] = "auto",
    bins: Bins = None,
    method: Literal["nmf", "evd"] = "nmf",
    starts: int | None = None,
    **shared: Unpack[Options],
) -> DTEResult:
    """The distribution of individual effects Y(1) - Y(0) in an experiment (Shin 2025).

    Each person has one of a few latent types. Within a type, Y(0), Y(1) and two proxies of the
    type are independent, so that

        P(Y(1) <= a, Y(0) <= b) = sum over k of P(k) P(Y(1) <= a | k) P(Y(0) <= b | k).

    The proxies identify each factor. That Y(1) and Y(0) are independent within a type cannot be
    tested.

    Args:
        formula: `y ~ d | x | z`. The treatment must not affect x, the outcome-side proxy (a
            baseline measure). It may affect z, the treatment-side proxy (a later measure).
        data: A data frame.
        types: The number of latent types, from 2 to 10. "auto" chooses it by a rank test and
            two eigenvalue ratios, and the summary says what each chose.
        bins: How y, x and z are binned to find the types; the effects use y unbinned. A number
            gives that many quantile bins of y and x. A dict maps a variable's name (or "y", "x",
            "z") to a number of bins or to increasing cut points. z has one bin for each type.
        method: "nmf" is the nonnegative matrix factorisation. "evd", the eigendecomposition, is
            for comparison: it is noisier and can fail.
        starts: Seeded starts of the factorisation; 10 by default.

    Returns:
        The fit. See its `effects`, `curve`, `quantiles`, `effects_by_baseline`, `mean`,
        `type_effects`, `bounds` and `plot`.

    Raises:
        IdentificationError: The proxies cannot separate this many types, or "evd" fails.

    Example:
        >>> import mtereg as mr
        >>> data = mr.simulate.latent_types(5000).data
        >>> fit = mr.dte("y ~ d | x | z", data, types=3)
        >>> fit.effects()["estimate"].round(1).to_dict()
        {'ATE': 2.0, 'share_winners': 0.9, 'variance': 2.3, 'median': 1.9}
    """
    model = DTE(
        formula,
        data,
        **data_options(shared),
    )
    return model.fit(
        types=types,
        bins=bins,
        method=method,
        starts=starts,
        **fit_options(shared),
    )
