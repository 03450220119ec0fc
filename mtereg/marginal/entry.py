"""The `mte` function."""

from typing import Any, Unpack

from mtereg.keywords import Options, fit_model, with_shared_options
from mtereg.marginal.methods import MethodName
from mtereg.marginal.model import MTE
from mtereg.marginal.result import MTEResult
from mtereg.marginal.settings import Knots, ShapeName, TrimOption
from mtereg.propensity.choose import Propensity


@with_shared_options
def mte(
    formula: str,
    data: Any,
    *,
    method: MethodName | None = None,
    shape: ShapeName | None = None,
    degree: int = 1,
    knots: Knots = None,
    interact: bool = False,
    common: str | None = None,
    absorb: Any = None,
    leave_out: bool | None = None,
    propensity: Propensity | None = None,
    first_stage: str | None = None,
    folds: int | None = None,
    trim: TrimOption = None,
    bandwidth: float | None = None,
    **shared: Unpack[Options],
) -> MTEResult:
    """Estimate marginal treatment effects: how the effect varies with resistance to treatment.

    People take the treatment if their propensity score P(x, z) exceeds their unobserved
    resistance u, and MTE(x, u) = E[Y(1) - Y(0) | x, u] = x'b + k(u).

    Args:
        formula: "outcome ~ treatment | covariates | instruments"; `1` is an empty part.
        data: A pandas, polars or Arrow table, a dict of arrays, or a lazy table of polars, DuckDB
            or Dask. With discrete covariates and instruments, its rows stay in their engine.
        method: "efficient" (Patel, DiTraglia and Burgess, 2026), which is robust to errors in
            the score; "contrast", which takes the slope from the instruments alone; "liv",
            least squares on the score; "separate", least squares by arm; "mle", the normal
            switching regression; or "semiparametric", with k unrestricted. The default is
            "efficient" if the instruments have several values and hold at least half of the first
            stage's variance, and the outcome is linear in the covariates and not binary.
            Otherwise, and with `absorb`, it is "contrast".
        shape: The form of k: "polynomial" (the default), "normal" or "spline".
        degree: The degree of the polynomial or spline.
        knots: A spline's knots in u, or how many to put at quantiles of the score (default 2).
        interact: Let the coefficients of k depend on the covariates.
        common: Covariates with one coefficient in both arms, such as "factor(county)".
        absorb: Fixed effects whose dummies are never built: "court", "court + month" or
            "court:month". The first stage is then linear by default.
        leave_out: Remove the bias from each row's own part in its score. The default is to do so
            from ten instrument columns, as with judges.
        propensity: "probit" (the default), "logit", "linear", "series", "kernel", a `Kernel`
            with settings of your own, a column of ready scores, or a scikit-learn classifier.
        first_stage: The whole right-hand side of the first stage. The default is the
            covariates, the common covariates and the instruments.
        folds: Folds for cross-fitting a classifier (default 5).
        trim: Keep the rows with a score from `trim` to `1 - trim`, within a pair (low, high),
            or within the common "support". Effects are then for those rows.
        bandwidth: For "semiparametric", in units of u; the default is a rule of thumb. That
            method has bootstrap errors in place of analytic ones.

    Returns:
        An `MTEResult`, with `effects()`, `curve()`, `plot()`, `prte()` and more. With several
        outcomes, as in `y1 + y2 ~ d | x | z`, an `MTEResults` that maps each to its result.

    >>> import mtereg as mr
    >>> data, truth = mr.simulate.roy(5000)
    >>> fit = mr.mte("y ~ d | x | z", data, shape="normal")
    >>> list(fit.effects().index[:4])
    ['ATE', 'ATT', 'ATU', 'ASG']
    >>> bool(abs(fit.effects().loc["ATE", "estimate"] - truth["ATE"]) < 0.3)
    True
    """
    return fit_model(MTE, **locals())
