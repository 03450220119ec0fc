"""The shift in the index, and the bounds that hold for it whatever the index's scale."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import mtereg as mr


def test_with_a_linear_instrument_it_is_the_equal_shift(medium):
    model = mr.UQE("y ~ d | x | z1 + z2", medium)
    index = model.fit(shift="index")
    assert_allclose(index.effects(), model.fit().effects(), rtol=1e-6)
    densities = stats.norm.pdf(stats.norm.ppf(index.scores))
    assert index.first_stage_derivative()["estimate"] == pytest.approx(densities.mean())
    assert "an equal shift in the first stage's index" in repr(index)


def test_it_is_mtes_index_policy(medium):
    formula = "y ~ d | x | z1 + I(z1^2) + z1:x + z2"
    ours = mr.uqe(formula, medium, shift="index", interact=1, covariate_index=False)
    theirs = mr.mte(formula, medium, method="liv", degree=2)
    assert_allclose(ours.effects().loc["mean"], theirs.effects().loc["MPRTE_index"], rtol=1e-6)


def test_an_instrument_called_index_keeps_its_name(medium):
    named = mr.uqe(
        "y ~ d | x | index + I(index^2)", medium.assign(index=medium["z1"]), shift="index"
    )
    assert_allclose(named.params, mr.uqe("y ~ d | x | z1 + I(z1^2)", medium).params)


@pytest.mark.parametrize("trim", [0, 0.2])
def test_the_bounds_are_the_extremes_of_the_fitted_mte(medium, trim):
    fit = mr.uqe("y ~ d | x | z1 + z2", medium, quantiles=0.5)
    p, x = fit.scores.to_numpy(), medium["x"].to_numpy()

    def basis(p):
        return np.column_stack([p**j * x**k for j in range(4) for k in range(4 - j)])

    series = sm.OLS(medium["y"], basis(p)).fit(cov_type="HC0")
    slopes = ((basis(p + 1e-5) - basis(p - 1e-5)) / 2e-5)[(trim <= p) & (p <= 1 - trim)]
    rows = series.get_prediction(slopes).summary_frame()
    found = fit.bounds(trim=trim).loc["mean"]
    assert_allclose(found[:2], [rows["mean"].min(), rows["mean"].max()], rtol=1e-5)
    # These errors leave out the first stage.
    outer = [rows["mean_ci_lower"].min(), rows["mean_ci_upper"].max()]
    assert_allclose(found[2:] - found[:2].to_numpy(), outer - found[:2], rtol=0.3)


def test_the_bounds_recover_the_range_of_the_true_mte():
    data, truth = mr.simulate.policy_shift(100_000, effect=-1, endogeneity=0.7)
    fit = mr.uqe("y ~ d | 1 | z", data, quantiles=[0.2, 0.8], shift="index")
    bounds, u = fit.bounds(trim=0.2), np.linspace(0.2, 0.8, 61)
    for name, level in ("q20", 0.2), ("q80", 0.8):
        true = truth["mte"](u, level)
        assert_allclose(bounds.loc[name, ["lower", "upper"]], [true.min(), true.max()], atol=0.15)
    assert fit.params.between(bounds["lower"], bounds["upper"]).all()
    with pytest.raises(mr.DataError, match="Trim less"):
        fit.bounds(trim=0.5)


def test_no_quantile_moves_by_more_than_one_over_its_density(small):
    fit = mr.uqe("y ~ d | x | z1", small, quantiles=0.5, bandwidth=0.3)
    density = stats.norm.pdf(small["y"], np.sort(small["y"])[199], 0.3).mean()
    assert_allclose(fit.bounds().loc["q50"][2:], [-1 / density, 1 / density])
