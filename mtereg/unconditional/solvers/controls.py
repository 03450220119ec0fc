"""Further controls that the data call for: transformed long tails, powers and products."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from mtereg.arrays import FloatArray
from mtereg.diagnostics.products import ProductSearch
from mtereg.inference.sampling import Sampling
from mtereg.numerics.quantiles import weighted_quantile
from mtereg.propensity.series import Polynomial

_MAX_POWER = 5  # of a covariate that is found to be curved, as of the series' indices
_KURTOSIS = 8.0  # above it a column counts as long-tailed; an exponential variable has 9
_MIN_PARTIAL = 0.1  # a correlation; a term below it biases an effect by about 0.3 errors at most


@dataclass(frozen=True, eq=False)
class AsinhTransform:
    """asinh((x - median) / scale) of each long-tailed column x: like a logarithm, for any sign.

    Powers of such a column would fit its few largest values, and say little about the rest.
    """

    columns: tuple[int, ...]
    medians: FloatArray
    scales: FloatArray

    @classmethod
    def among(cls, columns: Mapping[int, FloatArray], sampling: Sampling) -> "AsinhTransform":
        """The transform of those continuous columns, given by position, that have long tails."""
        weights, found = sampling.weight_vector(), {}
        for j, column in columns.items():
            squares = (column - sampling.mean(column)) ** 2
            if sampling.mean(squares**2) > _KURTOSIS * (variance := sampling.mean(squares)) ** 2:
                low, median, high = weighted_quantile(column, np.arange(1, 4) / 4, weights)
                found[j] = median, (high - low) / 2 or np.sqrt(variance)
        return cls(tuple(found), *np.reshape(list(found.values()), (-1, 2)).T)

    def __call__(self, chosen: FloatArray) -> FloatArray:
        return np.arcsinh((chosen - self.medians) / self.scales)


@dataclass(frozen=True, eq=False)
class AddedControls:
    """The map from rows of the user's covariates to those followed by the added controls."""

    asinh: AsinhTransform
    polynomial: Polynomial | None
    names: tuple[str, ...]

    def __call__(self, values: FloatArray) -> FloatArray:
        values = np.hstack([values, self.asinh(values[:, self.asinh.columns])])
        return self.polynomial(values) if self.polynomial else values


def confounding_products(
    search: ProductSearch, index: FloatArray, ranks: FloatArray, sampling: Sampling
) -> Polynomial | None:
    """The products that predict the first stage's index, or much of the outcome's ranks.

    This is double selection: an omitted term's bias is the product of those two parts, so either
    is reason to keep it (Belloni, Chernozhukov and Hansen 2014).
    """
    targets = np.array([index, special.ndtri(np.clip(ranks, 1e-9, 1 - 1e-9))])
    residuals = targets - search.regressors.fitted(targets, sampling.weights)
    found = search.significant(residuals, sampling.weight_vector(), sampling, (0, _MIN_PARTIAL))
    if found is None:
        return None
    # A square or a cube shows that there is a curve, but seldom has its shape.
    curved = sorted({i for i, j, *_ in found.products if i == j})
    powers = ((i,) * k for i in curved for k in range(2, _MAX_POWER + 1))
    pairs = sorted(product for product in found.products if product[0] != product[1])
    return Polynomial(found.centres, (*powers, *pairs))
