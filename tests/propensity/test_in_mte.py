"""The flexible first stages as a user meets them."""

import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

import mtereg as mr

TARGETS = ["ATE", "ATT", "ATU", "ASG"]


@pytest.mark.parametrize("propensity", ["series", "kernel"])
def test_analytic_errors_agree_with_refitting_the_first_stage(propensity):
    data = mr.simulate.efficient_design(4000, strength=1.0).data
    model = mr.MTE("y ~ d | x | z", data, propensity=propensity)
    fits = model.fit(), model.fit(vcov="bootstrap", reps=100)
    assert_allclose(*(fit.effects().loc[TARGETS, "std_error"] for fit in fits), rtol=0.25)


def test_cross_fitting_on_discrete_data_ignores_the_row_order():
    data = mr.simulate.efficient_design(1000, strength=1.0).data.round({"z": 0})
    first, shuffled = (
        mr.mte("y ~ d | x | z", frame, propensity=LogisticRegression()).effects()
        for frame in (data, data.sample(frac=1, random_state=0))
    )
    assert_allclose(first, shuffled, atol=1e-8)
