"""Least squares on factors, against the same dummies made dense."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mtereg.numerics.factors import FactorMatrix, Projection


@pytest.mark.parametrize("levels", [(), (30,), (30, 12), (30, 12, 4)], ids=len)
def test_fitted_values_leverages_and_rank(levels):
    rng, n = np.random.default_rng(0), 200
    side = np.arange(n) % 2  # two sets of rows that no level links
    factors = [
        np.unique(2 * rng.integers(k // 2, size=n) + side, return_inverse=True)[1] for k in levels
    ]
    dense, weights = np.c_[np.ones(n), rng.standard_normal((n, 2)), side], rng.integers(4, size=n)
    whole = np.hstack([dense, *(np.eye(codes.max() + 1)[codes] for codes in factors)])
    rooted, used = whole * np.sqrt(weights)[:, None], weights > 0
    inverse, y = np.linalg.pinv(rooted, 1e-10), rng.standard_normal(n)
    found = Projection(FactorMatrix(dense, factors), 1.0 * weights)
    assert_allclose(found.fitted(y)[used], (whole @ inverse @ (y * weights**0.5))[used], atol=1e-8)
    assert_allclose(found.leverages(), np.diag(rooted @ inverse), atol=1e-8)
    assert found.rank == np.linalg.matrix_rank(rooted)
