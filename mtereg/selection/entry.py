"""The function `lee_bounds`."""

from typing import Any, Literal, Unpack

from numpy.typing import ArrayLike

from mtereg.keywords import Options, fit_model, with_shared_options
from mtereg.selection.bandwidths import BandwidthOption
from mtereg.selection.model import LeeBounds
from mtereg.selection.result import LeeBoundsResult
from mtereg.selection.settings import Sufficient, TreatmentType


@with_shared_options
def lee_bounds(
    formula: str,
    data: Any,
    *,
    selected: Any = None,
    absorb: Any = None,
    grid: ArrayLike | None = None,
    bandwidth: BandwidthOption | None = None,
    sufficient: Sufficient | None = None,
    treatment_type: TreatmentType | None = None,
    nuisance: Literal["pooled", "cells", "lasso"] | Any = None,
    folds: int | None = None,
    **shared: Unpack[Options],
) -> LeeBoundsResult:
    """Bound the dose-response of people whose outcome is observed at every dose.

    The dose must be as good as random, given any covariates, and whoever is selected at a
    sufficient dose must be selected at all doses of the grid. The always observed are then a
    fraction p = s(sufficient dose) / s(d) of those selected at dose d, where s is the selection
    rate. Their mean outcome lies between the means of the lowest and the highest fraction p
    (Lee 2009; Semenova 2024; Lee and Liu 2025).

    Args:
        formula: `y ~ d`, or `y ~ d | x` with covariates. The treatment may be binary,
            multivalued (numbers or names) or continuous. `y ~ d | x | z` bounds the effect of
            taking up a binary treatment for the compliers with a binary offer z, which is random
            given the covariates x; write 1 for none.
        data: A data frame. Keep the rows whose outcome is missing: they are the unselected.
        selected: A 0/1 column, an array, or a condition such as "wage > 0". By default a row
            is selected if its outcome is not missing.
        absorb: The strata, such as sites or matched pairs, within which the offer or a binary
            treatment was randomised. They may be many and small, and have different chances.
        grid: The doses, or for a continuous treatment their number. By default every value
            of a discrete treatment, or 21 doses from the 10th to the 90th percentile. The
            grid defines who is always observed.
        bandwidth: The half-width of the Epanechnikov kernel for a continuous treatment: a
            number, a list with one for each dose of the grid, or a Series or dict of them by
            dose. The default, "rule-of-thumb", is 1.05 min(sd, IQR / 1.349) n^(-1/5). "lee-liu"
            is the paper's undersmoothed plug-in rule at each dose, and "plug-in" is the same
            rule started from the default and kept near it.
        sufficient: A dose, a list of doses that suffice together, or "all" to assume nothing
            about selection. By default ("auto") it is the dose with the lowest selection rate;
            with covariates it varies by person if that lowers the rate further. "common"
            never lets it vary, and "individual" always does, as in Lee and Liu.
        treatment_type: "binary", "multivalued" or "continuous". By default a treatment with
            up to 20 values is discrete.
        nuisance: The models behind a fit with covariates: "pooled", "cells" (each
            combination of discrete covariates on its own, like Stata's tight()), "lasso", a
            scikit-learn classifier, regressor or pair of them, or a dict of learners with any
            of the keys "selection", "treatment" and "outcome". The default is "cells" if the
            formula has a coefficient for every cell and all are large, and otherwise "pooled".
        folds: Folds for cross-fitting: 5 by default with models of covariates, else none.
        treated: The value of a two-valued treatment that counts as dose 1.
        missing: "drop" or "raise", for rows that lack anything but the outcome.

    Returns:
        A result with `effects()`, `effect(d0, d1)`, `curve()`, `sensitivity()`,
        `worst_case(low, high)`, `monotonicity(by)` and `plot()`.

    Example:
        >>> import mtereg as mr
        >>> data, truth = mr.simulate.selected_doses(4000)
        >>> fit = mr.lee_bounds("y ~ d", data, grid=[0.2, 0.5, 0.8])
        >>> fit.sufficient
        (0.2,)
        >>> effect = fit.effect(0.2, 0.8)
        >>> bool(effect["conf_low"] < 0.6 < effect["conf_high"])
        True
    """
    return fit_model(LeeBounds, **locals())
