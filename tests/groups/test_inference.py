"""Standard errors, against numerical influence values and the bootstrap."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mtereg as mr

FORMULA = "y ~ d | x | z1 | z2"


def everything(fit):
    frames = [
        fit.effects(),
        fit.curve([0.2, 0.7], at={"x": 0.5}),
        fit.responses([0.4], at={"x": 0.5}),
        fit.tidy(),
        fit.first_stage(),
        fit.prte({"z1": lambda z: z + 0.5, "z2": lambda z: z - 1}),
        fit.prte(lambda p: p + 0.2 * (1 - p) * p[:, ::-1], at={"x": 1}),
    ]
    return pd.concat([frame.reset_index(drop=True) for frame in frames])


@pytest.mark.parametrize(("basis", "tolerance"), [("paper", 2e-4), ("anchored", 0.05)])
def test_sandwich_equals_the_derivative_in_each_clusters_weight(basis, tolerance):
    """The anchored fit differs a little, since its errors take the outcome's mean as fixed."""
    data = mr.simulate.latent_groups(3000, strength=2, membership=0.6, seed=2).data
    count, step = 6, 1e-6
    cluster, weights = np.arange(3000) % count, np.random.default_rng(0).uniform(0.5, 2, 3000)
    options = {"link": ["probit", "logit"], "membership": "x", "knots": [0.4], "basis": basis}
    options |= {"starts": 1, "cluster": cluster}
    base = everything(mr.group_mte(FORMULA, data, weights=weights, **options))
    variance = 0
    for number in range(count):
        tilted = weights * (1 + step * (cluster == number))
        moved = everything(mr.group_mte(FORMULA, data, weights=tilted, vcov="none", **options))
        variance += ((moved["estimate"] - base["estimate"]).to_numpy() / step) ** 2
    assert_allclose(base["std_error"], np.sqrt(variance * count / (count - 1)), rtol=tolerance)


def test_bootstrap_agrees_with_the_sandwich():
    # With 3,000 rows a few draws nearly diverge, and the first stage's errors are not comparable.
    data = mr.simulate.latent_groups(10_000, strength=2).data
    fit = mr.group_mte(FORMULA, data, starts=1)
    resampled = mr.group_mte(FORMULA, data, vcov="bootstrap", reps=120, starts=1)
    for view in (lambda f: f.effects(), lambda f: f.curve([0.3, 0.7]), lambda f: f.first_stage()):
        assert_allclose(view(resampled)["estimate"], view(fit)["estimate"])
        assert_allclose(view(resampled)["std_error"], view(fit)["std_error"], rtol=0.25)
    assert "bootstrap, 120 draws" in str(resampled)


def test_bootstrap_of_a_policy_that_leaves_a_group_alone(data):
    fit = mr.group_mte(FORMULA, data, vcov="bootstrap", reps=40, starts=1)
    policy = {"z1": lambda z: z + 0.5}
    expected = mr.group_mte(FORMULA, data, starts=1).prte(policy)["std_error"]
    assert_allclose(fit.prte(policy)["std_error"], expected, rtol=0.35)


def test_uniform_band_lies_between_pointwise_and_bonferroni(fit):
    band = fit.curve(band="uniform")
    critical = (band["conf_high"] - band["estimate"]) / band["std_error"]
    assert 2.3 < critical.min() <= critical.max() < 3.66


def test_workers_do_not_change_the_numbers(data):
    import joblib

    options = {"vcov": "bootstrap", "reps": 4, "starts": 3, "seed": 5}
    serial = mr.group_mte(FORMULA, data, n_jobs=1, **options)
    with joblib.parallel_config(backend="threading"):
        spread = mr.group_mte(FORMULA, data, n_jobs=2, **options)
    pd.testing.assert_frame_equal(serial.effects(), spread.effects(), check_exact=True)
