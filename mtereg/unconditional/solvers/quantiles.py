"""Sample quantiles and the outcome's density at them."""

from dataclasses import dataclass

import numpy as np

from mtereg.arrays import FloatArray, IntArray
from mtereg.inference.sampling import Sampling
from mtereg.numerics.links import normal_pdf

_REACH = 8.5  # bandwidths beyond which the normal kernel is lost in rounding
_PEAK = float(normal_pdf(np.zeros(1))[0])


def silverman(outcome: FloatArray, sampling: Sampling) -> float:
    """The paper's bandwidth, 1.06 sd(Y) n^(-1/5)."""
    nobs = sampling.nobs
    variance = sampling.mean((outcome - sampling.mean(outcome)) ** 2) * nobs / (nobs - 1)
    return float(1.06 * np.sqrt(variance) * nobs**-0.2)


@dataclass(frozen=True, eq=False)
class Quantiles:
    """The outcome's distribution around some of its quantiles.

    Attributes:
        levels: The probabilities tau.
        values: The smallest outcomes at which the weighted cdf reaches them.
        above: The share of the sample above each value.
        mass: The share exactly at it.
        counts: The numbers of rows below, at and above each value, in three rows.
        bandwidth: That of the normal kernel.
        density: The kernel estimate f at each value.
        slope: Its derivative.
        smoothing_bias: h^2 f'' / (2 f), the leading relative bias of the density.
    """

    levels: FloatArray
    values: FloatArray
    above: FloatArray
    mass: FloatArray
    counts: IntArray
    bandwidth: float
    density: FloatArray
    slope: FloatArray
    smoothing_bias: FloatArray

    def kernel(self, outcome: FloatArray) -> FloatArray:
        """K((y - q) / h) / h, with a row per outcome and a column per quantile."""
        scale = np.sqrt(0.5) / self.bandwidth
        values = (outcome * scale - self.values[:, None] * scale).T
        np.square(values, out=values)
        np.subtract(np.log(_PEAK / self.bandwidth), values, out=values)
        # Exponentials that underflow are slow.
        np.maximum(values, np.log(_PEAK / self.bandwidth) - _REACH**2, out=values)
        return np.exp(values, out=values)


def locate(
    ordered: FloatArray, weights: FloatArray, levels: FloatArray, bandwidth: float
) -> Quantiles:
    """Quantiles and densities from the sorted outcomes and their weights."""
    cumulative = np.concatenate([[0.0], np.cumsum(weights)])
    total = cumulative[-1]
    # The margin keeps 0.15 * 1000 from counting as more than 150 rows.
    values = ordered[np.searchsorted(cumulative[1:], levels * total * (1 - 1e-10))]
    first, last = np.searchsorted(ordered, values), np.searchsorted(ordered, values, "right")
    moments = np.empty((3, len(levels)))
    for j, value in enumerate(values):
        near = slice(*np.searchsorted(ordered, value + np.array([-_REACH, _REACH]) * bandwidth))
        distance = (ordered[near] - value) / bandwidth
        kernel = normal_pdf(distance) * weights[near]
        moments[:, j] = kernel.sum(), kernel @ distance, (kernel * distance) @ distance
    moments /= total * bandwidth
    return Quantiles(
        levels=levels,
        values=values,
        above=1 - cumulative[last] / total,
        mass=(cumulative[last] - cumulative[first]) / total,
        counts=np.array([first, last - first, len(ordered) - last]),
        bandwidth=bandwidth,
        density=moments[0],
        slope=moments[1] / bandwidth,
        smoothing_bias=(moments[2] / moments[0] - 1) / 2,
    )
