"""Standard errors, bands and tests."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mtereg as mr

FORMULA = "y ~ d | x | z1 + z2"
COMPONENTS = ("effect", "apparent", "bias", "heterogeneity", "selection")


@pytest.mark.parametrize("propensity", ["probit", "logit"])
def test_smooth_statistics_have_the_infinitesimal_jackknife_errors(small, propensity):
    """Differentiate the whole estimator in each cluster's weight."""
    data = small.assign(group=small["group"] % 25)
    formula = "earnings ~ d | x | z1 + I(z1^2) + z2"
    options = {"quantiles": 0.5, "functionals": ["variance", "gini"], "interact": 1}
    options |= {"propensity": propensity, "shift_by": "2 + x", "covariate_index": True}

    def estimates(weights):
        fit = mr.uqe(formula, data, weights=weights, vcov="none", **options)
        curve = fit.mte("mean", [0.3, 0.7], at={"x": 1})["estimate"]
        first = [fit.first_stage_derivative()["estimate"], *fit.first_stage()["estimate"]]
        return np.r_[fit.bias().drop("q50").to_numpy().T.ravel(), curve, first]

    base = estimates(data["w"])
    tilts = [data["w"] * (1 + 1e-4 * (data["group"] == group)) for group in range(25)]
    changes = np.array([(estimates(weights) - base) / 1e-4 for weights in tilts])
    fit = mr.uqe(formula, data, weights="w", cluster="group", vcov="analytic", **options)
    frames = [fit.effects(component=name).drop("q50") for name in COMPONENTS]
    frames += [fit.mte("mean", [0.3, 0.7], at={"x": 1}), fit.first_stage_derivative().to_frame().T]
    errors = pd.concat([*frames, fit.first_stage()])["std_error"]
    assert_allclose(errors, np.sqrt((changes**2).sum(axis=0) * 25 / 24), rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"ridge": 0.01, "interact": 1, "propensity": "series"}])
def test_quantile_errors_agree_with_the_bootstrap(options):
    data = mr.simulate.policy_shift(2500, covariates=1, instruments=2, effect=-1).data
    model = mr.UQE(FORMULA, data)
    options = options | {"quantiles": [0.1, 0.5, 0.9], "functionals": "iqr"}
    analytic, resampled = model.fit(**options), model.fit(vcov="bootstrap", reps=300, **options)
    assert_allclose(resampled.params, analytic.params)
    for name in COMPONENTS:
        errors = [fit.effects(component=name)["std_error"] for fit in (analytic, resampled)]
        assert_allclose(*errors, rtol=0.17)
    if not options.get("ridge"):  # a request runs every draw again
        errors = [fit.mte(0.25, [0.3, 0.7])["std_error"] for fit in (analytic, resampled)]
        assert_allclose(*errors, rtol=0.17)
    assert_allclose(
        *(np.sqrt(fit.tests()["statistic"]) for fit in (analytic, resampled)), rtol=0.17
    )


def test_coverage_and_power_when_a_minor_instrument_is_shifted():
    """Without the first stage's term in the numerator, these errors would be far too large.

    The benchmarks' study `minor_instrument` has the size of the tests.
    """
    frames, rejected = [], []
    for seed in range(150):
        data, truth = mr.simulate.policy_shift(effect=-1, endogeneity=0.9, seed=seed)
        noise = np.random.default_rng([seed, 1]).standard_normal(1000)
        data["z1"], data["z2"] = 0.28 * data["z"] + 0.96 * noise, 0.96 * data["z"] - 0.28 * noise
        fit = mr.uqe("y ~ d | 1 | z1 + z2", data, quantiles=[0.1, 0.9])
        frames.append(fit.effects().to_numpy())
        rejected.append(fit.tests()["p_value"].iloc[:4] < 0.05)
    estimate, error, _, _, low, high = np.array(frames).transpose(2, 0, 1)
    true = np.array([truth[name] for name in ("mean", "q10", "q90")])
    assert_allclose(error.mean(axis=0), estimate.std(axis=0), rtol=0.18)
    assert ((low < true) & (true < high)).mean(axis=0).min() > 0.89
    # Effects of 1.7 standard errors on two nearly independent quantiles: power 0.58.
    assert np.mean(rejected, axis=0)[3] == pytest.approx(0.58, abs=0.12)


def test_the_root_n_test_hardly_depends_on_the_bandwidth(medium):
    model = mr.UQE(FORMULA, medium)
    narrow, wide = (model.fit(quantiles=0.5, bandwidth=h) for h in (0.02, 0.4))
    assert_allclose(narrow.tests()["statistic"], wide.tests()["statistic"], rtol=0.1)
    assert narrow.tvalues["q50"] < 0.9 * wide.tvalues["q50"]


def test_joint_tests_and_the_uniform_band(medium):
    fit = mr.uqe(FORMULA, medium)
    tests = fit.tests()
    assert tests["df"].tolist() == [1] * 10 + [9, 8]
    steps = np.diff(np.eye(10)[1:], axis=0)
    gaps, covariance = steps @ fit.params, steps @ fit.cov_params().to_numpy() @ steps.T
    assert tests["statistic"].iloc[-1] == pytest.approx(gaps @ np.linalg.solve(covariance, gaps))
    band = fit.curve(band="uniform")
    critical = (band["conf_high"] - band["estimate"]) / band["std_error"]
    assert critical.between(2.4, 2.78).all()  # Bonferroni's is 2.773


def test_errors_found_later_equal_those_found_at_once(small):
    model = mr.UQE(FORMULA, small)
    later, at_once = model.fit(), model.fit(functionals="variance")
    for name in COMPONENTS:
        assert_allclose(later.effects(component=name), at_once.effects(component=name)[:-1])
        assert_allclose(later.effects(component=name)["estimate"], later.bias()[name])
    for options in {}, {"vcov": "bootstrap", "reps": 10}:
        asked = model.fit(quantiles=0.5, **options).curve([0.7, 0.15])
        pd.testing.assert_frame_equal(asked, model.fit(quantiles=[0.7, 0.15], **options).curve())
