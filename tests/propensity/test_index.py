import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from mtereg.errors import IdentificationError
from mtereg.inference.sampling import Sampling


@pytest.mark.parametrize(
    ("propensity", "peer"), [("probit", sm.Probit), ("logit", sm.Logit), ("linear", sm.OLS)]
)
def test_coefficients_and_robust_errors_match_statsmodels(propensity, peer, draw, fit):
    data = draw()
    values = data.values * [1, 20] + [0, 100]
    stage = fit(propensity, values, data.d)
    covariance = Sampling(data.n).covariance(lambda rows: stage.moments(rows) @ stage.bread)
    estimates = stage.estimates(covariance)
    quiet = {} if propensity == "linear" else {"disp": 0}
    expected = peer(data.d, sm.add_constant(values)).fit(cov_type="HC0", **quiet)
    assert list(estimates.index) == ["Intercept", "v0", "v1"]
    assert_allclose(estimates.values, expected.params, rtol=1e-7)
    assert_allclose(estimates.std_errors, expected.bse, rtol=1e-5)


@pytest.mark.parametrize("propensity", ["probit", "logit", "linear"])
def test_slope_is_the_derivative_of_the_probability(propensity, draw, fit):
    data = draw(300)
    model = fit(propensity, data.values, data.d).model
    index = np.array([-0.7, 0.2, 0.9, 1.6])
    numeric = (model.probability(index + 1e-6) - model.probability(index - 1e-6)) / 2e-6
    assert_allclose(model.slope(index), numeric, atol=1e-8)


def test_linear_scores_outside_the_unit_interval_are_counted(draw, fit):
    data = draw()
    fitted = sm.OLS(data.d, sm.add_constant(data.values)).fit().fittedvalues
    stage = fit("linear", data.values, data.d)
    assert f"gave {np.sum((fitted < 0) | (fitted > 1))} scores outside" in str(stage.notes[0])
    assert_allclose(stage.scores, fitted.clip(0, 1), atol=1e-9)


@pytest.mark.parametrize("propensity", ["probit", "logit", "series"])
def test_only_a_fixed_effect_may_separate(propensity, draw, fit):
    data = draw()
    village = (data.d == 1) & (np.arange(data.n) < 60)
    values, names = np.column_stack([data.values, village]), ["x", "z", "village"]
    with pytest.raises(IdentificationError, match=f"village predict.* {village.sum()} of"):
        fit(propensity, values, data.d, names=names)
    stage = fit(propensity, values, data.d, names=names, may_separate=frozenset({"village"}))
    assert f"perfectly for {village.sum()} rows" in str(stage.notes[0])
    assert stage.scores[village].min() > 1 - 1e-5
    if propensity != "series":
        others = fit(propensity, data.values[~village], data.d[~village])
        assert_allclose(stage.scores[~village], others.scores, atol=1e-6)
