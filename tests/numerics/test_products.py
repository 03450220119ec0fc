"""Products with many dummies, held sparse, against the dense matrix."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from mtereg.numerics import regressors as module
from mtereg.numerics.binary import fit_binary
from mtereg.numerics.links import PROBIT
from mtereg.numerics.products import SparseRows
from mtereg.numerics.regressors import Regressors


@pytest.fixture
def blocks(monkeypatch):
    monkeypatch.setattr(module, "_SPARSE_BLOCK", 1500)
    monkeypatch.setattr(module, "_CACHED_CELLS", 0)
    rng = np.random.default_rng(0)
    year, z = 2000 + rng.integers(20, size=(2, 4000, 1)).astype(float)
    dummies = (rng.integers(50, size=(4000, 1)) == np.arange(1, 50)).astype(float)
    return np.hstack([year, 2 * year, year**2]), np.hstack([dummies, dummies[:, :1]]), z


def test_sparse_products_equal_dense_ones(blocks):
    regressors, rng = Regressors(*blocks), np.random.default_rng(1)
    weights, vectors = rng.random(4000), rng.standard_normal((2, 4000))
    coefficients, whole = rng.standard_normal(regressors.width), regressors.rows()
    parts = list(regressors.parts())
    assert [type(part) for _, part in parts] == [SparseRows] * 3
    for rows, part in parts:
        values = whole[rows]
        assert_allclose(part.gram(weights[rows]), values.T * weights[rows] @ values, atol=1e-9)
        assert_allclose(part.gram(None), values.T @ values, atol=1e-9)
        assert_allclose(part.cross(vectors[:, rows]), vectors[:, rows] @ values, atol=1e-9)
    assert_allclose(regressors.leading(slice(5, 50), 3), whole[5:50, :3], atol=1e-9)
    restored = pickle.loads(pickle.dumps(regressors))
    assert_allclose(restored.dot(coefficients), whole @ coefficients, atol=1e-9)


def test_a_probit_with_many_dummies_matches_statsmodels(blocks):
    regressors = Regressors(*blocks)
    values = regressors.rows()
    choice = (values[:, -1] > np.random.default_rng(2).standard_normal(4000)).astype(float)
    expected = sm.Probit(choice, values).fit(disp=0).params
    assert_allclose(fit_binary(regressors, choice, PROBIT).coefficients, expected, atol=1e-8)
