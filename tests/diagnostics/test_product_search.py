"""The search over products, and the projection behind it, against dense computations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from mtereg.diagnostics.products import ProductSearch
from mtereg.inference.sampling import Sampling
from mtereg.numerics.regressors import Regressors

RNG = np.random.default_rng(0)
X, NOISE = RNG.standard_normal((2000, 3)) + 5, RNG.standard_normal(2000)
WEIGHTS = np.tile([0.5, 1.5], 1000)


def residual(values):
    columns, roots = np.c_[np.ones(len(X)), X], np.sqrt(WEIGHTS)
    return values - columns @ np.linalg.lstsq(columns * roots[:, None], values * roots)[0]


def test_the_projection_is_weighted_least_squares():
    found = Regressors(X).fitted([NOISE, X[:, 0] ** 2], WEIGHTS)
    assert_allclose(found, [y - residual(y) for y in (NOISE, X[:, 0] ** 2)], atol=1e-10)


@pytest.mark.parametrize(("factor", "found"), [(0.99, None), (1.01, ((0, 2),))])
def test_a_product_is_found_once_its_score_test_passes_bonferronis_level(factor, found):
    """Three columns have three products, three squares and three cubes."""
    product = residual(X[:, 0] * X[:, 2])

    def excess(slope):
        scores = WEIGHTS * product * residual(NOISE + slope * product)
        return scores.sum() / np.sqrt(scores @ scores) - stats.norm.isf(0.025 / 9)

    outcome = NOISE + factor * optimize.brentq(excess, 0, 1) * product
    search = ProductSearch(Regressors(X), np.ones((3, 3), dtype=bool))
    polynomial = search.significant(residual(outcome)[None], WEIGHTS, Sampling(len(X), WEIGHTS))
    assert (polynomial and polynomial.products) == found
