import numpy as np
import pytest
import statsmodels.api as sm

from mtereg.inference.added_terms import AddedTerms
from mtereg.inference.sampling import Sampling

X, A, B, NOISE = np.random.default_rng(0).standard_normal((4, 300))
Y, BASE = X + 0.2 * A + NOISE * np.exp(X / 2), np.stack([np.ones(300), X])
ADDED = AddedTerms(Y, BASE, {"a": A, "b": B, "again": 2 * X - 1}, np.ones(300), Sampling(300))


def residual(values, *more):
    return sm.OLS(values, np.vstack([BASE, *more]).T).fit().resid


def test_the_statistic_is_wooldridges_regression():
    products = np.column_stack([residual(Y) * residual(term) for term in (A, B)])
    test = ADDED.test(["a", "b", "again"])
    assert (test.statistic, test.df) == pytest.approx(
        (300 - sm.OLS(np.ones(300), products).fit().ssr, 2)
    )


def test_the_gain_is_the_partial_r_squared():
    share = 1 - residual(Y, A, B).var() / residual(Y, B).var()
    assert ADDED.gain(["a"], given=["b"]) == pytest.approx(share)
    assert ADDED.gain(["again"]) == 0
