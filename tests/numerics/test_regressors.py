import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mtereg.numerics import regressors as module
from mtereg.numerics.blocks import row_blocks
from mtereg.numerics.regressors import Regressors


@pytest.mark.parametrize("cached", [True, False])
def test_rows_are_the_columns_times_the_transform(cached, monkeypatch):
    if not cached:
        monkeypatch.setattr(module, "_CACHED_CELLS", 0)
    a, b, c = np.random.default_rng(0).normal(size=(3, 9000))
    values = np.column_stack([5 + a, a + 1e-3 * b, 2 * a, 1e6 * c])
    regressors = Regressors(values[:, :1], values[:, 1:])
    expected = np.column_stack([np.ones(9000), values]) @ regressors.transform
    assert regressors.kept.tolist() == [0, 1, 2, 4]
    assert_allclose(regressors.rows(), expected, atol=1e-9)
    assert_allclose(regressors.encode(values[5:9]), expected[5:9], atol=1e-9)
    assert_allclose(regressors.dot(np.arange(4.0)), expected @ np.arange(4.0), atol=1e-9)
    assert_array_equal(regressors.raw(slice(5, 9)), values[5:9])
    assert_array_equal(pickle.loads(pickle.dumps(regressors)).rows(), regressors.rows())


@pytest.mark.parametrize("n", [500, 40_000])
def test_normal_equations_in_powers_of_a_year_are_accurate(n):
    rng = np.random.default_rng(0)
    year, outcome = rng.integers(1990, 2021, n).astype(float), rng.normal(size=n)
    rows = Regressors(np.column_stack([year, year**2, year**3])).rows()
    fitted = rows @ np.linalg.solve(rows.T @ rows, rows.T @ outcome)
    assert np.linalg.cond(rows) < 10
    assert_allclose(fitted, np.polynomial.Polynomial.fit(year, outcome, 3)(year), atol=1e-8)


def test_no_columns_leave_the_constant():
    assert_array_equal(Regressors(np.empty((4, 0))).rows(), np.ones((4, 1)))


@pytest.mark.parametrize(("nobs", "width"), [(0, 1), (5, 0), (8192, 1), (20_001, 1000)])
def test_row_blocks_cover_each_row_once(nobs, width):
    covered = [row for rows in row_blocks(nobs, width) for row in range(rows.start, rows.stop)]
    assert covered == list(range(nobs))
