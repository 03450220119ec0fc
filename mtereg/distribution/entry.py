"""The function `dte`."""

from collections.abc import Mapping
from typing import Any, Literal

from mtereg.distribution.bins import Bins
from mtereg.distribution.model import DTE
from mtereg.distribution.result import DTEResult
from mtereg.inference.options import Vcov


def dte(
    formula: str,
    data: Any,
    *,
    types: int | Literal["auto"] = "auto",
    bins: Bins = None,
    method: Literal["nmf", "evd"] = "nmf",
    starts: int | None = None,
    weights: Any = None,
    cluster: Any = None,
    treated: Any = None,
    vcov: Vcov = "analytic",
    reps: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    level: float = 0.95,
    seed: int = 0,
    missing: Literal["drop", "raise"] = "drop",
    engine: Literal["formulaic", "patsy"] = "formulaic",
    context: Mapping[str, Any] | None = None,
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
        weights: Sampling weights: a column name or an array.
        cluster: Clusters for the standard errors and tests: a column name or an array.
        treated: The value of the treatment that counts as treated, if it is not 0/1.
        vcov: "analytic" counts the estimation of the types. "bootstrap" factorises each
            resample again, on the same bins. "none" gives no errors.
        reps: Bootstrap draws; 200 by default.
        n_jobs: Workers for the starts and the draws.
        progress: Whether to show a progress bar.
        level: Level of the intervals.
        seed: Seed of the starts, the draws and the uniform bands.
        missing: "drop" rows with missing values, or "raise".
        engine: The library that evaluates the formula's terms.
        context: Your own functions and constants, for use in the formula.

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
        weights=weights,
        cluster=cluster,
        treated=treated,
        missing=missing,
        engine=engine,
        context=context,
    )
    return model.fit(
        types=types,
        bins=bins,
        method=method,
        starts=starts,
        vcov=vcov,
        reps=reps,
        n_jobs=n_jobs,
        progress=progress,
        level=level,
        seed=seed,
    )
