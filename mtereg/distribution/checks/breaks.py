"""The value of a covariate at which a regression jumps or bends, as at an age of retirement."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mtereg.arrays import FloatArray
from mtereg.distribution.solvers.binning import Ecdf
from mtereg.numerics.linalg import symmetric_pseudo_inverse

_PLACES = 400  # quantiles that are tried, so that a jump is found to within 0.1% of the rows
_TAIL = 0.02  # the least share of the rows on either side, or a term would fit a few outliers
_EXPLAINED = 1e-6  # a term with a smaller share of its own adds nothing to the regression


class Break(NamedTuple):
    """A jump or a bend in a covariate, and the largest share of a residual that it explains."""

    gain: float
    name: str
    covariate: Ecdf
    cut: float
    bends: bool

    @property
    def label(self) -> str:
        """The term as a formula spells it."""
        cut = f"{self.cut:.4g}" if abs(self.cut) < 1000 else f"{self.cut:.10g}"  # such as a date
        return f"pmax({self.name}, {cut})" if self.bends else f"I({self.name} > {cut})"

    @property
    def column(self) -> FloatArray:
        values = self.covariate.column
        return np.maximum(values - self.cut, 0) if self.bends else 1.0 * (values > self.cut)


def best_breaks(
    covariates: dict[str, Ecdf], residuals: FloatArray, base: FloatArray, weights: FloatArray
) -> Iterator[Break]:
    """Each covariate's best jump and best bend, for `residuals` [variable, row] on `base`.

    Sums over the rows above a cut are accumulated from those in bins, so all cuts cost one pass.
    """
    inverse = symmetric_pseudo_inverse((base.T * weights) @ base)[0]
    scaled = residuals / np.sqrt(residuals**2 @ weights + 1e-300)[:, None]
    columns = np.column_stack([np.ones(len(base)), scaled.T, base])
    for name, ecdf in covariates.items():
        ends = np.unique(ecdf.cut_positions(_PLACES))
        ends = ends[np.abs(ecdf.cumulative[ends] - 0.5) <= 0.5 - _TAIL]
        if not ends.size:
            continue
        cuts, centred = ecdf.values[ends], ecdf.column - ecdf.centre
        places = ecdf.bins(cuts), np.arange(len(base))
        zeroth, first, second = (
            (sparse.csr_array((weights * centred**power, places)) @ part)[:0:-1].cumsum(0)[::-1]
            for power, part in enumerate([columns, columns, columns[:, :1]])
        )
        origins = (cuts - ecdf.centre)[:, None]
        bent = first - origins * zeroth
        squares = zeroth[:, :1], second - origins * (first + bent)[:, :1]
        for bends, sums in enumerate([zeroth, bent]):
            total = squares[bends][:, 0]
            products, shared = np.split(sums[:, 1:], [len(residuals)], axis=1)
            own = total - np.vecdot(shared @ inverse, shared)
            gains = (products**2).max(axis=1) / np.where(own > _EXPLAINED * total, own, np.inf)
            yield Break(gains.max(), name, ecdf, cuts[gains.argmax()], bool(bends))
